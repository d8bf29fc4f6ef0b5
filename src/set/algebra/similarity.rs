//! How much one set has in common with each of many.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;

use super::{Expr, Op, Query};
use crate::set::large::ints::{Low, Store, position_of, value_at};
use crate::set::large::sorted::Sorted;
use crate::set::{Member, Set};

/// It stays in the nearest cache.
const SIEVE_BITS: usize = 1 << 18;
/// With more members, too many others would pass it.
const MOST_SIFTED: usize = SIEVE_BITS / 32;
/// It pays for so many sets, if none is far larger than the base.
const WORTH_A_SIEVE: usize = 16;

/// The low bits of a small set of integers. Testing another's members against them beats a merge,
/// which would read the small set again each time.
struct Sieve<'a> {
    base: &'a Set,
    words: Box<[u64; SIEVE_BITS / 64]>,
}

impl<'a> Sieve<'a> {
    fn of(base: &'a Set, others: usize) -> Option<Self> {
        if others < WORTH_A_SIEVE || base.len() > MOST_SIFTED {
            return None;
        }
        let mut words = Box::new([0; SIEVE_BITS / 64]);
        let is_of_integers = base.visit(0, |member| {
            let Member::Int(value) = member else { return false };
            let bit = position_of(value) as usize % SIEVE_BITS;
            words[bit / 64] |= 1 << (bit % 64);
            true
        });
        is_of_integers.then_some(Self { base, words })
    }

    fn count_in<T: Low>(&self, high: u64, lows: &[T]) -> usize {
        let passes = |&position: &u64| {
            let bit = position as usize % SIEVE_BITS;
            self.words[bit / 64] >> (bit % 64) & 1 == 1
        };
        let candidates = lows.iter().map(|&low| high | low.into()).filter(passes);
        candidates.filter(|&position| self.base.contains(Member::Int(value_at(position)))).count()
    }

    /// `None` if a merge suits the other set better.
    fn count_common(&self, other: &Set) -> Option<usize> {
        let other = other.large().filter(|other| other.len() <= WORTH_A_SIEVE * self.base.len())?;
        other.ints.walk(0).for_each(|(segment, _)| segment.prefetch());
        let mut common = 0;
        for (segment, _) in other.ints.walk(0) {
            let high = segment.window().start;
            common += match segment.store() {
                Store::U16(lows) => self.count_in(high, lows),
                Store::U32(lows) => self.count_in(high, lows),
                Store::U64(lows) => self.count_in(high, lows),
                Store::Bitmap(_) | Store::Runs(_) => return None,
            };
        }
        Some(common)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Measure {
    Overlap,
    Jaccard,
}

#[derive(Clone, Copy)]
pub struct Similarity {
    /// The other set's place among those that are compared.
    pub index: usize,
    pub common: usize,
    pub size: usize,
    /// The size of the union.
    either: usize,
}

/// The better is the greater: the higher fraction, and then the earlier set.
#[derive(Clone, Copy)]
struct Ranked(Similarity, Measure);

impl Ord for Ranked {
    fn cmp(&self, other: &Self) -> Ordering {
        let (own, theirs) = (self.0, other.0);
        let by_score = match self.1 {
            Measure::Overlap => own.common.cmp(&theirs.common),
            Measure::Jaccard => {
                let scaled =
                    |a: Similarity, b: Similarity| a.common as u128 * b.either.max(1) as u128;
                scaled(own, theirs).cmp(&scaled(theirs, own))
            }
        };
        by_score.then(theirs.index.cmp(&own.index))
    }
}

impl PartialOrd for Ranked {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Ranked {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Ranked {}

impl Similarity {
    fn new(base: &Set, index: usize, size: usize, common: usize) -> Self {
        Self { index, common, size, either: base.len() + size - common }
    }

    /// With each of `others`, in order.
    pub fn all(base: &Set, others: &[Option<&Set>]) -> Vec<Self> {
        let sieve = Sieve::of(base, others.len());
        (0..others.len()).map(|index| Self::of(base, sieve.as_ref(), others, index)).collect()
    }

    /// With the set at `index`.
    fn of(base: &Set, sieve: Option<&Sieve>, others: &[Option<&Set>], index: usize) -> Self {
        let pair = [Some(base).filter(|set| !set.is_empty()), others[index]];
        let sifted = sieve.zip(others[index]).and_then(|(sieve, other)| sieve.count_common(other));
        let common =
            sifted.unwrap_or_else(|| Query::new(&Expr::over(Op::And, 2), &pair).count(usize::MAX));
        Self::new(base, index, others[index].map_or(0, Set::len), common)
    }

    pub fn jaccard(self) -> f64 {
        self.common as f64 / self.either.max(1) as f64
    }

    /// The best `count`, which is not zero, the best first. A set whose size rules it out is not read.
    pub fn best(base: &Set, others: &[Option<&Set>], count: usize, measure: Measure) -> Vec<Self> {
        let at_best = |(index, other): (usize, &Option<&Set>)| {
            let size = other.map_or(0, Set::len);
            Ranked(Self::new(base, index, size, size.min(base.len())), measure)
        };
        let mut hopes: Vec<Ranked> = others.iter().enumerate().map(at_best).collect();
        hopes.sort_unstable_by_key(|&hope| Reverse(hope));
        let sieve = Sieve::of(base, others.len());
        let mut best = BinaryHeap::new();
        for hope in hopes {
            if best.len() == count && best.peek().is_some_and(|&Reverse(last)| hope < last) {
                break;
            }
            best.push(Reverse(Ranked(
                Self::of(base, sieve.as_ref(), others, hope.0.index),
                measure,
            )));
            if best.len() > count {
                best.pop();
            }
        }
        best.into_sorted_vec().into_iter().map(|Reverse(ranked)| ranked.0).collect()
    }
}
