//! How much one set has in common with each of many.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;

use super::{Expr, Op, Query};
use crate::collections::prefetch;
use crate::set::large::ints::{Ints, Low, Store, position_of};
use crate::set::large::sorted::Sorted;
use crate::set::{Member, Set};

/// It stays in the nearest cache.
const SIEVE_BITS: usize = 1 << 18;
/// With more members, too many others would pass it.
const MOST_SIFTED: usize = SIEVE_BITS / 32;
/// It pays for so many sets, if none is far larger than the base.
const WORTH_A_SIEVE: usize = 16;
/// A cache line of 32-bit values.
const STRIDE: usize = 16;

/// The low bits of a small set of integers. Testing another's members against them beats a merge,
/// which would read the small set again each time.
struct Sieve {
    /// Of the members, ascending.
    positions: Vec<u64>,
    words: Box<[u64; SIEVE_BITS / 64]>,
}

impl Sieve {
    fn of(base: &Set, others: usize) -> Option<Self> {
        if others < WORTH_A_SIEVE || base.len() > MOST_SIFTED {
            return None;
        }
        let mut positions = Vec::with_capacity(base.len());
        let mut words = Box::new([0; SIEVE_BITS / 64]);
        let is_of_integers = base.visit(0, |member| {
            let Member::Int(value) = member else { return false };
            positions.push(position_of(value));
            let bit = position_of(value) as usize % SIEVE_BITS;
            words[bit / 64] |= 1 << (bit % 64);
            true
        });
        positions.sort_unstable();
        is_of_integers.then_some(Self { positions, words })
    }

    /// Out of line, since few get this far.
    #[cold]
    #[inline(never)]
    fn has(&self, position: u64) -> bool {
        self.positions.binary_search(&position).is_ok()
    }

    #[inline(always)]
    fn count_among<T: Low>(&self, high: u64, lows: &[T]) -> usize {
        let passes = |&position: &u64| {
            let bit = position as usize % SIEVE_BITS;
            self.words[bit / 64] >> (bit % 64) & 1 == 1
        };
        let candidates = lows.iter().map(|&low| high | low.into()).filter(passes);
        candidates.filter(|&position| self.has(position)).count()
    }

    /// Meanwhile it loads `next`, a stride at a time. To ask for all of it at once is to wait for it.
    fn count_in<T: Low>(&self, high: u64, lows: &[T], next: Option<&Ints>) -> usize {
        let next = next.and_then(|segment| T::stored(segment.store())).unwrap_or_default();
        let mut ahead = next.as_chunks::<STRIDE>().0.iter();
        let (strides, rest) = lows.as_chunks::<STRIDE>();
        let mut common = self.count_among(high, rest);
        for stride in strides {
            if let Some(ahead) = ahead.next() {
                prefetch(ahead);
            }
            common += self.count_among(high, stride);
        }
        common
    }

    /// `None` if a merge suits the other set better. `next` is likely to be asked about next.
    fn count_common(&self, other: &Set, next: Option<&Set>) -> Option<usize> {
        if other.large()?.len() > WORTH_A_SIEVE * self.positions.len() {
            return None;
        }
        let mut ahead = segments(Some(other)).skip(1).chain(segments(next));
        let mut common = 0;
        for segment in segments(Some(other)) {
            let high = segment.window().start;
            common += match segment.store() {
                Store::U16(lows) => self.count_in(high, lows, ahead.next()),
                Store::U32(lows) => self.count_in(high, lows, ahead.next()),
                Store::U64(lows) => self.count_in(high, lows, ahead.next()),
                Store::Bitmap(_) | Store::Runs(_) => return None,
            };
        }
        Some(common)
    }
}

fn segments(set: Option<&Set>) -> impl Iterator<Item = &Ints> {
    let walk = set.and_then(Set::large).into_iter().flat_map(|large| large.ints.walk(0));
    walk.map(|(segment, _)| segment)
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
        Self::each(base, others, 0..others.len()).collect()
    }

    /// With the sets at `indexes`. Each is read when its turn comes.
    fn each(
        base: &Set,
        others: &[Option<&Set>],
        indexes: impl Iterator<Item = usize> + Clone,
    ) -> impl Iterator<Item = Self> {
        let sieve = Sieve::of(base, others.len());
        let mut ahead = indexes.clone().skip(1);
        indexes.map(move |index| {
            let other = others[index];
            let next = ahead.next().and_then(|index| others[index]);
            let sifted = sieve.as_ref().and_then(|sieve| sieve.count_common(other?, next));
            let pair = [Some(base).filter(|set| !set.is_empty()), other];
            let merge = || Query::new(&Expr::over(Op::And, 2), &pair).count(usize::MAX);
            Self::new(base, index, other.map_or(0, Set::len), sifted.unwrap_or_else(merge))
        })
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
        let mut measured = Self::each(base, others, hopes.iter().map(|hope| hope.0.index));
        let mut best = BinaryHeap::new();
        for &hope in &hopes {
            if best.len() == count && best.peek().is_some_and(|&Reverse(last)| hope < last) {
                break;
            }
            best.extend(measured.next().map(|it| Reverse(Ranked(it, measure))));
            if best.len() > count {
                best.pop();
            }
        }
        best.into_sorted_vec().into_iter().map(|Reverse(ranked)| ranked.0).collect()
    }
}
