//! The allocator, how much memory is in use, and how much may be.

mod budget;
mod huge_pages;
mod release;

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, Ordering};

use mimalloc::MiMalloc;

pub use self::budget::{Budget, MemoryGrant};
pub use self::huge_pages::{HugePages, start_small};
pub use self::release::{Surplus, release, release_if_requested, request_release};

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
        report();
    }
}

/// Reports this thread's balance. A thread that is about to end calls it.
pub fn report() {
    USED.fetch_add(UNREPORTED.replace(0), Ordering::Relaxed);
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
