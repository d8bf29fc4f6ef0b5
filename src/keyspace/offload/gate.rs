//! Lets heavy commands in, by lanes of like duration.
//!
//! - A command waits only for others of its lane, in the order of arrival. Short work passes long
//!   work, and nothing starves.
//! - Whoever has closed the gate meets no reserved key. Lanes close from the longest down, so short
//!   writes go on while a long one is waited for.
//!
//! Enter or close it before taking any shard, or else only try.

use tokio::runtime::Handle;
use tokio::sync::{Semaphore, SemaphorePermit};

/// Each takes work four times as long as the one before: up to 2 ms, and the last from half a second.
const TIMED_LANES: usize = 6;
/// One more is for scripts and `MIGRATE`, of unknown length. It comes first, and so closes last.
pub const LANES: usize = TIMED_LANES + 1;

#[derive(Clone, Copy)]
pub struct Lane {
    pub(in crate::keyspace) index: usize,
    /// Readers reserve nothing, so closing the gate leaves them alone.
    pub writes: bool,
}

impl Lane {
    /// For work of `multiple` times the least that is heavy.
    pub fn new(multiple: usize, writes: bool) -> Self {
        let index = multiple.max(1).ilog2() as usize / 2;
        Self { index: 1 + index.min(TIMED_LANES - 1), writes }
    }

    pub fn untimed(writes: bool) -> Self {
        Self { index: 0, writes }
    }
}

/// The right to run one heavy command.
pub struct Seat<'a> {
    _permit: SemaphorePermit<'a>,
}

/// While this lives, no heavy write runs.
pub struct Closed<'a> {
    _permits: Vec<SemaphorePermit<'a>>,
}

pub struct Gate {
    readers: [Semaphore; LANES],
    writers: [Semaphore; LANES],
    seats: u32,
    runtime: Handle,
}

const NEVER_SHUT: &str = "nothing shuts a lane's semaphore";

impl Gate {
    pub(in crate::keyspace) fn new(seats: usize) -> Self {
        let lanes = || std::array::from_fn(|_| Semaphore::new(seats));
        Self { readers: lanes(), writers: lanes(), seats: seats as u32, runtime: Handle::current() }
    }

    fn seats(&self, lane: Lane) -> &Semaphore {
        if lane.writes { &self.writers[lane.index] } else { &self.readers[lane.index] }
    }

    pub fn try_enter(&self, lane: Lane) -> Option<Seat<'_>> {
        let permit = self.seats(lane).try_acquire().ok()?;
        Some(Seat { _permit: permit })
    }

    pub async fn enter(&self, lane: Lane) -> Seat<'_> {
        let permit = self.seats(lane).acquire().await.expect(NEVER_SHUT);
        Seat { _permit: permit }
    }

    pub async fn close(&self) -> Closed<'_> {
        let mut permits = Vec::with_capacity(LANES);
        for lane in self.writers.iter().rev() {
            permits.push(lane.acquire_many(self.seats).await.expect(NEVER_SHUT));
        }
        Closed { _permits: permits }
    }

    pub fn blocking_close(&self) -> Closed<'_> {
        self.runtime.block_on(self.close())
    }
}
