//! A scan's cursor is a position, so splits and merges cannot disturb it.
//!
//! The codes of a pattern come first, in order; then the other strings, by hash; then the integers, in
//! order. Which strings are codes depends on the pattern, so their cursors carry a mark of it. If a set
//! no longer has that pattern, the scan starts over.
//!
//! | cursors | stand for |
//! | --- | --- |
//! | below 2^27 | a hash |
//! | below 2^28 | a hash in a set with a pattern |
//! | below 2^31 | a code or an integer, rounded as a floating-point number would be |
//! | from 2^32, and below 2^53 | an integer or a code, where too many are rounded alike |

use super::pattern::{Digits, MOST_DIGITS, Pattern};
use crate::collections::{Hashed, Span};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cursor(pub u64);

/// Where a scan goes on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Codes(u64),
    Hashes(u64),
    /// It may be past the last.
    Integers(i128),
}

/// So many low bits of a hash are left out of its cursor; the second for a set with a pattern.
const HASH_GRAIN: u32 = 5;
const STRAY_GRAIN: u32 = 13;
const FIRST_STRAY: u64 = 1 << (32 - HASH_GRAIN);
const STRAY_MARKS: u64 = 1 << (STRAY_GRAIN - HASH_GRAIN);

const CODE_MARKS: u64 = 32;
/// A short cursor keeps so many bits of a pattern's number after its highest.
const CODE_FRACTION: u32 = 15;
/// Below this each number has a long cursor. Beyond, 2^18 share one.
const EXACT_CODES: u64 = 1 << 41;
const COARSE_CODES: u32 = 18;

const FIRST_SHORT: u64 = 44 << 24;
/// A short cursor keeps so many bits of an integer after its highest.
const FRACTION: u32 = 24;
/// The short cursors of the negative integers, and of the others.
const SHORT_NEGATIVE: u64 = (64 - FRACTION as u64) << FRACTION;
const SHORT_POSITIVE: u64 = (65 - FRACTION as u64) << FRACTION;

const FIRST_LONG: u64 = 1 << 32;
/// Integers within ±2^50 have a long cursor each.
const EXACT_START: i128 = -(1 << 50);
const EXACT_END: i128 = 1 << 50;
pub const LOWEST: i128 = i64::MIN as i128;
/// Those beyond share one with up to 2^13 neighbours.
const COARSE: u32 = 13;

fn rounded(magnitude: u64, fraction: u32) -> u64 {
    let shift = (magnitude | 1).ilog2().saturating_sub(fraction);
    (u64::from(shift) << fraction) + (magnitude >> shift)
}

/// The least magnitude that is rounded to `rounded`.
fn unrounded(rounded: u64, fraction: u32) -> u64 {
    let shift = (rounded >> fraction).saturating_sub(1);
    (rounded - (shift << fraction)) << shift
}

fn mark(pattern: Pattern) -> u64 {
    Hashed::new(pattern.prefix()).hash
}

/// One of the two ranges of cursors for codes. Each mark has a stretch of it, and in that each count
/// of digits.
pub struct CodeCursors {
    first: u64,
    stretch: u64,
    round: fn(u64) -> u64,
    unround: fn(u64) -> u64,
}

pub const SHORT_CODES: CodeCursors = CodeCursors {
    first: 2 * FIRST_STRAY,
    stretch: (FIRST_SHORT - 2 * FIRST_STRAY) / CODE_MARKS,
    round: |value| rounded(value, CODE_FRACTION),
    unround: |place| unrounded(place, CODE_FRACTION),
};

pub const LONG_CODES: CodeCursors = CodeCursors {
    first: 11 << 49,
    stretch: (5 << 49) / CODE_MARKS,
    round: |value| value.min(EXACT_CODES) + (value.saturating_sub(EXACT_CODES) >> COARSE_CODES),
    unround: |place| place.min(EXACT_CODES) + (place.saturating_sub(EXACT_CODES) << COARSE_CODES),
};

impl CodeCursors {
    fn places(&self, len: usize) -> u64 {
        (self.round)(10u64.pow(len as u32) - 1) + 1
    }

    fn start(&self, pattern: Pattern) -> u64 {
        self.first + mark(pattern) % CODE_MARKS * self.stretch
    }

    /// The one that covers `code`.
    pub fn of(&self, pattern: Pattern, code: u64) -> Cursor {
        let Digits { len, value } = Digits::of(code);
        let shorter: u64 = (1..len).map(|len| self.places(len)).sum();
        Cursor(self.start(pattern) + shorter + (self.round)(value))
    }

    /// Whether one cursor covers both. It is quicker than making them.
    #[inline]
    pub fn are_alike(&self, left: u64, right: u64) -> bool {
        let (left, right) = (Digits::of(left), Digits::of(right));
        left.len == right.len && (self.round)(left.value) == (self.round)(right.value)
    }

    /// The first code that the cursor covers, if it is one of these.
    pub fn first_code(&self, pattern: Pattern, cursor: Cursor) -> Option<u64> {
        let mut place = cursor.0.checked_sub(self.start(pattern))?;
        for len in 1..=MOST_DIGITS {
            match place.checked_sub(self.places(len)) {
                Some(rest) => place = rest,
                None => return Some(Digits { len, value: (self.unround)(place) }.code()),
            }
        }
        None
    }
}

/// The cursors of hashes: the first of them, and how many low bits each leaves out.
#[derive(Clone, Copy)]
pub struct HashCursors {
    first: u64,
    grain: u32,
}

impl HashCursors {
    pub fn beside(pattern: Option<Pattern>) -> Self {
        let Some(pattern) = pattern else { return Self { first: 0, grain: HASH_GRAIN } };
        let first = FIRST_STRAY + ((mark(pattern) % STRAY_MARKS) << (32 - STRAY_GRAIN));
        Self { first, grain: STRAY_GRAIN }
    }

    /// The one that covers a hash. Just past the last hash, the integers start.
    #[inline]
    pub fn of(self, position: u64) -> Cursor {
        let is_hash = Span::HASHES.contains(position);
        Cursor(if is_hash { self.first + (position >> self.grain) } else { FIRST_SHORT })
    }

    /// The last hash that has the same cursor as `position`.
    pub fn last_like(self, position: u64) -> u64 {
        position | ((1 << self.grain) - 1)
    }

    fn first_hash(self, cursor: Cursor) -> Option<u64> {
        let place = cursor.0.checked_sub(self.first)?;
        (place <= Span::HASHES.end >> self.grain).then(|| place << self.grain)
    }
}

impl Cursor {
    /// `None` if it is of a scan over strings with another pattern, or with none.
    pub(super) fn stage(self, pattern: Option<Pattern>) -> Option<Stage> {
        if (FIRST_SHORT..LONG_CODES.first).contains(&self.0) || self.0 >= 1 << 53 {
            return Some(Stage::Integers(self.first_int().unwrap_or(i128::MAX)));
        }
        let of_codes = |pattern: Pattern| {
            [SHORT_CODES, LONG_CODES].iter().find_map(|cursors| cursors.first_code(pattern, self))
        };
        let of_hashes = || HashCursors::beside(pattern).first_hash(self).map(Stage::Hashes);
        pattern.and_then(of_codes).map(Stage::Codes).or_else(of_hashes)
    }

    /// The same, or else the start.
    pub(super) fn stage_or_first(self, pattern: Option<Pattern>) -> Stage {
        let first = if pattern.is_some() { Stage::Codes(0) } else { Stage::Hashes(0) };
        self.stage(pattern).unwrap_or(first)
    }

    /// The first that covers only codes after `code`, and the first of those; `None` if none does.
    pub(super) fn after_code(pattern: Pattern, code: u64) -> Option<(Self, u64)> {
        let next = Self(LONG_CODES.of(pattern, code).0 + 1);
        let first = LONG_CODES.first_code(pattern, next)?;
        let short = SHORT_CODES.of(pattern, first);
        let is_exact = SHORT_CODES.first_code(pattern, short) == Some(first);
        Some((if is_exact { short } else { next }, first))
    }

    pub(super) fn short(value: i128) -> Self {
        let middle = FIRST_SHORT + SHORT_NEGATIVE;
        Self(match u64::try_from(value) {
            Ok(magnitude) => middle + rounded(magnitude, FRACTION),
            Err(_) => middle - 1 - rounded(!value as u64, FRACTION),
        })
    }

    pub(super) fn long(value: i128) -> Self {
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
    fn first_int(self) -> Option<i128> {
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
            Some(positive) => {
                (positive < SHORT_POSITIVE).then(|| unrounded(positive, FRACTION).into())
            }
            None => Some(-i128::from(unrounded(SHORT_NEGATIVE - index, FRACTION))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::set::pattern::LAST_CODE;

    #[test]
    fn a_cursor_starts_at_the_first_code_that_has_it_and_stays_in_its_stretch() {
        let pattern = Pattern(b"user:");
        let powers = (0..20).map(|power| 10u64.pow(power)).chain((0..64).map(|bit| 1 << bit));
        let near =
            powers.flat_map(|it| [it - 1, it, it + it / 9 - 1, it + it / 9, it + 12_345_678]);
        for code in near.chain([LAST_CODE]).filter(|&code| code <= LAST_CODE) {
            for (cursors, bits) in [(SHORT_CODES, 31), (LONG_CODES, 53)] {
                let cursor = cursors.of(pattern, code);
                let Some(Stage::Codes(start)) = cursor.stage(Some(pattern)) else {
                    panic!("{code}")
                };
                assert!(
                    cursor.0 < 1 << bits && cursor.0 < cursors.start(pattern) + cursors.stretch
                );
                assert!(start <= code && cursors.of(pattern, start) == cursor);
                assert!(start == 0 || cursors.of(pattern, start - 1).0 == cursor.0 - 1);
                assert_eq!(cursor.stage(None), None);
            }
        }
    }

    #[test]
    fn a_cursor_starts_at_the_first_integer_that_has_it() {
        let powers = (0..63).flat_map(|bit| [2i128 << bit, -(1 << bit)]);
        let near = powers.flat_map(|it| [it - 1, it, it + 1, it + 12_345_678]);
        for value in near.chain([LOWEST, LOWEST + 1, u64::MAX.into()]) {
            for (form, bits) in [(Cursor::short as fn(i128) -> Cursor, 31), (Cursor::long, 53)] {
                let cursor = form(value);
                let start = cursor.first_int().unwrap();
                assert!(cursor.0 < 1 << bits && cursor.stage(None) == Some(Stage::Integers(start)));
                assert!(start <= value && form(start) == cursor);
                assert!(start == LOWEST || form(start - 1).0 == cursor.0 - 1);
            }
        }
    }
}
