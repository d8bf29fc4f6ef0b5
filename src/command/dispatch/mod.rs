//! Takes one request from its name to its reply.

mod lookahead;
mod rehearse;
mod replay;
mod schedule;
mod transaction;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

pub use self::lookahead::Lookahead;
pub use self::replay::Replayer;
use self::schedule::{Gains, Needs, Ran, ReadyKeys, Wait};
use super::handler::session::{Replies, Unconfirmed};
use super::handler::{Call, Claims, Command, CommandError, Session, admission, flags, redacted};
use super::table::TABLE;
use crate::acl::Renamed;
use crate::keyspace::{Locked, Room};
use crate::node::Node;
use crate::resp::{Args, Output, OwnedArgs};

/// A reply that holds more than this draws on the memory budget until it is sent.
pub const LARGE_REPLY: usize = 256 * 1024;

/// One connection's view of the server.
pub struct Dispatcher<'a> {
    pub node: &'a Arc<Node>,
    pub session: &'a mut Session,
    pub out: &'a mut Output,
}

impl<'a> Dispatcher<'a> {
    /// Runs a request that has a name, unless it would have to wait; says whether it ran.
    #[inline]
    pub fn try_run(&mut self, request: Args) -> bool {
        self.attempt(request, None).is_ok()
    }

    /// Runs the request, unless the client is killed while it waits.
    pub async fn run(&mut self, request: Args<'_>) {
        let (node, client) = (self.node, self.session.client.clone());
        let may_be_killed = !self.session.replaying;
        let retries = schedule::retry_until_run(&node.keyspace, |gains| {
            self.session.clock = Instant::now();
            let outcome = self.attempt(request, Some(gains));
            client.is_waiting.store(matches!(outcome, Err(Wait::Pause)), Ordering::Relaxed);
            outcome
        });
        tokio::select! {
            biased;
            () = client.killed(), if may_be_killed => {}
            () = retries => {}
        }
    }

    #[inline]
    fn attempt(&mut self, request: Args, gains: Option<&mut Gains<'a>>) -> Result<(), Wait> {
        let start = self.out.mark();
        self.session.refresh_config(self.node);
        let wrote = match self.node.acl.renames.is_empty() || self.session.replaying {
            true => self.route(request, gains)?,
            false => self.route_renamed(request, gains)?,
        };
        let session = &mut *self.session;
        if let Some(tracked) = session.tracking.as_mut().filter(|_| session.transaction.is_none()) {
            tracked.exception = tracked.exception.saturating_sub(1);
        }
        let is_muted = session.replies != Replies::On;
        if is_muted {
            self.out.rewind(start);
            session.replies = match session.replies {
                Replies::SkipNext => Replies::Skip,
                Replies::Skip => Replies::On,
                same => same,
            };
        }
        if wrote || session.unconfirmed.is_some() {
            let first = Unconfirmed { from: start, replies: 0 };
            session.unconfirmed.get_or_insert(first).replies += usize::from(!is_muted);
        }
        Ok(())
    }

    /// Says whether a writing command ran.
    #[inline]
    fn route(&mut self, request: Args, gains: Option<&mut Gains<'a>>) -> Result<bool, Wait> {
        let command = match TABLE.resolve(request) {
            Ok(command) => command,
            Err(error) => {
                self.refuse_unknown(request, error);
                return Ok(false);
            }
        };
        self.node.stats.switch(&mut self.session.tally, command.index, command.name);
        if self.node.keyspace.budget.is_full() {
            self.make_room(command)?;
        }
        let as_replica = self.node.keyspace.follows_primary();
        if let Err(error) = admission::check(self.node, self.session, self.out, command, request) {
            self.refuse(command, error);
            return Ok(false);
        }
        if self.session.transaction.is_some() {
            if command.flags.has(flags::ENDS_TRANSACTION) {
                return transaction::execute(self, command, request, as_replica, gains);
            }
            if !command.flags.has(flags::IMMEDIATE) {
                if schedule::is_paused(&self.node.keyspace, self.session, command.flags) {
                    return Err(Wait::Pause);
                }
                match self.session.queue(command, request) {
                    Ok(()) => self.out.status("QUEUED"),
                    Err(error) => self.refuse(command, error),
                }
                return Ok(false);
            }
        }
        let (node, session, out) = (self.node, &mut *self.session, &mut *self.out);
        let (keyspace, args, mut claims) =
            (&node.keyspace, request.from(command.words), Claims::new());
        command.claim(args, session.db, keyspace.databases, &mut claims);
        let needs =
            Needs { claims: &claims, scope: command.scope(args), flags: command.flags, as_replica };
        if command.flags.has(flags::SCRIPT) {
            return self.run_script(command, request, needs, gains);
        }
        let cost = |keys: &mut Locked| command.cost_of(keys, args);
        let memory = |keys: &mut Locked| command.memory_of(keys, args);
        let ready = ReadyKeys::take(keyspace, session, needs, gains, cost, memory)?;
        if admission::is_short_of_memory(node, session, command.flags)
            && command.would_unshare(&ready.keys, args)
        {
            drop(ready);
            self.refuse(command, CommandError::SharedAndFull);
            return Ok(false);
        }
        if command.flags.has(flags::READ) {
            session.track(node, &claims);
        }
        let ran = ready.run(request, |keys| {
            Call { keys, session, node, out, catalog: &TABLE, command }.invoke(request);
        });
        charge_reply(node, session, out, ran);
        self.account(command, request);
        Ok(command.flags.has(flags::WRITE))
    }

    #[inline(never)]
    fn route_renamed(
        &mut self,
        request: Args,
        gains: Option<&mut Gains<'a>>,
    ) -> Result<bool, Wait> {
        match self.node.acl.renames.apply(request) {
            Renamed::Same => self.route(request, gains),
            Renamed::To(real) => self.route(real.args(), gains),
            Renamed::Unknown => {
                self.refuse_unknown(request, CommandError::unknown_command(request));
                Ok(false)
            }
        }
    }

    /// Evicts for a moment. Only what takes memory waits for more, and only past the margin.
    #[cold]
    fn make_room(&mut self, command: &Command) -> Result<(), Wait> {
        let keyspace = &self.node.keyspace;
        if self.session.replaying || self.node.persistence.is_loading() {
            return Ok(());
        }
        let room = keyspace.make_room(&self.session.config);
        let may_grow = command.flags.has(flags::GROWS | flags::SCRIPT | flags::ENDS_TRANSACTION);
        let must_wait = room == Room::MoreToEvict && may_grow && keyspace.budget.is_past_margin();
        if must_wait { Err(Wait::Moment) } else { Ok(()) }
    }

    fn run_script(
        &mut self,
        command: &'static Command,
        request: Args,
        needs: Needs,
        gains: Option<&mut Gains<'a>>,
    ) -> Result<bool, Wait> {
        let node = self.node;
        let outcome = self.rehearse(needs, &[], gains, |keys, session, out| {
            Call { keys, session, node, out, catalog: &TABLE, command }.invoke(request);
        })?;
        self.account(command, request);
        Ok(outcome.unwrap_or_else(|error| {
            self.fail(error);
            false
        }))
    }

    #[cold]
    fn refuse_unknown(&mut self, request: Args, error: CommandError) {
        // A web page can make a browser send a request here, with commands in its body.
        let is_http = |word: &[u8]| request.get(0).is_some_and(|it| it.eq_ignore_ascii_case(word));
        if is_http(b"post") || is_http(b"host:") {
            let address = &self.session.client.peer.address;
            tracing::warn!("Closed client {address}: it sent an HTTP request");
            self.session.closing = true;
        } else {
            self.session.doom_transaction();
            self.fail(error);
        }
    }

    #[cold]
    fn refuse(&mut self, command: &Command, error: CommandError) {
        self.node.stats.of(command.index).rejected.fetch_add(1, Ordering::Relaxed);
        if let Some(rehearsal) = &mut self.session.rehearsal {
            rehearsal.reset();
        }
        if command.flags.has(flags::ENDS_TRANSACTION) {
            self.session.transaction = None;
            self.session.unwatch(self.node);
            return self.fail(CommandError::ExecRefused(Box::new(error)));
        }
        self.session.doom_transaction();
        self.fail(error);
    }

    pub fn fail(&mut self, error: CommandError) {
        self.session.fail(self.node, error, self.out);
    }

    /// Counts a command that has run, and logs it if it was slow.
    #[inline]
    pub(super) fn account(&mut self, command: &'static Command, request: Args) {
        account(self.node, self.session, command, request);
    }
}

#[inline]
pub(super) fn account(
    node: &Node,
    session: &mut Session,
    command: &'static Command,
    request: Args,
) {
    let now = Instant::now();
    let nanos = (now - std::mem::replace(&mut session.clock, now)).as_nanos() as u64;
    if let Some(rehearsal) = session.rehearsing() {
        let tally = rehearsal.tally(command.index);
        tally.calls += 1;
        tally.nanos += nanos;
    } else {
        node.stats.switch(&mut session.tally, command.index, command.name);
        session.tally.calls += 1;
        session.tally.nanos += nanos;
    }
    let config = &session.config;
    if nanos / 1000 >= config.slowlog_slower_than as u64
        && !command.flags.has(flags::ENDS_TRANSACTION)
    {
        let (seconds, keep) = (node.keyspace.clock.seconds(), config.slowlog_max_len);
        let shown = redacted(command, request);
        let shown = shown.as_ref().map_or(request, OwnedArgs::args);
        node.slowlog.record(seconds, nanos / 1000, shown, &session.client, keep);
    }
}

/// Moves a heavy command's share of the memory budget to its reply, if that is large.
#[inline]
fn charge_reply(node: &Node, session: &mut Session, out: &Output, ran: Ran) {
    if let Some(grant) = ran {
        let bytes = out.held() + out.pinned();
        session.unsent = (bytes > LARGE_REPLY).then(|| node.keyspace.budget.hold_unsent(bytes));
        drop(grant);
    }
}
