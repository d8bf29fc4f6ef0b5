//! Parts of a string.

use super::prelude::*;
use crate::collections::Buf;
use crate::command::call::reply::Text;
use crate::keyspace::Value;
use crate::set::{Member, parse_int};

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

fn length(value: Option<&Value>) -> Result<usize> {
    let text = value.map(Value::as_string).transpose()?;
    Ok(text.map_or(0, |text| text.with_bytes(<[u8]>::len)))
}

fn strlen(keys: &mut Locked, key: Key) -> Result<usize> {
    length(keys.get(key))
}

/// A byte takes about a nanosecond, with the memory that it is copied to.
fn writing_cost(value: Option<&Value>, offset: usize, args: Args) -> usize {
    let end = offset.saturating_add(args.last().map_or(0, <[u8]>::len));
    match value {
        Some(Value::Text(old)) if old.can_hold(end.max(old.len())) => {
            args.extent() + offset.saturating_sub(old.len())
        }
        Some(Value::Text(old)) => end.max(old.len()),
        _ => end,
    }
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
    let limit = if call.session.is_replaying() {
        usize::MAX
    } else {
        call.session.config.proto_max_bulk_len
    };
    if end > limit.min(u32::MAX as usize) {
        return Err(CommandError::StringTooLong);
    }
    let mut len = 0;
    call.keys.edit_string(key, |value| {
        let mut text = match std::mem::replace(value, Value::Int(0)) {
            Value::Text(text) => text,
            other => other
                .as_string()
                .map_or_else(|_| Buf::default(), |it| it.with_bytes(|it| it.into())),
        };
        text.grow(end, 0);
        text.make_mut()[offset..end].copy_from_slice(part);
        len = text.len();
        *value = parse_int(&text).map_or(Value::Text(text), Value::Int);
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
        _ => value.map_or(Ok(Member::Bytes(b"")), Value::as_string)?.with_bytes(|it| it.into()),
    };
    Ok(Text::Bytes(text, range))
}
