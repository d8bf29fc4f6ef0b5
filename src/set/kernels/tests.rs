//! Every form that this processor has against the portable one, and that one against a tree.

use std::collections::BTreeSet;
use std::fmt::Debug;

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::portable::Portable;
use super::*;
use crate::set::large::ints::Low;
use crate::set::tests::with_each_instruction_set;

/// Every length up to past two of the widest vectors, and some around later multiples.
fn edge_lengths() -> impl Iterator<Item = (usize, usize)> {
    let lengths = || (0..=66).chain([95, 96, 97, 127, 128, 129, 700]);
    lengths().flat_map(move |left| lengths().map(move |right| (left, right)))
}

/// Distinct numbers around zero, so that as unsigned ones they take in the least and the largest.
fn numbers(rng: &mut StdRng, len: usize, spread: usize) -> impl Iterator<Item = u64> + use<> {
    let shift = [0, spread / 2, spread][rng.random_range(0..3)];
    let drawn = rand::seq::index::sample(rng, spread, len);
    drawn.into_iter().map(move |number| number.wrapping_sub(shift) as u64)
}

fn check_arrays<T: Low + Debug>(kernels: impl Kernels) {
    let mut rng = StdRng::seed_from_u64(1);
    for (left, right) in edge_lengths() {
        let spread = left.max(right) * rng.random_range(1..4) + rng.random_range(0..2);
        let [a, b] = [left, right]
            .map(|len| numbers(&mut rng, len, spread).map(T::of).collect::<BTreeSet<T>>());
        let [left, right] = [&a, &b].map(|set| Vec::from_iter(set.iter().copied()));
        let expected = [&a & &b, &a - &b, &a | &b, &a ^ &b].map(Vec::from_iter);
        assert_eq!(all_four(Portable, &left, &right), expected);
        assert_eq!(all_four(kernels, &left, &right), expected, "{left:?} {right:?}");
        let ops = [Op::And, Op::Minus, Op::Or, Op::Xor];
        assert_eq!(ops.map(|op| combine(op, &left, &right)), expected);
    }
}

fn all_four<T: Lane>(kernels: impl Kernels, left: &[T], right: &[T]) -> [Vec<T>; 4] {
    [
        kernels.filter::<T, true>(left, right),
        kernels.filter::<T, false>(left, right),
        kernels.merge::<T, true>(left, right),
        kernels.merge::<T, false>(left, right),
    ]
}

#[test]
fn arrays_of_every_width_combine_alike() {
    with_each_instruction_set(|| {
        with_kernels!(kernels => {
            check_arrays::<u16>(kernels);
            check_arrays::<u32>(kernels);
            check_arrays::<u64>(kernels);
        });
    });
}

fn all_four_tagged(kernels: impl Kernels, left: &[u64], right: &[u64]) -> [Matched; 4] {
    [
        kernels.filter_tagged::<true>(left, right),
        kernels.filter_tagged::<false>(left, right),
        kernels.merge_tagged::<true>(left, right),
        kernels.merge_tagged::<false>(left, right),
    ]
}

#[test]
fn tagged_items_match_alike() {
    with_each_instruction_set(|| {
        let mut rng = StdRng::seed_from_u64(2);
        for (left, right) in edge_lengths() {
            let spread = left.max(right) * rng.random_range(1..4);
            let [left, right] = [left, right].map(|len| {
                let tagged = |key: u64| key << 32 | (key.wrapping_mul(len as u64) % FROM_RIGHT);
                let mut items: Vec<u64> = numbers(&mut rng, len, spread).map(tagged).collect();
                items.sort_unstable();
                items
            });
            let found = with_kernels!(kernels => all_four_tagged(kernels, &left, &right));
            assert_eq!(found, all_four_tagged(Portable, &left, &right), "{left:?} {right:?}");
        }
    });
}

#[test]
fn a_difference_counts_at_any_place_within_the_length_and_none_beyond() {
    with_each_instruction_set(|| {
        for len in 0..100 {
            for extra in [0, 1, 15, 31, 64] {
                let left = vec![7; len + extra];
                for at in 0..left.len() {
                    let mut right = left.clone();
                    right[at] = 8;
                    let differs = with_kernels!(kernels => kernels.differs(&left, &right, len));
                    assert_eq!(differs, at < len, "{len} {extra} {at}");
                }
            }
        }
    });
}

#[test]
fn bits_are_listed_alike_at_any_density() {
    with_each_instruction_set(|| {
        let mut rng = StdRng::seed_from_u64(3);
        for len in (0..=66).chain([655, 2048, 8192, 40_000, 65_535, 65_536]) {
            for spread in [len, 65_536] {
                let expected: BTreeSet<u16> = numbers(&mut rng, len, spread).map(u16::of).collect();
                let mut words = [0; 1024];
                for &value in &expected {
                    words[usize::from(value / 64)] |= 1 << (value % 64);
                }
                let found = with_kernels!(kernels => kernels.bit_values(&words, len));
                assert_eq!(found, Vec::from_iter(expected));
            }
        }
    });
}

#[test]
#[cfg(target_arch = "aarch64")]
fn arm_has_neon() {
    assert_eq!(instruction_set(), "neon");
}
