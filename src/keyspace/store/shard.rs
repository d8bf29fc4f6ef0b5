//! The keys behind one lock.

use std::collections::HashMap;

use super::notes::Notes;
use crate::collections::{Expiring, NEVER, Sparse, Stamp, Table};
use crate::keyspace::changes::outbox::Ticket;
use crate::keyspace::{Key, Slot};
use crate::set::Deadline;

/// One shard's part of one database.
#[derive(Clone, Default)]
pub(crate) struct Db {
    pub table: Table<Slot>,
    /// How many keys have a deadline.
    pub timed: usize,
}

impl Db {
    pub fn update<R>(&mut self, key: Key, update: impl FnOnce(&mut Option<Slot>) -> R) -> R {
        self.update_stamped(key, |slot, _| update(slot))
    }

    #[inline(always)]
    pub fn update_stamped<R>(
        &mut self,
        key: Key,
        update: impl FnOnce(&mut Option<Slot>, &Stamp) -> R,
    ) -> R {
        let timed = |slot: &Option<Slot>| usize::from(matches!(slot, Some(Slot::Timed(_))));
        self.table.update_stamped(
            key,
            #[inline(always)]
            |slot, stamp| {
                let before = timed(slot);
                let result = update(slot, stamp);
                self.timed = self.timed + timed(slot) - before;
                result
            },
        )
    }

    pub fn put_stamped(&mut self, key: Key, new: (Option<Slot>, u32)) {
        self.update_stamped(key, |slot, stamp| {
            *slot = new.0;
            stamp.set(new.1);
        });
    }
}

#[derive(Clone, Copy, Default)]
pub struct Counters {
    pub expired_keys: u64,
    pub expired_members: u64,
    pub evicted_keys: u64,
    /// Not reset with the statistics: snapshots are scheduled by it.
    pub changes: u64,
}

impl Counters {
    pub(crate) fn add(&mut self, other: Counters) {
        self.expired_keys += other.expired_keys;
        self.expired_members += other.expired_members;
        self.evicted_keys += other.evicted_keys;
        self.changes += other.changes;
    }
}

/// One client's `WATCH` of one key.
pub struct Watch {
    pub db: usize,
    name: Box<[u8]>,
    hash: u64,
    pub(in crate::keyspace) version: u64,
    /// The key's, since a replica does not remove it when that comes.
    pub(in crate::keyspace) deadline: Option<Deadline>,
}

impl Watch {
    pub fn key(&self) -> Key<'_> {
        Key { bytes: &self.name, hash: self.hash }
    }
}

#[derive(Clone, Default)]
pub(crate) struct Watched {
    pub version: u64,
    watchers: usize,
}

/// The watched keys, by database.
#[derive(Clone, Default)]
pub(crate) struct Watches(pub HashMap<usize, HashMap<Box<[u8]>, Watched>>);

impl Watches {
    pub fn version(&self, db: usize, key: &[u8]) -> Option<u64> {
        Some(self.0.get(&db)?.get(key)?.version)
    }

    pub fn set_version(&mut self, db: usize, key: &[u8], version: u64) {
        if let Some(watched) = self.0.get_mut(&db).and_then(|keys| keys.get_mut(key)) {
            watched.version = version;
        }
    }

    /// Takes over what has happened in a clone.
    pub fn take_versions(&mut self, clone: &Watches) {
        for (&db, keys) in &clone.0 {
            for (key, watched) in keys {
                self.set_version(db, key, watched.version);
            }
        }
    }

    #[inline(always)]
    pub fn touch(&mut self, db: usize, key: &[u8]) {
        if !self.0.is_empty() {
            self.raise_version(db, key);
        }
    }

    fn raise_version(&mut self, db: usize, key: &[u8]) {
        if let Some(watched) = self.0.get_mut(&db).and_then(|keys| keys.get_mut(key)) {
            watched.version += 1;
        }
    }
}

/// How many heavy commands need a key to stay as it is until their effects are in the journal.
#[derive(Clone, Default)]
pub(crate) struct Pins(usize);

impl Expiring for Pins {
    fn due(&self) -> u64 {
        NEVER
    }
}

#[derive(Clone, Default)]
pub(crate) struct Shard {
    pub dbs: Sparse<Db>,
    /// How many slots are `Slot::Reserved`, and how many pins there are.
    pub reserved: usize,
    /// A script has every key. That counts as one reservation.
    pub is_away: bool,
    pub pins: Notes<Pins>,
    /// Sets without the members that are hidden.
    pub filtered: Notes<Slot>,
    /// On a replica, the keys whose deadlines its own clients gave, with the earliest.
    pub own: Notes<Deadline>,
    pub watches: Watches,
    pub counters: Counters,
    /// That of the latest job which left effects while it held this shard.
    pub ticket: Ticket,
}

impl Shard {
    #[inline(always)]
    pub fn slot(&self, db: usize, key: Key) -> Option<&Slot> {
        self.dbs.get(db)?.table.get(key)
    }

    pub fn pin(&mut self, db: usize, key: Key) {
        let Pins(count) = self.pins.take(db, key).unwrap_or_default();
        self.pins.replace(db, key, Some(Pins(count + 1)));
        self.reserved += 1;
    }

    pub fn unpin(&mut self, db: usize, key: Key) {
        if let Some(Pins(count @ 2..)) = self.pins.take(db, key) {
            self.pins.replace(db, key, Some(Pins(count - 1)));
        }
        self.reserved -= 1;
    }

    /// Gives `other` what is noted of a key that moves there.
    pub fn hand_notes(&mut self, db: usize, key: Key, other: &mut Shard) {
        other.filtered.replace(db, key, self.filtered.take(db, key));
        other.own.replace(db, key, self.own.take(db, key));
    }

    pub fn watch(&mut self, db: usize, key: Key) -> Watch {
        let watched = self.watches.0.entry(db).or_default().entry(key.bytes.into()).or_default();
        watched.watchers += 1;
        Watch {
            db,
            name: key.bytes.into(),
            hash: key.hash,
            version: watched.version,
            deadline: None,
        }
    }

    /// Ends the watch, and says whether the key changed meanwhile.
    pub fn unwatch(&mut self, watch: &Watch) -> bool {
        let Some(keys) = self.watches.0.get_mut(&watch.db) else { return true };
        let Some(watched) = keys.get_mut(&watch.name) else { return true };
        let changed = watched.version != watch.version;
        watched.watchers -= 1;
        if watched.watchers == 0 {
            keys.remove(&watch.name);
        }
        if keys.is_empty() {
            self.watches.0.remove(&watch.db);
        }
        changed
    }

    /// Marks as changed every watched key of `db` that exists.
    pub fn touch_existing(&mut self, db: usize) {
        let (Some(keys), Some(db)) = (self.watches.0.get_mut(&db), self.dbs.get(db)) else {
            return;
        };
        for (name, watched) in keys {
            watched.version += u64::from(db.table.get(Key::new(name)).is_some());
        }
    }
}
