//! The keyspace as a whole: counting it, freezing it, and replacing it.
//!
//! The methods of `Locked` here need every shard, and all but `census` need no key reserved.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::collections::{Sparse, Stamp};
use crate::keyspace::{
    Counters, Db, Entry, Held, Key, Keyspace, Locked, Shard, Slot, Touch, Value, shard_index,
};
use crate::memory::{self, Account, Retainer};
use crate::set::{Cursor, Deadline, Interner, IntsetLimit, Set, random_rank};

/// After this many draws of expired keys, `random_key` looks for any live one.
const DRAWS: usize = 100;

/// Keys as they were at one instant, without those that had expired.
pub struct Frozen {
    /// By shard, then by database.
    shards: Vec<Sparse<Db>>,
    now: u64,
    _counted: Arc<()>,
    _retainer: Retainer,
}

impl Frozen {
    /// The numbers of those that may have keys.
    pub fn databases(&self) -> BTreeSet<usize> {
        self.shards.iter().flat_map(Sparse::indexes).collect()
    }

    /// Its instant, in Unix milliseconds.
    pub fn now(&self) -> u64 {
        self.now
    }

    /// Without the keys, which it shares with the live keyspace.
    pub fn heap_bytes(&self) -> usize {
        size_of_val(&self.shards[..])
    }

    pub fn get(&self, db: usize, key: Key) -> Option<&Value> {
        let slot = self.shards[shard_index(key, self.shards.len())].get(db)?.table.get(key)?;
        slot.value().filter(|_| !slot.is_dead(self.now))
    }

    /// The keys of `db` from `cursor` on, each with the cursor that would return it.
    fn slots(&self, db: usize, cursor: Cursor) -> impl Iterator<Item = (Cursor, &[u8], &Slot)> {
        // A shard's index and a position, less the low bits that do not fit in 31.
        let grain = self.shards.len().ilog2() + 1;
        let from = cursor.0.saturating_mul(1 << grain);
        let first = (from >> 32) as usize;
        let shards = self.shards.iter().enumerate().skip(first);
        shards.filter_map(move |(index, dbs)| Some((index, dbs.get(db)?))).flat_map(
            move |(index, db)| {
                let start = if index == first { from & u64::from(u32::MAX) } else { 0 };
                let entries = db.table.iter_from(start);
                entries.map(move |(position, key, slot)| {
                    (Cursor(((index as u64) << 32 | position) >> grain), key, slot)
                })
            },
        )
    }

    pub fn entries(&self, db: usize) -> impl Iterator<Item = (&[u8], &Value, Option<Deadline>)> {
        self.slots(db, Cursor(0))
            .filter(|(_, _, slot)| !slot.is_dead(self.now))
            .filter_map(|(_, key, slot)| Some((key, slot.value()?, slot.deadline())))
    }

    /// Those of every database.
    pub fn sets(&self) -> impl Iterator<Item = &Set> {
        let slots = self.shards.iter().flat_map(Sparse::values).flat_map(|db| db.table.iter());
        slots.filter_map(|(_, slot)| slot.value()?.as_set().ok())
    }

    /// Visits keys from `cursor` on while `visit` asks for more, and returns where to go on, or
    /// zero at the end. An expired key is shown without its value.
    pub fn scan<'a>(
        &'a self,
        db: usize,
        cursor: Cursor,
        mut visit: impl FnMut(&'a [u8], Option<&'a Value>) -> bool,
    ) -> Cursor {
        let (mut wanted, mut last) = (true, cursor);
        for (cursor, key, slot) in self.slots(db, cursor) {
            // Keys that share a cursor go out together.
            if !wanted && cursor != last {
                return cursor;
            }
            wanted = visit(key, slot.value().filter(|_| !slot.is_dead(self.now)));
            last = cursor;
        }
        Cursor(0)
    }
}

/// Keys that are loaded aside, to replace the live ones in one step.
pub struct Dataset {
    shards: Vec<Shard>,
    pub databases: usize,
    pub intset_limit: IntsetLimit,
    /// That of a new key.
    stamp: u32,
    /// Under a limit, values that shared their memory when they were saved must do so again.
    interner: Option<Interner>,
}

impl Dataset {
    pub fn new(keyspace: &Keyspace) -> Self {
        let shards = keyspace.shards.iter().map(|_| Shard::default()).collect();
        let stamp = Stamp::default();
        keyspace.usage.touch(&stamp, Touch::Created);
        Self {
            shards,
            databases: keyspace.databases,
            intset_limit: keyspace.intset_limit(),
            stamp: stamp.get(),
            interner: keyspace.budget.has_limit().then(Interner::default),
        }
    }

    pub fn insert(&mut self, db: usize, key: &[u8], mut entry: Entry) {
        match (&mut self.interner, &mut entry.value) {
            (Some(interner), Value::Set(set)) => interner.share_set(set),
            (Some(interner), Value::Text(text)) => interner.share_text(text),
            (Some(interner), Value::Sparse(bits)) => interner.share_bits(bits),
            _ => {}
        }
        let key = Key::new(key);
        let index = shard_index(key, self.shards.len());
        self.shards[index].dbs.entry(db).put_stamped(key, (Some(entry.into()), self.stamp));
    }

    pub fn key_count(&self) -> usize {
        self.shards.iter().flat_map(|shard| shard.dbs.values()).map(|db| db.table.len()).sum()
    }
}

impl Locked<'_> {
    pub(crate) fn shards(&self) -> impl Iterator<Item = &Shard> {
        let (guards, private) = match &self.held {
            Held::One(guard) => (guard.as_slice(), &[][..]),
            Held::Shards(guards) => (&guards[..], &[][..]),
            Held::Private(shards) => (&[][..], &**shards),
        };
        guards.iter().map(|guard| &**guard).chain(private)
    }

    pub(crate) fn shards_mut(&mut self) -> impl Iterator<Item = &mut Shard> {
        let (guards, private) = match &mut self.held {
            Held::One(guard) => (guard.as_mut_slice(), &mut [][..]),
            Held::Shards(guards) => (&mut guards[..], &mut [][..]),
            Held::Private(shards) => (&mut [][..], &mut **shards),
        };
        guards.iter_mut().map(|guard| &mut **guard).chain(private)
    }

    fn frozen(&self, shards: Vec<Sparse<Db>>, now: u64) -> Frozen {
        let _counted = self.keyspace.frozen_views.clone();
        Frozen { shards, now, _counted, _retainer: Retainer::new(usize::MAX) }
    }

    fn parts(&self) -> impl Iterator<Item = &Db> {
        self.shards().filter_map(|shard| shard.dbs.get(self.db))
    }

    pub fn has_reservations(&self) -> bool {
        self.shards().any(|shard| shard.reserved > 0)
    }

    /// The selected database.
    pub fn freeze_db(&self) -> Frozen {
        let only = |shard: &Shard| Sparse::of(shard.dbs.get(self.db).cloned());
        self.frozen(self.shards().map(only).collect(), self.now())
    }

    /// Every database. Expired keys stay in, since later effects may still name them.
    pub fn freeze_all(&self) -> Frozen {
        self.frozen(self.shards().map(|shard| shard.dbs.clone()).collect(), 0)
    }

    pub fn key_count(&self) -> usize {
        let now = self.now();
        let live =
            |db: &Db| db.table.len() - db.table.overdue(now).filter(|it| it.is_dead(now)).count();
        self.parts().map(live).sum()
    }

    pub fn random_key(&self) -> Option<&[u8]> {
        let (total, now) = (self.parts().map(|db| db.table.len()).sum(), self.now());
        let draw = |_| {
            let mut rank = random_rank(total);
            self.parts().find_map(|db| match rank.checked_sub(db.table.len()) {
                Some(rest) => {
                    rank = rest;
                    None
                }
                None => Some(db.table.nth(rank)),
            })
        };
        (0..DRAWS.min(total))
            .filter_map(draw)
            .chain(self.parts().flat_map(|db| db.table.iter()))
            .find(|(_, slot)| !slot.is_dead(now))
            .map(|(key, _)| key)
    }

    /// For each database in use: its number, its keys, those with a deadline, and the mean time
    /// that a sample of these has left.
    pub fn census(&self) -> Vec<(usize, usize, usize, u64)> {
        let databases: BTreeSet<_> = self.shards().flat_map(|shard| shard.dbs.indexes()).collect();
        let count = |number: usize| {
            let parts = || self.shards().filter_map(move |shard| shard.dbs.get(number));
            let sample = parts().filter(|db| db.timed > 0).flat_map(|db| db.table.iter().take(16));
            let (sum, sampled) = sample.filter_map(|(_, slot)| slot.deadline()).fold(
                (0u128, 0u128),
                |(sum, n), deadline| {
                    (sum + u128::from(deadline.0.saturating_sub(self.now())), n + 1)
                },
            );
            let (keys, timed) =
                (parts().map(|db| db.table.len()).sum(), parts().map(|db| db.timed).sum());
            (number, keys, timed, (sum / sampled.max(1)) as u64)
        };
        databases.into_iter().map(count).filter(|&(_, keys, ..)| keys > 0).collect()
    }

    pub fn watched_keys(&self) -> usize {
        self.shards().flat_map(|shard| shard.watches.0.values()).map(|keys| keys.len()).sum()
    }

    pub fn own_deadlines(&self) -> usize {
        self.shards().map(|shard| shard.own.len()).sum()
    }

    pub fn counters(&self) -> Counters {
        let mut total = Counters::default();
        self.shards().for_each(|shard| total.add(shard.counters));
        total
    }

    pub fn reset_counters(&mut self) {
        for shard in self.shards_mut() {
            shard.counters = Counters { changes: shard.counters.changes, ..Counters::default() };
        }
    }

    /// Empties one database, or all. Their keys are freed in the background.
    pub fn flush(&mut self, only: Option<usize>) {
        let mut garbage = Vec::new();
        let (mut flushed, mut total) = (0, 0);
        for shard in self.shards_mut() {
            total += shard.dbs.values().map(|db| db.table.len()).sum::<usize>();
            let chosen = shard.dbs.indexes().filter(|&db| only.is_none_or(|only| only == db));
            for db in Vec::from_iter(chosen) {
                shard.touch_existing(db);
                let keys = shard.dbs.take(db).unwrap_or_default();
                flushed += keys.table.len();
                shard.counters.changes += keys.table.len() as u64;
                garbage.push((keys, shard.filtered.take_db(db), shard.own.take_db(db)));
            }
        }
        if self.keyspace.has_frozen_views() {
            memory::note_retained(memory::balance(Account::Data) / total.max(1) * flushed);
        }
        self.keyspace.workers.free_later(Box::new(garbage));
        self.changes += 1;
        self.effects.note_all_changed();
    }

    pub fn swap_dbs(&mut self, a: usize, b: usize) {
        for shard in self.shards_mut().filter(|_| a != b) {
            [a, b].into_iter().for_each(|db| shard.touch_existing(db));
            shard.dbs.swap(a, b);
            shard.filtered.swap_dbs(a, b);
            shard.own.swap_dbs(a, b);
            [a, b].into_iter().for_each(|db| shard.touch_existing(db));
        }
        self.shards_mut().take(1).for_each(|shard| shard.counters.changes += 1);
        self.changes += 1;
        self.effects.note_all_changed();
    }

    /// Replaces every key. This leaves no effect: the caller sees to the log and the replicas.
    pub fn install(&mut self, dataset: Dataset) {
        self.flush(None);
        for (shard, loaded) in self.shards_mut().zip(dataset.shards) {
            shard.dbs = loaded.dbs;
            Vec::from_iter(shard.dbs.indexes()).into_iter().for_each(|db| shard.touch_existing(db));
        }
    }
}
