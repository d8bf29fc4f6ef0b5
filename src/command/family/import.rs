//! Sets from Roaring's bitmaps, and from Redis's.

use super::prelude::*;
use crate::command::table::HEAVY;
use crate::keyspace::Value;
use crate::set::Format;
use crate::set::algebra::worst_cost;

commands! {
    /// Adds the members of a bitmap, in the portable Roaring format or plain, and counts those that are new.
    "simport" "key (ROARING32|ROARING64|BITMAP) payload", 4, WRITE | DENY_OOM | BUILDS, First(Insert)
        => direct!(import), cost cost, builds size;
}

/// The headers of a longer payload are not read under a lock.
const SURVEYED_BYTES: usize = 32 * 1024;
/// Nanoseconds for each byte of the payload, or of the set.
const BYTE_COST: usize = 4;

/// What the bitmap will take as a set, if that is quick to find.
fn size(args: Args) -> Option<usize> {
    let Some((format, bytes)) = args.get(1).and_then(Format::named).zip(args.get(2)) else {
        return Some(0);
    };
    let survey = || format.survey(bytes).map_or(0, |payload| payload.heap_bytes());
    (bytes.len() <= SURVEYED_BYTES).then(survey)
}

fn cost(keys: &Locked, args: Args) -> usize {
    let reading = size(args).unwrap_or_else(|| args.extent().max(HEAVY));
    let merging = match keys.peek_first(args) {
        Some(Value::Set(set)) if reading > 1024 => worst_cost([Some(set)].into_iter()),
        _ => 0,
    };
    reading.saturating_mul(BYTE_COST).saturating_add(merging)
}

fn import(call: &mut Call, (key, format, bytes): (Key, &[u8], &[u8])) -> Result<usize> {
    let format = Format::named(format).ok_or(CommandError::Format)?;
    call.keys.peek_set(key)?;
    let payload = format.survey(bytes)?;
    let (config, needed) = (&call.session.config, payload.heap_bytes());
    if !call.session.is_replaying() {
        if needed / 2 > config.proto_max_bulk_len {
            return Err(CommandError::ImportTooLarge(needed));
        }
        let keyspace = &call.node.keyspace;
        if !keyspace.budget.can_store(needed, keyspace.may_evict(config)) {
            return Err(CommandError::ImportPastLimit(needed));
        }
    }
    let limit = call.keys.intset_limit();
    let members = payload.read(limit)?;
    Ok(call.keys.edit_set(key, |set, roll| {
        roll.skip();
        set.absorb(members, limit)
    })?)
}
