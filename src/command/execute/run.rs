//! Runs a job. Only here, and in `offload`, does a request lock, wait, reserve, or leave the locks.
//!
//! - A job sees its keys at one instant, with nothing expired among them.
//! - A job that has to wait has changed nothing, holds no shard and blocks no thread.
//! - What admitted it still holds at that instant: the role, the slots, no pause, and a client that lives.
//! - Nobody waits for ever. After a few attempts, heavy jobs no longer overtake it.
//!
//! It takes a grant of memory, then a seat at the gate, then the shards in index order. With shards
//! in hand it only tries for the first two.

use super::Dispatcher;
use super::retry::{RetryState, Wait};
use crate::command::call::CommandError;
use crate::command::session::Session;
use crate::command::table::{Flags, HEAVY, Scope, flags};
use crate::keyspace::{Access, Claim, Locked, Obstacle, Paused, Term};
use crate::resp::Args;

/// What a job states before it has any lock.
#[derive(Clone, Copy)]
pub struct Needs<'a> {
    pub claims: &'a [Claim<'a>],
    pub scope: Scope,
    pub flags: Flags,
    pub access: Access,
    /// That in which the server admitted it.
    pub term: Term,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Placement {
    /// Under the locks, at about so many nanoseconds.
    Here(usize),
    Pool,
}

/// What can end a heavy job once it runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stopping {
    /// It changes data as it goes.
    Never,
    /// It can be taken back, and so can time out. Its client may leave, and still count on the write.
    Undone,
    /// It leaves nothing but its reply.
    Dropped,
}

/// A command, a transaction or a script. `run` calls these in order, with the keys prepared.
pub trait Job: Send {
    /// Rough nanoseconds.
    fn cost(&self, dispatcher: &Dispatcher, keys: &mut Locked) -> usize;

    /// About the most bytes that it takes while it runs.
    fn memory(&self, keys: &mut Locked) -> usize;

    /// Whether it would copy shared memory to remove a part of it.
    fn would_unshare(&self, keys: &mut Locked) -> bool;

    fn stopping(&self, session: &Session) -> Stopping;

    /// Its effect, if that is known before it runs.
    fn known_effect(&self) -> Option<Args<'_>> {
        None
    }

    /// The last step with the real shards, once it need not wait. Says whether the body is to run.
    fn begin(
        &mut self,
        dispatcher: &mut Dispatcher,
        keys: &mut Locked,
        placement: Placement,
    ) -> bool;

    fn body(&mut self, dispatcher: &mut Dispatcher, keys: &mut Locked);
}

/// Whether a job ran, or why it was refused.
pub type Outcome = Result<(), CommandError>;

/// On a full server, a removal runs only if it copies nothing.
#[cold]
fn may_shrink(job: &dyn Job, keys: &mut Locked) -> Result<bool, Wait> {
    // These only share a set for a moment. Neither can start to while its shard is held.
    let is_numbering = keys.keyspace().numbering.is_running();
    let is_freeing = keys.keyspace().workers.is_freeing();
    match job.would_unshare(keys) {
        true if is_numbering => Err(Wait::Dictionary),
        true if is_freeing => Err(Wait::Freed),
        would_unshare => Ok(!would_unshare),
    }
}

impl<'a> Dispatcher<'a> {
    /// Whether `CLIENT PAUSE` holds back a job with these flags.
    #[inline]
    pub(super) fn is_paused(&self, flags: Flags) -> bool {
        match self.node.keyspace.pause.current() {
            None => false,
            Some(_) if self.session.is_replaying() => false,
            Some(Paused::Writes) => flags.has(flags::WRITE | flags::RELAYED),
            Some(Paused::Everything) => true,
        }
    }

    /// What this connection's jobs will lock their keys in.
    #[inline(always)]
    pub(super) fn open_keys(&self) -> Locked<'a> {
        let mut keys = self.node.keyspace.unlocked();
        keys.db = self.session.db;
        keys.caller = self.session.caller();
        keys.assume_time(self.session.timer.now);
        keys
    }

    #[inline(always)]
    pub(super) fn close_keys(&mut self, keys: &mut Locked) {
        keys.unlock();
        self.session.timer.now = keys.time_if_read();
        keys.add_lookups_to(&mut self.session.timer.tally.lookups);
    }

    #[inline(always)]
    pub(super) fn run(
        &mut self,
        job: &mut impl Job,
        needs: Needs,
        retry: &mut RetryState<'a>,
    ) -> Result<Outcome, Wait> {
        let mut keys = self.open_keys();
        let outcome = self.run_in(&mut keys, job, needs, retry);
        self.close_keys(&mut keys);
        outcome
    }

    /// The same in `keys` that several jobs use in turn. A light job leaves its shards locked there.
    #[inline(always)]
    pub(super) fn run_in<'k>(
        &mut self,
        keys: &mut Locked<'k>,
        job: &mut impl Job,
        needs: Needs<'k>,
        retry: &mut RetryState<'a>,
    ) -> Result<Outcome, Wait> {
        let keyspace = keys.keyspace();
        match needs.scope {
            Scope::Claims => keys.lock(needs.claims, needs.access),
            Scope::Exclusive if retry.closed.is_none() => return Err(Wait::Gate),
            _ => keys.lock_all(),
        }
        self.check_admission(keys, needs)?;
        if let Err(obstacle) = keys.prepare(needs.claims) {
            self.overcome(obstacle, keys, needs, retry)?;
        }
        let is_short = needs.flags.has(flags::SHRINKS)
            && keyspace.budget.is_past_margin()
            && !self.session.is_replaying();
        if is_short && !may_shrink(job, keys)? {
            return Ok(Err(CommandError::SharedAndFull));
        }
        // A watch belongs in the key's real shard, never in a private copy.
        let may_leave = needs.scope == Scope::Claims
            && !needs.claims.is_empty()
            && !needs.flags.has(flags::IMMEDIATE);
        let cost = if may_leave { job.cost(self, keys) } else { 0 };
        if keyspace.exceeds(cost, HEAVY) || needs.scope == Scope::Exclusive {
            return self.run_on_pool(job, needs, keys, cost, retry);
        }
        if job.begin(self, keys, Placement::Here(cost)) {
            job.body(self, keys);
        }
        keys.end_job();
        Ok(Ok(()))
    }

    /// A reader that has something to remove locks its keys again, for itself. Others must wait.
    #[cold]
    fn overcome<'k>(
        &self,
        obstacle: Obstacle,
        keys: &mut Locked<'k>,
        needs: Needs<'k>,
        retry: &mut RetryState<'a>,
    ) -> Result<(), Wait> {
        match obstacle {
            Obstacle::Reserved => Err(retry.wait_for_keys(&self.node.keyspace, needs.claims)),
            Obstacle::Expiring => Err(Wait::Moment),
            Obstacle::Shared => {
                keys.lock(needs.claims, Access::Exclusive);
                self.check_admission(keys, needs)?;
                keys.prepare(needs.claims).or_else(|next| self.overcome(next, keys, needs, retry))
            }
        }
    }

    /// Whether what admitted the job still holds, now that it has its shards.
    #[inline(always)]
    fn check_admission(&self, keys: &Locked, needs: Needs) -> Result<(), Wait> {
        if self.session.is_killed() || keys.keyspace().term() != needs.term {
            return Err(Wait::Moment);
        }
        if keys.keyspace().pause.may_be_on() && self.is_paused(needs.flags) {
            return Err(Wait::Pause);
        }
        if needs.scope >= Scope::Whole && keys.has_reservations() {
            return Err(Wait::Keyspace);
        }
        Ok(())
    }
}
