//! Finds the sets that have numbers or could use them, and moves one to a dictionary.
//!
//! It holds one shard at a time, and only for a moment.

use std::sync::Arc;

use crate::keyspace::value::{Slot, Value};
use crate::keyspace::{Key, Keyspace, shard_index};
use crate::set::{Dictionary, Set};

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

impl Keyspace {
    /// The sets with numbers, and those with at least `least` strings.
    pub(super) fn survey(&self, least: usize) -> Vec<Found> {
        let mut found = Vec::new();
        for index in 0..self.shards.len() {
            let dbs = self.lock_shard(index).dbs.clone();
            for (db, keys) in dbs.iter().enumerate() {
                for (key, slot) in keys.table.iter() {
                    if let Some(Value::Set(set)) = slot.value()
                        && (set.string_count() >= least || set.dictionary().is_some())
                    {
                        found.push(Found { name: Name { db, key: key.into() }, set: set.clone() });
                    }
                }
            }
        }
        found
    }

    /// Lets `reshape` change the form of a set, and not its members. So nobody is told.
    fn reshape<R>(&self, name: &Name, reshape: impl FnOnce(&mut Set) -> Option<R>) -> Option<R> {
        let key = Key::new(&name.key);
        let mut shard = self.lock_shard(shard_index(key, self.shards.len()));
        if shard.is_away {
            return None;
        }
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
                moving.finish(set);
                None
            });
            let Some(mark) = next else { return true };
            moving.catch_up(mark);
        }
        false
    }
}
