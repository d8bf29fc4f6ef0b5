//! What a shard knows of a few of its keys, beside their values.

use crate::collections::{Expiring, Sparse, Table};
use crate::keyspace::Key;

/// A value for some keys, by database.
#[derive(Clone, Default)]
pub(crate) struct Notes<V: Expiring> {
    tables: Sparse<Table<V>>,
    len: usize,
}

impl<V: Expiring> Notes<V> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, db: usize, key: Key) -> Option<&V> {
        self.tables.get(db)?.get(key)
    }

    /// Returns the note that was there.
    pub fn replace(&mut self, db: usize, key: Key, note: Option<V>) -> Option<V> {
        if note.is_none() && self.is_empty() {
            return None;
        }
        self.len += usize::from(note.is_some());
        let old = self.tables.entry(db).update(key, |slot| std::mem::replace(slot, note));
        self.len -= usize::from(old.is_some());
        old
    }

    pub fn take(&mut self, db: usize, key: Key) -> Option<V> {
        self.replace(db, key, None)
    }

    pub fn take_db(&mut self, db: usize) -> Table<V> {
        let table = self.tables.take(db).unwrap_or_default();
        self.len -= table.len();
        table
    }

    pub fn swap_dbs(&mut self, a: usize, b: usize) {
        self.tables.swap(a, b);
    }

    /// Takes out about `most` of the notes that are due, and gives their keys.
    pub fn take_due(&mut self, now: u64, most: usize) -> Vec<(usize, Box<[u8]>)> {
        let mut keys = Vec::new();
        for (db, table) in self.tables.iter_mut() {
            let mut has_more = true;
            while has_more && keys.len() < most {
                has_more = table.sweep(now, |key, _| {
                    keys.push((db, key.into()));
                    false
                });
            }
        }
        self.len -= keys.len();
        keys
    }
}
