//! The thread that syncs the log. One sync serves all who wait.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::Log;

const TICK: Duration = Duration::from_millis(100);
const SYNC_EVERY: Duration = Duration::from_secs(1);
/// A sync waits for more clients as long as the last one took, but no longer than this.
const MAX_PATIENCE: Duration = Duration::from_millis(2);

pub struct Requests {
    /// Connections that wait for the next sync; `None` once the server has stopped.
    waiting: Mutex<Option<usize>>,
    /// How many asked for the last sync, or while it ran.
    crowd: AtomicUsize,
    wanted: Condvar,
}

impl Default for Requests {
    fn default() -> Self {
        Self { waiting: Mutex::new(Some(0)), crowd: AtomicUsize::new(0), wanted: Condvar::new() }
    }
}

impl Log {
    /// Wakes the syncing thread only for the first to ask, and for the last that it expects.
    pub(super) fn ask_for_sync(&self) {
        if let Some(waiting) = &mut *self.requests.waiting.lock() {
            *waiting += 1;
            if *waiting == 1 || *waiting == self.requests.crowd.load(Ordering::Relaxed) {
                self.requests.wanted.notify_one();
            }
        }
    }

    /// The body of the syncing thread. It also retries after a failure.
    pub fn keep_syncing(&self) {
        let (mut last_sync, mut patience) = (Instant::now(), Duration::ZERO);
        loop {
            let mut waiting = self.requests.waiting.lock();
            if *waiting == Some(0) {
                self.requests.wanted.wait_for(&mut waiting, TICK);
            }
            // Those whom one sync has answered are about to ask again. Waiting a little keeps them
            // in one group, where they would otherwise split in two and each wait twice as long.
            let (deadline, crowd) =
                (Instant::now() + patience, self.requests.crowd.load(Ordering::Relaxed));
            while waiting.is_some_and(|count| (1..crowd).contains(&count))
                && !self.requests.wanted.wait_until(&mut waiting, deadline).timed_out()
            {
            }
            let Some(count) = waiting.as_mut().map(std::mem::take) else { return };
            drop(waiting);
            if count > 0
                || (last_sync.elapsed() >= SYNC_EVERY && self.settings.get().appendfsync != "no")
            {
                last_sync = Instant::now();
                self.sync();
                patience = last_sync.elapsed().min(MAX_PATIENCE);
                self.requests
                    .crowd
                    .store(count + self.requests.waiting.lock().unwrap_or(0), Ordering::Relaxed);
            } else if self.is_on() {
                self.write();
            }
        }
    }

    pub fn stop_syncing(&self) {
        *self.requests.waiting.lock() = None;
        self.requests.wanted.notify_one();
    }
}
