//! The allocator, whose its bytes are, and how many there may be.

mod budget;
mod huge_pages;
mod ledger;
mod release;
mod retained;

use std::alloc::{GlobalAlloc, Layout};

use mimalloc::MiMalloc;

pub use self::budget::{Budget, MemoryGrant};
pub use self::huge_pages::{HugePages, start_small};
use self::ledger::note_allocated;
pub use self::ledger::{
    Account, Charge, Meter, balance, commit, has_uncommitted, is_counted, metered, report, used,
};
pub use self::release::{Surplus, release, release_if_requested, request_release};
pub use self::retained::{Retainer, grown_here, has_retainers, note_retained, unsharing};

/// mimalloc, with a count of the bytes in use.
pub struct Allocator;

// SAFETY: every call goes to mimalloc, and counting allocates nothing.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        note_allocated(layout.size() as isize);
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
        note_allocated(layout.size() as isize);
        // SAFETY: the caller's contract is mimalloc's.
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        note_allocated(-(layout.size() as isize));
        // SAFETY: the caller's contract is mimalloc's.
        unsafe { MiMalloc.dealloc(block, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        note_allocated(size as isize - layout.size() as isize);
        // SAFETY: the caller's contract is mimalloc's.
        unsafe { MiMalloc.realloc(block, layout, size) }
    }
}

/// The machine's.
pub fn installed() -> usize {
    // SAFETY: `sysconf` only reads.
    let (pages, page) =
        unsafe { (libc::sysconf(libc::_SC_PHYS_PAGES), libc::sysconf(libc::_SC_PAGESIZE)) };
    usize::try_from(pages.saturating_mul(page)).unwrap_or(0)
}

pub fn resident() -> usize {
    let pages = || {
        std::fs::read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse::<usize>().ok()
    };
    // SAFETY: `sysconf` only reads a constant.
    let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    match pages() {
        Some(pages) => pages * page,
        None if is_counted() => used(),
        None => 0,
    }
}
