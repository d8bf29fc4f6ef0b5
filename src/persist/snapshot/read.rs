//! Reads a snapshot of any version.

use std::io::{self, Read};

use super::{
    BITMAP, BLOCK, DATABASE, DEADLINE, DICTIONARY, END, INTEGERS, MEMBER, NUMBERS, PATTERN, RUNS,
    SET, SET_END, STRING, UNSIGNED, WORD,
};
use crate::keyspace::{Entry, Value};
use crate::persist::record::{Fault, ReadError, Records};
use crate::set::{Assembly, BLOCK_WORDS, Deadline, IntsetLimit, Loaded, Loader, Set, SparseBits};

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

    fn ascending(&mut self) -> Result<Vec<i64>, Fault> {
        let (count, mut value) = (self.number()?, self.signed()?);
        let mut values = Vec::with_capacity(self.0.len().min(count as usize));
        values.push(value);
        for _ in 1..count {
            value = value.wrapping_add_unsigned(self.number()?);
            values.push(value);
        }
        Ok(values)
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
    /// If its members are the set bits of a string, the bytes of that.
    string_len: Option<u32>,
    members: Option<Assembly>,
    /// The place of its dictionary among those of the file, and its numbers in that.
    numbered: Option<(usize, Vec<u32>)>,
    set: Set,
}

impl OpenSet {
    fn finished(&mut self, dictionaries: &[Loaded]) -> Result<&mut Set, Fault> {
        match (self.members.take(), self.numbered.take()) {
            (None, _) => {}
            (Some(members), None) => self.set = members.finish().map_err(|_| MALFORMED)?,
            (Some(members), Some((index, numbers))) => {
                let dictionary = dictionaries.get(index).ok_or(MALFORMED)?;
                self.set = members.finish_with(dictionary, &numbers).map_err(|_| MALFORMED)?;
            }
        }
        Ok(&mut self.set)
    }

    fn value(&mut self, dictionaries: &[Loaded]) -> Result<Value, Fault> {
        let set = std::mem::take(self.finished(dictionaries)?);
        match self.string_len.map(|len| len as usize) {
            _ if set.len() as u64 != self.len => Err(MALFORMED),
            None if set.is_empty() => Err(MALFORMED),
            None => Ok(Value::Set(set)),
            Some(len) => {
                let bits = SparseBits::from_members(&set).filter(|bits| bits.len() <= len);
                let mut bits = bits.ok_or(MALFORMED)?;
                bits.grow(len);
                Ok(Value::of_sparse(bits))
            }
        }
    }

    fn read_numbers(&mut self, items: &mut Items) -> Result<(), Fault> {
        let index = usize::try_from(items.number()?).map_err(|_| MALFORMED)?;
        let (own, numbers) = self.numbered.get_or_insert((index, Vec::new()));
        if *own != index {
            return Err(MALFORMED);
        }
        let mut number = 0u32;
        for _ in 0..items.number()? {
            let gap = u32::try_from(items.number()?).ok();
            number = gap.and_then(|gap| number.checked_add(gap)).ok_or(MALFORMED)?;
            numbers.push(number);
        }
        Ok(())
    }

    #[inline]
    fn read(&mut self, tag: u8, items: &mut Items, dictionaries: &[Loaded]) -> Result<(), Fault> {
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
                members.add_ints(&items.ascending()?).map_err(|_| MALFORMED)?;
            }
            (RUNS, Some(members)) => {
                let ends = items.ascending()?;
                let (runs, []) = ends.as_chunks() else { return Err(MALFORMED) };
                members.add_runs(runs).map_err(|_| MALFORMED)?;
            }
            (UNSIGNED, Some(members)) => members.start_unsigned().map_err(|_| MALFORMED)?,
            (PATTERN, Some(members)) => {
                members.start_codes(items.bytes()?).map_err(|_| MALFORMED)?
            }
            (NUMBERS, Some(_)) => self.read_numbers(items)?,
            (DEADLINE, _) => {
                let (member, set) = (items.bytes()?, self.finished(dictionaries)?);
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
    dictionaries: Vec<Loaded>,
    /// One whose strings are being read, and how many it has in all.
    loader: Option<(Loader, usize)>,
}

impl Decoder {
    /// Says whether the record was the last.
    fn record(&mut self, mut items: Items, sink: &mut impl Sink) -> Result<bool, Fault> {
        while let Some(&tag) = items.0.split_off_first() {
            if let Some((loader, len)) = &mut self.loader {
                let string = items.bytes().ok().filter(|_| tag == WORD).ok_or(MALFORMED)?;
                loader.push(string).map_err(|_| MALFORMED)?;
                if loader.len() == *len
                    && let Some((loader, _)) = self.loader.take()
                {
                    self.dictionaries.push(loader.finish().map_err(|_| MALFORMED)?);
                }
                continue;
            }
            match (tag, &mut self.open) {
                (SET_END, Some(open)) => {
                    let value = open.value(&self.dictionaries)?;
                    sink.put(self.db, &open.key, Entry { value, deadline: open.deadline })?;
                    self.open = None;
                }
                (_, Some(open)) => open.read(tag, &mut items, &self.dictionaries)?,
                (DICTIONARY, None) => {
                    let len = usize::try_from(items.number()?).map_err(|_| MALFORMED)?;
                    self.loader = Some((Loader::new(len), len));
                }
                (DATABASE, None) => self.db = sink.database(items.number()?)?,
                (STRING, None) => {
                    let (key, deadline) = (items.bytes()?, items.deadline()?);
                    sink.put(
                        self.db,
                        key,
                        Entry { value: Value::loaded_string(items.bytes()?), deadline },
                    )?;
                    self.keys += 1;
                }
                (SET | BITMAP, None) => {
                    let (key, deadline, len) =
                        (items.bytes()?.into(), items.deadline()?, items.number()?);
                    let string_len = match tag {
                        BITMAP => Some(items.number()?.try_into().map_err(|_| MALFORMED)?),
                        _ => None,
                    };
                    let members = Some(Assembly::new(len as usize, sink.intset_limit()));
                    self.open = Some(OpenSet {
                        key,
                        deadline,
                        len,
                        string_len,
                        members,
                        numbered: None,
                        set: Set::default(),
                    });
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
