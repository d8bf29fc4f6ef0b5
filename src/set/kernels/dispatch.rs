//! Chooses the form of the kernels at run time, so that one build is fast on every processor.
//!
//! The choice belongs to a thread, so that two servers in one process can have different caps.

use std::cell::Cell;

use super::portable::Portable;

/// The values of `max-instruction-set`.
pub const INSTRUCTION_SETS: &[&str] = &["auto", "avx512", "avx2", "neon", "portable"];

#[derive(Clone, Copy)]
pub enum Chosen {
    Portable(Portable),
    #[cfg(target_arch = "x86_64")]
    Avx2(fearless_simd::Avx2),
    #[cfg(target_arch = "x86_64")]
    Avx512(super::avx512::Avx512),
    #[cfg(target_arch = "aarch64")]
    Neon(fearless_simd::Neon),
}

thread_local! {
    static CHOSEN: Cell<Chosen> = Cell::new(best_within("auto"));
}

/// AVX2 and NEON count as one step, so that one file suits both kinds of machine.
fn best_within(cap: &str) -> Chosen {
    if cap == "portable" {
        return Chosen::Portable(Portable);
    }
    #[cfg(target_arch = "x86_64")]
    if let Some(avx2) = fearless_simd::Level::new().as_avx2() {
        let allows_more = matches!(cap, "auto" | "avx512");
        let more = super::avx512::Avx512::detect().filter(|_| allows_more);
        return more.map_or(Chosen::Avx2(avx2), Chosen::Avx512);
    }
    #[cfg(target_arch = "aarch64")]
    if let Some(neon) = fearless_simd::Level::new().as_neon() {
        return Chosen::Neon(neon);
    }
    Chosen::Portable(Portable)
}

/// Holds the calling thread to `cap`, one of `INSTRUCTION_SETS`, or to less if it must.
pub fn cap_instruction_set(cap: &str) {
    CHOSEN.set(best_within(cap));
}

#[inline]
pub fn chosen() -> Chosen {
    CHOSEN.get()
}

/// The one that the calling thread uses.
pub fn instruction_set() -> &'static str {
    match chosen() {
        Chosen::Portable(_) => "portable",
        #[cfg(target_arch = "x86_64")]
        Chosen::Avx2(_) => "avx2",
        #[cfg(target_arch = "x86_64")]
        Chosen::Avx512(_) => "avx512",
        #[cfg(target_arch = "aarch64")]
        Chosen::Neon(_) => "neon",
    }
}

/// Evaluates `$body` with `$kernels` as this thread's form of `Kernels`.
macro_rules! with_kernels {
    ($kernels:ident => $body:expr) => {
        match $crate::set::kernels::chosen() {
            $crate::set::kernels::Chosen::Portable($kernels) => $body,
            #[cfg(target_arch = "x86_64")]
            $crate::set::kernels::Chosen::Avx2($kernels) => $body,
            #[cfg(target_arch = "x86_64")]
            $crate::set::kernels::Chosen::Avx512($kernels) => $body,
            #[cfg(target_arch = "aarch64")]
            $crate::set::kernels::Chosen::Neon($kernels) => $body,
        }
    };
}
pub(in crate::set) use with_kernels;
