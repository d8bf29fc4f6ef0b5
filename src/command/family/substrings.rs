//! Parts of a string.

use super::prelude::*;
use crate::bits::Bits;
use crate::collections::Buf;
use crate::command::call::reply::Text;
use crate::keyspace::{Value, Writing};

commands! {
    /// Counts the bytes of a string.
    "strlen" "key", 2, READ | FAST, First(Look) => keyed!(strlen);
    /// Adds to the end of a string, and counts its bytes.
    "append" "key value", 3, WRITE | DENY_OOM | FAST, First(Insert) => direct!(append),
        cost append_cost;
    /// Overwrites part of a string, which grows with zero bytes if it must.
    "setrange" "key offset value", 4, WRITE | DENY_OOM, First => direct!(setrange), cost setrange_cost;
    /// Reads the bytes between two positions. A negative one counts from the end.
    "getrange" "key start end", 4, READ, First => keyed!(getrange);
    /// The same as GETRANGE.
    "substr" "key start end", 4, READ, First => keyed!(getrange);
}

/// A missing key is an empty string.
pub(super) fn string_of(value: Option<&Value>) -> Result<Bits<'_>> {
    Ok(value.map(Value::as_string).transpose()?.unwrap_or_default())
}

fn length(value: Option<&Value>) -> Result<usize> {
    string_of(value).map(Bits::len)
}

/// The most bytes that a write may leave in a string.
#[inline]
pub(super) fn longest_string(call: &Call) -> usize {
    let is_bound = !call.session.is_replaying();
    let limit = if is_bound { call.session.config.proto_max_bulk_len } else { usize::MAX };
    limit.min(u32::MAX as usize)
}

fn strlen(keys: &mut Locked, key: Key) -> Result<usize> {
    length(keys.get(key))
}

fn writing_cost(value: Option<&Value>, offset: usize, args: Args) -> usize {
    let part = args.last().unwrap_or_default();
    Writing::Bytes(part).cost(value, offset.saturating_add(part.len()))
}

fn append_cost(keys: &Locked, args: Args) -> usize {
    let value = keys.peek_first(args);
    writing_cost(value, length(value).unwrap_or(0), args)
}

fn setrange_cost(keys: &Locked, args: Args) -> usize {
    let offset =
        args.get(1).and_then(|offset| at_least(0, offset)).filter(|&it| it <= u32::MAX as usize);
    writing_cost(keys.peek_first(args), offset.unwrap_or(0), args)
}

fn write_at(call: &mut Call, key: Key, offset: usize, part: &[u8]) -> Result<usize> {
    let end = offset.saturating_add(part.len());
    if end > longest_string(call) {
        return Err(CommandError::StringTooLong);
    }
    let mut len = 0;
    call.keys.edit_string(key, |value| {
        (len, _) = value.write_within(end, Writing::Bytes(part), |mut text| {
            text.write(offset, part);
            text.as_bits().len()
        });
    });
    Ok(len)
}

fn append(call: &mut Call, (key, part): (Key, &[u8])) -> Result<usize> {
    write_at(call, key, length(call.keys.peek(key))?, part)
}

fn setrange(call: &mut Call, (key, offset, part): (Key, i64, &[u8])) -> Result<usize> {
    let offset = usize::try_from(offset).map_err(|_| CommandError::Offset)?;
    let len = length(call.keys.peek(key))?;
    if part.is_empty() { Ok(len) } else { write_at(call, key, offset, part) }
}

fn getrange(keys: &mut Locked, (key, start, end): (Key, i64, i64)) -> Result<Text> {
    let value = keys.get(key);
    let len = length(value)? as i64;
    let place = |position: i64| if position < 0 { (position + len).max(0) } else { position };
    let is_backwards = start < 0 && end < 0 && start > end;
    let range = place(start) as usize..(place(end).min(len - 1) + 1) as usize;
    let text = match value {
        _ if is_backwards || range.is_empty() => return Ok(Text::Bytes(Buf::default(), 0..0)),
        Some(Value::Text(text)) => text.clone(),
        Some(Value::Sparse(bits)) => return Ok(Text::Sparse(bits.clone(), range)),
        _ => string_of(value)?.with_bytes(|it| it.into()),
    };
    Ok(Text::Bytes(text, range))
}
