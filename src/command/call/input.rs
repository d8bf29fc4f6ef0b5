//! Reads a request's arguments as typed values.

use std::time::Duration;

use super::CommandError;
use crate::keyspace::{Claim, Key};
use crate::resp::Args;
use crate::set::parse_int;

pub struct Input<'a> {
    pub args: Args<'a>,
    /// Keys that were hashed to lock them.
    known: &'a [Claim<'a>],
}

impl<'a> Input<'a> {
    pub fn new(args: Args<'a>, known: &'a [Claim<'a>]) -> Self {
        Self { args, known }
    }

    #[inline(always)]
    pub fn take<T: Parse<'a>>(&mut self) -> Result<T, CommandError> {
        T::parse(self)
    }

    #[inline(always)]
    pub fn keyword(&mut self, keyword: &str) -> bool {
        self.args.keyword(keyword)
    }

    /// Takes the next argument if it is `keyword` and a value follows, and returns that value.
    #[inline(always)]
    pub fn option(&mut self, keyword: &str) -> Option<&'a [u8]> {
        (self.args.len() > 1 && self.keyword(keyword)).then(|| self.args.next()).flatten()
    }

    pub fn is_empty(&self) -> bool {
        self.args.is_empty()
    }

    pub fn finish(&self) -> Result<(), CommandError> {
        if self.is_empty() { Ok(()) } else { Err(CommandError::Syntax) }
    }
}

pub trait Parse<'a>: Sized {
    fn parse(input: &mut Input<'a>) -> Result<Self, CommandError>;
}

pub fn integer(arg: &[u8]) -> Result<i64, CommandError> {
    let Some(number) = parse_int(arg) else { return Err(CommandError::NotInteger) };
    Ok(number)
}

/// The argument as a number of at least `least`.
pub fn at_least(least: usize, arg: &[u8]) -> Option<usize> {
    parse_int(arg).and_then(|number| usize::try_from(number).ok()).filter(|&n| n >= least)
}

/// Milliseconds to wait, from `now` in Unix milliseconds.
pub fn timeout(arg: &[u8], now: u64) -> Result<Duration, CommandError> {
    match parse_int(arg).ok_or(CommandError::Timeout)? {
        ..0 => Err(CommandError::NegativeTimeout),
        millis if millis.checked_add_unsigned(now).is_none() => Err(CommandError::TimeoutRange),
        millis => Ok(Duration::from_millis(millis as u64)),
    }
}

/// The number of one of `databases`.
pub fn database(arg: &[u8], databases: usize) -> Result<usize, CommandError> {
    let range = CommandError::Range(i32::MIN.into(), i32::MAX.into());
    let number = i32::try_from(integer(arg)?).map_err(|_| range)?;
    usize::try_from(number).ok().filter(|&db| db < databases).ok_or(CommandError::NoSuchDb)
}

/// `ON` or `OFF`.
pub fn switch(arg: &[u8]) -> Result<bool, CommandError> {
    match &arg.to_ascii_lowercase()[..] {
        b"on" => Ok(true),
        b"off" => Ok(false),
        _ => Err(CommandError::Syntax),
    }
}

/// Text that cannot break a line of `CLIENT LIST`.
pub fn label(bytes: &[u8], what: &'static str) -> Result<Box<str>, CommandError> {
    let text = str::from_utf8(bytes).ok().filter(|_| bytes.iter().all(u8::is_ascii_graphic));
    text.map(Box::from).ok_or(CommandError::BadName(what))
}

impl<'a> Parse<'a> for &'a [u8] {
    #[inline(always)]
    fn parse(input: &mut Input<'a>) -> Result<Self, CommandError> {
        // With `ok_or`, every argument would pay for dropping the error.
        let Some(arg) = input.args.next() else { return Err(CommandError::Syntax) };
        Ok(arg)
    }
}

impl<'a> Parse<'a> for Key<'a> {
    #[inline(always)]
    fn parse(input: &mut Input<'a>) -> Result<Self, CommandError> {
        Ok(Key::among(input.known, input.take()?))
    }
}

impl<'a> Parse<'a> for i64 {
    fn parse(input: &mut Input<'a>) -> Result<Self, CommandError> {
        integer(input.take()?)
    }
}

/// All that remain.
impl<'a> Parse<'a> for Args<'a> {
    #[inline(always)]
    fn parse(input: &mut Input<'a>) -> Result<Self, CommandError> {
        Ok(std::mem::take(&mut input.args))
    }
}

/// All that remain, for a handler that checks something else before its options.
impl<'a> Parse<'a> for Input<'a> {
    #[inline(always)]
    fn parse(input: &mut Input<'a>) -> Result<Self, CommandError> {
        Ok(Input::new(input.take()?, input.known))
    }
}

/// A last argument that may be missing.
impl<'a, T: Parse<'a>> Parse<'a> for Option<T> {
    #[inline(always)]
    fn parse(input: &mut Input<'a>) -> Result<Self, CommandError> {
        match input.args.len() {
            0 => Ok(None),
            1 => input.take().map(Some),
            _ => Err(CommandError::Syntax),
        }
    }
}

macro_rules! tuples {
    ($(($($item:ident),*))*) => {$(
        impl<'a, $($item: Parse<'a>),*> Parse<'a> for ($($item,)*) {
            #[inline(always)]
            fn parse(_input: &mut Input<'a>) -> Result<Self, CommandError> {
                Ok(($(_input.take::<$item>()?,)*))
            }
        }
    )*};
}
tuples!(()(A, B)(A, B, C)(A, B, C, D));
