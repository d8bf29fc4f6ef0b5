//! Set algebra on two sorted arrays.

use crate::set::position::search_from;
use crate::set::sorted::{Op, specialised};

/// When one array is this many times longer, searching it beats stepping through it.
const SKEW: usize = 16;

/// Real IDs come in clusters, so a stretch this long is tried as a whole before single steps.
const STRETCH: usize = 8;

pub fn merge<T: Copy + Ord + Default>(op: Op, left: &[T], right: &[T]) -> Vec<T> {
    specialised!(op, kernel::<T>(left, right))
}

fn kernel<T: Copy + Ord + Default, const LEFT: bool, const RIGHT: bool, const COMMON: bool>(
    left: &[T],
    right: &[T],
) -> Vec<T> {
    if left.len() * SKEW < right.len() {
        return probe(left, right, LEFT, RIGHT, COMMON);
    }
    if right.len() * SKEW < left.len() {
        return probe(right, left, RIGHT, LEFT, COMMON);
    }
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

fn probe<T: Copy + Ord>(
    few: &[T],
    mut many: &[T],
    keeps_few: bool,
    keeps_many: bool,
    keeps_common: bool,
) -> Vec<T> {
    let mut out = Vec::with_capacity(few.len() + if keeps_many { many.len() } else { 0 });
    for &value in few {
        let (before, rest) = many.split_at(search_from(0, many.len(), |i| many[i] < value));
        let found = rest.first() == Some(&value);
        many = &rest[usize::from(found)..];
        if keeps_many {
            out.extend_from_slice(before);
        }
        if if found { keeps_common } else { keeps_few } {
            out.push(value);
        }
    }
    if keeps_many {
        out.extend_from_slice(many);
    }
    out
}
