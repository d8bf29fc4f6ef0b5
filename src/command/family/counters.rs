//! Strings that hold a number.

use super::prelude::*;
use crate::bits::Bits;
use crate::float::{LongDouble, MAX_TEXT};
use crate::keyspace::Value;

commands! {
    /// Adds one to a counter.
    "incr" "key",
        2, WRITE | DENY_OOM | FAST, First(Edit) => keyed!(|keys, key| incrby(keys, (key, 1)));
    /// Adds an amount to a counter.
    "incrby" "key increment", 3, WRITE | DENY_OOM | FAST, First(Edit) => keyed!(incrby);
    /// Takes one from a counter.
    "decr" "key",
        2, WRITE | DENY_OOM | FAST, First(Edit) => keyed!(|keys, key| incrby(keys, (key, -1)));
    /// Takes an amount from a counter.
    "decrby" "key decrement", 3, WRITE | DENY_OOM | FAST, First(Edit) => keyed!(decrby);
    /// Adds an amount that need not be whole.
    "incrbyfloat" "key amount", 3, WRITE | DENY_OOM | FAST, First(Edit) => keyed!(incrbyfloat);
}

fn incrby(keys: &mut Locked, (key, amount): (Key, i64)) -> Result<i64> {
    let old = match keys.peek(key) {
        None => 0,
        Some(Value::Int(value)) => *value,
        Some(Value::Set(_)) => return Err(CommandError::WrongType),
        Some(_) => return Err(CommandError::NotInteger),
    };
    let new = old.checked_add(amount).ok_or(CommandError::Overflow)?;
    keys.named("incrby").edit_string(key, |value| *value = Value::Int(new));
    Ok(new)
}

fn decrby(keys: &mut Locked, (key, amount): (Key, i64)) -> Result<i64> {
    incrby(keys, (key, amount.checked_neg().ok_or(CommandError::DecrementOverflow)?))
}

fn incrbyfloat(keys: &mut Locked, (key, amount): (Key, &[u8])) -> Result<String> {
    let old = keys.peek(key).map(Value::as_string).transpose()?;
    let parse = |text: Bits| text.with_few_bytes(MAX_TEXT, LongDouble::parse).flatten();
    let old = old.map_or(Some(LongDouble::ZERO), parse).ok_or(CommandError::NotFloat)?;
    let amount = LongDouble::parse(amount).ok_or(CommandError::NotFloat)?;
    let new = old.plus(amount).ok_or(CommandError::FloatOverflow)?.to_text();
    keys.edit_string(key, |value| *value = Value::string(new.as_bytes()));
    // A replica on another processor might round differently.
    keys.emit(&[b"SET", key.bytes, new.as_bytes(), b"KEEPTTL"], [].into_iter());
    Ok(new)
}
