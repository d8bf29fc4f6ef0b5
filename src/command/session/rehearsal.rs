//! Makes a script atomic, though nobody knows its keys or its length beforehand.
//!
//! It starts at the cheapest stage. Where that will not do, all that it has done is taken back,
//! and it starts over at a later one. Nobody sees an attempt that was taken back: its effects,
//! messages, statistics and log lines wait for the end, and its draws repeat.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use smallvec::SmallVec;

use crate::clients::Class;
use crate::command::call::{Call, CommandError};
use crate::command::table::{Claims, Command, HEAVY, flags};
use crate::config::Config;
use crate::keyspace::{Claim, Key, Locked, Undo};
use crate::node::Node;
use crate::resp::{Args, Output};
use crate::script::Stop;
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
    /// Under all locks, since one that it wanted was taken.
    EveryShard,
    /// On the pool, with the keys that it has used so far reserved. It was too long for locks.
    Detached,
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

#[derive(Default)]
pub struct Counted {
    index: usize,
    pub calls: u64,
    pub nanos: u64,
    pub failed: u64,
}

enum Deferred {
    Error(String),
    MonitorLine(String),
    LogLine(u8, String),
}

#[derive(Default)]
pub struct Rehearsal {
    pub stage: Stage,
    setbacks: usize,
    pub learned: Vec<Learned>,
    pub draws: Draws,
    /// The script has declared that it does not write.
    pub is_read_only: bool,

    // These belong to one attempt.
    pub is_on: bool,
    pub is_in_script: bool,
    pub has_written: bool,
    pub setback: Option<Setback>,
    undo: Undo,
    estimated_nanos: usize,
    /// From the first time that it was asked for, which short scripts never do.
    started: Option<Instant>,
    counts: SmallVec<[Counted; 4]>,
    deferred: Vec<Deferred>,
    deferred_bytes: usize,
    /// Where a script's commands answer.
    pub replies: Output,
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
        matches!(self.stage, Stage::Declared | Stage::EveryShard)
    }

    /// What the last attempt was estimated at, unless it was long enough to watch the clock.
    pub fn cost(&self) -> usize {
        if self.started.is_some() { usize::MAX } else { self.estimated_nanos }
    }

    pub fn begin(&mut self, keys: &mut Locked) {
        self.is_on = true;
        self.estimated_nanos = 0;
        self.started = None;
        keys.begin(&mut self.undo);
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
    pub fn publish(&mut self, node: &Node, config: &Config) {
        for Counted { index, calls, nanos, failed } in self.counts.drain(..) {
            let counts = node.stats.of(index);
            for (count, more) in
                [(&counts.calls, calls), (&counts.nanos, nanos), (&counts.failed, failed)]
            {
                if more > 0 {
                    count.fetch_add(more, Relaxed);
                }
            }
        }
        for deferred in std::mem::take(&mut self.deferred) {
            match deferred {
                Deferred::Error(text) => node.stats.count_error(&text),
                Deferred::MonitorLine(line) => {
                    node.monitors.show(&line, Class::Monitor.output_limit(config).hard)
                }
                Deferred::LogLine(0, line) => tracing::trace!("{line}"),
                Deferred::LogLine(1, line) => tracing::debug!("{line}"),
                Deferred::LogLine(2, line) => tracing::info!("{line}"),
                Deferred::LogLine(_, line) => tracing::warn!("{line}"),
            }
        }
        self.reset();
    }

    pub fn reset(&mut self) {
        self.stage = Stage::Declared;
        self.setbacks = 0;
        self.learned = Vec::new();
        self.draws = Draws::default();
        self.is_read_only = false;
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
        if self.holds_locks() { Err(self.start_over(Stage::Detached)) } else { Ok(()) }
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
    fn admit(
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
            Stage::Exclusive => keys.prepare_fully(claims),
            // A replica notes who owns each deadline, which is not taken back.
            _ if !command.is_repeatable(args) || (writes && keys.keyspace().follows_primary()) => {
                return Err(self.start_over(Stage::Exclusive));
            }
            Stage::Detached if claims.iter().all(is_reserved) => {}
            Stage::Detached => return Err(self.start_over(Stage::Exclusive)),
            Stage::Declared | Stage::EveryShard => {
                self.admit_locked(keys, command, args, claims)?
            }
        }
        Ok(())
    }

    fn admit_locked(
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
        if !claims.iter().all(|claim| keys.try_also_lock(claim.key)) {
            return Err(self.start_over(Stage::EveryShard));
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

    pub fn tally(&mut self, index: usize) -> &mut Counted {
        let place =
            self.counts.iter().position(|counted| counted.index == index).unwrap_or_else(|| {
                self.counts.push(Counted { index, ..Counted::default() });
                self.counts.len() - 1
            });
        &mut self.counts[place]
    }

    pub fn deferred_bytes(&self) -> usize {
        self.deferred_bytes + self.deferred.len() * size_of::<Deferred>()
    }

    pub fn defer_error(&mut self, error: &CommandError) {
        self.deferred.push(Deferred::Error(error.to_string()));
    }

    pub fn defer_monitor_line(&mut self, line: String) {
        self.deferred_bytes += line.len();
        self.deferred.push(Deferred::MonitorLine(line));
    }

    pub fn defer_log_line(&mut self, level: u8, line: String) {
        self.deferred_bytes += line.len();
        self.deferred.push(Deferred::LogLine(level, line));
    }
}

impl Call<'_, '_> {
    /// Call it before a command of a script, or of a transaction with one. It finds its `claims`.
    pub fn admit_to_rehearsal<'r>(
        &mut self,
        args: Args<'r>,
        claims: &mut Claims<'r>,
    ) -> Result<(), Stop> {
        let Some(rehearsal) = self.session.rehearsing() else { return Ok(()) };
        if rehearsal.setback.is_some() {
            return Err(Stop);
        }
        let declared = self
            .keys
            .claims()
            .iter()
            .take(4)
            .map(|claim| claim.key)
            .filter(|key| !key.bytes.is_empty());
        let hash = |bytes| {
            declared
                .clone()
                .find(|key| key.bytes == bytes)
                .map_or_else(|| Key::new(bytes), |key| Key { bytes, hash: key.hash })
        };
        self.command.claim_hashing(args, self.keys.db, self.keys.databases(), hash, claims);
        rehearsal.admit(self.keys, self.command, args, claims)?;
        if self.command.flags.has(flags::READ) && !self.command.flags.has(flags::SCRIPT) {
            self.session.track(self.node, claims);
        }
        Ok(())
    }
}
