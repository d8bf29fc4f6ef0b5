//! Takes a request from its bytes to its reply.
//!
//! | step | file |
//! | --- | --- |
//! | parse, and warm the cache | `batch`; `replay` for the log and the primary |
//! | admit | `admit`, and `routing` on a sharded node; `streak` for many plain requests at once |
//! | make a job | `single`, `transaction`; `rehearse` around one that may start over |
//! | lock and run it, or wait | `run`, `retry`; `offload` for a heavy one |
//! | call each handler | `invoke`; `script` for a script's calls |
//! | account | `account` |

mod account;
mod admit;
mod batch;
mod invoke;
mod offload;
mod rehearse;
mod replay;
mod retry;
mod routing;
mod run;
mod script;
mod script_errors;
mod single;
mod streak;
mod transaction;

use std::sync::Arc;

use self::admit::{Origin, Resolved, admit, resolve};
pub use self::batch::{Batches, Halt};
pub use self::replay::Replayer;
use self::retry::{RetryState, Wait};
use self::run::Needs;
pub use self::script::run_script;
use self::single::Single;
use super::TABLE;
use super::call::{Call, CommandError};
use super::session::{Replies, Session, State, Unconfirmed};
use super::table::{Catalog, Claims, Command, flags};
use crate::acl::Renamed;
use crate::clients::Counts;
use crate::keyspace::{Claim, Key, Locked, Room};
use crate::memory;
use crate::node::Node;
use crate::resp::{Args, Mark, Output};

/// A reply that holds more than this keeps its job's grant of memory until it is sent.
pub const LARGE_REPLY: usize = 256 * 1024;

/// A request, with what is known of it before it runs.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub args: &'a Args<'a>,
    /// `None` if its name is still to be looked up.
    pub command: Option<&'static Command>,
    /// Some of its keys.
    pub hashed: &'a [Claim<'a>],
}

impl<'a> From<&'a Args<'a>> for Request<'a> {
    fn from(args: &'a Args<'a>) -> Self {
        Self { args, command: None, hashed: &[] }
    }
}

/// Runs one connection's requests.
pub struct Dispatcher<'a> {
    pub node: &'a Arc<Node>,
    pub session: &'a mut Session,
    pub out: &'a mut Output,
    catalog: &'static Catalog,
}

impl<'a> Dispatcher<'a> {
    pub fn new(node: &'a Arc<Node>, session: &'a mut Session, out: &'a mut Output) -> Self {
        Self { node, session, out, catalog: &TABLE }
    }

    /// Whether the connection may run its next request now.
    #[inline]
    pub fn may_go_on(&self) -> bool {
        let session = &*self.session;
        self.out.has_room()
            && session.pending.grant.is_none()
            && !session.is_closing()
            && session.timer.clock <= session.timer.turn_ends
            && !session.client.is_killed()
    }

    /// Runs a request that has had to wait, unless the client is killed first. False if a pause holds
    /// it: the connection waits for that itself, since it has to go on listening and sending.
    pub async fn wait_and_run(&mut self, request: Request<'_>) -> bool {
        let (node, client) = (self.node, self.session.client.clone());
        let may_be_killed = !self.session.is_replaying();
        let engagement = client.engage(self.session.timer.tally.name);
        let patience = self.session.patience(true);
        let retries = retry::retry_until_run(node, &engagement, patience, |retry| {
            self.session.timer.restart();
            self.session.timer.waited = retry.waited();
            self.attempt(request, retry)
        });
        let has_run = tokio::select! {
            biased;
            () = client.killed(), if may_be_killed => true,
            has_run = retries => has_run,
        };
        if let Some(rehearsal) = self.session.rehearsal.as_mut().filter(|_| !has_run) {
            rehearsal.reset();
        }
        // A brief command is not timed by itself, and yet may have waited long.
        if has_run
            && self.session.timer.waited.is_some()
            && let Ok(it) = resolve(node, *request.args, &mut Renamed::Same)
        {
            let nanos = self.session.timer.lap(node);
            account::log_if_slow(node, self.session, it.command, it.request, nanos);
        }
        self.session.timer.waited = None;
        has_run
    }

    /// Runs any request that has a name, unless it would have to wait.
    #[inline(never)]
    fn attempt(&mut self, request: Request, retry: &mut RetryState<'a>) -> Result<(), Wait> {
        let start = self.out.mark();
        self.session.refresh_config(self.node);
        let is_named = self.node.acl.renames.is_empty() || self.session.is_replaying();
        let wrote = match request.command.filter(|_| is_named) {
            Some(command) => {
                let resolved = Resolved { command, request: *request.args, via: None };
                self.route(resolved, request.hashed, retry)?
            }
            None => self.resolve_and_route(*request.args, retry)?,
        };
        if memory::has_uncommitted() {
            self.settle_memory(retry);
        }
        let Session { interests, modes, transaction, pending, timer, .. } = &mut *self.session;
        if let Some(tracked) = interests.tracking.as_mut().filter(|_| transaction.is_none()) {
            tracked.has_exception &= timer.tally.name.is_some_and(|it| it.starts_with("client|"));
        }
        let is_muted = modes.replies != Replies::On;
        if is_muted {
            if !std::mem::take(&mut pending.has_pushed) {
                self.out.rewind(start);
            }
            modes.replies = match modes.replies {
                Replies::SkipNext => Replies::Skip,
                Replies::Skip => Replies::On,
                same => same,
            };
        }
        self.await_confirmation(wrote, start, usize::from(!is_muted));
        Ok(())
    }

    /// From the first write on, replies are held back until the writes are safe.
    #[inline(always)]
    fn await_confirmation(&mut self, wrote: bool, from: Mark, replies: usize) {
        match &mut self.session.pending.unconfirmed {
            Some(unconfirmed) => unconfirmed.replies += replies,
            none if wrote => *none = Some(Unconfirmed { from, replies }),
            None => {}
        }
    }

    #[inline(never)]
    fn resolve_and_route(
        &mut self,
        request: Args,
        retry: &mut RetryState<'a>,
    ) -> Result<bool, Wait> {
        match resolve(self.node, request, &mut Renamed::Same) {
            Ok(resolved) => self.route(resolved, &[], retry),
            Err(error) => {
                self.refuse_unknown(request, error);
                Ok(false)
            }
        }
    }

    /// Admits the request, and queues it or makes it a job. Says whether a writing command ran.
    #[inline(always)]
    fn route<'r>(
        &mut self,
        resolved: Resolved<'r>,
        hashed: &[Claim],
        retry: &mut RetryState<'a>,
    ) -> Result<bool, Wait> {
        let Resolved { command, request, .. } = resolved;
        self.session.timer.tally.name = Some(command.name);
        let keyspace = &self.node.keyspace;
        if keyspace.budget.is_full() {
            self.make_room(command)?;
        }
        let term = keyspace.term();
        if let Err(error) =
            admit(self.node, self.session, resolved, Origin::Client(self.out.protocol))
        {
            // The last owner sends clients here a moment before a split has ended.
            if matches!(error, CommandError::SlotNotServed) && self.node.cluster.was_replica() {
                retry.wait_for_slots()?;
            }
            self.refuse(command, error);
            return Ok(false);
        }
        if self.session.transaction.is_some() {
            if command.flags.has(flags::ENDS_TRANSACTION) {
                return self.execute(command, request, term, retry);
            }
            if !command.flags.has(flags::IMMEDIATE) {
                return self.queue(command, request).map(|()| false);
            }
        }
        let (args, db) = (request.from(command.words), self.session.db);
        let mut claims = Claims::new();
        let mut hashed = hashed.iter().map(|claim| claim.key).peekable();
        let hash = |bytes: &'r [u8]| match hashed.next_if(|key| std::ptr::eq(key.bytes, bytes)) {
            Some(key) => Key { bytes, hash: key.hash },
            None => Key::new(bytes),
        };
        command.claim_hashing(args, db, keyspace.databases, hash, &mut claims);
        let (scope, access) = (command.scope_of(args), command.access);
        let needs = Needs { claims: &claims, scope, flags: command.flags, access, term };
        let mut job = Single::new(command, &request, args);
        if command.flags.has(flags::SCRIPT) {
            return self.run_script(job, needs, retry);
        }
        if let Err(error) = self.run(&mut job, needs, retry)? {
            self.refuse(job.command, error);
            return Ok(false);
        }
        job.timing.finish(self.node, self.session, job.command, job.request);
        if !self.out.is_complete() {
            let uses_keys = needs.flags.has(flags::READ | flags::WRITE | flags::RELAYED);
            self.session.pending.lets_mail_pass = !uses_keys;
        }
        Ok(needs.flags.has(flags::WRITE))
    }

    #[inline(always)]
    fn call<'c, 'k>(
        &'c mut self,
        keys: &'c mut Locked<'k>,
        command: &'static Command,
    ) -> Call<'c, 'k> {
        Call::new(keys, self.session, self.node, self.out, self.catalog, command)
    }

    fn queue(&mut self, command: &'static Command, request: Args) -> Result<(), Wait> {
        let flags = match command.flags.has(flags::SCRIPT) {
            true => script::declared_flags(self.node, command, request),
            false => command.flags,
        };
        if self.is_paused(flags) {
            return Err(Wait::Pause);
        }
        match self.session.queue(command, flags, request) {
            Ok(()) => self.out.status("QUEUED"),
            Err(error) => self.refuse(command, error),
        }
        Ok(())
    }

    /// What the thread has allocated, and the client does not hold, is data from now on.
    #[cold]
    fn commit_memory(&mut self) {
        // A replay is no client, and has no connection that would lower its charge again.
        if !self.session.is_replaying() {
            self.session.update_charge(self.node, self.out);
        }
        memory::commit();
    }

    /// The grant goes only after the commit, so that the next job finds what this one has stored.
    #[cold]
    fn settle_memory(&mut self, retry: &mut RetryState) {
        self.commit_memory();
        let bytes = self.out.held() + self.out.pinned();
        let grant = retry.grant.take().filter(|_| bytes > LARGE_REPLY);
        self.session.pending.grant = grant.map(|it| self.node.keyspace.budget.regrant(it, bytes));
    }

    /// Evicts for a moment. Only what takes memory waits for more, and only if it must.
    #[cold]
    fn make_room(&mut self, command: &Command) -> Result<(), Wait> {
        if self.session.is_replaying() || self.node.persistence.is_loading() {
            return Ok(());
        }
        self.commit_memory();
        let (keyspace, config) = (&self.node.keyspace, &self.session.config);
        let wait = match keyspace.make_room(config) {
            Room::MoreToEvict => Wait::Moment,
            Room::Freeing => Wait::Freed,
            Room::Numbering => Wait::Dictionary,
            Room::Enough | Room::NotNow | Room::NothingToEvict => return Ok(()),
        };
        let all = self.session.flags_run_by(command);
        // The pass finds its sets by name, and what it misses would evict keys.
        if matches!(wait, Wait::Dictionary) && all.has(flags::MOVES_KEYS) {
            return Err(wait);
        }
        let may_grow =
            all.has(flags::DENY_OOM) || (all.has(flags::SCRIPT) && all.has(flags::RELAYED));
        let may_go_on = keyspace.may_evict(config) && !keyspace.budget.is_past_margin();
        if may_grow && !may_go_on { Err(wait) } else { Ok(()) }
    }

    #[inline(never)]
    fn run_script(
        &mut self,
        mut job: Single,
        mut needs: Needs,
        retry: &mut RetryState<'a>,
    ) -> Result<bool, Wait> {
        if self.node.keyspace.pause.may_be_on() {
            needs.flags = script::declared_flags(self.node, job.command, *job.request);
        }
        let outcome = self.rehearse(&mut job, needs, retry)?;
        let cost = self.session.rehearsal.as_ref().map_or(0, |rehearsal| rehearsal.cost());
        job.timing.found_to_cost(cost).finish(self.node, self.session, job.command, job.request);
        Ok(outcome.unwrap_or_else(|error| {
            // It was taken back, with the line that it had left.
            invoke::show_monitors(self.node, self.session, job.command, *job.request);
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
            self.session.state = State::Closing;
        } else {
            self.session.doom_transaction();
            self.fail(error);
        }
    }

    #[cold]
    fn refuse(&mut self, command: &Command, error: CommandError) {
        self.node.stats.add(command.index, Counts::REJECTION);
        if let Some(rehearsal) = &mut self.session.rehearsal {
            rehearsal.reset();
        }
        if command.flags.has(flags::ENDS_TRANSACTION) {
            self.session.transaction = None;
            self.session.unwatch(self.node);
            // Cluster clients act on these, so Redis gives them as they are.
            let is_of_slots = matches!(error, CommandError::Moved(..) | CommandError::CrossSlot);
            if is_of_slots && self.session.config.is_sharded() {
                return self.fail(error);
            }
            return self.fail(CommandError::ExecRefused(Box::new(error)));
        }
        self.session.doom_transaction();
        self.fail(error);
    }

    pub fn fail(&mut self, error: CommandError) {
        self.session.fail(self.node, error, self.out);
    }
}
