//! Gives free pages back to the operating system.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::{is_counted, resident, used};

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
    /// Since there was last something new to release, if there ever was.
    looks_since: Option<usize>,
}

impl Surplus {
    /// Less than this, or than this share of what is in use, is not worth the system calls.
    const LEAST: usize = 256 * 1024;
    const SHARE: usize = 64;
    /// Memory that is freed and taken again sooner should stay: a fresh page costs a fault.
    const STEADY_LOOKS: usize = 4;
    /// A release is repeated after so many looks. Of threads that release at once, the allocator
    /// lets only one give pages back; and a thread that idles keeps its own until it ends.
    const REPEATS: [usize; 3] = [16, 64, 256];

    /// Whether use has not moved of late, and nothing was just released.
    pub fn is_steady(&self) -> bool {
        self.steady_looks >= Self::STEADY_LOOKS
    }

    /// Call it at a steady pace.
    pub fn is_worth_releasing(&mut self) -> bool {
        if !is_counted() {
            self.steady_looks += 1;
            return false;
        }
        self.look(used(), resident)
    }

    fn look(&mut self, used: usize, resident: impl FnOnce() -> usize) -> bool {
        let least = Self::LEAST.max(used / Self::SHARE);
        if self.used.abs_diff(used) > least {
            (self.used, self.steady_looks, self.floor) = (used, 0, self.floor.min(least));
        }
        self.steady_looks += 1;
        self.looks_since = self.looks_since.map(|looks| looks + 1);
        if !self.is_steady() {
            return false;
        }
        let surplus = resident().saturating_sub(used);
        self.floor = self.floor.min(surplus);
        if surplus > self.floor + least {
            self.floor = surplus;
            self.steady_looks = 0;
            self.looks_since = Some(0);
            return true;
        }
        surplus > least && self.looks_since.is_some_and(|looks| Self::REPEATS.contains(&looks))
    }
}

#[cfg(test)]
mod tests {
    use super::Surplus;

    #[test]
    fn a_release_that_left_pages_behind_is_repeated_a_few_times() {
        let releases = |left_behind: usize| {
            let (mut surplus, mut resident) = (Surplus::default(), 100 << 20);
            let is_released = |_: &usize| {
                let is_due = surplus.look(1 << 20, || resident);
                if is_due {
                    resident = (1 << 20) + left_behind;
                }
                is_due
            };
            (1..1000).filter(is_released).collect::<Vec<_>>()
        };
        assert_eq!(releases(0), [4]);
        assert_eq!(releases(60 << 20), [4, 20, 68, 260]);
    }
}
