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

use crate::keyspace::store::lock_order;

/// Each takes work four times as long as the one before: up to 2 ms, and the last from half a second.
const TIMED_LANES: usize = 6;
/// One more is for scripts, and closes last. Another is for `MIGRATE`, and closes first.
const LANES: usize = TIMED_LANES + 2;
/// Those two hold work of unknown length, so a few long jobs must not take all their seats.
const SPARE_SEATS: usize = 8;

#[derive(Clone, Copy)]
pub struct Lane {
    index: usize,
    /// Readers reserve nothing, so closing the gate leaves them alone.
    writes: bool,
}

impl Lane {
    /// For work of `multiple` times the least that is heavy.
    pub fn new(multiple: usize, writes: bool) -> Self {
        let index = multiple.max(1).ilog2() as usize / 2;
        Self { index: 1 + index.min(TIMED_LANES - 1), writes }
    }

    pub fn of_scripts(writes: bool) -> Self {
        Self { index: 0, writes }
    }

    pub const OF_MIGRATE: Self = Self { index: LANES - 1, writes: true };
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
    seats: [usize; LANES],
    runtime: Handle,
}

const NEVER_SHUT: &str = "nothing shuts a lane's semaphore";

impl Gate {
    pub(crate) fn new(threads: usize) -> Self {
        let mut seats = [threads; LANES];
        seats[0] += SPARE_SEATS;
        seats[LANES - 1] += SPARE_SEATS;
        let lanes = || seats.map(Semaphore::new);
        Self { readers: lanes(), writers: lanes(), seats, runtime: Handle::current() }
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
        for (lane, seats) in self.writers.iter().zip(self.seats).rev() {
            permits.push(lane.acquire_many(seats as u32).await.expect(NEVER_SHUT));
        }
        Closed { _permits: permits }
    }

    pub fn blocking_close(&self) -> Closed<'_> {
        lock_order::assert_none_held();
        self.runtime.block_on(self.close())
    }
}
