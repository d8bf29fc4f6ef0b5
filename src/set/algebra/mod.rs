//! One evaluator for every set expression, from `SINTER a b` to `($1 & $2) - ($3 | $4)`.

mod parse;
mod pieces;
mod plan;
mod probe;
mod small;
mod stream;
mod wide;

use std::borrow::Cow;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use rayon::prelude::*;
use smallvec::SmallVec;

pub use self::parse::{MAX_DEPTH, MAX_LENGTH, ParseError, parse};
pub use self::pieces::Pieces;
use self::plan::Plan;
pub use self::plan::worst_cost;
pub use self::small::evaluate_small;
pub use self::wide::{WIDEST, fold};
use super::large::Large;
use super::large::sorted::{Sorted, directory_of_placed};
pub use super::op::Op;
use super::{Form, IntsetLimit, Set};
use crate::collections::{Directory, Span};

/// Work, in `Query::cost` units, that is worth a task of its own on another thread.
const TASK_COST: usize = 500_000;

/// So few members are found sooner by one thread, from the start of the line.
const FEW: usize = 1024;

static EMPTY: LazyLock<Large> = LazyLock::new(Large::default);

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
    sets: &'a [Option<&'a Set>],
}

impl<'a> Query<'a> {
    pub fn new(expr: &Expr, sets: &'a [Option<&'a Set>]) -> Self {
        Self { plan: Plan::new(expr, sets), sets }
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
        let ints = self.collect(&operands, |set| &set.ints, enough);
        let texts = self.collect(&operands, |set| &set.texts, enough.saturating_sub(ints.len()));
        Set::from_large(Large { ints, texts, deadlines: None }, limit)
    }

    /// The size of the result, or `enough` if that is less.
    pub fn count(&self, enough: usize) -> usize {
        if probe::suits(&self.plan, self.sets) {
            return probe::evaluate(&self.plan, self.sets, IntsetLimit::default())
                .len()
                .min(enough);
        }
        let operands = self.operands();
        let ints = self.count_part(&operands, |set| &set.ints, enough);
        let texts = self.count_part(&operands, |set| &set.texts, enough.saturating_sub(ints));
        (ints + texts).min(enough)
    }

    /// Each operand that the expression names in the large form, which is the one that streams.
    fn operands(&self) -> SmallVec<[Cow<'a, Large>; 2]> {
        let mut operands = SmallVec::from_elem(Cow::Borrowed(&*EMPTY), self.sets.len());
        if self.plan.bound == 0 {
            return operands;
        }
        self.plan.for_each_operand(&mut |index| {
            operands[index] = match self.sets[index] {
                None => return,
                Some(Set(Form::Large(large))) => Cow::Borrowed(&**large),
                Some(Set(Form::Intset(set))) => {
                    Cow::Owned(Large { ints: Directory::One(set.to_segment()), ..Large::default() })
                }
                Some(set) => Cow::Owned(set.to_large()),
            };
        });
        operands
    }

    fn collect<S: Sorted>(
        &self,
        operands: &[Cow<Large>],
        part: impl Fn(&Large) -> &Directory<S>,
        enough: usize,
    ) -> Directory<S> {
        let parts: SmallVec<[_; 4]> = operands.iter().map(|set| part(set)).collect();
        if parts.iter().all(|part| part.len() == 0) {
            return Directory::default();
        }
        let found = AtomicUsize::new(0);
        let wants_more =
            |gain| enough == usize::MAX || found.fetch_add(gain, Ordering::Relaxed) + gain < enough;
        let run =
            |span| self.plan.stream(&parts, span).map_or(Vec::new(), |it| it.collect(wants_more));
        directory_of_placed(match (enough > FEW).then(|| self.spans(&parts)).flatten() {
            None => run(Span::ALL),
            Some(spans) => spans.into_par_iter().flat_map_iter(run).collect(),
        })
    }

    fn count_part<S: Sorted>(
        &self,
        operands: &[Cow<Large>],
        part: impl Fn(&Large) -> &Directory<S>,
        enough: usize,
    ) -> usize {
        let parts: SmallVec<[_; 4]> = operands.iter().map(|set| part(set)).collect();
        let run = |span| self.plan.stream(&parts, span).map_or(0, |stream| stream.count(enough));
        match (enough >= self.plan.bound).then(|| self.spans(&parts)).flatten() {
            None => run(Span::ALL),
            Some(spans) => spans.into_par_iter().map(run).sum(),
        }
    }

    /// Shares of the position line for the threads of the pool that the caller is on, if any.
    fn spans<S: Sorted>(&self, parts: &[&Directory<S>]) -> Option<Vec<Span>> {
        rayon::current_thread_index()?;
        let largest = parts.iter().max_by_key(|part| part.segment_count())?;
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
