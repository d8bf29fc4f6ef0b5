//! The inner loops of algebra, in a form for each instruction set, behind one dispatch.
//!
//! | file | holds |
//! | --- | --- |
//! | `portable` | plain Rust, to which the tests hold every other form |
//! | `avx512` | intrinsics, built on masked loads and compression |
//! | `avx2`, `neon` | compression by table, which is all that `vector` needs of them |
//! | `vector` | the kernels of those two, written once on `fearless_simd` |

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod dispatch;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
mod skewed;
#[cfg(test)]
mod tests;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod vector;

use fearless_simd::{Simd, SimdInt, SimdIntElement};

pub(super) use self::dispatch::{Chosen, chosen, with_kernels};
pub use self::dispatch::{INSTRUCTION_SETS, cap_instruction_set, instruction_set};
use super::op::Op;

/// A bit for each of 65,536 values.
pub type Words = [u64; 1024];

/// The bit of a tagged item that says it comes from the right. No item has it to begin with.
pub const FROM_RIGHT: u64 = 1 << 31;

#[cfg(target_arch = "x86_64")]
use self::avx512::Lane as WideLane;
#[cfg(not(target_arch = "x86_64"))]
use std::marker::Sized as WideLane;

/// An unsigned integer as a lane of a vector.
pub trait Lane: SimdIntElement + WideLane + Ord + Default {
    const LARGEST: Self;
    type Vector<S: Simd>: SimdInt<S, Element = Self, ByteVector = S::u8s>;
}

macro_rules! lanes {
    ($($type:ty => $vector:ident),*) => {$(
        impl Lane for $type {
            const LARGEST: Self = <$type>::MAX;
            type Vector<S: Simd> = S::$vector;
        }
    )*};
}
lanes!(u16 => u16s, u32 => u32s, u64 => u64s);

/// What a kernel makes of tagged items, which match when their high halves are equal.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Matched {
    pub items: Vec<u64>,
    /// Each match as two low halves: the left one lowest, and the right one with `FROM_RIGHT`.
    /// Where a high half repeats within one side, a pair may be of any two items that have it.
    pub pairs: Vec<u64>,
}

/// One form of the kernels. A value is proof that the processor can run it.
///
/// Arrays ascend, and their items are distinct.
pub trait Kernels: Copy {
    /// Runs `work` with the instruction set enabled. Mark the closure `#[inline(always)]`.
    fn enable<R>(self, work: impl FnOnce() -> R) -> R;

    /// Searching an array beats stepping through it when it is this many times the longer.
    fn skew<T: Lane>(self) -> usize;

    /// The items of `left` that `right` has if `PRESENT`, or else those that it lacks.
    fn filter<T: Lane, const PRESENT: bool>(self, left: &[T], right: &[T]) -> Vec<T>;

    /// The items of both arrays, without those in both unless `COMMON`.
    fn merge<T: Lane, const COMMON: bool>(self, left: &[T], right: &[T]) -> Vec<T>;

    fn filter_tagged<const PRESENT: bool>(self, left: &[u64], right: &[u64]) -> Matched;

    /// Of two items that match, it keeps the left one.
    fn merge_tagged<const COMMON: bool>(self, left: &[u64], right: &[u64]) -> Matched;

    /// Whether the first `len` bytes differ. Having more after them makes it quicker.
    fn differs(self, left: &[u8], right: &[u8], len: usize) -> bool;

    /// The indices of the set bits, of which there are `len`.
    fn bit_values(self, words: &Words, len: usize) -> Vec<u16>;
}

/// Runs a loop that the compiler vectorises by itself. Mark the closure `#[inline(always)]`.
#[inline]
pub fn vectorised<R>(work: impl FnOnce() -> R) -> R {
    with_kernels!(kernels => kernels.enable(work))
}

pub fn count_ones(bytes: &[u8]) -> usize {
    // A load that spans two lines takes longer.
    let (head, bytes) = bytes.split_at(bytes.as_ptr().align_offset(64).min(bytes.len()));
    let (words, tail) = bytes.as_chunks::<8>();
    let in_words: u64 = vectorised(
        #[inline(always)]
        || words.iter().map(|word| u64::from(u64::from_ne_bytes(*word).count_ones())).sum(),
    );
    in_words as usize
        + head.iter().chain(tail).map(|byte| byte.count_ones() as usize).sum::<usize>()
}

/// Set algebra on two arrays.
pub fn combine<T: Lane>(op: Op, left: &[T], right: &[T]) -> Vec<T> {
    with_kernels!(kernels => combine_with(kernels, op, left, right))
}

fn combine_with<T: Lane>(kernels: impl Kernels, op: Op, left: &[T], right: &[T]) -> Vec<T> {
    let shorter = left.len().min(right.len());
    let longer = left.len().max(right.len());
    if shorter * kernels.skew::<T>() < longer {
        return skewed::combine(op, left, right);
    }
    match op {
        Op::And if left.len() < right.len() => kernels.filter::<T, true>(right, left),
        Op::And => kernels.filter::<T, true>(left, right),
        Op::Minus => kernels.filter::<T, false>(left, right),
        Op::Or => kernels.merge::<T, true>(left, right),
        Op::Xor => kernels.merge::<T, false>(left, right),
    }
}
