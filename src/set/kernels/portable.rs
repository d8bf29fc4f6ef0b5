//! The kernels in plain Rust.

use std::hint::select_unpredictable;

use super::{FROM_RIGHT, Kernels, Lane, Matched, Words};

/// Real IDs come in clusters, so a stretch this long is tried as a whole before single steps.
const STRETCH: usize = 8;

#[derive(Clone, Copy)]
pub struct Portable;

impl Kernels for Portable {
    #[inline(always)]
    fn enable<R>(self, work: impl FnOnce() -> R) -> R {
        work()
    }

    fn skew<T: Lane>(self) -> usize {
        16
    }

    fn filter<T: Lane, const PRESENT: bool>(self, left: &[T], right: &[T]) -> Vec<T> {
        match PRESENT {
            true => step_through::<T, false, false, true>(left, right),
            false => step_through::<T, true, false, false>(left, right),
        }
    }

    fn merge<T: Lane, const COMMON: bool>(self, left: &[T], right: &[T]) -> Vec<T> {
        step_through::<T, true, true, COMMON>(left, right)
    }

    fn filter_tagged<const PRESENT: bool>(self, left: &[u64], right: &[u64]) -> Matched {
        match PRESENT {
            true => step_through_tagged::<false, false, true>(left, right),
            false => step_through_tagged::<true, false, false>(left, right),
        }
    }

    fn merge_tagged<const COMMON: bool>(self, left: &[u64], right: &[u64]) -> Matched {
        step_through_tagged::<true, true, COMMON>(left, right)
    }

    #[inline(always)]
    fn differs(self, left: &[u8], right: &[u8], len: usize) -> bool {
        let (left, right) = (&left[..len], &right[..len]);
        // Two moves that overlap cover most members, and need no call.
        if (16..=32).contains(&len) {
            let heads_differ = left.first_chunk::<16>() != right.first_chunk::<16>();
            return heads_differ | (left.last_chunk::<16>() != right.last_chunk::<16>());
        }
        left != right
    }

    fn bit_values(self, words: &Words, len: usize) -> Vec<u16> {
        let mut values = Vec::with_capacity(len);
        for (index, &word) in words.iter().enumerate() {
            let mut rest = word;
            while rest != 0 {
                values.push((index * 64) as u16 + rest.trailing_zeros() as u16);
                rest &= rest - 1;
            }
        }
        values
    }
}

/// Keeps the items that are only on the `LEFT`, only on the `RIGHT`, and `COMMON` to both.
fn step_through<T: Lane, const LEFT: bool, const RIGHT: bool, const COMMON: bool>(
    left: &[T],
    right: &[T],
) -> Vec<T> {
    let mut out = vec![T::default(); left.len() + if RIGHT { right.len() } else { 0 } + 1];
    let (mut i, mut j, mut len) = (0, 0, 0);
    // No branch depends on the values: on random data half of such branches are mispredicted.
    let step = |out: &mut [T], a: T, b: T, i: &mut usize, j: &mut usize, len: &mut usize| {
        out[*len] = if RIGHT { a.min(b) } else { a };
        *len += usize::from((LEFT & (a < b)) | (RIGHT & (b < a)) | (COMMON & (a == b)));
        *i += usize::from(a <= b);
        *j += usize::from(b <= a);
    };
    while let (Some(a), Some(b)) =
        (left[i..].first_chunk::<STRETCH>(), right[j..].first_chunk::<STRETCH>())
    {
        if a[STRETCH - 1] < b[0] {
            if LEFT {
                out[len..len + STRETCH].copy_from_slice(a);
                len += STRETCH;
            }
            i += STRETCH;
        } else if b[STRETCH - 1] < a[0] {
            if RIGHT {
                out[len..len + STRETCH].copy_from_slice(b);
                len += STRETCH;
            }
            j += STRETCH;
        } else {
            for _ in 0..STRETCH {
                step(&mut out, left[i], right[j], &mut i, &mut j, &mut len);
            }
        }
    }
    while i < left.len() && j < right.len() {
        step(&mut out, left[i], right[j], &mut i, &mut j, &mut len);
    }
    out.truncate(len);
    if LEFT {
        out.extend_from_slice(&left[i..]);
    }
    if RIGHT {
        out.extend_from_slice(&right[j..]);
    }
    out
}

fn step_through_tagged<const LEFT: bool, const RIGHT: bool, const COMMON: bool>(
    left: &[u64],
    right: &[u64],
) -> Matched {
    let mut items = vec![0; left.len() + if RIGHT { right.len() } else { 0 } + 1];
    let mut pairs = vec![0; left.len().min(right.len()) + 1];
    let (mut i, mut j, mut kept, mut paired) = (0, 0, 0, 0);
    while i < left.len() && j < right.len() {
        let (a, b) = (left[i], right[j] | FROM_RIGHT);
        let is_less = a >> 32 < b >> 32;
        let is_more = b >> 32 < a >> 32;
        let is_match = a >> 32 == b >> 32;
        items[kept] = select_unpredictable(RIGHT & is_more, b, a);
        kept += usize::from((LEFT & is_less) | (RIGHT & is_more) | (COMMON & is_match));
        pairs[paired] = b << 32 | u64::from(a as u32);
        paired += usize::from(is_match);
        i += usize::from(!is_more);
        j += usize::from(!is_less);
    }
    items.truncate(kept);
    pairs.truncate(paired);
    if LEFT {
        items.extend_from_slice(&left[i..]);
    }
    if RIGHT {
        items.extend(right[j..].iter().map(|item| item | FROM_RIGHT));
    }
    Matched { items, pairs }
}
