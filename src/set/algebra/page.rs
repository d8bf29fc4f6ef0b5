//! A stretch of a result in order: integers by value, and then strings by their bytes.
//!
//! Integers are stored in order, so only the windows of the line that hold the page are evaluated.
//! Strings are stored by hash, so a page that reaches them looks at them all.

use std::cmp::Ordering;
use std::ops::Range;

use super::{Expr, Query, Scope};
use crate::collections::{Directory, Span};
use crate::set::large::Large;
use crate::set::large::ints::Ints;
use crate::set::large::line::Line;
use crate::set::member::Buffer;
use crate::set::{Form, Member, Set};

/// Rough nanoseconds to weigh one string against those chosen so far, and to sort one.
const SELECT_COST: usize = 30;
const SORT_COST: usize = 250;
/// Descending integers are found this many at a time.
const BACKWARD_STEP: usize = 256;

/// Which stretch is wanted.
#[derive(Clone, Copy)]
pub struct Paging<'a> {
    pub is_descending: bool,
    /// It need not be in the result.
    pub after: Option<Member<'a>>,
    pub offset: usize,
    pub limit: usize,
}

pub struct Page {
    set: Set,
    is_descending: bool,
    /// Ranks in `set`. Those of the strings are in the order of the reply.
    ints: Range<usize>,
    strings: Vec<usize>,
}

/// Where a page's integers lie.
struct Window {
    span: Option<Span>,
    /// The integers that the offset has passed before it.
    passed: usize,
    /// What finding it has cost, and whether it holds all that is wanted.
    cost: usize,
    is_enough: bool,
}

impl Paging<'_> {
    fn scope(&self, scope: Scope) -> Scope {
        let Some(after) = self.after else { return scope };
        scope.within(match (after.integer(), self.is_descending) {
            (Some(value), false) => Scope::between(value + 1..=i128::MAX).with_strings(),
            (Some(value), true) => Scope::between(i128::MIN..=value - 1),
            (None, false) => Scope::of_strings(Some(Span::ALL)),
            (None, true) => Scope::ALL,
        })
    }

    /// In the order of the reply.
    fn lines(&self) -> [Line; 2] {
        if self.is_descending { [Line::Unsigned, Line::Signed] } else { Line::BOTH }
    }

    /// Counts in ever wider windows from the near end of the line, until they hold the page or have
    /// cost more than `most`.
    fn window(
        &self,
        expr: &Expr,
        sets: &[Option<&Set>],
        (scope, line): (Scope, Line),
        most: usize,
    ) -> Window {
        let mut window = Window { span: None, passed: 0, cost: 0, is_enough: self.limit == 0 };
        let (mut rest, mut step, mut found) = (scope.on(line), self.limit, 0);
        while let Some(whole) = rest.filter(|_| !window.is_enough) {
            let (near, far) = self.split(line, whole, expr, sets, step);
            let query = Query::within(expr, sets, Scope::of_ints(line, Some(near)));
            window.cost = window.cost.saturating_add(query.cost());
            if window.cost > most {
                break;
            }
            found += query.count(usize::MAX);
            if found <= self.offset {
                window.passed = found;
            } else {
                let so_far = window.span.unwrap_or(near);
                window.span = Some(Span {
                    start: so_far.start.min(near.start),
                    end: so_far.end.max(near.end),
                });
            }
            window.is_enough = found >= self.offset.saturating_add(self.limit);
            step = step.saturating_mul(2);
            rest = far;
        }
        window
    }

    /// The near part of `whole`, where no operand has many more than `step` members, and the rest.
    fn split(
        &self,
        line: Line,
        whole: Span,
        expr: &Expr,
        sets: &[Option<&Set>],
        step: usize,
    ) -> (Span, Option<Span>) {
        let mut near = whole;
        expr.for_each_operand(&mut |index| {
            let Some(ints) = sets[index].and_then(Set::large).map(|it| it.line(line)) else {
                return;
            };
            if self.is_descending {
                near.start = near.start.max(ints.start_before(whole.end, step));
            } else {
                near.end = near.end.min(ints.end_after(whole.start, step));
            }
        });
        let far = match self.is_descending {
            true => near.start.checked_sub(1).map(|end| Span { end, ..whole }),
            false => near.end.checked_add(1).map(|start| Span { start, ..whole }),
        };
        (near, far.and_then(Span::filled))
    }

    /// The page's integers on one line, their ranks, and how much of the offset is left after them.
    fn on_line(
        &self,
        expr: &Expr,
        sets: &[Option<&Set>],
        (scope, line): (Scope, Line),
    ) -> (Directory<Ints>, Range<usize>, usize) {
        let Window { span, passed, .. } = self.window(expr, sets, (scope, line), usize::MAX);
        let evaluate = |_| {
            let query = Query::within(expr, sets, Scope::of_ints(line, span));
            query.evaluate_large(usize::MAX).line(line).clone()
        };
        let ints = span.map_or_else(Directory::default, evaluate);
        let start = self.offset - passed;
        let len = ints.len();
        let near = start.min(len)..start.saturating_add(self.limit).min(len);
        let ranks = if self.is_descending { len - near.end..len - near.start } else { near };
        (ints, ranks, start.saturating_sub(len))
    }

    /// The same for both lines, whose ranks follow each other.
    fn ints(
        &self,
        expr: &Expr,
        sets: &[Option<&Set>],
        scope: Scope,
    ) -> (Large, Range<usize>, usize) {
        let (mut large, mut rest) = (Large::default(), *self);
        let mut chosen = [0..0, 0..0];
        for line in self.lines() {
            let (ints, ranks, offset) = rest.on_line(expr, sets, (scope, line));
            large.set_line(line, ints);
            rest = Paging { offset, limit: rest.limit - ranks.len(), ..rest };
            chosen[line as usize] = ranks;
        }
        let [signed, unsigned] = chosen;
        let start =
            if signed.is_empty() { large.ints.len() + unsigned.start } else { signed.start };
        (large, start..start + signed.len() + unsigned.len(), rest.offset)
    }

    /// The same for strings.
    fn strings(
        &self,
        expr: &Expr,
        sets: &[Option<&Set>],
        scope: Scope,
    ) -> (Large, Vec<usize>, usize) {
        if scope.strings.is_none() || self.limit == 0 {
            return (Large::default(), Vec::new(), self.offset);
        }
        let large =
            Query::within(expr, sets, Scope::of_strings(scope.strings)).evaluate_large(usize::MAX);
        let order = |a: Member, b: Member| if self.is_descending { b.order(a) } else { a.order(b) };
        // In the form that most strings have, it is quick to compare.
        let mut buffer = Buffer::new();
        let after = self.after.filter(|after| after.is_string()).map(|after| {
            let coded = large.pattern().and_then(|it| Some(Member::Coded(it, it.code_of(after)?)));
            coded.unwrap_or(Member::Stored(after.stored(&mut buffer)))
        });
        let wanted = self.offset.saturating_add(self.limit);
        let mut chosen: Vec<(Member, usize)> = Vec::new();
        // Once enough are known, a string has to come before the last of them.
        let mut bar = None;
        let mut rank = 0;
        large.visit(0, |member| {
            if after.is_none_or(|after| order(member, after) == Ordering::Greater)
                && bar.is_none_or(|bar| order(member, bar) == Ordering::Less)
            {
                chosen.push((member, rank));
                if chosen.len() / 2 > wanted {
                    bar = Some(chosen.select_nth_unstable_by(wanted, |a, b| order(a.0, b.0)).1.0);
                    chosen.truncate(wanted);
                }
            }
            rank += 1;
            true
        });
        chosen.sort_unstable_by(|a, b| order(a.0, b.0));
        let left = self.offset.saturating_sub(chosen.len());
        let ranks = chosen.iter().skip(self.offset).take(self.limit).map(|it| it.1).collect();
        (large, ranks, left)
    }

    /// Rough nanoseconds. Finding out takes at most about `most` of them.
    pub fn cost(&self, expr: &Expr, sets: &[Option<&Set>], scope: Scope, most: usize) -> usize {
        let scope = self.scope(scope);
        let (mut ints_cost, mut is_enough) = (0usize, false);
        for line in self.lines() {
            if is_enough {
                break;
            }
            let window = self.window(expr, sets, (scope, line), most);
            let whole = || Query::within(expr, sets, Scope::of_ints(line, scope.on(line))).cost();
            let cost = if window.cost > most { whole() } else { window.cost };
            ints_cost = ints_cost.saturating_add(cost.saturating_mul(2));
            is_enough = window.is_enough;
        }
        if is_enough && !self.is_descending {
            return ints_cost;
        }
        let strings = Query::within(expr, sets, Scope::of_strings(scope.strings));
        let sorted = strings.bound().min(self.offset.saturating_add(self.limit));
        let choosing = strings
            .bound()
            .saturating_mul(SELECT_COST)
            .saturating_add(sorted.saturating_mul(SORT_COST));
        ints_cost.saturating_add(strings.cost()).saturating_add(choosing)
    }

    pub fn page(&self, expr: &Expr, sets: &[Option<&Set>], scope: Scope) -> Page {
        let scope = self.scope(scope);
        let then =
            |taken: usize, offset: usize| Paging { offset, limit: self.limit - taken, ..*self };
        let (ints, int_ranks, large, mut strings);
        if self.is_descending {
            let offset;
            (large, strings, offset) = self.strings(expr, sets, scope);
            (ints, int_ranks, _) = then(strings.len(), offset).ints(expr, sets, scope);
        } else {
            let offset;
            (ints, int_ranks, offset) = self.ints(expr, sets, scope);
            (large, strings, _) = then(int_ranks.len(), offset).strings(expr, sets, scope);
        }
        strings.iter_mut().for_each(|rank| *rank += ints.len());
        let set = Set(Form::Large(Large { ints: ints.ints, uints: ints.uints, ..large }.into()));
        Page { set, is_descending: self.is_descending, ints: int_ranks, strings }
    }
}

impl Page {
    pub(crate) fn len(&self) -> usize {
        self.ints.len() + self.strings.len()
    }

    /// What it keeps: more members than it shows, and the order of its strings.
    pub fn held(&self) -> (&Set, usize) {
        (&self.set, size_of_val(&self.strings[..]))
    }

    /// Visits members from `index` on until `visit` says false; true if it never did.
    pub fn visit<'a>(&'a self, index: usize, mut visit: impl FnMut(Member<'a>) -> bool) -> bool {
        let Range { start, end } = self.ints;
        let strings = |from: usize| self.strings.iter().skip(from).map(|&rank| self.set.nth(rank));
        if !self.is_descending {
            let first = end.min(start + index);
            return self.visit_ranks(first..end, &mut visit)
                && strings(index.saturating_sub(end - start)).all(visit);
        }
        if !strings(index).all(&mut visit) {
            return false;
        }
        let mut end = end - index.saturating_sub(self.strings.len());
        while end > start {
            let first = end.saturating_sub(BACKWARD_STEP).max(start);
            let mut members = Vec::with_capacity(end - first);
            self.visit_ranks(first..end, |member| {
                members.push(member);
                true
            });
            if !members.into_iter().rev().all(&mut visit) {
                return false;
            }
            end = first;
        }
        true
    }

    fn visit_ranks<'a>(
        &'a self,
        ranks: Range<usize>,
        mut visit: impl FnMut(Member<'a>) -> bool,
    ) -> bool {
        let (mut left, mut is_wanted) = (ranks.len(), true);
        if left > 0 {
            self.set.visit(ranks.start, |member| {
                left -= 1;
                is_wanted = visit(member);
                is_wanted && left > 0
            });
        }
        is_wanted
    }
}
