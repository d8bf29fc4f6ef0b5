//! Removes keys to get under `maxmemory`.
//!
//! Each round samples a few keys and adds them to a pool of the best candidates so far, of which
//! one goes. One thread evicts at a time. It holds no shard when it starts, and then one at most.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::collections::Stamp;
use crate::config::Config;
use crate::keyspace::changes::notices::Event;
use crate::keyspace::offload::workers::is_slow_to_free;
use crate::keyspace::store::locked::Claim;
use crate::keyspace::store::shard::Shard;
use crate::keyspace::store::value::{Entry, Slot, Value};
use crate::keyspace::{Key, Keyspace, entry_bytes};
use crate::memory;

/// As in Redis, where a larger pool was found to gain little.
const POOL: usize = 16;
/// A caller evicts for this long at most, and then serves its clients.
const TIME_SLICE: Duration = Duration::from_micros(500);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Room {
    Enough,
    /// The time ran out.
    MoreToEvict,
    /// A script has the keys, or writes are paused.
    NotNow,
    NothingToEvict,
}

#[derive(Clone, Copy)]
enum Order {
    Coldest,
    SoonestDue,
    Random,
}

#[derive(Clone, Copy)]
struct Policy {
    only_timed: bool,
    order: Order,
    samples: usize,
}

impl Policy {
    fn of(config: &Config) -> Option<Self> {
        let (keys, order) = config.maxmemory_policy.split_once('-')?;
        let (order, samples) = match order {
            "ttl" => (Order::SoonestDue, config.maxmemory_samples),
            "random" => (Order::Random, 1),
            _ => (Order::Coldest, config.maxmemory_samples),
        };
        Some(Self { only_timed: keys == "volatile", order, samples })
    }
}

struct Candidate {
    score: u64,
    db: usize,
    name: Box<[u8]>,
}

#[derive(Default)]
struct State {
    /// The best candidate is last.
    pool: Vec<Candidate>,
    /// What evictions did not free, since a frozen view keeps it. Or else a snapshot would empty
    /// the keyspace.
    kept_by_views: isize,
}

#[derive(Default)]
pub struct Eviction {
    state: Mutex<State>,
    /// What evicted values hold that are being freed in the background.
    freeing: Arc<AtomicUsize>,
    can_make_room: AtomicBool,
}

impl Eviction {
    /// Whether the last try found room, or keys to evict.
    pub fn can_make_room(&self) -> bool {
        self.can_make_room.load(Relaxed)
    }
}

/// Follows a value to the thread that frees it.
struct Freeing(Arc<AtomicUsize>, usize);

impl Drop for Freeing {
    fn drop(&mut self) {
        memory::report();
        self.0.fetch_sub(self.1, Relaxed);
    }
}

impl Keyspace {
    /// Call it when the budget is full.
    #[cold]
    pub fn make_room(&self, config: &Config) -> Room {
        let room = match Policy::of(config) {
            Some(policy) if !self.follows_primary() => {
                self.evict_for_a_while(policy, config.maxmemory)
            }
            _ => Room::NothingToEvict,
        };
        if self.eviction.can_make_room() != (room != Room::NothingToEvict) {
            self.eviction.can_make_room.store(room != Room::NothingToEvict, Relaxed);
        }
        room
    }

    fn evict_for_a_while(&self, policy: Policy, limit: usize) -> Room {
        let state = &mut *self.eviction.state.lock();
        let allowed = limit + self.journal.waiting_bytes();
        let started = Instant::now();
        loop {
            if !self.has_frozen_views() {
                state.kept_by_views = 0;
            }
            memory::report();
            let used = memory::used();
            let coming = self.eviction.freeing.load(Relaxed)
                + state.kept_by_views.max(0) as usize
                + self.numbering.coming();
            if limit == 0 || used <= allowed + coming {
                return Room::Enough;
            }
            if started.elapsed() > TIME_SLICE {
                return Room::MoreToEvict;
            }
            if self.pause.current().is_some() || !self.sample(policy, &mut state.pool) {
                return Room::NotNow;
            }
            let Some(candidate) = state.pool.pop() else { return Room::NothingToEvict };
            let Some(expected) = self.evict(policy, &candidate) else { continue };
            // The system's count of a program's own allocator does not show what one key frees.
            if !memory::is_counted() {
                return Room::Enough;
            }
            memory::report();
            state.kept_by_views += expected as isize - (used as isize - memory::used() as isize);
        }
    }

    /// Higher for a key that should go sooner; `None` for one that must stay.
    fn score(&self, policy: Policy, slot: &Slot, stamp: &Stamp) -> Option<u64> {
        slot.value()?;
        if policy.only_timed {
            slot.deadline()?;
        }
        Some(match policy.order {
            Order::Coldest => self.usage.coldness(stamp).into(),
            Order::SoonestDue => u64::MAX - slot.deadline()?.0,
            Order::Random => 0,
        })
    }

    /// Adds to the pool. False if a script has the keys.
    fn sample(&self, policy: Policy, pool: &mut Vec<Candidate>) -> bool {
        let first = rand::random_range(0..self.shards.len());
        let mut sampled = 0;
        for index in (first..self.shards.len()).chain(0..first) {
            let shard = self.lock_shard(index);
            if shard.is_away {
                return false;
            }
            sampled += self.sample_shard(policy, &shard, pool);
            if sampled >= policy.samples {
                break;
            }
        }
        true
    }

    fn sample_shard(&self, policy: Policy, shard: &Shard, pool: &mut Vec<Candidate>) -> usize {
        let mut sampled = 0;
        for (db, keys) in shard.dbs.iter().enumerate() {
            if keys.table.is_empty() || (policy.only_timed && keys.timed == 0) {
                continue;
            }
            let rank = rand::random_range(0..keys.table.len());
            let is_free =
                |name| shard.pins.is_empty() || shard.pins.get(db, Key::new(name)).is_none();
            let scored =
                keys.table.round_from(rank, policy.only_timed).filter_map(|(name, slot, stamp)| {
                    Some((name, self.score(policy, slot, stamp).filter(|_| is_free(name))?))
                });
            for (name, score) in scored.take(policy.samples) {
                sampled += 1;
                offer(pool, score, db, name);
            }
        }
        sampled
    }

    /// Removes the key, unless it has been used since it was sampled. Returns what should be free now.
    fn evict(&self, policy: Policy, candidate: &Candidate) -> Option<usize> {
        let (db, key) = (candidate.db, Key::new(&candidate.name));
        let claims = [Claim { db, key, writes: true }];
        let mut keys = self.lock(&claims);
        keys.db = db;
        let shard = keys.shard(key);
        let (slot, stamp) = shard.dbs.get(db)?.table.get_stamped(key)?;
        let is_held = shard.is_away || shard.pins.get(db, key).is_some();
        let may_write = !self.follows_primary() && self.pause.current().is_none();
        if is_held || !may_write || self.score(policy, slot, stamp)? < candidate.score {
            return None;
        }
        keys.event = Event::EVICTED;
        let Entry { value, .. } = keys.take(key)?;
        keys.emit(&[b"DEL", key.bytes], [].into_iter());
        keys.shard_mut(key).0.counters.evicted_keys += 1;
        drop(keys);
        Some(entry_bytes(key) + self.free_evicted(value))
    }

    /// Returns what was freed at once, or will be by a frozen view.
    fn free_evicted(&self, value: Value) -> usize {
        let Value::Set(set) = &value else { return value.heap_bytes() };
        let bytes = set.estimated_own_bytes();
        self.numbering.note_evicted(set);
        if !is_slow_to_free(set) || (self.has_frozen_views() && set.shares_any()) {
            return bytes;
        }
        self.eviction.freeing.fetch_add(bytes, Relaxed);
        self.workers.free_later(Box::new((value, Freeing(self.eviction.freeing.clone(), bytes))));
        0
    }
}

fn offer(pool: &mut Vec<Candidate>, score: u64, db: usize, name: &[u8]) {
    let place = pool.partition_point(|other| other.score <= score);
    let is_known = |other: &Candidate| other.db == db && *other.name == *name;
    if (place == 0 && pool.len() == POOL) || pool.iter().any(is_known) {
        return;
    }
    pool.insert(place, Candidate { score, db, name: name.into() });
    if pool.len() > POOL {
        pool.remove(0);
    }
}
