//! Set algebra on two sorted arrays.

use crate::collections::search_from;
use crate::set::large::ints::Low;
use crate::set::op::{Op, specialised};

/// When one array is this many times longer, searching it beats stepping through it.
const SKEW: usize = 16;

/// Real IDs come in clusters, so a stretch this long is tried as a whole before single steps.
const STRETCH: usize = 8;

pub fn merge<T: Low>(op: Op, left: &[T], right: &[T]) -> Vec<T> {
    #[cfg(target_arch = "x86_64")]
    if crate::set::kernels::has_avx512() {
        // SAFETY: the processor has the features.
        return unsafe { merge_wide(op, left, right) };
    }
    specialised!(op, kernel::<T>(left, right))
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi2,popcnt")]
fn merge_wide<T: Low>(op: Op, left: &[T], right: &[T]) -> Vec<T> {
    use crate::set::kernels::avx512::{filter, merge};
    // Stepping is so quick here that searching needs a far longer lead.
    let is_even = left.len().min(right.len()) * SKEW * T::LANES / 8 >= left.len().max(right.len());
    match op {
        _ if !is_even => specialised!(op, kernel::<T>(left, right)),
        Op::And if left.len() < right.len() => filter::<T, true>(right, left),
        Op::And => filter::<T, true>(left, right),
        Op::Minus => filter::<T, false>(left, right),
        Op::Or => merge::<T, true>(left, right),
        Op::Xor => merge::<T, false>(left, right),
    }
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

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::fmt::Debug;

    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;
    use crate::set::kernels::tests::PORTABLE;

    fn check<T: Low + Debug>() {
        let mut rng = StdRng::seed_from_u64(1);
        for round in 0..3000 {
            PORTABLE.set(round % 3 == 0);
            // Around the point where values wrap, so that zero and the largest both occur.
            let [a, b] = [(); 2].map(|()| {
                let (count, spread) = (rng.random_range(0..150), rng.random_range(1..200i64));
                (0..count)
                    .map(|_| T::of(rng.random_range(-spread..spread) as u64))
                    .collect::<BTreeSet<T>>()
            });
            let [left, right] = [&a, &b].map(|set| set.iter().copied().collect::<Vec<T>>());
            let found = [Op::And, Op::Or, Op::Xor, Op::Minus].map(|op| merge(op, &left, &right));
            assert_eq!(found, [&a & &b, &a | &b, &a ^ &b, &a - &b].map(Vec::from_iter));
        }
    }

    #[test]
    fn every_width_and_every_kernel_matches_a_tree() {
        check::<u16>();
        check::<u32>();
        check::<u64>();
    }
}
