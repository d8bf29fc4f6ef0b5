//! `CLIENT PAUSE`, and that of `FAILOVER`. While one lasts nothing expires for good, so the data
//! stands still.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

/// A longer pause is taken as this, which any clock can add.
const LONGEST: Duration = Duration::from_secs(100 * 365 * 86_400);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Paused {
    Writes,
    Everything,
}

#[derive(Default)]
pub struct Pause {
    /// For a failover, which no client can lift.
    holds_writes: AtomicBool,
    /// That or `until` is set. Unlike them, this costs a command no lock.
    may_be_on: AtomicBool,
    until: Mutex<Option<(Paused, Instant)>>,
    lifted: Notify,
}

impl Pause {
    #[inline(always)]
    pub fn may_be_on(&self) -> bool {
        self.may_be_on.load(Ordering::SeqCst)
    }

    #[inline]
    pub fn current(&self) -> Option<Paused> {
        if self.may_be_on() { self.look().map(|it| it.0) } else { None }
    }

    #[cold]
    fn look(&self) -> Option<(Paused, Instant)> {
        let mut until = self.until.lock();
        until.take_if(|(_, end)| *end <= Instant::now());
        let held = self
            .holds_writes
            .load(Ordering::SeqCst)
            .then(|| (Paused::Writes, Instant::now() + LONGEST));
        self.may_be_on.store(until.or(held).is_some(), Ordering::SeqCst);
        until.or(held)
    }

    /// A pause that is on only gets stricter and longer.
    pub fn begin(&self, what: Paused, duration: Duration) {
        let now = Instant::now();
        let mut until = self.until.lock();
        let (old, old_end) = until.filter(|(_, end)| *end > now).unwrap_or((what, now));
        *until = Some((what.max(old), old_end.max(now + duration.min(LONGEST))));
        self.may_be_on.store(true, Ordering::SeqCst);
    }

    pub fn hold_writes(&self, holds: bool) {
        let _alone = self.until.lock();
        self.holds_writes.store(holds, Ordering::SeqCst);
        self.may_be_on.store(true, Ordering::SeqCst);
        self.lifted.notify_waiters();
    }

    pub fn lift(&self) {
        *self.until.lock() = None;
        self.lifted.notify_waiters();
    }

    /// Returns when the pause that is on now may have ended.
    pub async fn wait(&self) {
        let lifted = self.lifted.notified();
        if let Some((_, end)) = self.look() {
            _ = tokio::time::timeout_at(end, lifted).await;
        }
    }
}
