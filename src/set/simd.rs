//! Picks vector instructions at run time, so that one build is fast on every processor.

#[cfg(target_arch = "x86_64")]
pub use super::network::Lane;

#[cfg(not(target_arch = "x86_64"))]
pub trait Lane: Copy + Ord + Default {}

#[cfg(not(target_arch = "x86_64"))]
impl<T: Copy + Ord + Default> Lane for T {}

#[cfg(target_arch = "x86_64")]
pub fn has_avx512() -> bool {
    static FOUND: std::sync::LazyLock<bool> = std::sync::LazyLock::new(|| {
        has_avx2()
            && is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512vl")
            && is_x86_feature_detected!("avx512vbmi2")
            && is_x86_feature_detected!("avx512vpopcntdq")
    });
    #[cfg(test)]
    if tests::PORTABLE.get() {
        return false;
    }
    *FOUND
}

#[cfg(target_arch = "x86_64")]
fn has_avx2() -> bool {
    is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("popcnt")
        && is_x86_feature_detected!("bmi1")
}

/// Runs `kernel`, compiled for the widest vectors at hand. Mark the closure `#[inline(always)]`.
#[inline]
pub fn vectorised<R>(kernel: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx512f,avx512bw,avx512vl,avx512vpopcntdq,popcnt,bmi1")]
        fn avx512<R>(kernel: impl FnOnce() -> R) -> R {
            kernel()
        }
        #[target_feature(enable = "avx2,popcnt,bmi1")]
        fn avx2<R>(kernel: impl FnOnce() -> R) -> R {
            kernel()
        }
        if has_avx512() {
            // SAFETY: the processor has the features.
            return unsafe { avx512(kernel) };
        }
        if has_avx2() {
            // SAFETY: the processor has the features.
            return unsafe { avx2(kernel) };
        }
    }
    kernel()
}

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

#[cfg(test)]
pub mod tests {
    thread_local! {
        /// Lets a test reach the portable kernels on a processor with AVX-512.
        pub static PORTABLE: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
    }
}
