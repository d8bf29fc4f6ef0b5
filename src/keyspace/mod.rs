//! The keys: shards and their locks, expiry, eviction, reservations, and the journal of effects.

mod changes;
mod expiry;
mod numbering;
mod offload;
mod store;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};

pub use self::changes::backlog::{Backlog, ReaderId};
use self::changes::effects::Effects;
pub use self::changes::effects::Reach;
pub use self::changes::journal::{Feed, Journal};
pub use self::changes::notices::{Audience, Event, Listener, Notice, Notices};
pub use self::changes::roll::Roll;
pub use self::changes::undo::Undo;
pub use self::expiry::clock::Clock;
pub use self::expiry::eviction::{Eviction, Room};
pub use self::expiry::pause::{Pause, Paused};
pub use self::expiry::reap::Obstacle;
use self::expiry::usage::Touch;
pub use self::expiry::usage::Usage;
pub use self::numbering::{Numbering, Urgency};
pub use self::offload::checkout::Journaled;
pub use self::offload::gate::{Closed, Gate, Lane, Seat};
pub use self::offload::waiters::{Place, Waiters};
pub use self::offload::workers::Workers;
pub use self::store::frozen::{Dataset, Frozen};
pub use self::store::guard::Access;
use self::store::guard::{Guard, Guards, ShardLock};
use self::store::locked::Held;
pub use self::store::locked::{Caller, Claim, Locked, Lookups};
pub use self::store::shard::{Counters, Watch};
use self::store::shard::{Db, Shard};
pub use self::store::strings::Writing;
use self::store::value::Slot;
pub use self::store::value::{Entry, Value, WrongType};
use crate::collections::{Hashed, Table};
use crate::fault::Alarm;
use crate::latency::Spikes;
use crate::memory::Budget;
use crate::set::IntsetLimit;

/// A key's name with its hash.
pub type Key<'a> = Hashed<'a>;

/// Enough shards that two threads seldom want the same one.
const SHARDS_PER_THREAD: usize = 64;
const MAX_SHARDS: usize = 1024;

/// A stretch of time in which the server has one role, and serves the same slots.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Term(u32);

impl Term {
    #[inline(always)]
    pub fn is_as_replica(self) -> bool {
        self.0 & 1 == 1
    }
}

pub struct Keyspace {
    shards: Box<[ShardLock]>,
    pub databases: usize,
    pub clock: Clock,
    pub alarm: Arc<Alarm>,
    pub journal: Journal,
    pub workers: Workers,
    pub gate: Gate,
    pub waiters: Waiters,
    pub pause: Pause,
    pub budget: Arc<Budget>,
    pub audience: Audience,
    pub usage: Usage,
    pub eviction: Eviction,
    pub numbering: Numbering,
    pub spikes: Spikes,
    /// Each `Frozen` holds a clone.
    frozen_views: Arc<()>,
    /// How often `threshold` halves.
    halvings: AtomicU32,
    intset_limit: AtomicUsize,
    /// A replica hides what has expired, and leaves removing it to its primary.
    term: AtomicU32,
}

/// What a key takes in its table, beside its value's own memory.
pub fn entry_bytes(key: Key) -> usize {
    Table::<Slot>::entry_bytes(key.bytes)
}

#[inline(always)]
fn shard_index(key: Key, shards: usize) -> usize {
    key.hash as usize & (shards - 1)
}

impl Keyspace {
    pub fn new(databases: usize, threads: usize, clock: Clock) -> std::io::Result<Self> {
        let shards = (threads * SHARDS_PER_THREAD).next_power_of_two().min(MAX_SHARDS);
        Ok(Self {
            shards: (0..shards).map(|_| ShardLock::default()).collect(),
            databases,
            clock,
            alarm: Alarm::of_thread(),
            journal: Journal::default(),
            workers: Workers::new(threads)?,
            gate: Gate::new(threads),
            waiters: Waiters::default(),
            pause: Pause::default(),
            budget: Arc::default(),
            audience: Audience::default(),
            usage: Usage::default(),
            eviction: Eviction::default(),
            numbering: Numbering::new(),
            spikes: Spikes::default(),
            frozen_views: Arc::default(),
            halvings: AtomicU32::new(0),
            intset_limit: AtomicUsize::new(IntsetLimit::default().0),
            term: AtomicU32::new(0),
        })
    }

    fn has_frozen_views(&self) -> bool {
        Arc::strong_count(&self.frozen_views) > 1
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

    /// A bound between small work and large, which a test can lower.
    #[inline]
    pub fn threshold(&self, usual: usize) -> usize {
        (usual >> self.halvings.load(Ordering::Relaxed)).max(1)
    }

    /// Whether `amount` is above that bound.
    #[inline(always)]
    pub fn exceeds(&self, amount: usize, usual: usize) -> bool {
        amount > usual >> self.halvings.load(Ordering::Relaxed)
    }

    pub fn lower_thresholds(&self, halvings: u32) {
        self.halvings.store(halvings.min(usize::BITS - 1), Ordering::Relaxed);
    }

    /// Returns once every command that had its keys when this was called has ended.
    pub async fn quiesce(&self) {
        let _closed = self.gate.close().await;
        drop(self.lock_all());
    }

    #[inline(always)]
    pub fn term(&self) -> Term {
        Term(self.term.load(Ordering::Acquire))
    }

    /// Makes the jobs that have been admitted, and have yet to start, be admitted again.
    pub fn end_term(&self) {
        self.term.fetch_add(2, Ordering::AcqRel);
        self.waiters.interrupted.notify_waiters();
    }

    pub fn follows_primary(&self) -> bool {
        self.term().is_as_replica()
    }

    pub fn set_follows_primary(&self, follows: bool) {
        let before = match follows {
            true => self.term.fetch_or(1, Ordering::AcqRel),
            false => self.term.fetch_and(!1, Ordering::AcqRel),
        };
        if Term(before).is_as_replica() || follows {
            self.numbering.note_behind();
        }
    }

    /// Asserts, in a debug build, that jobs have given back all that they took.
    pub fn assert_idle(&self) {
        debug_assert!(!self.lock_all().has_reservations(), "a key is still reserved");
        debug_assert!(self.budget.is_idle(), "a grant of memory is still out");
    }

    /// Writes since the start. The caller holds no shard.
    pub fn changes(&self) -> u64 {
        let of_shard = |index| self.lock_shard(index, Access::Shared).counters.changes;
        (0..self.shards.len()).map(of_shard).sum()
    }

    /// Ends a `WATCH` for a connection that is closing.
    pub fn unwatch(&self, watch: &Watch) {
        self.lock_shard(self.index_of(watch.key()), Access::Exclusive).unwatch(watch);
    }
}
