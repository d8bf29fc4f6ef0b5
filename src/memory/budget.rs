//! What `maxmemory` allows: how much data, and how much heavy work beside it.
//!
//! A heavy job needs a grant, and keeps it until its reply is sent.
//!
//! - Jobs run side by side while all that they may take fits the free room and a margin.
//! - Beyond that there is one overdraft for a read and one for a write. Jobs that need it wait in
//!   the order of arrival, and those that fit pass them.
//!
//! Wait for an overdraft before a seat at the keyspace's gate, and before any shard.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use tokio::sync::{Mutex, OwnedMutexGuard};

use super::used;

/// The margin is this share of the limit, or else this many bytes.
const MARGIN_SHARE: usize = 16;
const LEAST_MARGIN: usize = 1 << 20;

#[derive(Default)]
pub struct Budget {
    /// Zero for none.
    limit: AtomicUsize,
    promised: AtomicUsize,
    /// For a read, and for a write.
    overdrafts: [Arc<Mutex<()>>; 2],
}

/// The right of one job to take memory.
pub enum MemoryGrant {
    Promise(Promise),
    Overdraft { _turn: OwnedMutexGuard<()> },
}

pub struct Promise {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Drop for Promise {
    fn drop(&mut self) {
        self.budget.promised.fetch_sub(self.bytes, SeqCst);
    }
}

fn margin(limit: usize) -> usize {
    (limit / MARGIN_SHARE).max(LEAST_MARGIN)
}

impl Budget {
    pub fn set_limit(&self, limit: usize) {
        self.limit.store(limit, SeqCst);
    }

    #[inline]
    fn limit(&self) -> Option<usize> {
        Some(self.limit.load(SeqCst)).filter(|&limit| limit > 0)
    }

    #[inline]
    pub fn has_limit(&self) -> bool {
        self.limit().is_some()
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.limit().is_some_and(|limit| used() > limit)
    }

    #[inline]
    pub fn is_past_margin(&self) -> bool {
        self.limit().is_some_and(|limit| used() > limit + margin(limit))
    }

    /// `None` if `bytes` do not fit beside the other promises.
    pub fn promise(self: &Arc<Self>, bytes: usize) -> Option<MemoryGrant> {
        let room = |limit: usize| limit.saturating_sub(used()) + margin(limit);
        let room = self.limit().map_or(usize::MAX, room);
        let add = |promised: usize| promised.checked_add(bytes).filter(|&total| total <= room);
        self.promised.fetch_update(SeqCst, SeqCst, add).ok()?;
        Some(MemoryGrant::Promise(Promise { budget: self.clone(), bytes }))
    }

    pub fn try_overdraft(&self, writes: bool) -> Option<MemoryGrant> {
        let turn = self.overdrafts[usize::from(writes)].clone().try_lock_owned().ok()?;
        Some(MemoryGrant::Overdraft { _turn: turn })
    }

    pub async fn overdraft(&self, writes: bool) -> MemoryGrant {
        let turn = self.overdrafts[usize::from(writes)].clone().lock_owned().await;
        MemoryGrant::Overdraft { _turn: turn }
    }

    /// Makes a job's grant that of its reply, which holds `bytes`.
    pub fn regrant(self: &Arc<Self>, grant: MemoryGrant, bytes: usize) -> MemoryGrant {
        match grant {
            MemoryGrant::Promise(mut promise) => {
                self.promised.fetch_add(bytes, SeqCst);
                self.promised.fetch_sub(promise.bytes, SeqCst);
                promise.bytes = bytes;
                MemoryGrant::Promise(promise)
            }
            overdraft => self.promise(bytes).unwrap_or(overdraft),
        }
    }
}
