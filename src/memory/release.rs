//! Gives free pages back to the operating system.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::{USED, is_counted, resident};

/// Returns this thread's free pages, and those that no thread owns, to the operating system.
pub fn release() {
    if is_counted() {
        // SAFETY: `mi_collect` may be called at any time, from any thread.
        unsafe { libmimalloc_sys::mi_collect(true) };
    }
}

/// Counts calls to `request_release`.
static RELEASES: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static RELEASED: Cell<usize> = const { Cell::new(0) };
}

/// Asks every thread that calls `release_if_requested` to release. Only it can reach its pages.
pub fn request_release() {
    RELEASES.fetch_add(1, Ordering::Relaxed);
}

pub fn release_if_requested() {
    let requested = RELEASES.load(Ordering::Relaxed);
    if RELEASED.replace(requested) != requested {
        release();
    }
}

/// Notices when memory has been freed and is not being taken again.
#[derive(Default)]
pub struct Surplus {
    used: usize,
    steady_looks: usize,
    /// What stayed resident, beyond what is in use, after the last release.
    floor: usize,
}

impl Surplus {
    /// Less than this, or than this share of what is in use, is not worth the system calls.
    const LEAST: usize = 256 * 1024;
    const SHARE: usize = 64;
    /// Memory that is freed and taken again sooner should stay: a fresh page costs a fault.
    const STEADY_LOOKS: usize = 4;

    /// Whether use has not moved of late, and nothing was just released.
    pub fn is_steady(&self) -> bool {
        self.steady_looks >= Self::STEADY_LOOKS
    }

    /// Call it at a steady pace.
    pub fn is_worth_releasing(&mut self) -> bool {
        let used = USED.load(Ordering::Relaxed).max(0) as usize;
        let least = Self::LEAST.max(used / Self::SHARE);
        if self.used.abs_diff(used) > least {
            (self.used, self.steady_looks, self.floor) = (used, 0, self.floor.min(least));
        }
        self.steady_looks += 1;
        if !self.is_steady() || !is_counted() {
            return false;
        }
        let surplus = resident().saturating_sub(used);
        self.floor = self.floor.min(surplus);
        let is_due = surplus > self.floor + least;
        if is_due {
            (self.floor, self.steady_looks) = (surplus, 0);
        }
        is_due
    }
}
