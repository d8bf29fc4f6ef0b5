//! Makes a job atomic whose keys or length are not known beforehand, such as a script.
//!
//! It starts at the cheapest stage. Where that will not do, all that it has done is taken back,
//! and it starts over. Nobody sees an attempt that was taken back: its effects, messages,
//! statistics and log entries wait for the end, and its draws repeat.

use std::time::Instant;

use smallvec::SmallVec;

use crate::clients::Counts;
use crate::command::call::CommandError;
use crate::command::table::{Command, Flags, HEAVY, flags};
use crate::keyspace::{Claim, Key, Locked, Undo};
use crate::node::Node;
use crate::resp::{Args, Output};
use crate::script::{Found, Stop};
use crate::set::Draws;

/// Nanoseconds for which a script may hold locks. Starting over wastes them, so it gets more than
/// a command does.
const LOCKED_TIME: usize = 2 * HEAVY;
/// About what a call from a script costs, beside the command.
const CALL_COST: usize = 400;
/// After starting over so often, it takes every key.
const MAX_SETBACKS: usize = 6;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Stage {
    /// Under the locks of its declared keys, and of others that happen to be free.
    #[default]
    Declared,
    /// On the pool, with the keys that it has used so far reserved. It was too long for locks.
    Offloaded,
    /// On the pool, with every key. It never starts over from here.
    Exclusive,
}

pub enum Setback {
    StartOver,
    GiveUp(CommandError),
}

/// A key that an earlier attempt used.
#[derive(Clone)]
pub struct Learned {
    db: usize,
    name: SmallVec<[u8; 40]>,
    hash: u64,
    writes: bool,
}

impl Learned {
    pub fn claim(&self) -> Claim<'_> {
        Claim { db: self.db, key: Key { bytes: &self.name, hash: self.hash }, writes: self.writes }
    }
}

type Deferred = Box<dyn FnOnce(&Node) + Send>;

#[derive(Default)]
pub struct Rehearsal {
    pub stage: Stage,
    pub setbacks: usize,
    pub learned: Vec<Learned>,
    pub draws: Draws,
    /// The job's flags. What they were admitted for is not refused to a script halfway through it.
    pub admitted: Flags,
    /// The script has declared that it does not write.
    pub is_read_only: bool,
    /// The Unix milliseconds at which its first long attempt began. The next one keeps them, so that
    /// nothing expires by its starting over.
    pub clock: Option<u64>,

    // These belong to one attempt.
    pub is_on: bool,
    pub is_in_script: bool,
    pub has_written: bool,
    /// It has reached another server, and so cannot be taken back.
    pub is_final: bool,
    pub setback: Option<Setback>,
    undo: Undo,
    pub estimated_nanos: usize,
    /// From the first time that it was asked for, which short scripts never do.
    started: Option<Instant>,
    /// What `TIME` answers, once it has been asked.
    time: Option<u64>,
    /// Each with its command's index.
    counts: Vec<(usize, Counts)>,
    deferred: Vec<Deferred>,
    deferred_bytes: usize,
    /// Where a script's commands answer.
    pub replies: Output,
    /// That of the last `EVALSHA`.
    pub script: Option<Found>,
}

/// Claims are sorted by this, so that one is found quickly.
pub fn order_of<'a>(claim: &Claim<'a>) -> (u64, usize, &'a [u8]) {
    (claim.key.hash, claim.db, claim.key.bytes)
}

fn find<'a>(claims: &[Claim<'a>], wanted: &Claim) -> Option<Claim<'a>> {
    claims
        .binary_search_by(|claim| order_of(claim).cmp(&order_of(wanted)))
        .ok()
        .map(|it| claims[it])
}

impl Rehearsal {
    pub fn holds_locks(&self) -> bool {
        self.stage == Stage::Declared
    }

    /// What the last attempt was estimated at, unless it was long enough to watch the clock.
    pub fn cost(&self) -> usize {
        if self.started.is_some() { usize::MAX } else { self.estimated_nanos }
    }

    pub fn begin(&mut self, keys: &mut Locked) {
        self.is_on = true;
        self.estimated_nanos = 0;
        self.started = None;
        self.time = None;
        if self.stage == Stage::Offloaded {
            self.clock = Some(keys.now());
        }
        keys.begin(&mut self.undo);
    }

    /// Unix microseconds, which stand still. They are never before those that anyone has been `told`.
    pub fn time(&mut self, now: u64, told: u64) -> u64 {
        let kept = self.clock.filter(|_| self.stage == Stage::Exclusive);
        *self.time.get_or_insert(kept.map_or(now, |millis| told.max(millis * 1000)))
    }

    pub fn end(&mut self, keys: &mut Locked) {
        self.is_on = false;
        if self.setback.is_none() {
            return keys.keep(&mut self.undo);
        }
        keys.roll_back(&mut self.undo);
        self.has_written = false;
        self.counts.clear();
        self.deferred = Vec::new();
        self.deferred_bytes = 0;
    }

    /// Lets out what was held back, and makes ready for the next script.
    pub fn publish(&mut self, node: &Node) {
        self.counts.drain(..).for_each(|(index, counts)| node.stats.add(index, counts));
        std::mem::take(&mut self.deferred).into_iter().for_each(|trace| trace(node));
        self.reset();
    }

    pub fn reset(&mut self) {
        self.stage = Stage::Declared;
        self.setbacks = 0;
        self.learned = Vec::new();
        self.draws = Draws::default();
        self.is_read_only = false;
        self.clock = None;
        self.is_final = false;
        self.has_written = false;
        self.deferred_bytes = 0;
    }

    pub fn start_over(&mut self, stage: Stage) -> Stop {
        self.setbacks += 1;
        self.stage = if self.setbacks > MAX_SETBACKS { Stage::Exclusive } else { stage };
        self.setback = Some(Setback::StartOver);
        Stop
    }

    pub fn give_up(&mut self, error: CommandError) -> Stop {
        self.setback = Some(Setback::GiveUp(error));
        Stop
    }

    /// For work that must not be done under locks.
    pub fn leave_locks(&mut self) -> Result<(), Stop> {
        if self.holds_locks() { Err(self.start_over(Stage::Offloaded)) } else { Ok(()) }
    }

    pub fn watch_clock(&mut self, keys: &Locked) -> Result<(), Stop> {
        let nanos = self.started.get_or_insert_with(Instant::now).elapsed().as_nanos() as usize;
        if nanos > keys.keyspace().threshold(LOCKED_TIME) { self.leave_locks() } else { Ok(()) }
    }

    fn learn(&mut self, claim: &Claim) {
        let Claim { db, key, writes } = *claim;
        self.learned.push(Learned { db, name: key.bytes.into(), hash: key.hash, writes });
    }

    /// Makes a command's keys fit for use, if this stage can.
    pub fn claim(
        &mut self,
        keys: &mut Locked,
        command: &Command,
        args: Args,
        claims: &[Claim],
    ) -> Result<(), Stop> {
        let writes = command.flags.has(flags::WRITE);
        self.has_written |= writes;
        let is_reserved =
            |claim| find(keys.claims(), claim).is_some_and(|it| it.writes || !claim.writes);
        match self.stage {
            Stage::Exclusive => {
                self.is_final |= command.flags.has(flags::CALLS_OUT);
                keys.prepare_fully(claims);
            }
            // A replica notes who owns each deadline, which is not taken back.
            _ if !command.is_repeatable(args) || (writes && keys.keyspace().follows_primary()) => {
                return Err(self.start_over(Stage::Exclusive));
            }
            Stage::Offloaded if claims.iter().all(is_reserved) => {}
            Stage::Offloaded => return Err(self.start_over(Stage::Exclusive)),
            Stage::Declared => self.claim_under_locks(keys, command, args, claims)?,
        }
        Ok(())
    }

    fn claim_under_locks(
        &mut self,
        keys: &mut Locked,
        command: &Command,
        args: Args,
        claims: &[Claim],
    ) -> Result<(), Stop> {
        let allowed = keys.keyspace().threshold(LOCKED_TIME);
        if claims.len() * CALL_COST > LOCKED_TIME {
            return self.leave_locks();
        }
        for claim in claims.iter().filter(|claim| find(keys.claims(), claim).is_none()) {
            self.learn(claim);
        }
        // The next attempt locks the learned keys in order, and may wait for them.
        if !claims.iter().all(|claim| keys.try_also_lock(claim.key)) {
            return Err(self.start_over(Stage::Declared));
        }
        self.estimated_nanos = self
            .estimated_nanos
            .saturating_add(command.cost_of(keys, args))
            .saturating_add(CALL_COST);
        if self.estimated_nanos > allowed {
            return self.leave_locks();
        }
        let members = command.flags.has(flags::MEMBERWISE).then(|| args.from(1));
        claims.iter().for_each(|&claim| keys.remember(&mut self.undo, claim, members));
        if keys.prepare(claims).is_err() {
            claims.iter().for_each(|claim| self.learn(claim));
            return Err(self.start_over(self.stage));
        }
        Ok(())
    }

    #[inline]
    pub fn count(&mut self, index: usize, more: Counts) {
        match self.counts.iter_mut().find(|(own, _)| *own == index) {
            Some((_, counts)) => counts.add(more),
            None => self.counts.push((index, more)),
        }
    }

    pub fn forget_counts(&mut self) {
        self.counts.clear();
    }

    pub fn deferred_bytes(&self) -> usize {
        self.deferred_bytes
    }

    pub(super) fn defer(&mut self, bytes: usize, trace: Deferred) {
        self.deferred_bytes += bytes + size_of::<Deferred>() + size_of_val(&*trace);
        self.deferred.push(trace);
    }
}
