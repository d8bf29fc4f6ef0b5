//! Strings as arrays of bits.

use std::ops::Range;

use smallvec::SmallVec;

use super::prelude::*;
use super::substrings::{longest_string, string_of};
use crate::bits::Bits;
use crate::bits::operator::{Combined, Operator};
use crate::collections::Buf;
use crate::keyspace::{Value, Writing};
use crate::set::parse_int;

commands! {
    /// Sets or clears a bit of a string, which grows if it must, and gives the bit that was there.
    "setbit" "key offset value", 4, WRITE | DENY_OOM, First(Edit) => direct!(setbit),
        cost setbit_cost;
    /// Reads a bit of a string. Past the end it is clear.
    "getbit" "key offset", 3, READ | FAST, First => direct!(getbit);
    /// Counts the set bits of a string, or of a part of it.
    "bitcount" "key [start end [BYTE|BIT]]", -2, READ, First => keyed!(bitcount),
        cost |keys, args| reading_cost(keys.peek_first(args), args.from(1));
    /// Finds the first set bit, or the first clear one.
    "bitpos" "key bit [start [end [BYTE|BIT]]]", -3, READ, First => keyed!(bitpos),
        cost |keys, args| reading_cost(keys.peek_first(args), args.from(2));
    /// Combines strings bit by bit, puts the result in a key, and counts its bytes.
    "bitop" "(AND|OR|XOR|NOT|DIFF|DIFF1|ANDOR|ONE) destkey key...", -4, WRITE | DENY_OOM | BUILDS,
        OperatorStore => keyed!(bitop), cost bitop_cost;
}

/// Bytes that are counted or searched in a nanosecond.
const READING_SPEED: usize = 16;

/// The offset of a bit in a string of at most `longest` bytes.
#[inline]
pub(super) fn checked_offset(offset: Option<i64>, longest: usize) -> Result<u64> {
    match offset.map(u64::try_from) {
        Some(Ok(offset)) if offset / 8 < longest as u64 => Ok(offset),
        _ => Err(CommandError::BitOffset),
    }
}

pub(super) fn empty_string() -> Value {
    Value::Text(Buf::default())
}

fn setbit_cost(keys: &Locked, args: Args) -> usize {
    let offset = args.get(1).and_then(|offset| at_least(0, offset)).unwrap_or(0);
    Writing::SingleBits.cost(keys.peek_first(args), offset / 8 + 1)
}

fn setbit(call: &mut Call, (key, offset, bit): (Key, &[u8], &[u8])) -> Result<bool> {
    let offset = checked_offset(parse_int(offset), longest_string(call))?;
    let bit = match bit {
        b"0" => false,
        b"1" => true,
        _ => return Err(CommandError::BitValue),
    };
    let edit = |value: &mut Value| {
        let end = offset as usize / 8 + 1;
        let (old, has_grown) =
            value.write_within(end, Writing::SingleBits, |mut bits| bits.set_bit(offset, bit));
        Result::Ok((old, has_grown || old != bit))
    };
    Ok(call.keys.try_edit_string(key, empty_string, edit)?.0)
}

fn getbit(call: &mut Call, (key, offset): (Key, &[u8])) -> Result<bool> {
    let offset = checked_offset(parse_int(offset), longest_string(call))?;
    Ok(string_of(call.keys.get(key))?.bit(offset))
}

/// A part of a string, as a request gives it. A negative end counts from the end of the string.
#[derive(Clone, Copy)]
struct Part {
    start: i64,
    end: i64,
    /// Bits in what they count.
    unit: u64,
}

impl Part {
    const WHOLE: Part = Part { start: 0, end: -1, unit: 8 };

    fn unit(word: Option<&[u8]>) -> Result<u64> {
        match word {
            None => Ok(8),
            Some(word) if word.eq_ignore_ascii_case(b"byte") => Ok(8),
            Some(word) if word.eq_ignore_ascii_case(b"bit") => Ok(1),
            Some(_) => Err(CommandError::Syntax),
        }
    }

    fn to_count(mut input: Input) -> Result<Self> {
        match input.args.len() {
            0 => Ok(Self::WHOLE),
            2 | 3 => {
                let (start, end) = input.take()?;
                Ok(Self { start, end, unit: Self::unit(input.take()?)? })
            }
            _ => Err(CommandError::Syntax),
        }
    }

    fn to_search(args: Args) -> Result<Self> {
        if args.len() > 3 {
            return Err(CommandError::Syntax);
        }
        let start = args.get(0).map_or(Ok(0), integer)?;
        let unit = Self::unit(args.get(2))?;
        Ok(Self { start, end: args.get(1).map_or(Ok(-1), integer)?, unit })
    }

    fn offsets_in(self, text: Bits) -> Range<u64> {
        let len = 8 * text.len() as u64 / self.unit;
        let place =
            |end: i64| u64::try_from(end).unwrap_or_else(|_| len.saturating_add_signed(end));
        place(self.start).min(len) * self.unit..(place(self.end) + 1).min(len) * self.unit
    }
}

/// `part` is the arguments that give one.
fn reading_cost(value: Option<&Value>, part: Args) -> usize {
    let Some(Value::Text(text)) = value else { return 0 };
    let offsets = |part: Part| part.offsets_in(Bits::Plain(text[..].into()));
    let offsets = Part::to_search(part).map(offsets).unwrap_or_default();
    offsets.end.saturating_sub(offsets.start) as usize / 8 / READING_SPEED
}

fn bitcount(keys: &mut Locked, (key, input): (Key, Input)) -> Result<usize> {
    let part = Part::to_count(input)?;
    let text = string_of(keys.get(key))?;
    let is_backwards = part.start < 0 && part.start > part.end;
    Ok(if is_backwards { 0 } else { text.count(part.offsets_in(text)) })
}

fn bitpos(keys: &mut Locked, (key, bit, part): (Key, i64, Args)) -> Result<i64> {
    let bit = match bit {
        0 | 1 => bit == 1,
        _ => return Err(CommandError::BitSought),
    };
    let has_end = part.len() >= 2;
    let part = Part::to_search(part)?;
    let Some(value) = keys.get(key) else { return Ok(if bit { -1 } else { 0 }) };
    let text = value.as_string()?;
    let offsets = part.offsets_in(text);
    // With no end given, the string goes on with clear bits.
    let beyond = (!bit && !has_end && !offsets.is_empty()).then_some(offsets.end);
    Ok(text.find(bit, offsets).or(beyond).map_or(-1, |offset| offset as i64))
}

fn operator(name: &[u8], sources: usize) -> Result<Operator> {
    match Operator::named(name).ok_or(CommandError::Syntax)? {
        Operator::Not if sources != 1 => Err(CommandError::BitopNot),
        it if it.needs_two_sources() && sources < 2 => Err(CommandError::BitopSources(it.name())),
        it => Ok(it),
    }
}

fn sources<'v>(
    names: Args,
    look_up: impl Fn(&[u8]) -> Option<&'v Value>,
) -> Result<SmallVec<[Bits<'v>; 8]>> {
    names.map(|name| string_of(look_up(name))).collect()
}

fn bitop_cost(keys: &Locked, args: Args) -> usize {
    let estimate = || {
        let operator = operator(args.get(0).unwrap_or_default(), args.from(2).len())?;
        Result::Ok(operator.cost(&sources(args.from(2), |name| keys.peek(keys.key(name)))?))
    };
    estimate().unwrap_or(0)
}

fn bitop(keys: &mut Locked, (name, destination, names): (&[u8], Key, Args)) -> Result<usize> {
    let operator = operator(name, names.len())?;
    let result = match operator.apply(&sources(names, |name| keys.get(keys.key(name)))?) {
        Combined::Plain(bytes) => Value::of_bytes(bytes),
        Combined::Sparse(bits) => Value::of_sparse(bits),
    };
    let len = result.as_string()?.len();
    if len == 0 {
        keys.delete(destination);
    } else {
        keys.named("set").put(destination, result);
    }
    Ok(len)
}
