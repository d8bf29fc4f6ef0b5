//! Intersection and difference. No order has to be made, so blocks are compared all against all.
//!
//! An array's last block overlaps the one before it.

use std::hint::select_unpredictable;

use fearless_simd::prelude::*;

use super::gather::{Compress, WORD, gather};
use super::{Lane, Mask, Matched, Vector, load};
use crate::set::kernels::FROM_RIGHT;

/// Items of the right array that are compared at once.
pub const BLOCK: usize = 8;

/// Items of the left array that are: a vector, or as many as make a `BLOCK`.
#[inline(always)]
pub fn span<S: Simd, T: Lane>() -> usize {
    Vector::<T, S>::LEN.max(BLOCK)
}

/// A bit for each item of a span, by vector. Joined sooner, they make the compiler join every
/// comparison, which doubles the work.
#[derive(Clone, Copy, Default)]
struct Found([u32; 4]);

impl Found {
    /// Adds those of `these` that `block` has.
    #[inline(always)]
    fn add<S: Simd, T: Lane>(&mut self, simd: S, these: &[T], block: &[T]) {
        let lanes = Vector::<T, S>::LEN;
        for part in 0..span::<S, T>() / lanes {
            let items = load(simd, these, part * lanes);
            let mut equal = Mask::<T, S>::splat(simd, false);
            for &item in &block[..BLOCK] {
                equal |= items.simd_eq(Vector::<T, S>::splat(simd, item));
            }
            self.0[part] |= equal.to_bitmask() as u32;
        }
    }

    #[inline(always)]
    fn clear_if<S: Simd, T: Lane>(&mut self, is_done: bool) {
        for bits in &mut self.0[..span::<S, T>() / Vector::<T, S>::LEN] {
            *bits = select_unpredictable(is_done, 0, *bits);
        }
    }

    #[inline(always)]
    fn bits<S: Simd, T: Lane>(self) -> u32 {
        let lanes = Vector::<T, S>::LEN;
        (0..span::<S, T>() / lanes).fold(0, |bits, part| bits | self.0[part] << (part * lanes))
    }
}

/// A bit for each item of an array, written a span at a time.
struct Marks(Vec<u8>);

impl Marks {
    fn new(items: usize) -> Self {
        Self(vec![0; items.next_multiple_of(WORD) / 8 + 1])
    }

    /// `at` is a multiple of eight. The bits for the items after the span are cleared.
    #[inline(always)]
    fn set(&mut self, at: usize, bits: u32) {
        self.0[at / 8..][..2].copy_from_slice(&(bits as u16).to_le_bytes());
    }

    #[inline(always)]
    fn words<const SET: bool>(&self) -> impl Iterator<Item = u64> {
        let words = self.0.as_chunks().0.iter().copied().map(u64::from_le_bytes);
        words.map(|word| if SET { word } else { !word })
    }
}

/// `left` has at least a `span`, and `right` a `BLOCK`.
#[inline(always)]
pub fn filter<S: Compress, T: Lane, const PRESENT: bool>(
    simd: S,
    left: &[T],
    right: &[T],
) -> Vec<T> {
    let span = span::<S, T>();
    let (last_span, last_block) = (left.len() - span, right.len() - BLOCK);
    let mut marks = Marks::new(left.len());
    let (mut i, mut j, mut found) = (0, 0, Found::default());
    while i <= last_span && j <= last_block {
        let (these, block) = (&left[i..i + span], &right[j..j + BLOCK]);
        let (own_last, their_last) = (these[span - 1], block[BLOCK - 1]);
        found.add(simd, these, block);
        marks.set(i, found.bits::<S, T>());
        found.clear_if::<S, T>(own_last <= their_last);
        i = select_unpredictable(own_last <= their_last, i + span, i);
        j = select_unpredictable(their_last <= own_last, j + BLOCK, j);
    }
    while i < left.len() {
        let start = i.min(last_span);
        let these = &left[start..start + span];
        loop {
            let block = &right[j.min(last_block)..][..BLOCK];
            found.add(simd, these, block);
            if these[span - 1] <= block[BLOCK - 1] || j >= last_block {
                break;
            }
            j += BLOCK;
        }
        marks.set(i, found.bits::<S, T>() >> (i - start));
        (i, found) = (i + span, Found::default());
    }
    gather(simd, left, marks.words::<PRESENT>())
}

/// Both arrays have at least a `BLOCK`. Only high halves are compared, so two vectors go as one.
#[inline(always)]
pub fn filter_tagged<S: Compress, const PRESENT: bool>(
    simd: S,
    left: &[u64],
    right: &[u64],
) -> Matched {
    let (lanes, span) = (S::u64s::LEN, S::u32s::LEN);
    let (last_span, last_block) = (left.len() - span, right.len() - BLOCK);
    let mut pairs = vec![0; left.len()];
    let mut marks = vec![0; left.len().div_ceil(WORD)];
    let mut j = 0;
    for i in (0..left.len()).step_by(span) {
        let start = i.min(last_span);
        let lower: S::u32s = load(simd, left, start).bitcast();
        let upper: S::u32s = load(simd, left, start + lanes).bitcast();
        let (lows, keys) = lower.deinterleave(upper);
        let last_key = left[start + span - 1] >> 32;
        // Where the last span overlaps, the right has moved past what was matched already.
        if start < i {
            j = right.partition_point(|item| item >> 32 < left[start] >> 32);
        }
        let mut partners = S::u32s::splat(simd, 0);
        loop {
            let block = &right[j.min(last_block)..][..BLOCK];
            for &item in block {
                let low = S::u32s::splat(simd, item as u32) | FROM_RIGHT as u32;
                partners = keys.simd_eq((item >> 32) as u32).select(low, partners);
            }
            if last_key <= block[BLOCK - 1] >> 32 || j >= last_block {
                break;
            }
            j += BLOCK;
        }
        marks[i / WORD] |= partners.simd_ne(0).to_bitmask() >> (i - start) << (i % WORD);
        let (lower, upper) = lows.interleave(partners);
        lower.bitcast::<S::u64s>().store_slice(&mut pairs[start..][..lanes]);
        upper.bitcast::<S::u64s>().store_slice(&mut pairs[start + lanes..][..lanes]);
    }
    Matched {
        items: gather(simd, left, marks.iter().map(|&word| if PRESENT { word } else { !word })),
        pairs: gather(simd, &pairs, marks.iter().copied()),
    }
}
