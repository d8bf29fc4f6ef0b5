//! A member: a canonical integer, or any other bytes.

use std::cmp::Ordering;

use arrayvec::ArrayVec;

use super::hex::{self, respell};
use super::pattern::{Digits, Pattern};
use crate::collections::Hashed;

/// Room for any member that is not stored as it is spelled.
pub type Buffer = ArrayVec<u8, { hex::MOST_DIGITS }>;

/// An integer above `i64::MAX` has so many digits, or one more.
const UINT_DIGITS: usize = 19;

/// A member on its way into or out of a set. `Bytes(b"7")` and `Int(7)` are the same member.
#[derive(Clone, Copy, Debug)]
pub enum Member<'a> {
    Int(i64),
    /// One above `i64::MAX`.
    Uint(u64),
    /// As a client spells it.
    Bytes(&'a [u8]),
    /// A string as a set stores it, in which a UUID or hex is packed.
    Stored(&'a [u8]),
    /// A string that fits a pattern.
    Coded(Pattern<'a>, u64),
}

impl<'a> Member<'a> {
    /// `Int` or `Uint` for every canonical integer, so that `Bytes` is never one.
    #[inline(always)]
    pub fn classified(self) -> Self {
        match self {
            Member::Bytes(bytes @ [..=b'9', ..]) => match parse_int(bytes) {
                Some(value) => Member::Int(value),
                None if bytes.len() >= UINT_DIGITS => parse_uint(bytes).map_or(self, Member::Uint),
                None => self,
            },
            _ => self,
        }
    }

    pub fn is_string(self) -> bool {
        !matches!(self.classified(), Member::Int(_) | Member::Uint(_))
    }

    /// `None` for a string.
    pub fn integer(self) -> Option<i128> {
        match self.classified() {
            Member::Int(value) => Some(value.into()),
            Member::Uint(value) => Some(value.into()),
            _ => None,
        }
    }

    #[inline(always)]
    pub fn with_bytes<R>(self, read: impl FnOnce(&[u8]) -> R) -> R {
        let mut digits = itoa::Buffer::new();
        let mut buffer = Buffer::new();
        read(match self {
            Member::Int(value) => digits.format(value).as_bytes(),
            Member::Uint(value) => digits.format(value).as_bytes(),
            Member::Bytes(bytes) => bytes,
            Member::Stored(stored) => respell(stored, &mut buffer),
            Member::Coded(pattern, code) => pattern.spell(code, &mut buffer),
        })
    }

    /// How a set stores a string.
    #[inline(always)]
    pub(super) fn stored<'b>(self, buffer: &'b mut Buffer) -> &'b [u8]
    where
        'a: 'b,
    {
        match self {
            Member::Bytes(bytes) => respell(bytes, buffer),
            Member::Stored(stored) => stored,
            _ => self.spell_stored(buffer),
        }
    }

    #[inline(never)]
    fn spell_stored(self, buffer: &mut Buffer) -> &[u8] {
        buffer.clear();
        let copied =
            self.with_bytes(|it| buffer.try_extend_from_slice(respell(it, &mut Buffer::new())));
        copied.expect("a number is short");
        buffer
    }

    /// A string's stored form, with its hash.
    #[inline(always)]
    pub(super) fn with_hashed<R>(self, read: impl FnOnce(Hashed) -> R) -> R {
        read(Hashed::new(self.stored(&mut Buffer::new())))
    }

    /// As their bytes are ordered.
    #[inline]
    pub fn order(self, other: Member) -> Ordering {
        match (self, other) {
            (Member::Coded(own, left), Member::Coded(theirs, right)) if own == theirs => {
                Digits::of(left).order(Digits::of(right))
            }
            (Member::Stored(left), Member::Stored(right)) if hex::sort_alike(left, right) => {
                left.cmp(right)
            }
            _ => self.with_bytes(|left| other.with_bytes(|right| left.cmp(right))),
        }
    }

    pub fn to_vec(self) -> Vec<u8> {
        self.with_bytes(<[u8]>::to_vec)
    }
}

impl<'a> From<&'a [u8]> for Member<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Member::Bytes(bytes)
    }
}

/// Reads an integer only in the form that prints back the same: not `07`, `+7` or `-0`.
pub fn parse_int(bytes: &[u8]) -> Option<i64> {
    let (negative, digits) = match bytes {
        [b'0'] => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    if digits.len() > 19 || !matches!(digits.first(), Some(b'1'..=b'9')) {
        return None;
    }
    let mut magnitude = 0u64;
    for byte in digits {
        let digit = byte.wrapping_sub(b'0');
        if digit > 9 {
            return None;
        }
        magnitude = magnitude * 10 + u64::from(digit);
    }
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { i64::try_from(magnitude).ok() }
}

/// The same for text that `parse_int` has refused.
#[inline(never)]
fn parse_uint(bytes: &[u8]) -> Option<u64> {
    if bytes.len() > UINT_DIGITS + 1 || bytes[0] == b'0' {
        return None;
    }
    bytes.iter().try_fold(0u64, |value, byte| {
        let digit = Some(byte.wrapping_sub(b'0')).filter(|&digit| digit <= 9)?;
        value.checked_mul(10)?.checked_add(digit.into())
    })
}

#[cfg(test)]
mod tests {
    use super::{Member, parse_int};

    #[test]
    fn integers_go_up_to_the_largest_unsigned_one() {
        let integer = |text: &str| Member::from(text.as_bytes()).integer();
        for value in [i128::from(i64::MIN), (1 << 63) - 1, 1 << 63, 10i128.pow(19), (1 << 64) - 1] {
            assert_eq!(integer(&value.to_string()), Some(value));
        }
        for text in ["18446744073709551616", "09223372036854775808", "+9223372036854775808"] {
            assert_eq!(integer(text), None, "{text}");
        }
        assert_eq!(integer("-9223372036854775809"), None);
    }

    #[test]
    fn only_canonical_integers_parse() {
        for value in [0, 7, -7, 10, i64::MAX, i64::MIN] {
            assert_eq!(parse_int(value.to_string().as_bytes()), Some(value));
        }
        let too_big = ["9223372036854775808", "-9223372036854775809", "99999999999999999999"];
        for text in ["", "-", "07", "+7", "-0", " 7", "7 ", "7a", "1.0"].into_iter().chain(too_big)
        {
            assert_eq!(parse_int(text.as_bytes()), None, "{text:?}");
        }
    }
}
