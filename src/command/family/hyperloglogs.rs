//! Strings that estimate how many distinct elements they have been shown.

use super::prelude::*;
use crate::collections::Buf;
use crate::command::table::HEAVY;
use crate::hyperloglog::{self, DENSE_BYTES, Hll, HllError, Union};
use crate::keyspace::Value;

commands! {
    /// Shows elements to a HyperLogLog, and says whether it has changed.
    "pfadd" "key [element]...", -2, WRITE | DENY_OOM | FAST, First(Insert) => direct!(pfadd),
        cost pfadd_cost;
    /// Estimates how many distinct elements some HyperLogLogs have seen together.
    "pfcount" "key...", -2, READ, All(Consult) => keyed!(pfcount), cost reading_cost;
    /// Makes a HyperLogLog one that has seen what the others have too.
    "pfmerge" "destkey [sourcekey]...", -2, WRITE | DENY_OOM, Store(Extend, Read) => direct!(pfmerge),
        cost pfmerge_cost;
}

/// Nanoseconds for an element, and to read the registers of a key.
const ELEMENT_COST: usize = 50;
const KEY_COST: usize = 4000;
/// Bytes of a sparse one that are searched in a nanosecond, given that half are passed on average.
const SEARCH_SPEED: usize = 4;
/// No HyperLogLog is longer: at worst, each register has two bytes.
const LONGEST: usize = 3 * DENSE_BYTES;

/// Only a long string that a file had, or that a bit command has met, is not in plain bytes.
fn read<R>(value: &Value, read: impl FnOnce(Hll) -> std::result::Result<R, HllError>) -> Result<R> {
    let outcome = match value {
        Value::Text(bytes) => Hll::of(bytes).and_then(read),
        _ => {
            let spelled =
                value.as_string()?.with_few_bytes(LONGEST, |it| Hll::of(it).and_then(read));
            spelled.unwrap_or(Err(HllError::Foreign))
        }
    };
    Ok(outcome?)
}

#[inline]
fn bytes_mut(value: &mut Value) -> Result<&mut Buf<u8>> {
    if !matches!(value, Value::Text(_)) {
        read(value, |_| Ok(()))?;
        *value = Value::Text(value.as_string()?.with_bytes(|bytes| bytes.into()));
    }
    let Value::Text(bytes) = value else { unreachable!("it was just spelled out") };
    Ok(bytes)
}

fn fresh() -> Value {
    Value::Text(hyperloglog::empty())
}

/// Of raising so many registers of a sparse one, which starts with `len` bytes.
fn searching_cost(len: usize, count: usize) -> usize {
    count * (len + 2 * count).min(LONGEST) / SEARCH_SPEED
}

fn pfadd_cost(keys: &Locked, args: Args) -> usize {
    let hashing = args.len() * ELEMENT_COST + args.extent();
    if searching_cost(LONGEST, args.len()) < HEAVY / 8 {
        return hashing;
    }
    match keys.peek_first(args).map_or(0, Value::estimated_bytes) {
        len if (DENSE_BYTES..LONGEST).contains(&len) => hashing,
        len => hashing + len + searching_cost(len, args.len()),
    }
}

fn pfadd(call: &mut Call, (key, elements): (Key, Args)) -> Result<bool> {
    let limit = call.session.config.hll_sparse_max_bytes;
    let edit =
        |value: &mut Value| Result::Ok(((), hyperloglog::add(bytes_mut(value)?, elements, limit)?));
    Ok(call.keys.try_edit_string(key, fresh, edit)?.1)
}

fn union_of(keys: &Locked, names: Args) -> Result<Union> {
    let mut union = Union::default();
    for value in names.filter_map(|name| keys.get(keys.key(name))) {
        read(value, |hll| union.add(hll))?;
    }
    Ok(union)
}

fn reading_cost(_: &Locked, args: Args) -> usize {
    args.len() * KEY_COST
}

fn pfcount(keys: &mut Locked, names: Args) -> Result<i64> {
    match names.get(0).filter(|_| names.len() == 1) {
        Some(name) => keys.get(keys.key(name)).map_or(Ok(0), |it| read(it, |hll| hll.count())),
        None => Ok(union_of(keys, names)?.count()),
    }
}

fn pfmerge_cost(keys: &Locked, args: Args) -> usize {
    let sizes = args.filter_map(|name| keys.peek(keys.key(name))).map(Value::estimated_bytes);
    let is_sparse = sizes.clone().all(|size| size < DENSE_BYTES);
    let raised = if is_sparse { sizes.sum::<usize>().min(LONGEST) / 2 } else { 0 };
    reading_cost(keys, args) + searching_cost(0, raised)
}

fn pfmerge(call: &mut Call, names: Args) -> Result<Done> {
    let union = union_of(call.keys, names)?;
    let limit = call.session.config.hll_sparse_max_bytes;
    let key = call.keys.key(names.get(0).unwrap_or_default());
    let edit = |value: &mut Value| Result::Ok((union.store_in(bytes_mut(value)?, limit)?, true));
    call.keys.named("pfadd").try_edit_string(key, fresh, edit)?;
    Ok(Done)
}
