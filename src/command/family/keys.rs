//! Commands on keys of either type.

use super::prelude::*;
use crate::command::call::input::database;
use crate::keyspace::{Entry, Value};
use crate::set::Set;

commands! {
    /// Deletes keys, and counts those that existed. Large values are freed in the background.
    "del" "key...", -2, SPLIT | WRITE, All(Remove) => keyed!(del);
    /// The same as DEL.
    "unlink" "key...", -2, SPLIT | WRITE | FAST, All(Remove) => keyed!(del);
    /// Counts those of the keys that exist.
    "exists" "key...", -2, SPLIT | READ | FAST, All(Look) => keyed!(exists);
    /// Counts as a use of the keys, and counts those that exist.
    "touch" "key...", -2, SPLIT | READ | FAST, All(Look) => keyed!(touch);
    /// Tells whether a key holds a set, a string or none.
    "type" "key", 2, READ | FAST, First(Look) => keyed!(type_of);
    /// Gives a key another name, in place of any key of that name.
    "rename" "key newkey", 3, WRITE | MOVES_KEYS, FirstTwo(Take, Replace) =>
        keyed!(|keys, names| rename(keys, names, true).map(|_| Done));
    /// Gives a key another name, if that name is free.
    "renamenx" "key newkey", 3, WRITE | FAST | MOVES_KEYS, FirstTwo(Take, Create) =>
        keyed!(rename, false);
    /// Copies a key. The copy shares its memory until one of them changes.
    "copy" "source destination [DB db] [REPLACE]", -3, WRITE | DENY_OOM | BUILDS,
        Copy(Read, Replace) => keyed!(copy), cost copy_cost;
    /// Takes a key to another database.
    "move" "key db", 3, WRITE | FAST | MOVES_KEYS, Move(Edit) => keyed!(move_key);
    /// Looks inside a key.
    "object" "", -2, FAMILY, None => direct!(help, "object");
    /// Gives Redis's name for the way a value is stored.
    "object|encoding" "key", 3, READ, First(Look) => keyed!(encoding);
    /// Gives the seconds since a key was last used.
    "object|idletime" "key", 3, READ, First(Look) => keyed!(usage, false);
    /// Gives a key's counter of uses, under an LFU policy.
    "object|freq" "key", 3, READ, First(Look) => keyed!(usage, true);
    /// Gives 1 for a key that exists, since no two keys are one object.
    "object|refcount" "key", 3, READ, First(Look) =>
        keyed!(|keys: &mut Locked, key| Result::Ok(keys.peek(key).map(|_| 1usize)));
    /// Lists the subcommands.
    "object|help" "", 2, ANYTIME, None => direct!(help, "object");
}

/// Redis calls a string up to this length `embstr`.
const EMBEDDED_LENGTH: usize = 44;
/// Nanoseconds to copy a member and its deadline.
const DUPLICATE_COST: usize = 300;

fn del(keys: &mut Locked, names: Args) -> Result<usize> {
    Ok(names.filter(|name| keys.delete(keys.key(name))).count())
}

fn exists(keys: &mut Locked, names: Args) -> Result<usize> {
    Ok(names.filter(|name| keys.inspect(keys.key(name)).is_some()).count())
}

fn touch(keys: &mut Locked, names: Args) -> Result<usize> {
    let caller = keys.caller;
    keys.caller.leaves_no_trace = false;
    let count = names.filter(|name| keys.get(keys.key(name)).is_some()).count();
    keys.caller = caller;
    Ok(count)
}

fn type_of(keys: &mut Locked, key: Key) -> Result<Status> {
    Ok(Status(keys.inspect(key).map_or("none", Value::type_name)))
}

fn rename(keys: &mut Locked, (from, to): (Key, Key), replaces: bool) -> Result<bool> {
    if keys.peek(from).is_none() {
        // It worked on the primary, so the key is of a type that was skipped, and so is its heir.
        return if keys.caller.is_replaying {
            Ok(keys.delete(to))
        } else {
            Err(CommandError::NoSuchKey)
        };
    }
    if from.bytes == to.bytes || (!replaces && keys.peek(to).is_some()) {
        return Ok(false);
    }
    Ok(keys
        .named("rename_from")
        .take(from)
        .map(|entry| keys.named("rename_to").put_anew(to, entry))
        .is_some())
}

fn copy(keys: &mut Locked, (from, to, mut options): (Key, Key, Input)) -> Result<bool> {
    let (mut db, mut replaces) = (keys.db, false);
    while !options.is_empty() {
        if options.keyword("replace") {
            replaces = true;
        } else {
            db = database(options.option("db").ok_or(CommandError::Syntax)?, keys.databases())?;
        }
    }
    if db == keys.db && from.bytes == to.bytes {
        return Err(CommandError::SameObject);
    }
    let Some(value) = keys.get(from).cloned() else {
        // As for `RENAME` of a key that was skipped.
        return Ok(keys.caller.is_replaying && keys.in_db(db, |keys| keys.delete(to)));
    };
    if !replaces && keys.in_db(db, |keys| keys.peek(to).is_some()) {
        return Ok(false);
    }
    let own =
        must_duplicate(keys, &value).map(|set| Value::Set(set.duplicate(keys.intset_limit())));
    let entry = Entry { value: own.unwrap_or(value), deadline: keys.deadline(from) };
    keys.in_db(db, |keys| keys.named("copy_to").put_anew(to, entry));
    Ok(true)
}

/// Members that expire would later unshare each copy, with no client there to refuse.
fn must_duplicate<'v>(keys: &Locked, value: &'v Value) -> Option<&'v Set> {
    let set = value.as_set().ok().filter(|set| set.deadline_count() > 0)?;
    keys.keyspace().budget.has_limit().then_some(set)
}

fn copy_cost(keys: &Locked, args: Args) -> usize {
    let set = keys.peek_first(args).and_then(|value| must_duplicate(keys, value));
    set.map_or(0, |set| set.len() * DUPLICATE_COST)
}

fn move_key(keys: &mut Locked, (key, db): (Key, &[u8])) -> Result<bool> {
    let db = database(db, keys.databases())?;
    if db == keys.db {
        return Err(CommandError::SameObject);
    }
    if keys.in_db(db, |keys| keys.peek(key).is_some()) {
        return Ok(false);
    }
    let Some(entry) = keys.named("move_from").take(key) else { return Ok(false) };
    keys.in_db(db, |keys| keys.named("move_to").put(key, entry));
    Ok(true)
}

pub fn encoding_of(value: &Value) -> &'static str {
    match value {
        Value::Set(set) if set.is_intset() => "intset",
        Value::Set(_) => "hashtable",
        Value::Int(_) => "int",
        Value::Text(bytes) if bytes.len() <= EMBEDDED_LENGTH => "embstr",
        Value::Text(_) | Value::Sparse(_) => "raw",
    }
}

fn encoding(keys: &mut Locked, key: Key) -> Result<Option<&'static str>> {
    Ok(keys.peek(key).map(encoding_of))
}

fn usage(keys: &mut Locked, key: Key, wants_frequency: bool) -> Result<Option<u64>> {
    match (keys.peek(key), wants_frequency, keys.keyspace().usage.counts_frequency()) {
        (None, ..) => Ok(None),
        (_, true, false) => Err(CommandError::FrequencyNotKept),
        (_, false, true) => Err(CommandError::IdleTimeNotKept),
        _ => Ok(keys.usage_of(key).map(u64::from)),
    }
}
