//! One call of a scan over an expression. It has a set's cursors, and so a set's guarantee.
//!
//! It evaluates one window from the cursor on, in which no operand has many members.

use super::operands::{Reading, leading_codebook};
use super::{Expr, Query, Scope};
use crate::collections::Span;
use crate::set::codebook::Codebook;
use crate::set::cursor::{HashCursors, LOWEST, Stage};
use crate::set::large::Large;
use crate::set::large::line::Line;
use crate::set::pattern::{LAST_CODE, Pattern};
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

/// The pattern whose codes the scan goes by, if any. Operands without it are translated in each call.
/// A scan keeps to its choice while it can, since another would start over.
fn pattern_for<'a>(named: &[&'a Set], from: Cursor) -> Option<&'a Codebook> {
    let coded =
        || named.iter().copied().filter(|set| set.large().and_then(Large::pattern).is_some());
    let leading = leading_codebook(coded())?;
    if from != Cursor(0) && from.stage(None).is_some() {
        return None;
    }
    if from.stage(leading.pattern()).is_some() {
        return Some(leading);
    }
    let cost =
        |reading: Reading| named.iter().map(|set| reading.translation_cost(set)).sum::<usize>();
    (cost(Reading::Numbers(leading)) <= cost(Reading::Text)).then_some(leading)
}

impl<'a> Scan<'a> {
    pub fn new(expr: &Expr, sets: &'a [Option<&'a Set>], from: Cursor, count: usize) -> Self {
        let mut named: Vec<&Set> = Vec::new();
        expr.for_each_operand(&mut |index| named.extend(sets[index]));
        let large_ones: Vec<&Large> = named.iter().copied().filter_map(Set::large).collect();
        if large_ones.is_empty() {
            return Self { query: Query::new(expr, sets), then: Cursor(0), is_whole: true };
        }
        let has_packed = named.iter().any(|set| matches!(set.0, Form::Packed(_)));
        let has_strings = has_packed || named.iter().any(|set| set.string_count() > 0);
        let may_have_uints = has_packed || large_ones.iter().any(|it| it.uint_count() > 0);
        let codebook = pattern_for(&named, from);
        let pattern = codebook.and_then(Codebook::pattern);
        let (scope, then) = match (from.stage_or_first(pattern), pattern) {
            (Stage::Integers(first), _) => Self::of_ints(&large_ones, first, count, may_have_uints),
            (Stage::Codes(start), Some(pattern)) => {
                Self::of_codes(&large_ones, pattern, start, count)
            }
            (Stage::Hashes(start), _) if has_strings => {
                Self::of_hashes(&large_ones, pattern, start, count.max(LEAST_STRINGS))
            }
            _ => Self::of_ints(&large_ones, LOWEST, count, may_have_uints),
        };
        let query = match codebook {
            Some(codebook) => Query::with(expr, sets, Reading::Numbers(codebook), scope),
            None if large_ones.iter().any(|large| large.pattern().is_some()) => {
                Query::with(expr, sets, Reading::Text, scope)
            }
            None => Query::without_translation(expr, sets, scope),
        };
        Self { query, then, is_whole: false }
    }

    fn of_codes(named: &[&Large], pattern: Pattern, start: u64, count: usize) -> (Scope, Cursor) {
        let coded = named.iter().filter(|large| large.pattern() == Some(pattern));
        let codes = coded.filter_map(|large| large.numbered.as_ref());
        let end = codes.map(|codes| codes.numbers.end_after(start, count)).min();
        let (then, next) = Cursor::after_code(pattern, end.unwrap_or(LAST_CODE).min(LAST_CODE))
            .unwrap_or((HashCursors::beside(Some(pattern)).of(0), LAST_CODE + 1));
        (Scope::of_codes(Span { start, end: next - 1 }), then)
    }

    fn of_hashes(
        named: &[&Large],
        pattern: Option<Pattern>,
        start: u64,
        count: usize,
    ) -> (Scope, Cursor) {
        // Hashes are even enough for the width to follow from the sizes.
        let hashed = |large: &&Large| match pattern.is_some() && large.pattern() == pattern {
            true => large.texts.len(),
            false => large.string_count(),
        };
        let most = named.iter().map(hashed).max().unwrap_or(0);
        let width = ((count as u64) << 33) / most.max(1) as u64;
        let cursors = HashCursors::beside(pattern);
        let end = cursors.last_like(start + width).min(Span::HASHES.end);
        (Scope::of_strings(Some(Span { start, end })), cursors.of(end + 1))
    }

    fn of_ints(
        named: &[&Large],
        first: i128,
        count: usize,
        may_have_uints: bool,
    ) -> (Scope, Cursor) {
        let on_line = |line: Line| Some((line, line.span_of(first..=i128::MAX)?.start));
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
