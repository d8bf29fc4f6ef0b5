//! Estimates what sets share, from the strings of each whose hashes are lowest. Sets that share a
//! string are likely both to sample it. Codes of a pattern have no hashes, and are not sampled.

use std::sync::Arc;

use super::Dictionary;
use crate::collections::Hashed;
use crate::set::{Member, Set};

/// A set gives one of so many strings, within these bounds.
const SAMPLED_PART: usize = 32;
const FEWEST_SAMPLES: usize = 16;
const MOST_SAMPLES: usize = 64;
/// About this many are taken from the largest set for the size of a union.
const UNION_SAMPLES: u64 = 1024;

fn by_hash(set: &Set) -> impl Iterator<Item = Hashed<'_>> {
    set.large().into_iter().flat_map(|large| large.strings_from(0))
}

fn lowest(set: &Set) -> impl Iterator<Item = Hashed<'_>> {
    by_hash(set).take((set.string_count() / SAMPLED_PART).clamp(FEWEST_SAMPLES, MOST_SAMPLES))
}

/// Tells how much of a set the others have too.
pub struct Overlap<'a> {
    /// Of the samples of all, in order.
    positions: Vec<u32>,
    /// A larger set's sample ends sooner, so these are asked as well.
    largest: Option<&'a Set>,
    dictionary: Option<&'a Arc<Dictionary>>,
}

impl<'a> Overlap<'a> {
    pub fn of(sets: impl Iterator<Item = &'a Set> + Clone) -> Self {
        let samples = sets.clone().flat_map(lowest);
        let mut positions: Vec<u32> = samples.map(|string| string.position() as u32).collect();
        positions.sort_unstable();
        let largest = sets.clone().max_by_key(|set| set.string_count());
        let dictionary = sets.filter_map(Set::dictionary).max_by_key(|it| it.len());
        Self { positions, largest, dictionary }
    }

    /// The part of the strings of `set`, which is one of them, that another has too.
    pub fn shared_part(&self, set: &Set) -> f64 {
        let largest = self.largest.filter(|largest| !std::ptr::eq(*largest, set));
        let is_shared = |string: Hashed| {
            let position = string.position() as u32;
            let own = self.positions.partition_point(|&other| other < position);
            self.positions.get(own + 1) == Some(&position)
                || self.dictionary.is_some_and(|it| it.number_of(string).is_some())
                || largest.is_some_and(|it| it.contains(Member::Stored(string.bytes)))
        };
        let verdicts: Vec<bool> = lowest(set).map(is_shared).collect();
        verdicts.iter().filter(|&&it| it).count() as f64 / verdicts.len().max(1) as f64
    }

    /// The size of the sets' union, over the sum of their sizes.
    pub fn distinct_part(sets: impl Iterator<Item = &'a Set> + Clone) -> f64 {
        let largest = sets.clone().map(|set| set.string_count() - set.code_count()).max();
        let end = (UNION_SAMPLES << 32) / largest.unwrap_or(0).max(1) as u64;
        let sample = |set| by_hash(set).map(Hashed::position).take_while(|&at| at < end);
        let mut positions: Vec<u64> = sets.flat_map(sample).collect();
        let total = positions.len();
        positions.sort_unstable();
        positions.dedup();
        positions.len().max(1) as f64 / total.max(1) as f64
    }
}
