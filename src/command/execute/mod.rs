//! Takes a request from its bytes to its reply.
//!
//! | step | file |
//! | --- | --- |
//! | parse, and warm the cache | `batch` |
//! | admit | `handler::admission` |
//! | lock, or wait | `schedule`; `transaction` and `rehearse` for several commands as one |
//! | run | `handler::invoke` |
//! | account | `account` |

mod account;
mod admission;
mod batch;
mod invoke;
mod rehearse;
mod replay;
mod schedule;
mod script_host;
mod transaction;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use self::account::Timing;
use self::invoke::{redacted, show_monitors};
use self::schedule::{Gains, Needs, Ran, Wait};
pub use self::script_host::run_script;
use crate::acl::Renamed;
use crate::command::TABLE;
use crate::command::call::{Call, CommandError};
use crate::command::session::{Replies, Session, Unconfirmed};
use crate::command::table::{Claims, Command, Keys, flags, tags};
use crate::keyspace::{Claim, Key, Locked, Room};
use crate::node::Node;
use crate::resp::{Args, Output};

pub use self::batch::{Batches, Halt, Request};
pub use self::replay::Replayer;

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
    pub fn try_run(&mut self, request: Request) -> bool {
        self.attempt(request, None).is_ok()
    }

    /// Whether the connection may run its next request now.
    #[inline]
    pub fn may_go_on(&self) -> bool {
        let session = &*self.session;
        self.out.has_room()
            && session.unsent.is_none()
            && !session.closing
            && session.clock <= session.turn_ends
            && !session.client.is_killed()
    }

    /// Runs the request, unless the client is killed while it waits.
    pub async fn run(&mut self, request: Args<'_>) {
        let (node, client) = (self.node, self.session.client.clone());
        let may_be_killed = !self.session.replaying;
        let retries = schedule::retry_until_run(&node.keyspace, |gains| {
            self.session.restart_clock();
            let outcome = self.attempt(request.into(), Some(gains));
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
    fn attempt(&mut self, request: Request, gains: Option<&mut Gains<'a>>) -> Result<(), Wait> {
        let start = self.out.mark();
        self.session.refresh_config(self.node);
        let wrote = match self.node.acl.renames.is_empty() || self.session.replaying {
            true => self.route(request, gains)?,
            false => self.route_renamed(request.args, gains)?,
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
    fn route(&mut self, request: Request, gains: Option<&mut Gains<'a>>) -> Result<bool, Wait> {
        let Request { args: request, command, hashed } = request;
        let command = match command.map_or_else(|| TABLE.resolve(request), Ok) {
            Ok(command) => command,
            Err(error) => {
                self.refuse_unknown(request, error);
                return Ok(false);
            }
        };
        if command.flags.has(flags::WRAPS) && command.accepts(request.len()) {
            return self.route_inner(request, gains);
        }
        self.session.tally.name = Some(command.name);
        let keyspace = &self.node.keyspace;
        if keyspace.budget.is_full() {
            self.make_room(command)?;
        }
        let as_replica = keyspace.follows_primary();
        if let Err(error) = admission::check(self.node, self.session, self.out, command, request) {
            self.refuse(command, error);
            return Ok(false);
        }
        if self.session.transaction.is_some() {
            if command.flags.has(flags::ENDS_TRANSACTION) {
                return transaction::execute(self, command, request, as_replica, gains);
            }
            if !command.flags.has(flags::IMMEDIATE) {
                return self.queue(command, request).map(|()| false);
            }
        }
        let (args, db) = (request.from(command.words), self.session.db);
        let (single, mut several);
        let claims = if let (Keys::First, &[key]) = (command.keys, hashed) {
            single = [Claim { db, key, writes: command.flags.has(flags::WRITE) }];
            &single[..]
        } else {
            let known = |bytes| hashed.iter().copied().find(|key| std::ptr::eq(key.bytes, bytes));
            several = Claims::new();
            command.claim_hashing(
                args,
                db,
                keyspace.databases,
                |bytes| known(bytes).unwrap_or_else(|| Key::new(bytes)),
                &mut several,
            );
            &several[..]
        };
        let needs = Needs { claims, scope: command.scope(args), flags: command.flags, as_replica };
        if command.flags.has(flags::SCRIPT) {
            return self.run_script(command, request, needs, gains);
        }
        let Some(timing) = self.run_command(command, request, needs, gains)? else {
            self.refuse(command, CommandError::SharedAndFull);
            return Ok(false);
        };
        timing.finish(self.node, self.session, command, request);
        Ok(command.flags.has(flags::WRITE))
    }

    /// `None` if it would have to copy shared memory that there is no room for.
    #[inline]
    fn run_command(
        &mut self,
        command: &'static Command,
        request: Args,
        needs: Needs,
        mut gains: Option<&mut Gains<'a>>,
    ) -> Result<Option<Timing>, Wait> {
        let (node, session, out) = (self.node, &mut *self.session, &mut *self.out);
        let args = request.from(command.words);
        let mut keys = needs.lock(&node.keyspace, session);
        needs.prepare(&node.keyspace, &mut keys, session, &mut gains)?;
        let cost = if needs.may_leave() { command.cost_of(&keys, args) } else { 0 };
        let memory = |keys: &mut Locked| command.memory_of(keys, args);
        let leave = needs.leave(&node.keyspace, &mut keys, gains, cost, memory)?;
        if admission::is_short_of_memory(node, session, command.flags)
            && command.would_unshare(&keys, args)
        {
            return Ok(None);
        }
        if command.flags.has(flags::READ) {
            session.track(node, needs.claims);
        }
        let timing = Timing::start(node, session, command.is_brief && leave.is_none(), cost);
        if let Some(leave) = leave {
            let ran = leave.run(keys, request, |keys| {
                Call::new(keys, session, node, out, &TABLE, command).invoke(request)
            });
            charge_reply(node, session, out, ran);
        } else {
            Call::new(&mut keys, session, node, out, &TABLE, command).invoke(request);
            session.now = keys.time_if_read();
        }
        Ok(Some(timing))
    }

    fn queue(&mut self, command: &'static Command, request: Args) -> Result<(), Wait> {
        if schedule::is_paused(&self.node.keyspace, self.session, command.flags) {
            return Err(Wait::Pause);
        }
        match self.session.queue(command, request) {
            Ok(()) => self.out.status("QUEUED"),
            Err(error) => self.refuse(command, error),
        }
        Ok(())
    }

    #[inline(never)]
    fn route_renamed(
        &mut self,
        request: Args,
        gains: Option<&mut Gains<'a>>,
    ) -> Result<bool, Wait> {
        match self.node.acl.renames.apply(request) {
            Renamed::Same => self.route(request.into(), gains),
            Renamed::To(real) => self.route(real.args().into(), gains),
            Renamed::Unknown => {
                self.refuse_unknown(request, CommandError::unknown_command(request));
                Ok(false)
            }
        }
    }

    /// `VIA`.
    #[inline(never)]
    fn route_inner(&mut self, outer: Args, gains: Option<&mut Gains<'a>>) -> Result<bool, Wait> {
        let (tag, inner) = (outer.get(1).unwrap_or_default(), outer.from(2));
        let renamed = self.node.acl.renames.apply(inner);
        let request = renamed.of(inner);
        let Ok(command) = TABLE.resolve(request) else { return self.route_renamed(inner, gains) };
        if let Err(error) = tags::check_routed(tag, command, request.from(command.words)) {
            self.refuse(command, error);
            return Ok(false);
        }
        self.route(request.into(), gains)
    }

    /// Evicts for a moment. Only what takes memory waits for more, and only past the margin.
    #[cold]
    fn make_room(&mut self, command: &Command) -> Result<(), Wait> {
        let keyspace = &self.node.keyspace;
        if self.session.replaying || self.node.persistence.is_loading() {
            return Ok(());
        }
        let room = keyspace.make_room(&self.session.config);
        let may_grow = command.flags.has(flags::DENY_OOM | flags::SCRIPT | flags::ENDS_TRANSACTION);
        let must_wait = room == Room::MoreToEvict && may_grow && keyspace.budget.is_past_margin();
        if must_wait { Err(Wait::Moment) } else { Ok(()) }
    }

    #[inline(never)]
    fn run_script(
        &mut self,
        command: &'static Command,
        request: Args,
        needs: Needs,
        gains: Option<&mut Gains<'a>>,
    ) -> Result<bool, Wait> {
        let node = self.node;
        let is_first_try = gains.is_none();
        let timing = Timing::start(node, self.session, is_first_try, 0);
        let outcome = self.rehearse(needs, &[], gains, |keys, session, out| {
            Call::new(keys, session, node, out, &TABLE, command).invoke(request);
        })?;
        let cost = self.session.rehearsal.as_ref().map_or(0, |rehearsal| rehearsal.cost());
        timing.found_to_cost(cost).finish(node, self.session, command, request);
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
}

/// Moves a heavy command's share of the memory budget to its reply, if that is large.
#[inline]
fn charge_reply(node: &Node, session: &mut Session, out: &Output, ran: Ran) {
    if let Some(grant) = ran {
        let bytes = out.held() + out.pinned();
        session.unsent = (bytes > LARGE_REPLY).then(|| node.keyspace.budget.regrant(grant, bytes));
    }
}
