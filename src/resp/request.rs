//! A flat request parser that resumes where the last read ended.
//!
//! It keeps offsets, not bytes, so its memory follows what has arrived and never what is declared.

use std::ops::Range;

use super::{Args, OwnedArgs, split_words};

/// The longest inline request or length line, as in Redis.
const MAX_LINE: usize = 64 * 1024;
/// The offsets of a request with more arguments than this are not kept for the next one.
const KEPT_SPANS: usize = 1024;

#[derive(Clone, Copy)]
pub struct Limits {
    pub bulk_len: usize,
    /// Before `AUTH`, only requests as small as `HELLO` are read.
    pub authenticated: bool,
}

impl Limits {
    /// For the log and the primary, whose commands were accepted once already.
    pub const TRUSTED: Limits = Limits { bulk_len: u32::MAX as usize, authenticated: true };
    const GUEST_ARGUMENTS: i64 = 10;
    const GUEST_BULK_LEN: usize = 16 * 1024;
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("too big inline request")]
    InlineTooBig,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("too big mbulk count string")]
    CountLineTooBig,
    #[error("invalid multibulk length")]
    BadCount,
    #[error("unauthenticated multibulk length")]
    GuestCount,
    #[error("too big bulk count string")]
    LengthLineTooBig,
    #[error("expected '$', got '{}'", char::from(*.0))]
    NotBulk(u8),
    #[error("invalid bulk length")]
    BadLength,
    #[error("unauthenticated bulk length")]
    GuestLength,
    #[error("invalid CRLF in request")]
    BadTerminator,
}

#[derive(Default)]
pub struct Parser {
    /// `bytes` is used only by an inline request, whose words differ from the input.
    request: OwnedArgs,
    inline: bool,
    /// How much of the unfinished request is parsed, and how many arguments it still lacks.
    at: usize,
    missing: usize,
}

/// The number on a line such as `$12\r\n`, if it is one, and the line's length.
#[inline(never)]
fn number_line(
    line: &[u8],
    too_big: ProtocolError,
) -> Result<Option<(Option<i64>, usize)>, ProtocolError> {
    let digit = |byte: u8| i64::from(byte - b'0');
    if let [_, tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] = *line {
        return Ok(Some((Some(digit(tens) * 10 + digit(ones)), 5)));
    }
    match memchr::memchr(b'\r', &line[..line.len().min(MAX_LINE)]) {
        None if line.len() > MAX_LINE => Err(too_big),
        Some(end) if end + 1 < line.len() => {
            let digits = line.get(1..end).filter(|_| line[end + 1] == b'\n');
            let canonical = digits.filter(|digits| {
                matches!(digits, [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..])
            });
            let number = canonical.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
            Ok(Some((number, end + 2)))
        }
        _ => Ok(None),
    }
}

/// The digit of a line such as `$3\r\n`, which starts with `kind`.
#[inline(always)]
fn one_digit_line(line: [u8; 4], kind: u8) -> Option<usize> {
    let zero = u32::from_le_bytes([kind, b'0', b'\r', b'\n']);
    // Any other difference than the digit's lands in the high bits.
    let digit = u32::from_le_bytes(line).wrapping_sub(zero).rotate_right(8);
    (digit < 10).then_some(digit as usize)
}

/// Where the bytes of the argument at `at` lie, once it is whole.
#[inline(always)]
pub(super) fn argument(
    input: &[u8],
    at: usize,
    limits: Limits,
) -> Result<Option<Range<usize>>, ProtocolError> {
    // No limit is as low as two digits.
    let short = input.get(at..).and_then(<[u8]>::first_chunk::<5>).and_then(|line| {
        if let Some(len) = one_digit_line(*line.first_chunk()?, b'$') {
            return Some((len, 4));
        }
        let &[b'$', tens @ b'1'..=b'9', ..] = line else { return None };
        let ones = one_digit_line(*line[1..].first_chunk()?, tens)?;
        Some((usize::from(tens - b'0') * 10 + ones, 5))
    });
    let (len, used) = match short {
        Some(found) => found,
        None => match length_line(&input[at..], limits)? {
            Some((len, used)) => (len as usize, used as usize),
            None => return Ok(None),
        },
    };
    let span = at + used..at + used + len;
    match input.get(span.end..span.end + 2) {
        None => Ok(None),
        Some(end) if end == b"\r\n" => Ok(Some(span)),
        Some(_) => Err(ProtocolError::BadTerminator),
    }
}

/// The number of a request's arguments, and the length of the line that gives it.
#[inline(always)]
pub(super) fn count_line(
    input: &[u8],
    limits: Limits,
) -> Result<Option<(usize, usize)>, ProtocolError> {
    // No limit is as low as one digit.
    if let Some(count) = input.first_chunk().and_then(|line| one_digit_line(*line, b'*')) {
        return Ok(Some((count, 4)));
    }
    let Some((count, used)) = number_line(input, ProtocolError::CountLineTooBig)? else {
        return Ok(None);
    };
    let count = count.filter(|&n| n <= i32::MAX.into()).ok_or(ProtocolError::BadCount)?;
    if count > Limits::GUEST_ARGUMENTS && !limits.authenticated {
        return Err(ProtocolError::GuestCount);
    }
    Ok(Some((count.max(0) as usize, used)))
}

/// An argument's length, and that of the line that gives it.
#[inline(never)]
fn length_line(input: &[u8], limits: Limits) -> Result<Option<(u32, u32)>, ProtocolError> {
    let Some((len, used)) = number_line(input, ProtocolError::LengthLineTooBig)? else {
        return Ok(None);
    };
    if input[0] != b'$' {
        return Err(ProtocolError::NotBulk(input[0]));
    }
    let len = len.and_then(|len| u32::try_from(len).ok());
    let len = len.filter(|&len| len as usize <= limits.bulk_len).ok_or(ProtocolError::BadLength)?;
    if len as usize > Limits::GUEST_BULK_LEN && !limits.authenticated {
        return Err(ProtocolError::GuestLength);
    }
    Ok(Some((len, used as u32)))
}

impl Parser {
    /// Parses the request at the start of `input`, and returns its length once it is whole. Until
    /// then, call again with the same bytes and more.
    #[inline]
    pub fn parse(&mut self, input: &[u8], limits: Limits) -> Result<Option<usize>, ProtocolError> {
        if self.missing == 0 {
            self.request.spans.clear();
            match input.first() {
                None => return Ok(None),
                Some(b'*') => self.inline = false,
                Some(_) => return self.parse_inline(input),
            }
            let Some((count, used)) = count_line(input, limits)? else { return Ok(None) };
            (self.at, self.missing) = (used, count);
        }
        let (mut at, mut missing) = (self.at, self.missing);
        let outcome = loop {
            if missing == 0 {
                break Ok(Some(at));
            }
            let span = match argument(input, at, limits) {
                Ok(Some(span)) => span,
                Ok(None) => break Ok(None),
                Err(error) => break Err(error),
            };
            at = span.end + 2;
            missing -= 1;
            self.request.spans.push(span);
        };
        (self.at, self.missing) = (at, missing);
        outcome
    }

    #[cold]
    fn parse_inline(&mut self, input: &[u8]) -> Result<Option<usize>, ProtocolError> {
        match memchr::memchr(b'\n', &input[..input.len().min(MAX_LINE)]) {
            None if input.len() > MAX_LINE => Err(ProtocolError::InlineTooBig),
            None => Ok(None),
            Some(end) => {
                self.request = split_words(&input[..end]).ok_or(ProtocolError::UnbalancedQuotes)?;
                self.inline = true;
                Ok(Some(end + 1))
            }
        }
    }

    /// The arguments of the request that was just found at the start of `input`. There may be none.
    #[inline]
    pub fn args<'a>(&'a self, input: &'a [u8]) -> Args<'a> {
        Args::new(if self.inline { &self.request.bytes } else { input }, &self.request.spans)
    }

    /// Whether it has parsed a part of a request.
    #[inline]
    pub fn is_midway(&self) -> bool {
        self.missing > 0
    }

    /// What the parser holds for the unfinished request.
    pub fn heap_bytes(&self) -> usize {
        size_of_val(&self.request.spans[..])
    }

    #[inline]
    pub fn capacity(&self) -> usize {
        self.request.capacity()
    }

    /// Gives back what an unusually large request took.
    pub fn trim(&mut self) {
        let large = self.request.spans.capacity() > KEPT_SPANS || self.request.bytes.capacity() > 0;
        if large && self.missing == 0 {
            self.request = OwnedArgs::default();
        }
    }
}
