//! Union and symmetric difference: put both arrays in one order, then drop what stands twice.
//!
//! Each step of a merge waits for the one before it, so the result is cut into parts that are merged
//! side by side.

use std::hint::select_unpredictable;

use fearless_simd::prelude::*;

use super::gather::{Compress, WORD, gather};
use super::{Lane, Mask, Matched, Vector, load};
use crate::set::kernels::FROM_RIGHT;

/// As many merges at once as the registers hold: of single items, and of vectors.
const SCALAR_PARTS: usize = 4;
const VECTOR_PARTS: usize = 2;
/// Parts are whole vectors, so the last may read this far past the end of either array.
const PADDING: usize = 64;

/// Each lane from the one whose index differs by `flip`, a power of two.
#[inline(always)]
fn exchange<S: Simd, T: Lane>(simd: S, items: Vector<T, S>, flip: usize) -> Vector<T, S> {
    let bytes = flip * size_of::<T>();
    if bytes < 16 {
        items.swizzle_dyn_within_blocks(S::u8s::from_fn(simd, |at| ((at % 16) ^ bytes) as u8))
    } else {
        items.swizzle_dyn(S::u8s::from_fn(simd, |at| (at ^ bytes) as u8))
    }
}

/// One level of the network: of two lanes that are `FLIP` apart, the lower gets the smaller item.
#[inline(always)]
fn order<S: Simd, T: Lane, const FLIP: usize>(simd: S, items: Vector<T, S>) -> Vector<T, S> {
    if FLIP >= Vector::<T, S>::LEN {
        return items;
    }
    let partners = exchange::<S, T>(simd, items, FLIP);
    let upper = (u64::MAX / ((1 << FLIP) + 1)) << FLIP;
    Mask::<T, S>::from_bitmask(simd, upper).select(items.max(partners), items.min(partners))
}

/// Sorts a vector that rises and then falls, or the reverse.
#[inline(always)]
fn sort_bitonic<S: Simd, T: Lane>(simd: S, items: Vector<T, S>) -> Vector<T, S> {
    let items = order::<S, T, 8>(simd, items);
    let items = order::<S, T, 4>(simd, items);
    let items = order::<S, T, 2>(simd, items);
    order::<S, T, 1>(simd, items)
}

/// Two arrays in one buffer, each followed by `PADDING` largest values.
struct Padded<T> {
    items: Vec<T>,
    left_len: usize,
    right_len: usize,
}

impl<T: Lane> Padded<T> {
    #[inline(always)]
    fn new(left: &[T], right: impl ExactSizeIterator<Item = T>) -> Self {
        let (left_len, right_len) = (left.len(), right.len());
        let mut items = Vec::with_capacity(left_len + right_len + 2 * PADDING);
        items.extend_from_slice(left);
        items.extend_from_slice(&[T::LARGEST; PADDING]);
        items.extend(right);
        items.extend_from_slice(&[T::LARGEST; PADDING]);
        Self { items, left_len, right_len }
    }

    fn len(&self) -> usize {
        self.left_len + self.right_len
    }

    /// Where each array stands in `items` once `taken` have been merged.
    #[inline(always)]
    fn after(&self, taken: usize) -> (usize, usize) {
        let taken = taken.min(self.len());
        let right_end = self.left_len + PADDING + taken;
        let mut low = taken.saturating_sub(self.right_len);
        let mut high = taken.min(self.left_len);
        while low < high {
            let middle = (low + high) / 2;
            let is_taken = self.items[middle] <= self.items[right_end - middle - 1];
            (low, high) = select_unpredictable(is_taken, (middle + 1, high), (low, middle));
        }
        (low, right_end - low)
    }

    /// For lanes of 64 bits, which have no minimum, and are too few for a network to pay.
    #[inline(always)]
    fn merge_items(&self, out: &mut [T]) {
        let (items, part_len) = (&self.items[..], self.len().div_ceil(SCALAR_PARTS));
        let out = &mut out[..SCALAR_PARTS * part_len];
        let mut places: [_; SCALAR_PARTS] = std::array::from_fn(|part| self.after(part * part_len));
        for step in 0..part_len {
            for (part, (i, j)) in places.iter_mut().enumerate() {
                // SAFETY: the left moves into its padding only when all that remains is the largest
                // value, of which there are at most `SCALAR_PARTS`. The right never passes its first.
                unsafe {
                    let (a, b) = (*items.get_unchecked(*i), *items.get_unchecked(*j));
                    *out.get_unchecked_mut(part * part_len + step) = a.min(b);
                    *i += usize::from(a <= b);
                    *j += usize::from(b < a);
                }
            }
        }
    }

    /// A bitonic network merges the larger half of its last step with the next vector.
    #[inline(always)]
    fn merge_vectors<S: Simd>(&self, simd: S, out: &mut [T]) {
        let (items, lanes) = (&self.items[..], Vector::<T, S>::LEN);
        let part_len = self.len().div_ceil(VECTOR_PARTS * lanes) * lanes;
        let mut places: [_; VECTOR_PARTS] = std::array::from_fn(|part| self.after(part * part_len));
        let mut highs = [Vector::<T, S>::splat(simd, T::LARGEST); VECTOR_PARTS];
        for (high, (i, _)) in highs.iter_mut().zip(&mut places) {
            *high = load(simd, items, *i);
            *i += lanes;
        }
        for at in (0..part_len).step_by(lanes) {
            for part in 0..VECTOR_PARTS {
                let ((i, j), high) = (places[part], highs[part]);
                let takes_left = items[i] <= items[j];
                let next = load(simd, items, select_unpredictable(takes_left, i, j)).reverse();
                places[part] = select_unpredictable(takes_left, (i + lanes, j), (i, j + lanes));
                let low = sort_bitonic::<S, T>(simd, high.min(next));
                low.store_slice(&mut out[part * part_len + at..][..lanes]);
                highs[part] = sort_bitonic::<S, T>(simd, high.max(next));
            }
        }
    }

    /// All the items in order, and then padding for whole words of marks and one item more.
    #[inline(always)]
    fn merged<S: Simd>(&self, simd: S) -> Vec<T> {
        let mut out = vec![T::default(); self.len().next_multiple_of(WORD) + 1];
        match size_of::<T>() {
            8 => self.merge_items(&mut out),
            _ => self.merge_vectors(simd, &mut out),
        }
        out
    }
}

/// Marks each of the first `len` items that matches the one after it.
#[inline(always)]
fn mark_firsts<S: Simd, T: Lane, const SHIFT: u32>(simd: S, items: &[T], len: usize) -> Vec<u64> {
    let mut marks = vec![0; len.div_ceil(WORD)];
    for (index, word) in marks.iter_mut().enumerate() {
        let chunk = &items[index * WORD..][..WORD + 1];
        let mut bits = 0;
        for at in (0..WORD).step_by(Vector::<T, S>::LEN) {
            let equal =
                (load(simd, chunk, at) >> SHIFT).simd_eq(load(simd, chunk, at + 1) >> SHIFT);
            bits |= equal.to_bitmask() << at;
        }
        *word = bits;
    }
    if let Some(last) = marks.last_mut() {
        *last &= (1 << ((len - 1) % WORD)) - 1;
    }
    marks
}

/// Marks the items that match none, and the first of each match if `COMMON`.
#[inline(always)]
fn mark_kept<const COMMON: bool>(firsts: &[u64]) -> impl Iterator<Item = u64> {
    let mut carry = 0;
    firsts.iter().map(move |&firsts| {
        let seconds = firsts << 1 | carry;
        carry = firsts >> (WORD - 1);
        if COMMON { !seconds } else { !(firsts | seconds) }
    })
}

#[inline(always)]
pub fn merge<S: Compress, T: Lane, const COMMON: bool>(simd: S, left: &[T], right: &[T]) -> Vec<T> {
    let both = Padded::new(left, right.iter().copied());
    let all = both.merged(simd);
    let firsts = mark_firsts::<S, T, 0>(simd, &all, both.len());
    gather(simd, &all[..both.len()], mark_kept::<COMMON>(&firsts))
}

#[inline(always)]
pub fn merge_tagged<S: Compress, const COMMON: bool>(
    simd: S,
    left: &[u64],
    right: &[u64],
) -> Matched {
    let both = Padded::new(left, right.iter().map(|item| item | FROM_RIGHT));
    let all = both.merged(simd);
    let firsts = mark_firsts::<S, u64, 32>(simd, &all, both.len());
    let pair = |(&first, &second): (&u64, &u64)| second << 32 | u64::from(first as u32);
    let pairs: Vec<u64> = all.iter().zip(&all[1..=both.len()]).map(pair).collect();
    Matched {
        items: gather(simd, &all[..both.len()], mark_kept::<COMMON>(&firsts)),
        pairs: gather(simd, &pairs, firsts.iter().copied()),
    }
}
