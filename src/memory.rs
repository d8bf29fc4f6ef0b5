//! The allocator, and how much memory is in use.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicUsize, Ordering};

use mimalloc::MiMalloc;

/// A thread reports its balance once it has moved this far, so that threads share no hot counter.
const REPORT_BYTES: isize = 16 * 1024;
/// Huge pages speed up large data, but each 2 MB of one is resident at its first use.
const HUGE_PAGES_FROM: isize = 16 << 20;

static HOLDS_BACK: AtomicBool = AtomicBool::new(false);
static USED: AtomicIsize = AtomicIsize::new(0);

thread_local! {
    static UNREPORTED: Cell<isize> = const { Cell::new(0) };
}

#[inline]
fn account(bytes: isize) {
    UNREPORTED.set(UNREPORTED.get() + bytes);
    if UNREPORTED.get().abs() >= REPORT_BYTES {
        settle();
    }
}

/// Reports this thread's balance. A thread that is about to end calls it.
pub fn settle() {
    let used = USED.fetch_add(UNREPORTED.replace(0), Ordering::Relaxed);
    if used > HUGE_PAGES_FROM
        && HOLDS_BACK.load(Ordering::Relaxed)
        && HOLDS_BACK.swap(false, Ordering::Relaxed)
    {
        forbid_huge_pages(false);
    }
}

/// Keeps the process on small pages until it has grown. Call it first thing.
pub fn start_small() {
    // SAFETY: this request takes no pointer.
    #[cfg(target_os = "linux")]
    if unsafe { libc::prctl(libc::PR_GET_THP_DISABLE, 0usize, 0usize, 0usize, 0usize) } == 0 {
        forbid_huge_pages(true);
        HOLDS_BACK.store(true, Ordering::Relaxed);
    }
}

#[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
fn forbid_huge_pages(forbids: bool) {
    // SAFETY: this request takes no pointer.
    #[cfg(target_os = "linux")]
    unsafe {
        libc::prctl(libc::PR_SET_THP_DISABLE, usize::from(forbids), 0usize, 0usize, 0usize)
    };
}

/// mimalloc, with a count of the bytes in use.
pub struct Allocator;

// SAFETY: every call goes to mimalloc, and counting allocates nothing.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        account(layout.size() as isize);
        // SAFETY: the caller's contract is mimalloc's, and every block is aligned to a word.
        unsafe {
            // The aligned call takes the next size class up whenever it starts a page.
            match layout.align() <= size_of::<usize>() {
                true => libmimalloc_sys::mi_malloc(layout.size()).cast(),
                false => MiMalloc.alloc(layout),
            }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        account(layout.size() as isize);
        // SAFETY: the caller's contract is mimalloc's.
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        account(-(layout.size() as isize));
        // SAFETY: the caller's contract is mimalloc's.
        unsafe { MiMalloc.dealloc(block, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        account(size as isize - layout.size() as isize);
        // SAFETY: the caller's contract is mimalloc's.
        unsafe { MiMalloc.realloc(block, layout, size) }
    }
}

/// Whether the program runs on `Allocator`. One that embeds the server may not.
pub fn is_counted() -> bool {
    USED.load(Ordering::Relaxed) > 0
}

/// Allocated bytes; resident bytes in a program with an allocator of its own.
pub fn used() -> usize {
    if is_counted() { USED.load(Ordering::Relaxed) as usize } else { resident() }
}

pub fn resident() -> usize {
    let pages = || {
        std::fs::read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse::<usize>().ok()
    };
    // SAFETY: `sysconf` only reads a constant.
    let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    pages().map_or_else(|| USED.load(Ordering::Relaxed).max(0) as usize, |pages| pages * page)
}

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

    /// Call it at a steady pace.
    pub fn is_worth_releasing(&mut self) -> bool {
        let used = USED.load(Ordering::Relaxed).max(0) as usize;
        let least = Self::LEAST.max(used / Self::SHARE);
        if self.used.abs_diff(used) > least {
            (self.used, self.steady_looks, self.floor) = (used, 0, self.floor.min(least));
        }
        self.steady_looks += 1;
        if self.steady_looks < Self::STEADY_LOOKS || !is_counted() {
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
