//! Reads the sets and strings of a dump, or of one payload.

use std::collections::BTreeMap;
use std::io::BufRead;

use super::source::{MALFORMED, Source};
use super::*;
use crate::keyspace::{Entry, Value};
use crate::persist::record::{Fault, ReadError};
use crate::persist::snapshot::Sink;
use crate::set::{Assembly, Deadline, IntsetLimit, parse_int};

/// The newest versions whose sets and strings are known to be as we read them.
const NEWEST_REDIS: u32 = 14;
const VALKEY: u32 = 80;
/// Earlier dumps end without a checksum.
const FIRST_WITH_CHECKSUM: u32 = 5;

/// `None` for a type that we do not hold.
fn value(
    source: &mut Source<impl BufRead>,
    kind: u8,
    limit: IntsetLimit,
) -> Result<Option<Value>, Fault> {
    let (members, count) = match kind {
        STRING => return Ok(Some(Value::loaded_string(source.string()?))),
        SET => {
            let count = source.number()? as usize;
            let mut members = Assembly::new(count, limit);
            for _ in 0..count {
                members.add(source.string()?.into());
            }
            (members, count)
        }
        INTSET | LISTPACK_SET => {
            let packed = source.string()?;
            let mut members = Assembly::new(packed.len() / 4, limit);
            let count = match kind {
                INTSET => compact::intset(packed, |member| members.add(member)),
                _ => compact::listpack(packed, |member| members.add(member)),
            };
            (members, count.ok_or(MALFORMED)?)
        }
        _ => return Ok(None),
    };
    let set = members.finish().map_err(|_| MALFORMED)?;
    if set.len() == count { Ok(Some(Value::Set(set))) } else { Err(MALFORMED) }
}

fn is_empty(value: &Value) -> bool {
    value.as_set().is_ok_and(|set| set.is_empty())
}

/// Reads a dump, and not a byte more. Returns the database in which a replication stream goes on.
pub fn read(
    input: impl BufRead,
    skips_foreign: bool,
    sink: &mut impl Sink,
) -> Result<usize, ReadError> {
    let mut source = Source::new(input);
    dump(&mut source, skips_foreign, sink)
        .map_err(|fault| ReadError { offset: source.offset, fault })
}

fn version(source: &mut Source<impl BufRead>) -> Result<u32, Fault> {
    let header: [u8; 9] = source.array()?;
    let digits = header.strip_prefix(b"REDIS").or(header.strip_prefix(b"VALKEY"));
    match digits.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok()) {
        Some(version @ (..=NEWEST_REDIS | VALKEY)) => Ok(version),
        Some(version) => Err(Fault::Newer(version)),
        None => Err(Fault::Damaged("it is not a Redis dump")),
    }
}

fn dump(
    source: &mut Source<impl BufRead>,
    skips_foreign: bool,
    sink: &mut impl Sink,
) -> Result<usize, Fault> {
    let version = version(source)?;
    let (mut db, mut stream_db, mut deadline, mut key) = (0, 0, None, Vec::new());
    let mut foreign = BTreeMap::<&str, u64>::new();
    loop {
        match source.byte()? {
            END => break,
            SELECT => db = sink.database(source.number()?)?,
            DEADLINE_MILLIS => deadline = Some(i64::from_le_bytes(source.array()?)),
            DEADLINE_SECONDS => {
                deadline = Some(i64::from(i32::from_le_bytes(source.array()?)) * 1000)
            }
            FIELD => {
                let is_stream_db = source.string()? == STREAM_DB;
                if let Some(number) = parse_int(source.string()?).filter(|_| is_stream_db) {
                    stream_db = sink.database(number.max(0) as u64)?;
                }
            }
            FREQUENCY => _ = source.byte()?,
            IDLE => _ = source.number()?,
            SIZES => _ = (source.number()?, source.number()?),
            SLOT_INFO => _ = (source.number()?, source.number()?, source.number()?),
            MODULE_DATA => foreign::skip_module_data(source)?,
            KEY_DATA_OR_IMPORT if version == VALKEY => foreign::skip_slot_import(source)?,
            KEY_DATA_OR_IMPORT => {
                foreign::skip_key_data(source)?;
                *foreign.entry("module's note on a key").or_default() += 1;
            }
            FUNCTION => {
                source.string()?;
                *foreign.entry("function library").or_default() += 1;
            }
            kind => {
                source.string()?.clone_into(&mut key);
                let deadline = deadline.take().map(|at| Deadline(at.max(1) as u64));
                match value(source, kind, sink.intset_limit())? {
                    Some(value) if is_empty(&value) => {}
                    Some(value) => sink.put(db, &key, Entry { value, deadline })?,
                    None => {
                        *foreign
                            .entry(foreign::skip_value(source, kind, version == VALKEY)?)
                            .or_default() += 1
                    }
                }
            }
        }
    }
    let expected = source.checksum();
    // Zero is what `rdbchecksum no` writes.
    if version >= FIRST_WITH_CHECKSUM
        && ![0, expected].contains(&u64::from_le_bytes(source.array()?))
    {
        return Err(Fault::Damaged("it fails its checksum"));
    }
    let counts: Vec<_> = foreign.iter().map(|(name, count)| format!("{count} {name}")).collect();
    match counts.join(", ") {
        counts if counts.is_empty() => {}
        counts if skips_foreign => tracing::warn!("Left out keys of other types: {counts}"),
        counts => return Err(Fault::Foreign(counts)),
    }
    Ok(stream_db)
}

#[derive(Debug, PartialEq, Eq)]
pub enum PayloadError {
    Checksum,
    Malformed,
    /// A type that we do not hold, by its name.
    Foreign(&'static str),
}

/// Checks only that a payload's type is one that we hold.
pub fn payload_type(payload: &[u8]) -> Result<(), PayloadError> {
    match without_key_data(payload)?.first().copied() {
        Some(STRING | SET | INTSET | LISTPACK_SET) => Ok(()),
        kind => Err(kind
            .and_then(foreign::type_name)
            .map_or(PayloadError::Malformed, PayloadError::Foreign)),
    }
}

fn without_key_data(payload: &[u8]) -> Result<&[u8], PayloadError> {
    let Some(rest) = payload.strip_prefix(&[KEY_DATA_OR_IMPORT]) else { return Ok(payload) };
    let mut source = Source::new(rest);
    source.decompression_budget = 1 << 20;
    foreign::skip_key_data(&mut source).map_err(|_| PayloadError::Malformed)?;
    Ok(&rest[source.offset as usize..])
}

/// Compressed strings may decompress to `budget` bytes in all.
pub fn read_payload(
    payload: &[u8],
    limit: IntsetLimit,
    budget: u64,
) -> Result<Value, PayloadError> {
    let (signed, checksum) = payload.split_last_chunk().ok_or(PayloadError::Checksum)?;
    let (body, version) = signed.split_last_chunk().ok_or(PayloadError::Checksum)?;
    let is_known = matches!(u16::from_le_bytes(*version).into(), 0..=NEWEST_REDIS | VALKEY);
    if !is_known || CHECKSUM.checksum(signed) != u64::from_le_bytes(*checksum) {
        return Err(PayloadError::Checksum);
    }
    payload_type(body)?;
    let (&kind, body) = without_key_data(body)?.split_first().ok_or(PayloadError::Malformed)?;
    let mut source = Source::new(body);
    source.decompression_budget = budget;
    match value(&mut source, kind, limit) {
        Ok(Some(value)) if !is_empty(&value) && source.offset == body.len() as u64 => Ok(value),
        _ => Err(PayloadError::Malformed),
    }
}
