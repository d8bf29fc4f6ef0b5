//! The kernels for AVX2 and NEON, which have neither masked loads nor compression.
//!
//! No branch depends on random values, since half of those would be mispredicted. Each kernel first
//! marks what it keeps, and gathers that in a second pass, which has fewer steps.

mod bits;
mod filter;
mod gather;
mod merge;

use fearless_simd::prelude::*;
use fearless_simd::u8x32;

use self::filter::{BLOCK, span};
pub use self::gather::{Compress, gather_table};
use super::portable::Portable;
use super::{Kernels, Lane, Matched, Words};

type Vector<T, S> = <T as Lane>::Vector<S>;
type Mask<T, S> = <Vector<T, S> as SimdBase<S>>::Mask;

/// The mask of the first `count` lanes, or of all.
#[inline(always)]
fn first(count: usize) -> u32 {
    ((1u64 << count.min(32)) - 1) as u32
}

#[inline(always)]
fn load<S: Simd, T: Lane>(simd: S, items: &[T], at: usize) -> Vector<T, S> {
    Vector::<T, S>::from_slice(simd, &items[at..at + Vector::<T, S>::LEN])
}

impl<S: Compress> Kernels for S {
    #[inline(always)]
    fn enable<R>(self, work: impl FnOnce() -> R) -> R {
        self.vectorize(work)
    }

    fn skew<T: Lane>(self) -> usize {
        (4 * Vector::<T, S>::LEN).max(Portable.skew::<T>())
    }

    fn filter<T: Lane, const PRESENT: bool>(self, left: &[T], right: &[T]) -> Vec<T> {
        if left.len() < span::<S, T>() || right.len() < BLOCK {
            return Portable.filter::<T, PRESENT>(left, right);
        }
        self.vectorize(
            #[inline(always)]
            || filter::filter::<S, T, PRESENT>(self, left, right),
        )
    }

    fn merge<T: Lane, const COMMON: bool>(self, left: &[T], right: &[T]) -> Vec<T> {
        self.vectorize(
            #[inline(always)]
            || merge::merge::<S, T, COMMON>(self, left, right),
        )
    }

    fn filter_tagged<const PRESENT: bool>(self, left: &[u64], right: &[u64]) -> Matched {
        if left.len().min(right.len()) < BLOCK {
            return Portable.filter_tagged::<PRESENT>(left, right);
        }
        self.vectorize(
            #[inline(always)]
            || filter::filter_tagged::<S, PRESENT>(self, left, right),
        )
    }

    fn merge_tagged<const COMMON: bool>(self, left: &[u64], right: &[u64]) -> Matched {
        self.vectorize(
            #[inline(always)]
            || merge::merge_tagged::<S, COMMON>(self, left, right),
        )
    }

    #[inline(always)]
    fn differs(self, left: &[u8], right: &[u8], len: usize) -> bool {
        let differences = |at: usize| {
            let left = u8x32::load_array_ref(self, left[at..].first_chunk()?);
            let right = u8x32::load_array_ref(self, right[at..].first_chunk()?);
            Some(left.simd_ne(right).to_bitmask() as u32)
        };
        match differences(0) {
            Some(head) if len <= 32 => head & first(len) != 0,
            Some(head) if len <= 64 => (head != 0) | (differences(len - 32) != Some(0)),
            _ => left[..len] != right[..len],
        }
    }

    fn bit_values(self, words: &Words, len: usize) -> Vec<u16> {
        self.vectorize(
            #[inline(always)]
            || bits::bit_values(self, words, len),
        )
    }
}
