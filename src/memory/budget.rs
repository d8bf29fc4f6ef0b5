//! One budget for `maxmemory`, which stored data, work in flight and unsent results all draw on.
//!
//! - Heavy commands run side by side only while all that they may take fits the limit.
//! - One that does not fit waits, in the order of arrival, until it is alone. So one command or
//!   transaction at a time can pass the limit.
//! - Past the limit, results that wait for their clients and removals that copy shared data each
//!   have a margin.
//!
//! Wait for a turn after the keyspace's gate, and before any shard.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use tokio::sync::{Notify, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::used;

/// The margin is this share of the limit, or else this many bytes.
const MARGIN_SHARE: usize = 16;
const LEAST_MARGIN: usize = 1 << 20;

#[derive(Default)]
pub struct Budget {
    /// Zero for none.
    limit: AtomicUsize,
    /// What the commands in flight may take. The part that they have taken counts twice.
    promised: AtomicUsize,
    turn: RwLock<()>,
    /// Large results that wait for their clients.
    unsent: AtomicUsize,
    sent: Notify,
}

/// While this lives, nothing else has a grant.
pub struct Alone<'a>(RwLockWriteGuard<'a, ()>);

/// The right of one command to take memory.
pub enum Grant<'a> {
    Within { _promise: Promise<'a>, _turn: RwLockReadGuard<'a, ()> },
    Beyond { _turn: Alone<'a> },
}

pub struct Promise<'a>(&'a Budget, usize);

impl Drop for Promise<'_> {
    fn drop(&mut self) {
        self.0.promised.fetch_sub(self.1, SeqCst);
    }
}

/// A result's share of the budget. Drop it once the result is sent.
pub struct Unsent(Arc<Budget>, usize);

impl Drop for Unsent {
    fn drop(&mut self) {
        self.0.unsent.fetch_sub(self.1, SeqCst);
        self.0.sent.notify_waiters();
    }
}

impl Budget {
    pub fn set_limit(&self, limit: usize) {
        self.limit.store(limit, SeqCst);
        self.sent.notify_waiters();
    }

    #[inline]
    fn limit(&self) -> Option<usize> {
        Some(self.limit.load(SeqCst)).filter(|&limit| limit > 0)
    }

    #[inline]
    pub fn has_limit(&self) -> bool {
        self.limit().is_some()
    }

    fn margin(limit: usize) -> usize {
        (limit / MARGIN_SHARE).max(LEAST_MARGIN)
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.limit().is_some_and(|limit| used() > limit)
    }

    #[inline]
    pub fn is_past_margin(&self) -> bool {
        self.limit().is_some_and(|limit| used() > limit + Self::margin(limit))
    }

    /// For background work, which waits for no turn.
    pub fn promise(&self, bytes: usize) -> Option<Promise<'_>> {
        let limit = self.limit().unwrap_or(usize::MAX);
        let add = |promised: usize| {
            let total = promised.checked_add(bytes)?;
            (total.checked_add(used())? <= limit).then_some(total)
        };
        self.promised.fetch_update(SeqCst, SeqCst, add).ok().map(|_| Promise(self, bytes))
    }

    pub fn try_grant(&self, bytes: usize) -> Option<Grant<'_>> {
        let turn = self.turn.try_read().ok()?;
        Some(Grant::Within { _promise: self.promise(bytes)?, _turn: turn })
    }

    pub async fn alone(&self) -> Alone<'_> {
        Alone(self.turn.write().await)
    }

    /// Lets others in again if `bytes` fit after all.
    pub fn grant<'a>(&'a self, alone: Alone<'a>, bytes: usize) -> Grant<'a> {
        match self.promise(bytes) {
            Some(promise) => Grant::Within { _promise: promise, _turn: alone.0.downgrade() },
            None => Grant::Beyond { _turn: alone },
        }
    }

    pub fn hold_unsent(self: &Arc<Self>, bytes: usize) -> Unsent {
        self.unsent.fetch_add(bytes, SeqCst);
        Unsent(self.clone(), bytes)
    }

    /// Whether a further large result has to wait for others to be sent.
    pub fn has_too_much_unsent(&self) -> bool {
        self.is_full() && self.limit().is_some_and(|it| self.unsent.load(SeqCst) > Self::margin(it))
    }

    pub async fn wait_for_sending(&self) {
        let sent = self.sent.notified();
        if self.has_too_much_unsent() {
            // Deleting keys makes room too, and signals nothing.
            _ = tokio::time::timeout(std::time::Duration::from_millis(100), sent).await;
        }
    }
}
