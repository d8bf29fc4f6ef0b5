//! The allocator, and how much memory is in use.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering};

use mimalloc::MiMalloc;

/// A thread reports its balance once it has moved this far, so that threads share no hot counter.
const REPORT_BYTES: isize = 16 * 1024;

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
    USED.fetch_add(UNREPORTED.replace(0), Ordering::Relaxed);
}

/// mimalloc, with a count of the bytes in use.
pub struct Allocator;

// SAFETY: every call goes to mimalloc unchanged, and counting allocates nothing.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        account(layout.size() as isize);
        // SAFETY: the caller's contract is mimalloc's.
        unsafe { MiMalloc.alloc(layout) }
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

/// Notices when much has been freed and is not being taken again.
#[derive(Default)]
pub struct Surplus {
    /// The most that was in use since the last release.
    peak: usize,
    last: usize,
    steady_looks: usize,
}

impl Surplus {
    /// Less than this is not worth the system calls.
    const LEAST: usize = 1 << 20;
    /// Memory that is freed and taken again sooner should stay: a fresh page costs a fault.
    const STEADY_LOOKS: usize = 5;

    /// Call it at a steady pace.
    pub fn is_worth_releasing(&mut self) -> bool {
        let used = USED.load(Ordering::Relaxed).max(0) as usize;
        let has_moved =
            std::mem::replace(&mut self.last, used).abs_diff(used) > Self::LEAST.max(used / 64);
        self.steady_looks = if has_moved { 0 } else { self.steady_looks + 1 };
        self.peak = self.peak.max(used);
        let is_due = self.steady_looks == Self::STEADY_LOOKS
            || (self.steady_looks > Self::STEADY_LOOKS
                && self.peak - used > Self::LEAST.max(used / 16));
        if is_due {
            self.peak = used;
        }
        is_due
    }
}
