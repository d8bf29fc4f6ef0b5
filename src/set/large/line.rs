//! The integers of a set do not fit one line of positions, so those above `i64::MAX` have a second.

use std::ops::RangeInclusive;
use std::sync::LazyLock;

use super::Large;
use super::ints::{Ints, position_of, value_at};
use crate::collections::{Directory, Segment, Span};
use crate::set::Member;

pub static NO_INTEGERS: LazyLock<Directory<Ints>> = LazyLock::new(Directory::default);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Line {
    Signed,
    /// A position is the integer itself.
    Unsigned,
}

impl Line {
    /// In ascending order.
    pub const BOTH: [Line; 2] = [Line::Signed, Line::Unsigned];

    #[inline(always)]
    pub fn member(self, position: u64) -> Member<'static> {
        match self {
            Line::Signed => Member::Int(value_at(position)),
            Line::Unsigned => Member::Uint(position),
        }
    }

    pub fn value(self, position: u64) -> i128 {
        match self {
            Line::Signed => value_at(position).into(),
            Line::Unsigned => position.into(),
        }
    }

    /// The positions of those of `values` that are on this line.
    pub fn span_of(self, values: RangeInclusive<i128>) -> Option<Span> {
        let lowest = if self == Line::Signed { i64::MIN.into() } else { 1 << 63 };
        let first = lowest.max(*values.start());
        let last = self.value(u64::MAX).min(*values.end());
        let position = |value: i128| match self {
            Line::Signed => position_of(value as i64),
            Line::Unsigned => value as u64,
        };
        (first <= last).then(|| Span { start: position(first), end: position(last) })
    }
}

impl Large {
    #[inline]
    pub fn line(&self, line: Line) -> &Directory<Ints> {
        match (line, &self.uints) {
            (Line::Signed, _) => &self.ints,
            (Line::Unsigned, Some(uints)) => uints,
            (Line::Unsigned, None) => &NO_INTEGERS,
        }
    }

    pub fn set_line(&mut self, line: Line, integers: Directory<Ints>) {
        match line {
            Line::Signed => self.ints = integers,
            Line::Unsigned => self.uints = (integers.len() > 0).then(|| Box::new(integers)),
        }
    }

    #[inline]
    pub fn uint_count(&self) -> usize {
        self.uints.as_ref().map_or(0, |uints| uints.len())
    }

    #[inline]
    pub fn integer_count(&self) -> usize {
        self.ints.len() + self.uint_count()
    }

    /// The segments of both lines.
    pub fn integer_segments(&self) -> impl Iterator<Item = &Ints> {
        let walks = Line::BOTH.into_iter().flat_map(|line| self.line(line).walk(0));
        walks.map(|(segment, _)| segment).filter(|segment| segment.len() > 0)
    }
}
