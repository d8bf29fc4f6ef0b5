//! Lets equal values and segments share their memory again, as they are loaded.
//!
//! A snapshot spells out each copy of a set, and each result that shared segments with its sources.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use super::algebra::{Expr, Op, Query, count_common};
use super::large::ints::Ints;
use super::large::sorted::{Sorted, directory_of};
use super::large::text::Text;
use super::{Form, Set, SparseBits};
use crate::collections::{Buf, Directory, make_mut};

/// A value of fewer bytes takes about as much as an entry here would.
const LEAST_BYTES: usize = 64;
/// Positions that go into a segment's fingerprint.
const SAMPLES: usize = 16;
/// Only so many unequal things are kept for one fingerprint, which bounds the comparing.
const MOST_ALIKE: usize = 4;

struct Known<T>(HashMap<u64, Vec<T>>);

impl<T> Default for Known<T> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<T: Clone> Known<T> {
    /// An equal one from before. Or else it keeps this one.
    fn find(&mut self, print: u64, item: &T, is_equal: impl Fn(&T) -> bool) -> Option<T> {
        let alike = self.0.entry(print).or_insert_with(|| Vec::with_capacity(1));
        let found = alike.iter().find(|known| is_equal(known)).cloned();
        if found.is_none() && alike.len() < MOST_ALIKE {
            alike.push(item.clone());
        }
        found
    }
}

#[derive(Default)]
pub struct Interner {
    hasher: RandomState,
    texts: Known<Buf<u8>>,
    sets: Known<Set>,
    int_segments: Known<Ints>,
    text_segments: Known<Text>,
}

fn fingerprint<S: Sorted>(hasher: &RandomState, segment: &S) -> u64 {
    let sample = |index: usize| segment.position(segment.entries() * index / SAMPLES);
    let samples: [u64; SAMPLES] = std::array::from_fn(sample);
    hasher.hash_one((segment.len(), samples))
}

fn segments<S: Sorted>(directory: &Directory<S>) -> impl Iterator<Item = &S> {
    directory.walk(0).map(|(segment, _)| segment).filter(|segment| segment.len() > 0)
}

fn print_of<S: Sorted>(hasher: &RandomState, directory: &Directory<S>) -> u64 {
    segments(directory).map(|it| fingerprint(hasher, it)).fold(0, u64::wrapping_add)
}

fn share_segments<S: Sorted>(hasher: &RandomState, known: &mut Known<S>, of: &mut Directory<S>) {
    let mut has_found = false;
    let share = |segment: &S| {
        let len = segment.len();
        let is_equal = |other: &S| other.len() == len && count_common(segment, other) == len;
        let found = known.find(fingerprint(hasher, segment), segment, is_equal);
        has_found |= found.is_some();
        found.unwrap_or_else(|| segment.clone())
    };
    let shared = segments(of).map(share).collect();
    if has_found {
        *of = directory_of(shared);
    }
}

fn have_same_members(left: &Set, right: &Set) -> bool {
    let sets = [Some(left), Some(right)];
    let common = || Query::new(&Expr::over(Op::And, 2), &sets).count(usize::MAX);
    left.len() == right.len() && common() == left.len()
}

impl Interner {
    pub fn share_text(&mut self, text: &mut Buf<u8>) {
        if text.len() < LEAST_BYTES {
            return;
        }
        let print = self.hasher.hash_one(xxhash_rust::xxh3::xxh3_64(text));
        if let Some(known) = self.texts.find(print, text, |known| known[..] == text[..]) {
            *text = known;
        }
    }

    pub fn share_bits(&mut self, bits: &mut SparseBits) {
        share_segments(&self.hasher, &mut self.int_segments, bits.ones_mut());
    }

    /// A set with deadlines stays by itself, since their expiry would unshare it.
    pub fn share_set(&mut self, set: &mut Set) {
        if set.deadline_count() > 0 || set.estimated_own_bytes() < LEAST_BYTES {
            return;
        }
        let Self { hasher, sets, int_segments, text_segments, .. } = self;
        let mut print = 0u64;
        if let Form::Large(large) = &mut set.0 {
            let large = make_mut(large);
            share_segments(hasher, int_segments, &mut large.ints);
            share_segments(hasher, text_segments, &mut large.texts);
            print = print_of(hasher, &large.ints) ^ print_of(hasher, &large.texts);
            if let Some(uints) = &mut large.uints {
                share_segments(hasher, int_segments, uints);
                print = print.rotate_left(1) ^ print_of(hasher, uints);
            }
            if let Some(numbered) = &mut large.numbered {
                share_segments(hasher, int_segments, &mut numbered.numbers);
                print = print.wrapping_add(print_of(hasher, &numbered.numbers));
            }
        } else {
            set.for_each(|member| print ^= member.with_bytes(|bytes| hasher.hash_one(bytes)));
        }
        let is_equal =
            |known: &Set| known.is_intset() == set.is_intset() && have_same_members(known, set);
        if let Some(known) = sets.find(print, set, is_equal) {
            *set = known;
        }
    }
}
