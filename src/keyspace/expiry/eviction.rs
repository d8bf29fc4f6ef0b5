//! Removes keys to get the data under `maxmemory`. No other account ever evicts one.
//!
//! Each round samples a few keys and adds them to a pool of the best candidates so far, of which
//! one goes. One thread evicts at a time. It holds no shard when it starts, and then one at most.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::collections::Stamp;
use crate::config::Config;
use crate::keyspace::{Access, Claim, Db, Event, Key, Keyspace, Shard, Slot};
use crate::{latency, memory};

/// As in Redis, where a larger pool was found to gain little.
const POOL: usize = 16;
/// A caller evicts for this long at most, and then serves its clients.
const TIME_SLICE: Duration = Duration::from_micros(500);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Room {
    Enough,
    /// The time ran out.
    MoreToEvict,
    /// Values wait to be freed, so nothing is evicted or refused yet.
    Freeing,
    /// The same while strings that were loaded wait to be numbered.
    Numbering,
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
pub struct Eviction {
    /// The best candidate is last.
    pool: Mutex<Vec<Candidate>>,
    /// The last try found no key that may go.
    is_exhausted: AtomicBool,
}

impl Keyspace {
    /// Whether keys would make way for new data.
    pub fn may_evict(&self, config: &Config) -> bool {
        let has_policy = Policy::of(config).is_some() && !self.follows_primary();
        has_policy && !self.eviction.is_exhausted.load(Relaxed)
    }

    /// Call it when the budget is full.
    #[cold]
    pub fn make_room(&self, config: &Config) -> Room {
        let room = self.spikes.time(latency::Event::Eviction, || self.evict_for_a_while(config));
        let is_exhausted = room == Room::NothingToEvict && Policy::of(config).is_some();
        if self.eviction.is_exhausted.load(Relaxed) != is_exhausted {
            self.eviction.is_exhausted.store(is_exhausted, Relaxed);
        }
        room
    }

    fn evict_for_a_while(&self, config: &Config) -> Room {
        let pool = &mut *self.eviction.pool.lock();
        let started = Instant::now();
        loop {
            // In this order, so that a value which has just been freed is in neither or in the first.
            let is_freeing = self.workers.is_freeing();
            let is_behind = self.numbering.is_behind();
            memory::report();
            let policy = match Policy::of(config) {
                _ if !self.budget.is_full() => return Room::Enough,
                _ if self.follows_primary() => return Room::NothingToEvict,
                // A view that has just ended may have left its values to be freed.
                _ if is_freeing || self.workers.is_freeing() => return Room::Freeing,
                _ if is_behind => return Room::Numbering,
                None => return Room::NothingToEvict,
                Some(_) if started.elapsed() > TIME_SLICE => return Room::MoreToEvict,
                Some(policy) => policy,
            };
            if self.pause.current().is_some() || !self.sample(policy, pool) {
                return Room::NotNow;
            }
            let Some(candidate) = pool.pop() else { return Room::NothingToEvict };
            // The system's count of a program's own allocator does not show what one key frees.
            if self.evict(policy, &candidate).is_some() && !memory::is_counted() {
                return Room::Enough;
            }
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
            let shard = self.lock_shard(index, Access::Shared);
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

    /// It starts in a database that is drawn by its size, so that every key is as likely.
    fn sample_shard(&self, policy: Policy, shard: &Shard, pool: &mut Vec<Candidate>) -> usize {
        let eligible = |keys: &Db| if policy.only_timed { keys.timed } else { keys.table.len() };
        let total: usize = shard.dbs.values().map(eligible).sum();
        let drawn = rand::random_range(0..total.max(1));
        let mut passed = 0;
        let dbs = shard.dbs.iter_from(0).filter(|(_, keys)| eligible(keys) > 0);
        let from_drawn = dbs.clone().skip_while(|(_, keys)| {
            passed += eligible(keys);
            passed <= drawn
        });
        let mut sampled = 0;
        for (db, keys) in from_drawn.chain(dbs) {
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
            if sampled > 0 {
                break;
            }
        }
        sampled
    }

    /// Removes the key, unless it has been used since it was sampled.
    fn evict(&self, policy: Policy, candidate: &Candidate) -> Option<()> {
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
        let entry = keys.take(key)?;
        keys.emit(&[b"DEL", key.bytes], [].into_iter());
        keys.shard_mut(key).0.counters.evicted_keys += 1;
        drop(keys);
        self.dispose(Some(entry));
        Some(())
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
