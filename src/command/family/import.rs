//! Sets from Roaring bitmaps.

use super::prelude::*;
use crate::command::table::HEAVY;
use crate::keyspace::Value;
use crate::memory;
use crate::set::algebra::worst_cost;
use crate::set::roaring::{Payload, Width};

commands! {
    /// Adds the members of a bitmap in the portable Roaring format, and counts those that are new.
    "simport" "key (ROARING32|ROARING64) payload", 4, WRITE | DENY_OOM | BUILDS, First(Insert)
        => direct!(import), cost cost;
}

/// The headers of a longer payload are not read under a lock.
const SURVEYED_BYTES: usize = 32 * 1024;
/// Nanoseconds for each byte of the payload, or of the set.
const BYTE_COST: usize = 4;
/// A heavy command has been promised this many times its arguments.
const PROMISED: usize = 3;

fn cost(keys: &Locked, args: Args) -> usize {
    let Some((width, bytes)) = args.get(1).and_then(Width::named).zip(args.get(2)) else {
        return 0;
    };
    let reading = match bytes.len() {
        ..=SURVEYED_BYTES => Payload::survey(bytes, width).map_or(0, |payload| payload.heap_bytes),
        len => len.max(HEAVY),
    };
    let merging = match keys.peek_first(args) {
        Some(Value::Set(set)) if reading > 1024 => worst_cost([Some(set)].into_iter()),
        _ => 0,
    };
    reading.saturating_mul(BYTE_COST).saturating_add(merging)
}

fn import(call: &mut Call, (key, format, bytes): (Key, &[u8], &[u8])) -> Result<usize> {
    let width = Width::named(format).ok_or(CommandError::Format)?;
    call.keys.peek_set(key)?;
    let payload = Payload::survey(bytes, width)?;
    let (config, needed) = (&call.session.config, payload.heap_bytes);
    let mut promise = None;
    if !call.session.is_replaying() {
        if needed / 2 > config.proto_max_bulk_len {
            return Err(CommandError::ImportTooLarge(needed));
        }
        // With eviction, other keys make way afterwards.
        let evicts = config.maxmemory_policy.starts_with("allkeys");
        let kept = if evicts { 0 } else { memory::used().saturating_sub(bytes.len()) };
        // The promise keeps several small payloads from unfolding into the same room.
        let unfolding = needed.saturating_sub(PROMISED * bytes.len());
        promise = call.node.keyspace.budget.promise(unfolding);
        let has_room = promise.is_some() || unfolding <= SURVEYED_BYTES;
        if config.maxmemory > 0 && (!has_room || kept.saturating_add(needed) > config.maxmemory) {
            return Err(CommandError::ImportPastLimit(needed));
        }
    }
    let limit = call.keys.intset_limit();
    let members = payload.read(limit)?;
    let added = call.keys.edit_set(key, |set| set.absorb(members, limit))?;
    drop(promise);
    Ok(added)
}
