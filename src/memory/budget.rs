//! What `maxmemory` allows: how much data, and how much heavy work beside it.
//!
//! A heavy job needs a grant, and keeps it until its reply is sent.
//!
//! - Jobs run side by side while all that they may take fits the free room and a margin.
//! - Beyond that there is one overdraft for a read and one for a write. Jobs that need it wait in
//!   the order of arrival, and those that fit pass them.
//! - A write gets its overdraft only while the promised writes still fit. So the data passes the
//!   limit by a margin and one job at most.
//!
//! Wait for an overdraft before a seat at the keyspace's gate, and before any shard.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use tokio::sync::{Mutex, Notify, OwnedMutexGuard};

use super::{Account, balance, used};

/// The margin is this share of the limit, or else this many bytes.
const MARGIN_SHARE: usize = 16;
const LEAST_MARGIN: usize = 1 << 20;

#[derive(Default)]
pub struct Budget {
    /// Zero for none.
    limit: AtomicUsize,
    promised: AtomicUsize,
    /// The part of that which may become data.
    promised_to_writes: AtomicUsize,
    write_ended: Notify,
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
    writes: bool,
}

impl Drop for Promise {
    fn drop(&mut self) {
        self.budget.promised.fetch_sub(self.bytes, SeqCst);
        if self.writes {
            self.budget.promised_to_writes.fetch_sub(self.bytes, SeqCst);
            self.budget.write_ended.notify_waiters();
        }
    }
}

#[inline]
fn data() -> usize {
    balance(Account::Data)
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
        self.limit().is_some_and(|limit| data() > limit)
    }

    #[inline]
    pub fn is_past_margin(&self) -> bool {
        self.limit().is_some_and(|limit| data() > limit + margin(limit))
    }

    /// Whether all accounts together pass the limit, so that nobody should keep memory idly.
    pub fn is_strained(&self) -> bool {
        self.limit().is_some_and(|limit| used() > limit)
    }

    /// Whether the data would pass the limit if `bytes` were data too.
    pub fn is_full_with(&self, bytes: usize) -> bool {
        self.limit().is_some_and(|limit| data().saturating_add(bytes) > limit)
    }

    /// Whether one job may store `bytes`. If keys may be evicted, all of them can make way.
    pub fn can_store(&self, bytes: usize, may_evict: bool) -> bool {
        let total = bytes.saturating_add(if may_evict { 0 } else { data() });
        self.limit().is_none_or(|limit| total <= limit + margin(limit))
    }

    fn room(&self) -> usize {
        self.limit().map_or(usize::MAX, |limit| limit.saturating_sub(data()) + margin(limit))
    }

    /// `None` if `bytes` do not fit beside the other promises.
    pub fn promise(self: &Arc<Self>, bytes: usize, writes: bool) -> Option<MemoryGrant> {
        let room = self.room();
        let add = |promised: usize| promised.checked_add(bytes).filter(|&total| total <= room);
        self.promised.fetch_update(SeqCst, SeqCst, add).ok()?;
        self.promised_to_writes.fetch_add(if writes { bytes } else { 0 }, SeqCst);
        Some(MemoryGrant::Promise(Promise { budget: self.clone(), bytes, writes }))
    }

    fn may_overdraw(&self, writes: bool) -> bool {
        !writes || self.promised_to_writes.load(SeqCst) <= self.room()
    }

    pub fn try_overdraft(&self, writes: bool) -> Option<MemoryGrant> {
        let turn = self.overdrafts[usize::from(writes)].clone().try_lock_owned().ok()?;
        self.may_overdraw(writes).then_some(MemoryGrant::Overdraft { _turn: turn })
    }

    pub async fn overdraft(&self, writes: bool) -> MemoryGrant {
        let turn = self.overdrafts[usize::from(writes)].clone().lock_owned().await;
        loop {
            let write_ended = self.write_ended.notified();
            if self.may_overdraw(writes) {
                return MemoryGrant::Overdraft { _turn: turn };
            }
            write_ended.await;
        }
    }

    /// Whether no grant is out.
    pub fn is_idle(&self) -> bool {
        self.promised.load(SeqCst) == 0 && self.overdrafts.iter().all(|it| it.try_lock().is_ok())
    }

    /// Makes a job's grant that of its reply, which holds `bytes`.
    pub fn regrant(self: &Arc<Self>, grant: MemoryGrant, bytes: usize) -> MemoryGrant {
        match grant {
            // It is there already, whether it fits or not.
            MemoryGrant::Promise(_) => {
                self.promised.fetch_add(bytes, SeqCst);
                MemoryGrant::Promise(Promise { budget: self.clone(), bytes, writes: false })
            }
            overdraft => self.promise(bytes, false).unwrap_or(overdraft),
        }
    }
}
