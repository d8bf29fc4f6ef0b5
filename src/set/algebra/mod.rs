//! One evaluator for every set expression, from `SINTER a b` to `($1 & $2) - ($3 | $4)`.

mod operands;
mod parse;
mod pieces;
mod plan;
mod probe;
mod small;
mod stream;
mod wide;

use std::sync::atomic::{AtomicUsize, Ordering};

use rayon::prelude::*;

use self::operands::{Integers, Numbers, Operands, Part, Reading, Texts, leading_dictionary};
pub use self::parse::{MAX_DEPTH, MAX_LENGTH, ParseError, parse};
pub use self::pieces::Pieces;
use self::plan::Plan;
pub use self::plan::worst_cost;
pub use self::small::evaluate_small;
pub(super) use self::stream::Maker;
pub use self::wide::{WIDEST, fold};
use super::dictionary::Numbered;
use super::large::Large;
use super::large::sorted::directory_of_placed;
pub use super::op::Op;
use super::{IntsetLimit, Set};
use crate::collections::{Directory, Span};

/// Work, in `Query::cost` units, that is worth a task of its own on another thread.
const TASK_COST: usize = 500_000;

/// So few members are found sooner by one thread, from the start of the line.
const FEW: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Expr {
    /// An index into the operands.
    Set(usize),
    /// The operator applied from left to right. There is at least one term.
    Apply(Op, Vec<Expr>),
}

impl Expr {
    /// One operator over the first `count` operands.
    pub fn over(op: Op, count: usize) -> Self {
        Expr::Apply(op, (0..count).map(Expr::Set).collect())
    }
}

/// An expression with its operands; `None` is an empty set.
pub struct Query<'a> {
    plan: Plan,
    reading: Reading<'a>,
    sets: &'a [Option<&'a Set>],
}

impl<'a> Query<'a> {
    pub fn new(expr: &Expr, sets: &'a [Option<&'a Set>]) -> Self {
        let Some((dictionary, translation)) = leading_dictionary(sets) else {
            return Self::with(expr, sets, Reading::Text);
        };
        let mut by_numbers = Self::with(expr, sets, Reading::Numbers(dictionary));
        if translation == 0 {
            return by_numbers;
        }
        by_numbers.plan.cost = by_numbers.cost().saturating_add(translation);
        std::cmp::min_by_key(Self::with(expr, sets, Reading::Text), by_numbers, Self::cost)
    }

    /// For a result that is computed in pieces, each of which would translate again.
    fn without_translation(expr: &Expr, sets: &'a [Option<&'a Set>]) -> Self {
        match leading_dictionary(sets) {
            Some((dictionary, 0)) => Self::with(expr, sets, Reading::Numbers(dictionary)),
            _ => Self::with(expr, sets, Reading::Text),
        }
    }

    fn with(expr: &Expr, sets: &'a [Option<&'a Set>], reading: Reading<'a>) -> Self {
        Self { plan: Plan::new(expr, sets, reading), reading, sets }
    }

    /// A rough upper bound on the work, in nanoseconds.
    pub fn cost(&self) -> usize {
        self.plan.cost
    }

    /// The result has at most this many members.
    pub fn bound(&self) -> usize {
        self.plan.bound
    }

    /// The result, without deadlines. It may be cut short once it has `enough` members.
    pub fn evaluate(&self, enough: usize, limit: IntsetLimit) -> Set {
        if probe::suits(&self.plan, self.sets) {
            return probe::evaluate(&self.plan, self.sets, limit);
        }
        let operands = self.operands();
        let mut large =
            Large { ints: self.collect::<Integers>(&operands, enough), ..Large::default() };
        if let Reading::Numbers(dictionary) = self.reading {
            let numbers = self.collect::<Numbers>(&operands, enough.saturating_sub(large.len()));
            large.numbered = Some(Box::new(Numbered { dictionary: dictionary.clone(), numbers }));
        }
        large.texts = self.collect::<Texts>(&operands, enough.saturating_sub(large.len()));
        Set::from_large(large, limit)
    }

    /// The size of the result, or `enough` if that is less.
    pub fn count(&self, enough: usize) -> usize {
        if probe::suits(&self.plan, self.sets) {
            return probe::evaluate(&self.plan, self.sets, IntsetLimit::default())
                .len()
                .min(enough);
        }
        let operands = self.operands();
        let mut count = self.count_part::<Integers>(&operands, enough);
        if let Reading::Numbers(_) = self.reading {
            count += self.count_part::<Numbers>(&operands, enough.saturating_sub(count));
        }
        count += self.count_part::<Texts>(&operands, enough.saturating_sub(count));
        count.min(enough)
    }

    fn operands(&self) -> Operands<'_> {
        Operands::new(&self.plan, self.reading, self.sets)
    }

    fn collect<P: Part>(&self, operands: &Operands, enough: usize) -> Directory<P::Segment> {
        let found = AtomicUsize::new(0);
        let wants_more =
            |gain| enough == usize::MAX || found.fetch_add(gain, Ordering::Relaxed) + gain < enough;
        let run = |span| operands.stream::<P>(span).map_or(Vec::new(), |it| it.collect(wants_more));
        directory_of_placed(match (enough > FEW).then(|| self.spans::<P>(operands)).flatten() {
            None => run(Span::ALL),
            Some(spans) => spans.into_par_iter().flat_map_iter(run).collect(),
        })
    }

    fn count_part<P: Part>(&self, operands: &Operands, enough: usize) -> usize {
        let run = |span| operands.stream::<P>(span).map_or(0, |stream| stream.count(enough));
        match (enough >= self.plan.bound).then(|| self.spans::<P>(operands)).flatten() {
            None => run(Span::ALL),
            Some(spans) => spans.into_par_iter().map(run).sum(),
        }
    }

    /// Shares of the position line for the threads of the pool that the caller is on, if any.
    fn spans<P: Part>(&self, operands: &Operands) -> Option<Vec<Span>> {
        rayon::current_thread_index()?;
        let largest =
            operands.sets.iter().map(|set| P::of(set)).max_by_key(|part| part.segment_count())?;
        let threads = rayon::current_num_threads();
        let tasks = (self.cost() / TASK_COST).min(threads * 8).min(largest.segment_count());
        if threads < 2 || tasks < 2 {
            return None;
        }
        let start_of = |task: usize| {
            let (mut walk, _) = largest.walk_from_rank(largest.len() / tasks * task);
            walk.next().map(|(_, span)| span.start)
        };
        let mut starts: Vec<u64> = (0..tasks).filter_map(start_of).collect();
        starts.dedup();
        let ends = starts.iter().skip(1).map(|next| next - 1).chain([u64::MAX]);
        Some(starts.iter().zip(ends).map(|(&start, end)| Span { start, end }).collect())
    }
}
