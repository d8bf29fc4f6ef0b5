//! Incremental iteration with no state but a cursor.
//!
//! A cursor is a position, so splits and merges cannot disturb it. Strings come first, by hash;
//! then integers, in order.
//!
//! | cursors | stand for |
//! | --- | --- |
//! | below 2^29 | a string's hash |
//! | below 2^31 | an integer, rounded as a floating-point number would be |
//! | from 2^32, and below 2^53 | an integer, where too many are rounded alike |

use super::large::Large;
use super::large::line::Line;
use super::member::Member;
use super::{Form, Set};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cursor(pub u64);

/// So many low bits of a hash are left out of its cursor.
const HASH_GRAIN: u32 = 3;
const FIRST_SHORT: u64 = 1 << (32 - HASH_GRAIN);
/// A short cursor keeps so many bits of an integer after its highest.
const FRACTION: u32 = 24;
/// The short cursors of the negative integers, and of the others.
const SHORT_NEGATIVE: u64 = (64 - FRACTION as u64) << FRACTION;
const SHORT_POSITIVE: u64 = (65 - FRACTION as u64) << FRACTION;
/// A page takes this many more members, if it can then end at a short cursor.
const SLACK: usize = 512;

const FIRST_LONG: u64 = 1 << 32;
/// Integers within ±2^50 have a long cursor each.
const EXACT_START: i128 = -(1 << 50);
const EXACT_END: i128 = 1 << 50;
const LOWEST: i128 = i64::MIN as i128;
/// Those beyond share one with up to 2^12 neighbours.
const COARSE: u32 = 12;

fn rounded(magnitude: u64) -> u64 {
    let shift = (magnitude | 1).ilog2().saturating_sub(FRACTION);
    (u64::from(shift) << FRACTION) + (magnitude >> shift)
}

/// The least magnitude that is rounded to `rounded`.
fn unrounded(rounded: u64) -> u64 {
    let shift = (rounded >> FRACTION).saturating_sub(1);
    (rounded - (shift << FRACTION)) << shift
}

impl Cursor {
    /// The one that covers a string's hash. Just past the last hash, the integers start.
    pub(super) fn of_hash(position: u64) -> Self {
        Self(position >> HASH_GRAIN)
    }

    /// The first hash that it covers; `None` past the strings.
    pub(super) fn first_hash(self) -> Option<u64> {
        (self.0 < FIRST_SHORT).then_some(self.0 << HASH_GRAIN)
    }

    /// The last hash that has the same cursor as `position`.
    pub(super) fn last_hash_like(position: u64) -> u64 {
        position | ((1 << HASH_GRAIN) - 1)
    }

    fn short(value: i128) -> Self {
        let middle = FIRST_SHORT + SHORT_NEGATIVE;
        Self(match u64::try_from(value) {
            Ok(magnitude) => middle + rounded(magnitude),
            Err(_) => middle - 1 - rounded(!value as u64),
        })
    }

    fn long(value: i128) -> Self {
        let below = (value.min(EXACT_START) - LOWEST) >> COARSE;
        let exact = value.clamp(EXACT_START, EXACT_END) - EXACT_START;
        let above = (value - EXACT_END).max(0) >> COARSE;
        Self(FIRST_LONG + (below + exact + above) as u64)
    }

    /// The one for the integers from `value` on, short if that loses nothing.
    pub(super) fn of_int(value: i128) -> Self {
        let short = Self::short(value);
        if short.first_int() == Some(value) { short } else { Self::long(value) }
    }

    /// The first integer that it covers, which may be past the last; `None` if it is no cursor.
    pub(super) fn first_int(self) -> Option<i128> {
        if let Some(above) = self.0.checked_sub(Self::long(EXACT_END).0) {
            return Some(EXACT_END + (i128::from(above) << COARSE));
        }
        if let Some(inside) = self.0.checked_sub(Self::long(EXACT_START).0) {
            return Some(EXACT_START + i128::from(inside));
        }
        if let Some(below) = self.0.checked_sub(FIRST_LONG) {
            return Some(LOWEST + (i128::from(below) << COARSE));
        }
        let index = self.0.saturating_sub(FIRST_SHORT);
        match index.checked_sub(SHORT_NEGATIVE) {
            Some(positive) => (positive < SHORT_POSITIVE).then(|| unrounded(positive).into()),
            None => Some(-i128::from(unrounded(SHORT_NEGATIVE - index))),
        }
    }
}

/// Whether few integers from `position` on share its short cursor.
fn is_near_short_cursor(large: &Large, line: Line, position: u64) -> bool {
    let mut alike = 0;
    large.line(line).visit(position, |next| {
        let is_alike = Cursor::short(line.value(next)) == Cursor::short(line.value(position));
        alike += usize::from(is_alike);
        is_alike && alike <= SLACK
    });
    alike <= SLACK
}

/// One call's members. Those that share a cursor go out together.
struct Page<F> {
    /// How many more it wants.
    room: usize,
    visit: F,
}

impl<'a, F: FnMut(Member<'a>)> Page<F> {
    #[inline(always)]
    fn add(&mut self, member: Member<'a>) {
        self.room = self.room.saturating_sub(1);
        (self.visit)(member);
    }

    /// Gives where to go on, unless that was all of them.
    fn add_strings(&mut self, large: &'a Large, start: u64) -> Option<Cursor> {
        let mut last = Cursor(0);
        let mut offer = |hash: u64, bytes: &'a [u8]| {
            let before = std::mem::replace(&mut last, Cursor::of_hash(hash));
            let is_wanted = self.room > 0 || last == before;
            if is_wanted {
                self.add(Member::Bytes(bytes));
            }
            is_wanted
        };
        let is_done = if large.numbered.is_some() {
            large.strings_from(start).all(|string| offer(string.position(), string.bytes))
        } else {
            let mut segments = large.texts.walk(start);
            segments.all(|(segment, span)| segment.visit(segment.rank(start, span), &mut offer))
        };
        (!is_done).then_some(last)
    }

    /// The same.
    fn add_ints(&mut self, large: &Large, line: Line, first: i128) -> Option<Cursor> {
        let start = line.span_of(first..=i128::MAX)?.start;
        let (mut last, mut next, mut ends_short) = (None, None, None);
        large.line(line).visit(start, |at| {
            if self.room == 0 {
                let (last, value) = (last.map(|last| line.value(last)), line.value(at));
                let differs = |form: fn(i128) -> Cursor| last.map(form) != Some(form(value));
                if differs(Cursor::short) {
                    next = Some(Cursor::short(value));
                } else if !*ends_short.get_or_insert_with(|| is_near_short_cursor(large, line, at))
                {
                    next = differs(Cursor::long).then(|| Cursor::long(value));
                }
            }
            if next.is_none() {
                self.add(line.member(at));
                last = Some(at);
            }
            next.is_none()
        });
        next
    }
}

impl Set {
    /// Visits about `count` members from `from` on. Returns where to go on, or zero at the end.
    pub fn scan<'a>(&'a self, from: Cursor, count: usize, visit: impl FnMut(Member<'a>)) -> Cursor {
        let Form::Large(large) = &self.0 else {
            self.for_each(visit);
            return Cursor(0);
        };
        let mut page = Page { room: count.max(1), visit };
        let next = from.first_hash().and_then(|start| page.add_strings(large, start));
        let on_line = |line: Line| page.add_ints(large, line, from.first_int()?);
        next.or_else(|| Line::BOTH.into_iter().find_map(on_line)).unwrap_or(Cursor(0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cursor_starts_at_the_first_integer_that_has_it() {
        let powers = (0..63).flat_map(|bit| [2i128 << bit, -(1 << bit)]);
        let near = powers.flat_map(|it| [it - 1, it, it + 1, it + 12_345_678]);
        for value in near.chain([LOWEST, LOWEST + 1, u64::MAX.into()]) {
            for (form, bits) in [(Cursor::short as fn(i128) -> Cursor, 31), (Cursor::long, 53)] {
                let cursor = form(value);
                let start = cursor.first_int().unwrap();
                assert!(cursor.0 < 1 << bits && cursor.first_hash().is_none());
                assert!(start <= value && form(start) == cursor);
                assert!(start == LOWEST || form(start - 1).0 == cursor.0 - 1);
            }
        }
    }
}
