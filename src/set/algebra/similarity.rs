//! How much one set has in common with each of many.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;

use super::{Expr, Op, Query};
use crate::set::Set;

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

    /// Of `base` with the set at `index`.
    pub fn of(base: &Set, others: &[Option<&Set>], index: usize) -> Self {
        let pair = [Some(base).filter(|set| !set.is_empty()), others[index]];
        let common = Query::new(&Expr::over(Op::And, 2), &pair).count(usize::MAX);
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
        let mut best = BinaryHeap::new();
        for hope in hopes {
            if best.len() == count && best.peek().is_some_and(|&Reverse(last)| hope < last) {
                break;
            }
            best.push(Reverse(Ranked(Self::of(base, others, hope.0.index), measure)));
            if best.len() > count {
                best.pop();
            }
        }
        best.into_sorted_vec().into_iter().map(|Reverse(ranked)| ranked.0).collect()
    }
}
