//! A pattern turns a prefix and digits, such as `user:1042`, into a number and back.
//!
//! The number is the **code** of the digits: their place among all strings of digits, the shorter
//! first. So `1` and `01` differ, and a pattern needs no width.

use std::cmp::Ordering;

use arrayvec::ArrayVec;

use super::member::{Buffer, Member};
use crate::collections::is_same;

pub const MOST_DIGITS: usize = 19;
const LONGEST_PREFIX: usize = 64;

/// For each count of digits, the first code with so many.
const FIRST_CODES: [u64; MOST_DIGITS + 2] = {
    let mut codes = [0; MOST_DIGITS + 2];
    let mut len = 1;
    while len <= MOST_DIGITS {
        codes[len + 1] = codes[len] + 10u64.pow(len as u32);
        len += 1;
    }
    codes
};
pub const LAST_CODE: u64 = FIRST_CODES[MOST_DIGITS + 1] - 1;

/// A pattern's prefix, as a value of its own.
pub type Prefix = ArrayVec<u8, LONGEST_PREFIX>;

/// Its prefix ends in no digit, so no string fits two patterns, and starts no integer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pattern<'a>(pub(super) &'a [u8]);

/// A string of digits.
#[derive(Clone, Copy)]
pub struct Digits {
    pub len: usize,
    pub value: u64,
}

impl Digits {
    #[inline]
    pub fn of(code: u64) -> Self {
        let most = (code | 1).ilog10() as usize + 1;
        let len = if code < FIRST_CODES[most] { most - 1 } else { most };
        Self { len, value: code - FIRST_CODES[len] }
    }

    pub fn code(self) -> u64 {
        FIRST_CODES[self.len] + self.value
    }

    /// As their bytes are ordered.
    pub fn order(self, other: Self) -> Ordering {
        let aligned = |it: Self| (it.value * 10u64.pow((MOST_DIGITS - it.len) as u32), it.len);
        aligned(self).cmp(&aligned(other))
    }
}

impl<'a> Pattern<'a> {
    pub fn new(prefix: &'a [u8]) -> Option<Self> {
        let is_fit = prefix.len() <= LONGEST_PREFIX && prefix != b"-";
        (is_fit && !prefix.last()?.is_ascii_digit()).then_some(Self(prefix))
    }

    pub fn prefix(self) -> &'a [u8] {
        self.0
    }

    /// The one that a member fits.
    fn of(member: Member) -> Option<Prefix> {
        member.with_bytes(|bytes| {
            let last_bytes = bytes.iter().rev().take(MOST_DIGITS);
            let digits = last_bytes.take_while(|byte| byte.is_ascii_digit()).count();
            let pattern = Pattern::new(&bytes[..bytes.len() - digits]).filter(|_| digits > 0)?;
            pattern.0.try_into().ok()
        })
    }

    /// The prefix of a pattern that three quarters of the strings fit, and at least two.
    pub fn chosen(members: &[Member]) -> Option<Prefix> {
        let strings = || members.iter().copied().filter(|member| member.is_string());
        let suits = |prefix: &Prefix| {
            let count = strings().count();
            let mut misfits = strings().filter(|&string| Pattern(prefix).code_of(string).is_none());
            count > 1 && misfits.nth(count / 4).is_none()
        };
        let places = [0, members.len() / 2, members.len().checked_sub(1)?];
        places.into_iter().filter_map(|place| Self::of(members[place])).find(suits)
    }

    #[inline]
    pub fn code_of(self, member: Member) -> Option<u64> {
        match member {
            Member::Bytes(bytes) => self.read(bytes),
            Member::Stored(_) => member.with_bytes(|bytes| self.read(bytes)),
            Member::Coded(pattern, code) => is_same(pattern.0, self.0).then_some(code),
            Member::Int(_) | Member::Uint(_) => None,
        }
    }

    fn read(self, bytes: &[u8]) -> Option<u64> {
        let (prefix, digits) = bytes.split_at_checked(self.0.len())?;
        if !(1..=MOST_DIGITS).contains(&digits.len()) || !is_same(prefix, self.0) {
            return None;
        }
        let mut value = 0;
        for byte in digits {
            let digit = Some(byte.wrapping_sub(b'0')).filter(|&digit| digit <= 9)?;
            value = value * 10 + u64::from(digit);
        }
        Some(Digits { len: digits.len(), value }.code())
    }

    #[inline(never)]
    pub(super) fn spell(self, code: u64, buffer: &mut Buffer) -> &[u8] {
        let Digits { len, value } = Digits::of(code);
        let mut digits = itoa::Buffer::new();
        let digits = digits.format(value).as_bytes();
        buffer.clear();
        buffer.try_extend_from_slice(self.0).expect("a prefix is short");
        buffer.extend(std::iter::repeat_n(b'0', len - digits.len()));
        buffer.try_extend_from_slice(digits).expect("a prefix leaves room for digits");
        buffer
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const USER: Pattern = Pattern(b"user:");

    #[test]
    fn codes_come_back_and_sort_as_their_bytes() {
        let edges = FIRST_CODES.iter().flat_map(|&first| first.saturating_sub(2)..first + 13);
        let codes: Vec<u64> = edges.filter(|&code| code <= LAST_CODE).collect();
        let spelled = |code: u64| Member::Coded(USER, code).to_vec();
        for &code in &codes {
            assert_eq!(USER.code_of(Member::Bytes(&spelled(code))), Some(code));
            for &other in &codes {
                let order = Digits::of(code).order(Digits::of(other));
                assert_eq!(order, spelled(code).cmp(&spelled(other)));
            }
        }
    }

    #[test]
    fn near_misses_fit_no_pattern_or_another() {
        for text in
            ["user:", "User:1", "user:1a", "user:-1", "user::1", "user:18446744073709551616"]
        {
            assert_eq!(USER.code_of(Member::Bytes(text.as_bytes())), None, "{text}");
        }
        for text in ["007", "-07", "user:", "v10000000000000000000"] {
            assert_eq!(Pattern::of(Member::Bytes(text.as_bytes())), None, "{text}");
        }
    }
}
