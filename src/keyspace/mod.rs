//! The keys: shards and their locks, expiry, reservations, and the journal of effects.

mod backlog;
mod clock;
mod detached;
mod expiry;
mod frozen;
mod journal;
mod locked;
mod shard;
mod value;
mod workers;

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, RwLock};

pub use self::backlog::{Backlog, ReaderId};
pub use self::clock::Clock;
pub use self::detached::Reserve;
pub use self::expiry::Obstacle;
pub use self::frozen::{Dataset, Frozen};
pub use self::journal::{Effects, Feed, Journal};
pub use self::locked::{Claim, Locked};
use self::shard::Shard;
pub use self::shard::{Counters, Watch};
pub use self::value::{Entry, Value, WrongType};
pub use self::workers::Workers;
use crate::collections::{Hashed, Table};
use crate::set::IntsetLimit;

/// A key's name with its hash.
pub type Key<'a> = Hashed<'a>;

/// Enough shards that two threads seldom want the same one.
const SHARDS_PER_THREAD: usize = 16;

/// On a cache line of its own, so that taking one lock does not slow its neighbours.
#[derive(Default)]
#[repr(align(128))]
struct ShardLock(Mutex<Shard>);

pub struct Keyspace {
    shards: Box<[ShardLock]>,
    pub databases: usize,
    pub clock: Clock,
    pub journal: Journal,
    pub workers: Workers,
    /// Shared by every command that reserves keys. Whoever holds it alone meets no reservation.
    pub gate: RwLock<()>,
    /// Signalled when reserved keys come back.
    pub released: Notify,
    intset_limit: AtomicUsize,
    /// A replica hides what has expired, and leaves removing it to its primary.
    follows_primary: AtomicBool,
}

/// What a key takes in its table, beside its value's own memory.
pub fn entry_bytes(key: Key) -> usize {
    Table::<value::Slot>::entry_bytes(key.bytes)
}

fn shard_index(key: Key, shards: usize) -> usize {
    key.hash as usize & (shards - 1)
}

impl Keyspace {
    pub fn new(databases: usize, threads: usize, clock: Clock) -> std::io::Result<Self> {
        let shards = (threads * SHARDS_PER_THREAD).next_power_of_two().clamp(64, 1024);
        Ok(Self {
            shards: (0..shards).map(|_| ShardLock::default()).collect(),
            databases,
            clock,
            journal: Journal::default(),
            workers: Workers::new(threads)?,
            gate: RwLock::new(()),
            released: Notify::new(),
            intset_limit: AtomicUsize::new(IntsetLimit::default().0),
            follows_primary: AtomicBool::new(false),
        })
    }

    fn lock_shard(&self, index: usize) -> MutexGuard<'_, Shard> {
        self.shards[index].0.lock()
    }

    pub fn shard_count(&self) -> usize {
        self.shards.len()
    }

    pub fn intset_limit(&self) -> IntsetLimit {
        IntsetLimit(self.intset_limit.load(Ordering::Relaxed))
    }

    pub fn set_intset_limit(&self, limit: IntsetLimit) {
        self.intset_limit.store(limit.0, Ordering::Relaxed);
    }

    pub fn follows_primary(&self) -> bool {
        self.follows_primary.load(Ordering::Relaxed)
    }

    pub fn set_follows_primary(&self, follows: bool) {
        self.follows_primary.store(follows, Ordering::Relaxed);
    }

    /// Writes since the start. The caller holds no shard.
    pub fn changes(&self) -> u64 {
        (0..self.shards.len()).map(|index| self.lock_shard(index).counters.changes).sum()
    }

    /// Ends a `WATCH` for a connection that is closing.
    pub fn unwatch(&self, watch: &Watch) {
        self.lock_shard(shard_index(watch.key(), self.shards.len())).unwatch(watch);
    }
}
