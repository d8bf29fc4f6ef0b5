//! Picks vector instructions at run time, so that one build is fast on every processor.

#[cfg(target_arch = "x86_64")]
pub mod avx512;
mod portable;

#[cfg(target_arch = "x86_64")]
pub use self::avx512::Lane;
pub use self::portable::merge;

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

#[cfg(test)]
pub mod tests {
    thread_local! {
        /// Lets a test reach the portable kernels on a processor with AVX-512.
        pub static PORTABLE: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
    }
}
