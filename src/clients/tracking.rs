//! `CLIENT TRACKING`: who may have cached which key, and telling them when it changes.
//!
//! A read is remembered, and a change is announced, while the key is locked. So no change can fall
//! between a read and its entry. Locks are taken in this order: the keyspace's shards, `trackers`,
//! one part of the table, a client's mailbox.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};
use smallvec::SmallVec;

use super::{Class, Client};
use crate::collections::{Expiring, NEVER, Table};
use crate::config::Config;
use crate::keyspace::{Key, Keyspace};

const PARTS: usize = 64;
/// The table stays within this, however long the keys and however many their readers.
const MAX_BYTES: usize = 256 << 20;
const ENTRY_BYTES: usize = 64;
const READER_BYTES: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Every key that it reads.
    Reads,
    /// Only, or all but, those of the command after `CLIENT CACHING`.
    OptIn,
    OptOut,
    /// Every key with one of its prefixes.
    Broadcast,
}

#[derive(Clone)]
pub struct Tracker {
    pub client: Arc<Client>,
    pub mode: Mode,
    pub redirect: Option<Arc<Client>>,
    pub ignores_own_writes: bool,
    pub prefixes: BTreeSet<Box<[u8]>>,
}

impl Tracker {
    fn prefix_of(&self, key: &[u8]) -> Option<&[u8]> {
        // No prefix starts another, so only the last one up to the key can start it.
        let up_to_key = (std::ops::Bound::Unbounded, std::ops::Bound::Included(key));
        let last = self.prefixes.range::<[u8], _>(up_to_key).next_back();
        last.map(|it| &**it).filter(|it| key.starts_with(it))
    }

    /// `None` stands for every key.
    fn invalidate(&self, keys: Option<&[&[u8]]>, config: &Config) {
        let target = self.redirect.as_ref().unwrap_or(&self.client);
        let limit_of = |client: &Client| {
            let class = if client.is_subscriber() { Class::Subscriber } else { Class::Normal };
            class.output_limit(config).hard
        };
        if target.is_killed() {
            return self.client.deliver(limit_of(&self.client), |out| {
                if out.is_resp3() {
                    out.push(2);
                    out.bulk("tracking-redir-broken");
                    out.int(target.id as i64);
                }
            });
        }
        target.deliver(limit_of(target), |out| {
            if out.is_resp3() {
                out.push(2);
                out.bulk("invalidate");
            } else if self.redirect.is_some() && target.is_subscriber() {
                out.push(3);
                out.bulk("message");
                out.bulk("__redis__:invalidate");
            } else {
                return;
            }
            let Some(keys) = keys else { return out.null() };
            out.array(keys.len());
            keys.iter().for_each(|key| out.bulk(key));
        });
    }
}

/// Clients, by id and in order. Some may have gone.
#[derive(Clone, Default)]
struct Readers(SmallVec<[u64; 2]>);

impl Expiring for Readers {
    fn due(&self) -> u64 {
        NEVER
    }
}

#[derive(Default)]
struct Trackers {
    by_id: HashMap<u64, Tracker>,
    broadcasting: BTreeSet<u64>,
}

pub struct Tracking {
    trackers: RwLock<Trackers>,
    /// As in Redis, a name stands for that key in every database.
    parts: [Mutex<Table<Readers>>; PARTS],
    keys: AtomicUsize,
    items: AtomicUsize,
    name_bytes: AtomicUsize,
}

impl Default for Tracking {
    fn default() -> Self {
        let (trackers, keys, items, name_bytes) = Default::default();
        Self { trackers, parts: std::array::from_fn(|_| Mutex::default()), keys, items, name_bytes }
    }
}

impl Tracking {
    pub fn tracker(&self, id: u64) -> Option<Tracker> {
        self.trackers.read().by_id.get(&id).cloned()
    }

    pub fn start(&self, tracker: Tracker, keyspace: &Keyspace) {
        let mut trackers = self.trackers.write();
        if tracker.mode == Mode::Broadcast {
            trackers.broadcasting.insert(tracker.client.id);
        }
        trackers.by_id.insert(tracker.client.id, tracker);
        keyspace.audience.want_changes(true);
    }

    pub fn stop(&self, id: u64, keyspace: &Keyspace) {
        let mut trackers = self.trackers.write();
        trackers.by_id.remove(&id);
        trackers.broadcasting.remove(&id);
        if trackers.by_id.is_empty() {
            keyspace.audience.want_changes(false);
            keyspace.workers.free_later(self.take_table());
        }
    }

    /// The caller has `trackers` to itself.
    fn take_table(&self) -> Box<dyn Send> {
        [&self.keys, &self.items, &self.name_bytes]
            .iter()
            .for_each(|count| count.store(0, Relaxed));
        Box::new(self.parts.each_ref().map(|part| std::mem::take(&mut *part.lock())))
    }

    /// Changes a key's readers, and keeps the counts.
    fn edit(&self, key: Key, edit: impl FnOnce(&mut SmallVec<[u64; 2]>)) {
        self.parts[key.hash as usize % PARTS].lock().update(key, |slot| {
            let Readers(mut ids) = slot.take().unwrap_or_default();
            let before = ids.len();
            edit(&mut ids);
            // Wrapping, so that these are subtractions too.
            let keys = usize::from(!ids.is_empty()).wrapping_sub(usize::from(before > 0));
            if ids.len() != before {
                self.items.fetch_add(ids.len().wrapping_sub(before), Relaxed);
                self.keys.fetch_add(keys, Relaxed);
                self.name_bytes.fetch_add(keys.wrapping_mul(key.bytes.len()), Relaxed);
            }
            *slot = (!ids.is_empty()).then_some(Readers(ids));
        });
    }

    /// The caller holds the key.
    pub fn remember(&self, id: u64, key: Key, config: &Config) {
        let trackers = self.trackers.read();
        self.edit(key, |ids| {
            if ids.binary_search(&id).is_ok() {
                return;
            }
            if ids.len() == ids.capacity() {
                ids.retain(|id| trackers.by_id.contains_key(id));
            }
            ids.insert(ids.partition_point(|&other| other < id), id);
        });
        // More than was added, so that the table shrinks to a limit that has been lowered.
        for _ in 0..8 {
            if self.is_too_large(config) {
                self.forget_any(&trackers, config);
            }
        }
    }

    fn is_too_large(&self, config: &Config) -> bool {
        let keys = self.keys.load(Relaxed);
        let bytes = keys * ENTRY_BYTES
            + self.items.load(Relaxed) * READER_BYTES
            + self.name_bytes.load(Relaxed);
        bytes > MAX_BYTES || (config.tracking_max_keys > 0 && keys > config.tracking_max_keys)
    }

    /// Drops a bounded number of entries that are past the limit. True if there are more.
    pub fn shrink(&self, config: &Config) -> bool {
        let trackers = self.trackers.read();
        (0..256).all(|_| {
            let is_too_large = self.is_too_large(config);
            if is_too_large {
                self.forget_any(&trackers, config);
            }
            is_too_large
        })
    }

    fn forget_any(&self, trackers: &Trackers, config: &Config) {
        let (before, after) = self.parts.split_at(rand::random_range(0..PARTS));
        let name = after.iter().chain(before).find_map(|part| {
            let table = part.lock();
            (!table.is_empty()).then(|| table.nth(rand::random_range(0..table.len())).0.to_vec())
        });
        if let Some(name) = name {
            self.forget(trackers, Key::new(&name), 0, config);
        }
    }

    fn forget(&self, trackers: &Trackers, key: Key, author: u64, config: &Config) {
        self.edit(key, |ids| {
            ids.retain(|id| match trackers.by_id.get(id) {
                // It may read the key later in the same transaction, so its entry stays.
                Some(tracker) if *id == author && tracker.ignores_own_writes => true,
                Some(tracker) if tracker.mode != Mode::Broadcast => {
                    tracker.invalidate(Some(&[key.bytes]), config);
                    false
                }
                _ => false,
            });
        });
    }

    pub(super) fn keys_changed(&self, mut keys: Vec<Key>, author: u64, config: &Config) {
        let trackers = self.trackers.read();
        keys.sort_unstable_by_key(|key| key.bytes);
        keys.dedup_by_key(|key| key.bytes);
        keys.iter().for_each(|&key| self.forget(&trackers, key, author, config));
        for tracker in trackers.broadcasting.iter().filter_map(|id| trackers.by_id.get(id)) {
            if tracker.ignores_own_writes && tracker.client.id == author {
                continue;
            }
            let names = keys.iter().map(|key| key.bytes);
            let covered: Vec<_> = names.filter(|key| tracker.prefix_of(key).is_some()).collect();
            for alike in covered.chunk_by(|a, b| tracker.prefix_of(a) == tracker.prefix_of(b)) {
                tracker.invalidate(Some(alike), config);
            }
        }
    }

    /// For a flush, which holds every shard and will invalidate everything.
    pub fn forget_all(&self, keyspace: &Keyspace) {
        let trackers = self.trackers.write();
        if !trackers.by_id.is_empty() {
            keyspace.workers.free_later(self.take_table());
        }
    }

    /// The entries stay, since a transaction that flushes may read again afterwards.
    pub fn all_changed(&self, config: &Config) {
        self.trackers.read().by_id.values().for_each(|tracker| tracker.invalidate(None, config));
    }

    /// Clients, keys, pairs of the two, and prefixes.
    pub fn census(&self) -> [usize; 4] {
        let trackers = self.trackers.read();
        let prefixes = trackers.by_id.values().flat_map(|tracker| &tracker.prefixes);
        let prefixes = prefixes.collect::<BTreeSet<_>>().len();
        [trackers.by_id.len(), self.keys.load(Relaxed), self.items.load(Relaxed), prefixes]
    }
}
