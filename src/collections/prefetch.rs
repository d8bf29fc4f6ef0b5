//! Asks the processor for memory ahead of its use.

const LINE_BYTES: usize = 64;

/// Starts loading `items` into the cache.
#[inline]
pub fn prefetch<T>(items: &[T]) {
    prefetch_at(items.as_ptr().cast(), size_of_val(items));
}

/// The same for any address, since a prefetch cannot fault.
#[inline]
pub fn prefetch_at(start: *const u8, bytes: usize) {
    for offset in (0..bytes).step_by(LINE_BYTES) {
        prefetch_line(start.wrapping_add(offset));
    }
}

/// Starts to take the first line of `item` from whichever core has it, in order to write to it.
#[inline(always)]
pub fn prefetch_to_write<T>(item: &T) {
    // SAFETY: a prefetch reads nothing, and a processor that lacks this one ignores it. The
    // intrinsic would give a plain prefetch unless the whole program required the feature.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) item, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(target_arch = "x86_64"))]
    prefetch_line(std::ptr::from_ref(item).cast());
}

#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn prefetch_line(address: *const u8) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: a prefetch reads nothing, and SSE is part of x86-64.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) };
}

#[cfg(target_arch = "aarch64")]
#[inline(always)]
fn prefetch_line(address: *const u8) {
    // SAFETY: a prefetch reads nothing, and every AArch64 processor has it. The intrinsic for it
    // is not stable.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
fn prefetch_line(_: *const u8) {}
