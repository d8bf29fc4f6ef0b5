//! Asks the processor for memory ahead of its use.

/// Starts loading `items` into the cache.
#[inline]
pub fn prefetch<T>(items: &[T]) {
    prefetch_at(items.as_ptr().cast(), size_of_val(items));
}

/// The same for any address, since a prefetch cannot fault.
#[inline]
pub fn prefetch_at(start: *const u8, bytes: usize) {
    #[cfg(target_arch = "x86_64")]
    for offset in (0..bytes).step_by(64) {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: a prefetch reads nothing, and SSE is part of x86-64.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(start.cast::<i8>().wrapping_add(offset)) };
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = (start, bytes);
}
