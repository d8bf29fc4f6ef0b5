//! Writes a snapshot.

use std::io::{self, Write};

use super::{
    BITMAP, BLOCK, DATABASE, DEADLINE, DICTIONARY, END, INTEGERS, MEMBER, NUMBERS, PATTERN, RUNS,
    SET, SET_END, STRING, UNSIGNED, WORD,
};
use crate::keyspace::{Frozen, Value};
use crate::persist::record::{FRAME_BYTES, Header, Kind, VERSION, seal};
use crate::set::{Deadline, Part, Parts, Ranked, Set, Usage};

/// A record ends with the item that takes it past this: it stays in the cache for its checksum.
const RECORD_BYTES: usize = 256 * 1024;

fn zigzag(value: i64) -> u64 {
    (value << 1 ^ value >> 63) as u64
}

pub struct Encoder<W> {
    out: W,
    record: Vec<u8>,
    db: usize,
    keys: u64,
    version: u32,
    /// Those that have been written.
    dictionaries: Vec<Ranked>,
}

impl<W: Write> Encoder<W> {
    pub fn new(out: W, header: Header) -> io::Result<Self> {
        Self::start(out, header, VERSION, Vec::new())
    }

    fn start(mut out: W, header: Header, version: u32, all: Vec<Ranked>) -> io::Result<Self> {
        out.write_all(&header.encode_as(Kind::Snapshot, version))?;
        let record = vec![0; FRAME_BYTES];
        let mut encoder = Self { out, record, db: 0, keys: 0, version, dictionaries: Vec::new() };
        for dictionary in &all {
            encoder.item(DICTIONARY, |item| item.number(dictionary.len() as u64))?;
            dictionary.try_for_each(|string| encoder.item(WORD, |item| item.bytes(string)))?;
        }
        encoder.dictionaries = all;
        Ok(encoder)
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
        let head = |item: &mut Self| {
            item.bytes(key);
            item.number(deadline.map_or(0, |deadline| deadline.0));
        };
        match value {
            Value::Set(set) => {
                self.item(SET, |item| {
                    head(item);
                    item.number(set.len() as u64);
                })?;
                self.members(set)
            }
            Value::Sparse(bits) if self.version >= 3 => {
                self.item(BITMAP, |item| {
                    head(item);
                    item.number(bits.ones() as u64);
                    item.number(bits.len() as u64);
                })?;
                bits.take_apart(|part| self.part(part, 0))?;
                self.item(SET_END, |_| {})
            }
            _ => self.item(STRING, |item| {
                head(item);
                value.as_string().unwrap_or_default().with_bytes(|text| item.bytes(text));
            }),
        }
    }

    /// `dictionary` is the place of the set's among those of the file.
    #[inline(always)]
    fn part(&mut self, part: Part, dictionary: usize) -> io::Result<()> {
        match part {
            Part::Numbers(numbers) => self.item(NUMBERS, |item| {
                item.number(dictionary as u64);
                item.number(numbers.len() as u64);
                let mut last = 0;
                for &number in numbers {
                    item.number((number - last).into());
                    last = number;
                }
            }),
            Part::String(member) => self.item(MEMBER, |item| item.bytes(member)),
            Part::Block(start, words) => self.item(BLOCK, |item| {
                item.number(zigzag(start));
                item.record.extend_from_slice(words.map(u64::to_le_bytes).as_flattened());
            }),
            Part::Ints(values) => self.item(INTEGERS, |item| item.ascending(values)),
            Part::Runs(runs) => self.item(RUNS, |item| item.ascending(runs.as_flattened())),
            Part::Pattern(prefix) => self.item(PATTERN, |item| item.bytes(prefix)),
            Part::Unsigned => self.item(UNSIGNED, |_| {}),
        }
    }

    fn ascending(&mut self, values: &[i64]) {
        self.number(values.len() as u64);
        values.first().into_iter().for_each(|&first| self.number(zigzag(first)));
        values.windows(2).for_each(|pair| self.number(pair[1].abs_diff(pair[0])));
    }

    fn members(&mut self, set: &Set) -> io::Result<()> {
        let dictionaries = std::mem::take(&mut self.dictionaries);
        let index = dictionaries.iter().position(|dictionary| dictionary.is_for(set));
        let parts = if self.version >= 3 { Parts::All } else { Parts::Basic };
        let take = |part: Part| self.part(part, index.unwrap_or_default());
        set.take_apart(index.map(|index| &dictionaries[index]), parts, take)?;
        self.dictionaries = dictionaries;
        for (member, deadline) in set.deadlines() {
            self.item(DEADLINE, |item| {
                member.with_bytes(|member| item.bytes(member));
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

fn needs_format_3(frozen: &Frozen) -> bool {
    let is_new = |value: &Value| match value {
        Value::Set(set) => !set.has_only_basic_parts(),
        other => matches!(other, Value::Sparse(_)),
    };
    frozen.databases().into_iter().any(|db| frozen.entries(db).any(|(_, value, _)| is_new(value)))
}

/// `newest` is the newest format that the reader knows. What that lacks is spelled out.
pub fn write(
    out: impl Write,
    frozen: &Frozen,
    header: Header,
    stream_db: usize,
    newest: u32,
) -> io::Result<()> {
    let mut dictionaries = Vec::new();
    if newest >= 2 {
        let used = Usage::of(frozen.sets()).into_iter().map(Ranked::new);
        dictionaries.extend(used.filter(|dictionary| dictionary.len() > 0));
    }
    let version = match newest {
        3.. if needs_format_3(frozen) => 3,
        _ if dictionaries.is_empty() => 1,
        _ => 2,
    };
    let mut encoder = Encoder::start(out, header, version, dictionaries)?;
    for db in frozen.databases() {
        frozen
            .entries(db)
            .try_for_each(|(key, value, deadline)| encoder.entry(db, key, value, deadline))?;
    }
    encoder.finish(stream_db)
}
