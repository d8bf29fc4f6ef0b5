//! `INCREX`: a counter with bounds and a deadline.

use super::key_expiry::{Time, expire_now};
use super::prelude::*;
use super::strings;
use crate::bits::Bits;
use crate::float::{LongDouble, MAX_TEXT};
use crate::keyspace::Value;
use crate::resp::Output;
use crate::set::{Deadline, parse_int};

commands! {
    /// Adds to a counter within bounds, and gives its value and what was added.
    "increx" "key [BYFLOAT amount|BYINT increment] [SATURATE] [LBOUND lowest] [UBOUND highest] [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|PERSIST] [ENX]",
        -2, WRITE | DENY_OOM | FAST, First(Edit) => direct!(increx);
}

/// What a counter counts in.
trait Number: Copy + PartialOrd {
    const ZERO: Self;
    const EVENT: &'static str;

    fn limits() -> (Self, Self);
    /// `name` is what an error calls it.
    fn parse(text: &[u8], name: &'static str) -> Result<Self>;
    /// The same for what a key holds.
    fn parse_stored(text: &[u8]) -> Result<Self>;
    /// `None` past the limits.
    fn plus(self, other: Self) -> Option<Self>;
    fn minus(self, other: Self) -> Result<Self>;
    fn to_text(self) -> String;
    fn write(self, out: &mut Output);
}

impl Number for i64 {
    const ZERO: Self = 0;
    const EVENT: &'static str = "incrby";

    fn limits() -> (Self, Self) {
        (i64::MIN, i64::MAX)
    }

    fn parse(text: &[u8], name: &'static str) -> Result<Self> {
        parse_int(text).ok_or(CommandError::NamedNotInteger(name))
    }

    fn parse_stored(text: &[u8]) -> Result<Self> {
        integer(text)
    }

    fn plus(self, other: Self) -> Option<Self> {
        self.checked_add(other)
    }

    fn minus(self, other: Self) -> Result<Self> {
        self.checked_sub(other).ok_or(CommandError::AppliedIncrement("overflow"))
    }

    fn to_text(self) -> String {
        self.to_string()
    }

    fn write(self, out: &mut Output) {
        out.int(self);
    }
}

impl Number for LongDouble {
    const ZERO: Self = LongDouble::ZERO;
    const EVENT: &'static str = "incrbyfloat";

    fn limits() -> (Self, Self) {
        LongDouble::limits()
    }

    fn parse(text: &[u8], name: &'static str) -> Result<Self> {
        LongDouble::parse(text).ok_or(CommandError::NamedNotFloat(name))
    }

    fn parse_stored(text: &[u8]) -> Result<Self> {
        let number = LongDouble::parse(text).ok_or(CommandError::NotFloat)?;
        number.is_finite().then_some(number).ok_or(CommandError::Infinite("value"))
    }

    fn plus(self, other: Self) -> Option<Self> {
        LongDouble::plus(self, other)
    }

    fn minus(self, other: Self) -> Result<Self> {
        self.plus(other.negated()).ok_or(CommandError::AppliedIncrement("be Infinity"))
    }

    fn to_text(self) -> String {
        LongDouble::to_text(self)
    }

    fn write(self, out: &mut Output) {
        out.typed(b',', self.to_text().as_bytes());
    }
}

#[derive(Clone, Copy)]
enum Amount {
    Int(i64),
    Float(LongDouble),
}

/// Each may be given once.
#[derive(Default)]
struct Options<'a> {
    amount: Option<Amount>,
    lowest: Option<&'a [u8]>,
    highest: Option<&'a [u8]>,
    saturates: bool,
    until: Option<(Time, &'a [u8])>,
    persists: bool,
    /// `ENX`: a deadline that the key has stays.
    keeps_deadline: bool,
}

impl<'a> Options<'a> {
    fn parse(mut input: Input<'a>) -> Result<Self> {
        let mut options = Self::default();
        while !input.is_empty() {
            options.take(&mut input)?;
        }
        Ok(options)
    }

    fn take(&mut self, input: &mut Input<'a>) -> Result<()> {
        let (lacks_amount, lacks_lifetime) =
            (self.amount.is_none(), self.until.is_none() && !self.persists);
        if lacks_amount && let Some(text) = input.option("byint") {
            self.amount = Some(Amount::Int(Number::parse(text, "Increment")?));
        } else if lacks_amount && let Some(text) = input.option("byfloat") {
            let amount: LongDouble = Number::parse(text, "Increment")?;
            if !amount.is_finite() {
                return Err(CommandError::Infinite("BYFLOAT increment"));
            }
            self.amount = Some(Amount::Float(amount));
        } else if self.lowest.is_none()
            && let Some(text) = input.option("lbound")
        {
            self.lowest = Some(text);
        } else if self.highest.is_none()
            && let Some(text) = input.option("ubound")
        {
            self.highest = Some(text);
        } else if !self.saturates && input.keyword("saturate") {
            self.saturates = true;
        } else if !self.keeps_deadline && !self.persists && input.keyword("enx") {
            self.keeps_deadline = true;
        } else if lacks_lifetime && !self.keeps_deadline && input.keyword("persist") {
            self.persists = true;
        } else {
            let until =
                Time::ALL.into_iter().find_map(|(word, it)| Some((it, input.option(word)?)));
            self.until = Some(until.filter(|_| lacks_lifetime).ok_or(CommandError::Syntax)?);
        }
        Ok(())
    }

    fn bounds<N: Number>(&self) -> Result<(N, N)> {
        let (least, most) = N::limits();
        let lowest = self.lowest.map_or(Ok(least), |text| N::parse(text, "LBOUND"))?;
        let highest = self.highest.map_or(Ok(most), |text| N::parse(text, "UBOUND"))?;
        if lowest > highest { Err(CommandError::CrossedBounds) } else { Ok((lowest, highest)) }
    }

    /// In Unix milliseconds.
    fn deadline(&self, keys: &Locked) -> Result<Option<i64>> {
        match self.until {
            Some((time, amount)) => strings::deadline(keys, time, amount, "increx").map(Some),
            None if self.keeps_deadline => Err(CommandError::EnxWithoutDeadline),
            None => Ok(None),
        }
    }
}

fn increx(call: &mut Call, (key, options): (Key, Input)) -> Result<()> {
    let options = Options::parse(options)?;
    match options.amount.unwrap_or(Amount::Int(1)) {
        Amount::Int(amount) => add(call, key, amount, &options),
        Amount::Float(amount) => add(call, key, amount, &options),
    }
}

fn add<N: Number>(call: &mut Call, key: Key, amount: N, options: &Options) -> Result<()> {
    let keys = &mut *call.keys;
    let (lowest, highest) = options.bounds::<N>()?;
    let at = options.deadline(keys)?;
    let old = keys.touch(key).map(Value::as_string).transpose()?;
    // What is too long is no number, just as nothing is.
    let parse = |text: Bits| text.with_few_bytes(MAX_TEXT, N::parse_stored);
    let old =
        old.map_or(Ok(N::ZERO), |text| parse(text).unwrap_or_else(|| N::parse_stored(b"")))?;
    let new = match old.plus(amount) {
        Some(sum) if lowest <= sum && sum <= highest => Some(sum),
        _ if !options.saturates => None,
        Some(sum) => Some(if sum < lowest { lowest } else { highest }),
        None => Some(if amount < N::ZERO { lowest } else { highest }),
    };
    let applied = new.map_or(Ok(N::ZERO), |new| new.minus(old))?;
    if let Some(new) = new {
        let at = at.filter(|_| !options.keeps_deadline || keys.deadline(key).is_none());
        store(keys.named(N::EVENT), key, new.to_text().as_bytes(), at, options.persists);
    }
    call.out.array(2);
    new.unwrap_or(old).write(call.out);
    applied.write(call.out);
    Ok(())
}

/// Its effect is a `SET`, which every kind of replica knows.
fn store(keys: &mut Locked, key: Key, text: &[u8], at: Option<i64>, persists: bool) {
    if at.is_some_and(|at| keys.has_passed(at)) {
        return expire_now(keys, key);
    }
    keys.edit_string(key, |value| *value = Value::string(text));
    let mut digits = itoa::Buffer::new();
    let lifetime: &[&[u8]] = match at {
        Some(at) => {
            keys.set_deadline(key, Some(Deadline(at as u64)));
            &[b"PXAT", digits.format(at).as_bytes()]
        }
        None if persists && keys.deadline(key).is_some() => {
            keys.set_deadline(key, None);
            &[]
        }
        None => &[b"KEEPTTL"],
    };
    keys.emit(&[b"SET", key.bytes, text], lifetime.iter().copied());
}
