//! Finds the sets that have numbers or could use them, and moves one to a dictionary.
//!
//! It holds one shard at a time, and only for a moment.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::collections::Table;
use crate::keyspace::store::value::{Slot, Value};
use crate::keyspace::{Access, Key, Keyspace};
use crate::memory;
use crate::set::{Dictionary, STRAY_PART, Set};

/// Keys that are looked at under one hold of a lock: some tens of microseconds.
const PIECE_KEYS: usize = 1024;
/// A survey offers its core this often. The system would leave it there for milliseconds.
const TIME_SLICE: Duration = Duration::from_micros(250);
/// So many changes are caught up with under the lock: about a tenth of a millisecond.
const LAST_CHANGES: usize = 128;
/// A set that is still ahead after so many rounds of catching up stays as it is.
const ROUNDS: usize = 16;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Name {
    db: usize,
    key: Box<[u8]>,
}

pub struct Found {
    pub name: Name,
    /// A frozen copy.
    pub set: Set,
}

/// The keys of the sets with numbers, and of those with at least `least` strings that no pattern serves.
pub struct Survey {
    least: usize,
    names: Vec<Name>,
    /// How long it left its core to others.
    pub rested: Duration,
}

impl Survey {
    pub fn of(keyspace: &Keyspace, least: usize) -> Self {
        let mut survey = Self { least, names: Vec::new(), rested: Duration::ZERO };
        let mut resumed = Instant::now();
        for index in 0..keyspace.shards.len() {
            let mut shard = keyspace.lock_shard(index, Access::Shared);
            let (mut db, mut start) = (0, 0);
            loop {
                let Some((number, keys)) = shard.dbs.iter_from(db).next() else { break };
                (db, start) = match survey.add_piece(&keys.table, number, start) {
                    Some(next) => (number, next),
                    None => (number + 1, 0),
                };
                shard.unlocked(|| survey.rest(&mut resumed));
            }
        }
        survey
    }

    fn wanted<'a>(&self, slot: &'a Slot) -> Option<&'a Set> {
        let set = slot.value()?.as_set().ok()?;
        let is_pure = set.text_count() <= set.code_count() / STRAY_PART;
        let may_gain = set.string_count() >= self.least && (!is_pure || set.was_merged());
        (may_gain || set.dictionary().is_some()).then_some(set)
    }

    /// Gives the position at which to go on. Keys that share one stay in one piece.
    fn add_piece(&mut self, table: &Table<Slot>, db: usize, start: u64) -> Option<u64> {
        let mut last = start;
        for (count, (position, key, slot)) in table.iter_from(start).enumerate() {
            if count >= PIECE_KEYS && position > last {
                return Some(position);
            }
            last = position;
            if self.wanted(slot).is_some() {
                self.names.push(Name { db, key: key.into() });
            }
        }
        None
    }

    fn rest(&mut self, resumed: &mut Instant) {
        let stopped = Instant::now();
        if stopped - *resumed >= TIME_SLICE {
            std::thread::yield_now();
            *resumed = Instant::now();
            self.rested += *resumed - stopped;
        }
    }

    /// Only now are they frozen, so that writers copy nothing while the survey takes its time.
    pub fn freeze(&self, keyspace: &Keyspace) -> Vec<Found> {
        let freeze = |name: &Name| {
            let key = Key::new(&name.key);
            let shard = keyspace.lock_shard(keyspace.index_of(key), Access::Exclusive);
            let set = self.wanted(shard.slot(name.db, key)?)?.clone();
            Some(Found { name: name.clone(), set })
        };
        self.names.iter().filter_map(freeze).collect()
    }
}

impl Keyspace {
    /// Lets `reshape` change the form of a set, and not its members. So nobody is told.
    fn reshape<R>(&self, name: &Name, reshape: impl FnOnce(&mut Set) -> Option<R>) -> Option<R> {
        let key = Key::new(&name.key);
        let mut shard = self.lock_shard(self.index_of(key), Access::Exclusive);
        if shard.is_away {
            return None;
        }
        // It would keep the old form.
        shard.drop_filtered(self, name.db, key);
        shard.dbs.get_mut(name.db)?.update(key, |slot| {
            match slot.as_mut().and_then(Slot::value_mut) {
                Some(Value::Set(set)) => reshape(set),
                _ => None,
            }
        })
    }

    /// With no dictionary, it goes back to text. False if the set changes too fast to be caught.
    /// One that is taken or replaced meanwhile is left for the next pass.
    pub(super) fn move_set(&self, name: &Name, to: Option<&Arc<Dictionary>>) -> bool {
        let Some(mark) = self.reshape(name, Set::mark) else { return true };
        let mut moving = mark.translate(to);
        for _ in 0..ROUNDS {
            let next = self.reshape(name, |set| {
                if moving.lag(set)? > self.threshold(LAST_CHANGES) {
                    return set.mark();
                }
                // A snapshot or a reply keeps the old form. What an estimate missed would evict keys.
                if set.shares_any() {
                    memory::note_retained(moving.old_bytes);
                }
                moving.finish(set);
                None
            });
            let Some(mark) = next else { return true };
            moving.catch_up(mark);
        }
        false
    }
}
