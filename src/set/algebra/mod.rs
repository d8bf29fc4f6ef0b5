//! One evaluator for every set expression, from `SINTER a b` to `($1 & $2) - ($3 | $4)`.

mod explain;
mod operands;
mod page;
mod parse;
mod pieces;
mod plan;
mod probe;
mod range;
mod scan;
mod select;
mod similarity;
mod small;
mod stream;
mod tally;
#[cfg(test)]
mod tests;
mod threshold;
mod wide;

use std::sync::atomic::{AtomicUsize, Ordering};

use rayon::prelude::*;

pub use self::operands::Scope;
use self::operands::{Integers, Numbers, Operands, Part, Reading, Texts, Uints, leading_codebook};
pub use self::page::{Page, Paging};
pub use self::parse::{MAX_DEPTH, MAX_LENGTH, ParseError, parse};
pub use self::pieces::Pieces;
use self::plan::Plan;
pub(super) use self::plan::ints_extent;
pub use self::plan::worst_cost;
pub use self::range::parse_range;
pub use self::scan::Scan;
pub use self::select::Buckets;
pub use self::similarity::{Measure, Similarity};
pub use self::small::evaluate_small;
pub(super) use self::stream::Maker;
use self::stream::Stream;
pub use self::tally::{Filter, Row, Tally};
pub(super) use self::threshold::apply;
pub use self::wide::{WIDEST, fold};
use super::codebook::Numbered;
use super::large::Large;
use super::large::ints::Ints;
use super::large::line::Line;
use super::large::sorted::{Sorted, directory_of_placed};
pub use super::op::Op;
use super::{IntsetLimit, Set, Supervision};
use crate::collections::{Directory, Span};

/// So few members are found sooner by one thread, from the start of the line.
const FEW: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Expr {
    /// An index into the operands.
    Set(usize),
    /// The operator applied from left to right. There is at least one term.
    Apply(Op, Vec<Expr>),
    /// The members that so many of the terms have. That is not zero.
    AtLeast(usize, Vec<Expr>),
}

impl Expr {
    /// One operator over the first `count` operands.
    pub fn over(op: Op, count: usize) -> Self {
        Expr::Apply(op, (0..count).map(Expr::Set).collect())
    }

    /// A key counts as often as it is named.
    pub fn operand_count(&self) -> usize {
        let mut count = 0;
        self.for_each_operand(&mut |_| count += 1);
        count
    }

    pub fn for_each_operand(&self, visit: &mut impl FnMut(usize)) {
        match self {
            Expr::Set(index) => visit(*index),
            Expr::Apply(_, terms) | Expr::AtLeast(_, terms) => {
                terms.iter().for_each(|term| term.for_each_operand(visit));
            }
        }
    }
}

/// How many members two segments share.
pub(super) fn count_common<S: Sorted>(left: &S, right: &S) -> usize {
    let (left, right) = (Directory::One(left.clone()), Directory::One(right.clone()));
    let both = Stream::pair(Op::And, Stream::of(&left, Span::ALL), Stream::of(&right, Span::ALL));
    both.count(usize::MAX)
}

/// The expression over directories of positions.
pub(super) fn evaluate_integers(expr: &Expr, operands: &[&Directory<Ints>]) -> Directory<Ints> {
    let sets: Vec<Set> = operands.iter().map(|&ints| Set::of_integers(ints.clone())).collect();
    let sets: Vec<_> = sets.iter().map(Some).collect();
    Query::new(expr, &sets).evaluate_large(usize::MAX).ints
}

/// How many of the positions lie in `span`.
pub(super) fn count_within(integers: &Directory<Ints>, span: Span) -> usize {
    // The directory knows how many lie before the segment at either end.
    let before = |position: u64| {
        let (_, covers) = integers.find(position);
        let part = Span { start: covers.start, end: position };
        integers.rank_of_segment(position) + Stream::of(integers, part).count(usize::MAX)
    };
    before(span.end) - span.start.checked_sub(1).map_or(0, before)
}

fn in_parallel<R: Send>(
    spans: Vec<Span>,
    run: impl Fn(Span) -> R + Send + Sync,
) -> impl ParallelIterator<Item = R> {
    let supervision = Supervision::current();
    spans.into_par_iter().map(move |span| supervision.run(|| run(span)))
}

/// An expression with its operands; `None` is an empty set.
pub struct Query<'a> {
    plan: Plan,
    reading: Reading<'a>,
    scope: Scope,
    sets: &'a [Option<&'a Set>],
    /// The part of the cost that brings the operands into one form.
    translation: usize,
    /// Single lookups cost less than that would.
    is_probing: bool,
}

impl<'a> Query<'a> {
    pub fn new(expr: &Expr, sets: &'a [Option<&'a Set>]) -> Self {
        Self::within(expr, sets, Scope::ALL)
    }

    /// What lies outside `scope` is never read.
    pub fn within(expr: &Expr, sets: &'a [Option<&'a Set>], scope: Scope) -> Self {
        let with = |reading| Self::with(expr, sets, reading, scope);
        let leading = scope.strings.and_then(|_| leading_codebook(sets.iter().flatten().copied()));
        let Some(codebook) = leading else { return with(Reading::Text) };
        let by_numbers = with(Reading::Numbers(codebook));
        if by_numbers.translation == 0 {
            return by_numbers;
        }
        let mut query = std::cmp::min_by_key(with(Reading::Text), by_numbers, Self::cost);
        let lookups = probe::cost(&query.plan);
        if scope == Scope::ALL && lookups < query.translation {
            query.plan.cost = lookups;
            query.is_probing = true;
        }
        query
    }

    /// For a result that is computed in pieces, each of which would translate again.
    fn without_translation(expr: &Expr, sets: &'a [Option<&'a Set>], scope: Scope) -> Self {
        let with = |reading| Self::with(expr, sets, reading, scope);
        let leading = leading_codebook(sets.iter().flatten().copied());
        let by_numbers = leading.map(|codebook| with(Reading::Numbers(codebook)));
        by_numbers.filter(|query| query.translation == 0).unwrap_or_else(|| with(Reading::Text))
    }

    fn with(expr: &Expr, sets: &'a [Option<&'a Set>], reading: Reading<'a>, scope: Scope) -> Self {
        let mut plan = Plan::new(expr, sets, reading, scope);
        let mut translation = 0usize;
        if scope.has_strings() {
            expr.for_each_operand(&mut |index| {
                let cost = sets[index].map_or(0, |set| reading.translation_cost(set));
                translation = translation.saturating_add(cost);
            });
        }
        plan.cost = plan.cost.saturating_add(translation);
        Self { plan, reading, scope, sets, translation, is_probing: false }
    }

    /// Whether it finds its members by single lookups, and so never stops early.
    pub fn suits_probing(&self) -> bool {
        self.is_probing || (self.scope == Scope::ALL && probe::suits(&self.plan, self.sets))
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
        if self.suits_probing() {
            return probe::evaluate(&self.plan, self.sets, limit);
        }
        Set::from_large(self.evaluate_large(enough), limit)
    }

    fn evaluate_large(&self, enough: usize) -> Large {
        let operands = self.operands();
        let mut large =
            Large { ints: self.collect::<Integers>(&operands, enough), ..Large::default() };
        if operands.has_uints() {
            let uints = self.collect::<Uints>(&operands, enough.saturating_sub(large.len()));
            large.set_line(Line::Unsigned, uints);
        }
        if let Reading::Numbers(codebook) = self.reading {
            let numbers = self.collect::<Numbers>(&operands, enough.saturating_sub(large.len()));
            large.numbered = Some(Numbered::boxed(codebook, numbers));
        }
        large.texts = self.collect::<Texts>(&operands, enough.saturating_sub(large.len()));
        large
    }

    /// The size of the result, or `enough` if that is less.
    pub fn count(&self, enough: usize) -> usize {
        if self.suits_probing() {
            return probe::evaluate(&self.plan, self.sets, IntsetLimit::default())
                .len()
                .min(enough);
        }
        let operands = self.operands();
        let mut count = self.count_part::<Integers>(&operands, enough);
        if operands.has_uints() {
            count += self.count_part::<Uints>(&operands, enough.saturating_sub(count));
        }
        count += self.count_part::<Numbers>(&operands, enough.saturating_sub(count));
        count += self.count_part::<Texts>(&operands, enough.saturating_sub(count));
        count.min(enough)
    }

    fn operands(&self) -> Operands<'_> {
        Operands::new(&self.plan, self.reading, self.scope, self.sets)
    }

    fn collect<P: Part>(&self, operands: &Operands, enough: usize) -> Directory<P::Segment> {
        let Some(whole) = P::span(self.scope, self.reading) else { return Directory::default() };
        let found = AtomicUsize::new(0);
        let wants_more =
            |gain| enough == usize::MAX || found.fetch_add(gain, Ordering::Relaxed) + gain < enough;
        let run = |span| operands.stream::<P>(span).map_or(Vec::new(), |it| it.collect(wants_more));
        directory_of_placed(
            match (enough > FEW).then(|| self.spans::<P>(operands, whole)).flatten() {
                None => run(whole),
                Some(spans) => in_parallel(spans, run).flatten_iter().collect(),
            },
        )
    }

    fn count_part<P: Part>(&self, operands: &Operands, enough: usize) -> usize {
        let Some(whole) = P::span(self.scope, self.reading) else { return 0 };
        let run = |span| operands.stream::<P>(span).map_or(0, |stream| stream.count(enough));
        match (enough >= self.plan.bound).then(|| self.spans::<P>(operands, whole)).flatten() {
            None => run(whole),
            Some(spans) => in_parallel(spans, run).sum(),
        }
    }

    /// Shares of the position line for the threads of the pool that the caller is on, if any.
    fn spans<P: Part>(&self, operands: &Operands, whole: Span) -> Option<Vec<Span>> {
        rayon::current_thread_index()?;
        let largest =
            operands.sets.iter().map(|set| P::of(set)).max_by_key(|part| part.segment_count())?;
        let threads = rayon::current_num_threads();
        let tasks = (self.cost() / Supervision::current().task_cost)
            .min(threads * 8)
            .min(largest.segment_count());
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
        Some(
            starts
                .iter()
                .zip(ends)
                .filter_map(|(&start, end)| Span { start, end }.within(whole).filled())
                .collect(),
        )
    }
}
