//! The memory that only frozen views keep: the old form of what was changed or deleted under them.
//!
//! Each copy on write, and each shared value that is dropped, is noted. While a `Retainer` lives,
//! what has been noted since the oldest one began is not data. That is too much if another key was
//! the one that shared it, so it counts for little more than the retainers have frozen.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::ledger::allocated_here;

/// The size of a view is sampled, and is allowed to be low by one part in this many.
const ESTIMATE_ERROR: usize = 8;

/// Only differences of it mean anything.
static NOTED: AtomicIsize = AtomicIsize::new(0);
/// `NOTED` when each retainer began, in the order of their numbers.
static STARTS: Mutex<BTreeMap<u64, isize>> = Mutex::new(BTreeMap::new());
/// The first of those.
static OLDEST_START: AtomicIsize = AtomicIsize::new(0);
static FROZEN: AtomicIsize = AtomicIsize::new(0);

thread_local! {
    static COPIED_HERE: Cell<isize> = const { Cell::new(0) };
}

#[inline]
pub fn has_retainers() -> bool {
    FROZEN.load(Relaxed) > 0
}

#[inline]
pub(super) fn bytes() -> isize {
    match FROZEN.load(Relaxed) {
        ..=0 => 0,
        frozen => NOTED.load(Relaxed).wrapping_sub(OLDEST_START.load(Relaxed)).clamp(0, frozen),
    }
}

fn note(bytes: isize) {
    if has_retainers() {
        NOTED.fetch_add(bytes, Relaxed);
    }
}

/// For a value that has left the keyspace and is still shared.
pub fn note_retained(bytes: usize) {
    note(bytes as isize);
}

/// Runs `change`, which copies something that is shared, or drops what such a copy replaced.
#[cold]
pub fn unsharing<R>(change: impl FnOnce() -> R) -> R {
    let before = allocated_here();
    let result = change();
    let bytes = allocated_here() - before;
    COPIED_HERE.set(COPIED_HERE.get() + bytes);
    note(bytes);
    result
}

/// What this thread has allocated for new data. Only differences mean anything.
pub fn grown_here() -> isize {
    allocated_here() - COPIED_HERE.get()
}

/// Lives as long as a frozen view does. Drop the view first.
pub struct Retainer {
    number: u64,
    frozen: isize,
}

impl Retainer {
    /// For a view of about `bytes`.
    pub fn new(bytes: usize) -> Self {
        let mut starts = STARTS.lock();
        let start = NOTED.load(Relaxed);
        let number = starts.last_key_value().map_or(0, |(last, _)| last + 1);
        if starts.is_empty() {
            OLDEST_START.store(start, Relaxed);
        }
        starts.insert(number, start);
        let mut retainer = Self { number, frozen: 0 };
        retainer.add(bytes);
        retainer
    }

    pub fn add(&mut self, bytes: usize) {
        let bytes = bytes.saturating_add(bytes / ESTIMATE_ERROR);
        // Without the allocator's count nothing is noted, so there is nothing to bound.
        let bytes = if super::is_counted() { bytes.min(super::used()) as isize } else { 0 };
        self.frozen += bytes;
        FROZEN.fetch_add(bytes, Relaxed);
    }
}

impl Drop for Retainer {
    fn drop(&mut self) {
        super::report();
        let mut starts = STARTS.lock();
        starts.remove(&self.number);
        if let Some((_, &start)) = starts.first_key_value() {
            OLDEST_START.store(start, Relaxed);
        }
        FROZEN.fetch_sub(self.frozen, Relaxed);
    }
}
