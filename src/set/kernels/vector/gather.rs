//! Gathers the items that a first pass has marked.

use fearless_simd::prelude::*;

use super::{Lane, Vector, first, load};

pub trait Compress: Simd {
    /// Stores the lanes of type `T` that have a bit in `mask`, side by side.
    ///
    /// # Safety
    /// There must be room for a whole vector at `to`.
    unsafe fn store_chosen<T>(self, items: Self::u8s, mask: u32, to: *mut T);
}

/// For each mask, the indices that gather its lanes at the front. A lane has `width` indices.
pub const fn gather_table<const LEN: usize, const MASKS: usize>(
    width: usize,
) -> [[u8; LEN]; MASKS] {
    let mut table = [[0; LEN]; MASKS];
    let mut mask = 0;
    while mask < MASKS {
        let (mut index, mut filled) = (0, 0);
        while index < LEN {
            if mask >> (index / width) & 1 == 1 {
                table[mask][filled] = index as u8;
                filled += 1;
            }
            index += 1;
        }
        mask += 1;
    }
    table
}

/// Marks are a bit for each item, in words of this many.
pub const WORD: usize = 64;

/// The items that have a mark. Marks past the last item count for nothing.
#[inline(always)]
pub fn gather<S: Compress, T: Lane>(
    simd: S,
    items: &[T],
    mut marks: impl Iterator<Item = u64>,
) -> Vec<T> {
    let lanes = Vector::<T, S>::LEN;
    let mut out = Vec::<T>::with_capacity(items.len());
    let (chunks, rest) = items.as_chunks::<WORD>();
    let mut kept = 0;
    for (chunk, word) in chunks.iter().zip(&mut marks).filter(|(_, word)| *word != 0) {
        for at in (0..WORD).step_by(lanes) {
            let mask = (word >> at) as u32 & first(lanes);
            let these = load(simd, chunk, at).to_bytes();
            // SAFETY: no more are kept than came before these, so the room is that of `items`.
            unsafe { simd.store_chosen(these, mask, out.as_mut_ptr().add(kept)) };
            kept += mask.count_ones() as usize;
        }
    }
    // SAFETY: each store filled an item for each bit of its mask.
    unsafe { out.set_len(kept) };
    let mut word = marks.next().unwrap_or(0) & ((1 << rest.len()) - 1);
    while word != 0 {
        out.push(rest[word.trailing_zeros() as usize]);
        word &= word - 1;
    }
    out
}
