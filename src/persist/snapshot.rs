//! The snapshot format, as `docs/file-format.md` describes it.

use std::io::{self, Read, Write};

use super::record::{FRAME_BYTES, Fault, Header, Kind, ReadError, Records, seal};
use crate::keyspace::{Entry, Frozen, Value};
use crate::set::{Assembly, BLOCK_WORDS, Deadline, IntsetLimit, Member, Part, Set};

/// A record ends with the item that takes it past this: it stays in the cache for its checksum.
const RECORD_BYTES: usize = 256 * 1024;

const END: u8 = 0;
const DATABASE: u8 = 1;
const STRING: u8 = 2;
const SET: u8 = 3;
const BLOCK: u8 = 4;
const INTEGERS: u8 = 5;
const MEMBER: u8 = 6;
const DEADLINE: u8 = 7;
const SET_END: u8 = 8;

fn zigzag(value: i64) -> u64 {
    (value << 1 ^ value >> 63) as u64
}

pub struct Encoder<W> {
    out: W,
    record: Vec<u8>,
    db: usize,
    keys: u64,
}

impl<W: Write> Encoder<W> {
    pub fn new(mut out: W, header: Header) -> io::Result<Self> {
        out.write_all(&header.encode(Kind::Snapshot))?;
        Ok(Self { out, record: vec![0; FRAME_BYTES], db: 0, keys: 0 })
    }

    #[inline]
    fn number(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.record.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.record.push(number as u8);
    }

    #[inline]
    fn bytes(&mut self, bytes: &[u8]) {
        self.number(bytes.len() as u64);
        self.record.extend_from_slice(bytes);
    }

    fn flush(&mut self) -> io::Result<()> {
        seal(&mut self.record);
        self.out.write_all(&self.record)?;
        self.record.truncate(FRAME_BYTES);
        Ok(())
    }

    #[inline]
    fn item(&mut self, tag: u8, write: impl FnOnce(&mut Self)) -> io::Result<()> {
        self.record.push(tag);
        write(self);
        if self.record.len() > RECORD_BYTES { self.flush() } else { Ok(()) }
    }

    fn select(&mut self, db: usize) -> io::Result<()> {
        match std::mem::replace(&mut self.db, db) == db {
            true => Ok(()),
            false => self.item(DATABASE, |item| item.number(db as u64)),
        }
    }

    pub fn entry(
        &mut self,
        db: usize,
        key: &[u8],
        value: &Value,
        deadline: Option<Deadline>,
    ) -> io::Result<()> {
        self.select(db)?;
        self.keys += 1;
        self.item(if value.as_set().is_ok() { SET } else { STRING }, |item| {
            item.bytes(key);
            item.number(deadline.map_or(0, |deadline| deadline.0));
            match value {
                Value::Set(set) => item.number(set.len() as u64),
                Value::Text(text) => item.bytes(text),
                Value::Int(value) => Member::Int(*value).with_bytes(|text| item.bytes(text)),
            }
        })?;
        value.as_set().map_or(Ok(()), |set| self.members(set))
    }

    fn members(&mut self, set: &Set) -> io::Result<()> {
        set.take_apart(|part| match part {
            Part::String(member) => self.item(MEMBER, |item| item.bytes(member)),
            Part::Block(start, words) => self.item(BLOCK, |item| {
                item.number(zigzag(start));
                item.record.extend_from_slice(words.map(u64::to_le_bytes).as_flattened());
            }),
            Part::Ints(values) => self.item(INTEGERS, |item| {
                item.number(values.len() as u64);
                values.first().into_iter().for_each(|&first| item.number(zigzag(first)));
                values.windows(2).for_each(|pair| item.number(pair[1].abs_diff(pair[0])));
            }),
        })?;
        for (member, deadline) in set.deadlines() {
            self.item(DEADLINE, |item| {
                item.bytes(member);
                item.number(deadline.0);
            })?;
        }
        self.item(SET_END, |_| {})
    }

    /// `stream_db` is the database in which a replication stream that follows goes on.
    pub fn finish(mut self, stream_db: usize) -> io::Result<()> {
        self.select(stream_db)?;
        self.record.push(END);
        self.number(self.keys);
        self.flush()
    }
}

pub fn write(out: impl Write, frozen: &Frozen, header: Header, stream_db: usize) -> io::Result<()> {
    let mut encoder = Encoder::new(out, header)?;
    for db in 0..frozen.databases() {
        frozen
            .entries(db)
            .try_for_each(|(key, value, deadline)| encoder.entry(db, key, value, deadline))?;
    }
    encoder.finish(stream_db)
}

const MALFORMED: Fault = Fault::Damaged("a record is malformed");

/// What is left of a record.
struct Items<'a>(&'a [u8]);

impl<'a> Items<'a> {
    #[inline]
    fn number(&mut self) -> Result<u64, Fault> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = *self.0.split_off_first().ok_or(MALFORMED)?;
            number |= u64::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(MALFORMED)
    }

    fn signed(&mut self) -> Result<i64, Fault> {
        self.number().map(|number| (number >> 1) as i64 ^ -(number as i64 & 1))
    }

    #[inline]
    fn bytes(&mut self) -> Result<&'a [u8], Fault> {
        let length = usize::try_from(self.number()?).map_err(|_| MALFORMED)?;
        self.0.split_off(..length).ok_or(MALFORMED)
    }

    fn deadline(&mut self) -> Result<Option<Deadline>, Fault> {
        match self.number()? {
            0 => Ok(None),
            at if i64::try_from(at).is_ok() => Ok(Some(Deadline(at))),
            _ => Err(MALFORMED),
        }
    }
}

/// Where a reader puts the keys that it finds.
pub trait Sink {
    fn databases(&self) -> usize;
    fn intset_limit(&self) -> IntsetLimit;
    fn put(&mut self, db: usize, key: &[u8], entry: Entry) -> io::Result<()>;

    fn database(&self, number: u64) -> Result<usize, Fault> {
        usize::try_from(number)
            .ok()
            .filter(|&db| db < self.databases())
            .ok_or(Fault::Database(number))
    }
}

/// A set whose items are being read. Its deadlines come after all its members.
struct OpenSet {
    key: Vec<u8>,
    deadline: Option<Deadline>,
    len: u64,
    members: Option<Assembly>,
    set: Set,
}

impl OpenSet {
    fn finished(&mut self) -> &mut Set {
        if let Some(members) = self.members.take() {
            self.set = members.finish();
        }
        &mut self.set
    }

    #[inline]
    fn read(&mut self, tag: u8, items: &mut Items) -> Result<(), Fault> {
        match (tag, &mut self.members) {
            (MEMBER, Some(members)) => members.add(items.bytes()?.into()),
            (BLOCK, Some(members)) => {
                let start = items.signed()?;
                let (bytes, _) = items.0.split_off(..BLOCK_WORDS * 8).ok_or(MALFORMED)?.as_chunks();
                let words: Box<[u64]> = bytes.iter().copied().map(u64::from_le_bytes).collect();
                let words = words.try_into().map_err(|_| MALFORMED)?;
                members.add_block(start, words).map_err(|_| MALFORMED)?;
            }
            (INTEGERS, Some(members)) => {
                let (count, mut value) = (items.number()?, items.signed()?);
                let mut values = Vec::with_capacity(items.0.len().min(count as usize));
                values.push(value);
                for _ in 1..count {
                    value = value.wrapping_add_unsigned(items.number()?);
                    values.push(value);
                }
                members.add_ints(&values).map_err(|_| MALFORMED)?;
            }
            (DEADLINE, _) => {
                let (member, set) = (items.bytes()?, self.finished());
                let deadline = items.deadline()?.filter(|_| set.contains(member.into()));
                set.set_deadline(member, deadline.ok_or(MALFORMED)?);
            }
            _ => return Err(MALFORMED),
        }
        Ok(())
    }
}

#[derive(Default)]
struct Decoder {
    db: usize,
    keys: u64,
    open: Option<OpenSet>,
}

impl Decoder {
    /// Says whether the record was the last.
    fn record(&mut self, mut items: Items, sink: &mut impl Sink) -> Result<bool, Fault> {
        while let Some(&tag) = items.0.split_off_first() {
            match (tag, &mut self.open) {
                (SET_END, Some(open)) => {
                    let set = std::mem::take(open.finished());
                    if set.is_empty() || set.len() as u64 != open.len {
                        return Err(MALFORMED);
                    }
                    sink.put(
                        self.db,
                        &open.key,
                        Entry { value: Value::Set(set), deadline: open.deadline },
                    )?;
                    self.open = None;
                }
                (_, Some(open)) => open.read(tag, &mut items)?,
                (DATABASE, None) => self.db = sink.database(items.number()?)?,
                (STRING, None) => {
                    let (key, deadline) = (items.bytes()?, items.deadline()?);
                    sink.put(
                        self.db,
                        key,
                        Entry { value: Value::string(items.bytes()?), deadline },
                    )?;
                    self.keys += 1;
                }
                (SET, None) => {
                    let (key, deadline, len) =
                        (items.bytes()?.into(), items.deadline()?, items.number()?);
                    let members = Some(Assembly::new(len as usize, sink.intset_limit()));
                    self.open = Some(OpenSet { key, deadline, len, members, set: Set::default() });
                    self.keys += 1;
                }
                (END, None) if items.number()? == self.keys && items.0.is_empty() => {
                    return Ok(true);
                }
                _ => return Err(MALFORMED),
            }
        }
        Ok(false)
    }
}

/// Reads what follows the header, and not a byte more. Returns the stream's database.
pub fn read(records: &mut Records<impl Read>, sink: &mut impl Sink) -> Result<usize, ReadError> {
    let mut decoder = Decoder::default();
    while records.advance()? {
        if decoder.record(Items(records.payload()), sink).map_err(|fault| records.error(fault))? {
            return Ok(decoder.db);
        }
    }
    Err(records.error(Fault::Torn))
}
