//! Takes one request from its name to its reply.

mod admission;
mod lookahead;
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
use super::handler::{Call, Claims, Command, CommandError, Keys, Session, flags};
use super::table::TABLE;
use crate::clients::Class;
use crate::keyspace::Locked;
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
        let wrote = self.route(request, gains)?;
        let session = &mut *self.session;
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
        let as_replica = self.node.keyspace.follows_primary();
        if let Err(error) = admission::check(self.node, self.session, self.out, command, request) {
            self.refuse(command, error);
            return Ok(false);
        }
        if self.session.transaction.is_some() {
            if command.name == "exec" {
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
            Needs { claims: &claims, scope: command.keys, flags: command.flags, as_replica };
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
        let ran = ready.run(request, |keys| {
            Call { keys, session, node, out, catalog: &TABLE, command }.invoke(request);
        });
        charge_reply(node, session, out, ran);
        self.account(command, request);
        Ok(command.flags.has(flags::WRITE))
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
        if command.name == "exec" {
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
    node.stats.switch(&mut session.tally, command.index, command.name);
    session.tally.calls += 1;
    session.tally.nanos += nanos;
    let config = &session.config;
    if nanos / 1000 >= config.slowlog_slower_than as u64 && command.name != "exec" {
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

/// The request without its passwords, if it may have any.
fn redacted(command: &Command, request: Args) -> Option<OwnedArgs> {
    let is_shown = |index: usize| match command.name {
        "hello" => index == 1 && matches!(request.get(1), Some(b"2" | b"3")),
        "config|set" => {
            let name = request.get(index - index % 2).unwrap_or_default().to_ascii_lowercase();
            index.is_multiple_of(2) || !(name.ends_with(b"pass") || name.ends_with(b"auth"))
        }
        _ => false,
    };
    let hide = |(index, arg)| match index < command.words || is_shown(index) {
        true => arg,
        false => &b"(redacted)"[..],
    };
    command.flags.has(flags::SECRET).then(|| request.enumerate().map(hide).collect())
}

pub(super) fn show_monitors(node: &Node, session: &Session, command: &Command, request: Args) {
    if node.monitors.any() && !command.flags.has(flags::ADMIN) {
        let (shown, micros) = (redacted(command, request), node.keyspace.clock.micros());
        let shown = shown.as_ref().map_or(request, OwnedArgs::args);
        let limit = Class::Monitor.output_limit(&session.config).hard;
        node.monitors.show(micros, session.db, &session.client, shown, limit);
    }
}

impl<'a> Call<'a, '_> {
    #[inline]
    pub(super) fn invoke(&mut self, request: Args<'a>) {
        let command = self.command;
        let args = request.from(command.words);
        let (changes, effects) = self.keys.progress();
        let mut view = None;
        if self.keys.replaying && command.flags.has(flags::MEMBERWISE) {
            let key = self.keys.key(args.get(0).unwrap_or_default());
            view = self.keys.take_view(key).map(|view| (key, view));
        }
        let outcome = (command.run)(self, args);
        if let Some((key, view)) = view {
            self.keys.mend_view(key, view, args.from(1));
        }
        match outcome {
            Ok(()) if self.keys.is_journaled() => {
                let now = self.keys.progress();
                if now.0 > changes && now.1 == effects {
                    self.emit_itself(request);
                }
            }
            Ok(()) => {}
            Err(error) => {
                self.node.stats.of(command.index).failed.fetch_add(1, Ordering::Relaxed);
                self.session.fail(self.node, error, self.out);
            }
        }
        show_monitors(self.node, self.session, command, request);
    }

    #[inline]
    fn emit_itself(&mut self, request: Args) {
        let has_sources = self.command.keys.is_store() || self.command.keys == Keys::Copy;
        if !(has_sources && self.keys.is_hiding()) {
            return self.keys.emit(&[], request);
        }
        let mut claims = Claims::new();
        let args = request.from(self.command.words);
        self.command.claim(args, self.keys.db, self.keys.databases(), &mut claims);
        for claim in claims.iter().filter(|claim| claim.writes) {
            self.keys.in_db(claim.db, |keys| keys.restate(claim.key));
        }
    }
}
