//! One call of a scan over an expression. It has a set's cursors, and so a set's guarantee.
//!
//! It evaluates one window from the cursor on, in which no operand has many members.

use super::{Expr, Query, Scope};
use crate::collections::Span;
use crate::set::large::Large;
use crate::set::large::line::Line;
use crate::set::{Cursor, Form, Set};

/// A window has at least this many strings of some operand, so that few pages are empty.
const LEAST_STRINGS: usize = 64;

pub struct Scan<'a> {
    query: Query<'a>,
    /// Where to go on once the window has been seen.
    pub then: Cursor,
    /// Small operands are seen whole, in one call.
    is_whole: bool,
}

impl<'a> Scan<'a> {
    pub fn new(expr: &Expr, sets: &'a [Option<&'a Set>], from: Cursor, count: usize) -> Self {
        let mut named: Vec<&Large> = Vec::new();
        let (mut has_packed, mut has_strings) = (false, false);
        expr.for_each_operand(&mut |index| {
            named.extend(sets[index].and_then(Set::large));
            has_packed |= sets[index].is_some_and(|set| matches!(set.0, Form::Packed(_)));
            has_strings |= sets[index].is_some_and(|set| set.string_count() > 0);
        });
        if named.is_empty() {
            return Self { query: Query::new(expr, sets), then: Cursor(0), is_whole: true };
        }
        let (scope, then) = match from.first_hash().filter(|_| has_packed || has_strings) {
            Some(start) => Self::of_strings(&named, start, count.max(LEAST_STRINGS)),
            None => {
                let may_have_uints = has_packed || named.iter().any(|it| it.uint_count() > 0);
                Self::of_ints(&named, from, count, may_have_uints)
            }
        };
        Self { query: Query::without_translation(expr, sets, scope), then, is_whole: false }
    }

    fn of_strings(named: &[&Large], start: u64, count: usize) -> (Scope, Cursor) {
        // Hashes are even enough for the width to follow from the sizes.
        let most = named.iter().map(|large| large.string_count()).max().unwrap_or(0);
        let width = ((count as u64) << 33) / most.max(1) as u64;
        let end = Cursor::last_hash_like(start + width).min(Span::HASHES.end);
        (Scope::of_strings(Some(Span { start, end })), Cursor::of_hash(end + 1))
    }

    fn of_ints(
        named: &[&Large],
        from: Cursor,
        count: usize,
        may_have_uints: bool,
    ) -> (Scope, Cursor) {
        let on_line = |line: Line| Some((line, line.span_of(from.first_int()?..=i128::MAX)?.start));
        let Some((line, start)) = Line::BOTH.into_iter().find_map(on_line) else {
            return (Scope::of_strings(None), Cursor(0));
        };
        let ends = named.iter().map(|large| large.line(line).end_after(start, count));
        let end = ends.min().unwrap_or(u64::MAX);
        let goes_on = end < u64::MAX || (line == Line::Signed && may_have_uints);
        let then = if goes_on { Cursor::of_int(line.value(end) + 1) } else { Cursor(0) };
        (Scope::of_ints(line, Some(Span { start, end })), then)
    }

    /// Rough nanoseconds.
    pub fn cost(&self) -> usize {
        self.query.cost()
    }

    /// The members in the window, to be scanned from `cursor` with `count`.
    pub fn window(&self, cursor: Cursor, count: usize) -> (Set, Cursor, usize) {
        let set = Set(Form::Large(self.query.evaluate_large(usize::MAX).into()));
        if self.is_whole { (set, Cursor(0), usize::MAX) } else { (set, cursor, count) }
    }
}
