//! Writes dumps and payloads in the plainest form, which every Redis from 5 on, and Valkey, loads.

use std::io::{self, Write};
use std::ops::RangeInclusive;

use super::*;
use crate::bits::Bits;
use crate::keyspace::{Frozen, Value};
use crate::set::Member;

const VERSION: u16 = 9;
const BUFFER_BYTES: usize = 64 * 1024;

/// LZF that knows only repeats of one byte, which is most of a sparse bitmap.
fn push_lzf(out: &mut Vec<u8>, bytes: &[u8]) {
    const MOST_LITERALS: usize = 32;
    /// The lengths of a reference of three bytes.
    const REPEATS: RangeInclusive<usize> = 9..=264;
    let push_literals = |out: &mut Vec<u8>, literals: &[u8]| {
        for group in literals.chunks(MOST_LITERALS) {
            out.push(group.len() as u8 - 1);
            out.extend_from_slice(group);
        }
    };
    let (mut written, mut at) = (0, 1);
    while at < bytes.len() {
        let ahead = &bytes[at..bytes.len().min(at + REPEATS.end())];
        let repeats = match *ahead == bytes[at - 1..][..ahead.len()] {
            true => ahead.len(),
            false => ahead.iter().take_while(|&&byte| byte == bytes[at - 1]).count(),
        };
        if REPEATS.contains(&repeats) {
            push_literals(out, &bytes[written..at]);
            out.extend([0xE0, (repeats - REPEATS.start()) as u8, 0]);
            written = at + repeats;
        }
        at += repeats.max(1);
    }
    push_literals(out, &bytes[written..]);
}

struct Encoder<W> {
    out: W,
    buffer: Vec<u8>,
    digest: crc::Digest<'static, u64, crc::Table<16>>,
}

impl<W: Write> Encoder<W> {
    fn new(out: W) -> Self {
        Self { out, buffer: Vec::new(), digest: CHECKSUM.digest() }
    }

    fn tagged(&mut self, tag: u8, bytes: &[u8]) {
        self.buffer.push(tag);
        self.buffer.extend_from_slice(bytes);
    }

    fn number(&mut self, number: usize) {
        match number as u64 {
            0..0x40 => self.buffer.push(number as u8),
            0x40..0x4000 => self.tagged(0x40 | (number >> 8) as u8, &[number as u8]),
            0x4000..=0xFFFF_FFFF => self.tagged(0x80, &(number as u32).to_be_bytes()),
            large => self.tagged(0x81, &large.to_be_bytes()),
        }
    }

    fn string(&mut self, text: Member) -> io::Result<()> {
        match text {
            Member::Int(value) if i8::try_from(value).is_ok() => {
                self.tagged(0xC0, &value.to_le_bytes()[..1])
            }
            Member::Int(value) if i16::try_from(value).is_ok() => {
                self.tagged(0xC1, &value.to_le_bytes()[..2])
            }
            Member::Int(value) if i32::try_from(value).is_ok() => {
                self.tagged(0xC2, &value.to_le_bytes()[..4])
            }
            _ => text.with_bytes(|bytes| {
                self.number(bytes.len());
                self.buffer.extend_from_slice(bytes);
            }),
        }
        if self.buffer.len() > BUFFER_BYTES { self.flush() } else { Ok(()) }
    }

    /// Its packed length comes first, so it is packed twice rather than held.
    fn compressed(&mut self, text: Bits) -> io::Result<()> {
        let (mut packed, mut length) = (Vec::new(), 0);
        text.try_for_each_chunk(|chunk| {
            packed.clear();
            push_lzf(&mut packed, chunk);
            length += packed.len();
            io::Result::Ok(())
        })?;
        self.buffer.push(0xC3);
        self.number(length);
        self.number(text.len());
        text.try_for_each_chunk(|chunk| {
            push_lzf(&mut self.buffer, chunk);
            if self.buffer.len() > BUFFER_BYTES { self.flush() } else { Ok(()) }
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        self.digest.update(&self.buffer);
        self.out.write_all(&self.buffer)?;
        self.buffer.clear();
        Ok(())
    }

    fn value(&mut self, key: Option<&[u8]>, value: &Value) -> io::Result<()> {
        self.buffer.push(if value.as_set().is_ok() { SET } else { STRING });
        key.map_or(Ok(()), |key| self.string(key.into()))?;
        match value {
            Value::Int(value) => self.string(Member::Int(*value)),
            Value::Text(text) => self.string(Member::Bytes(text)),
            Value::Sparse(bits) => self.compressed(Bits::Sparse(bits)),
            Value::Set(set) => {
                self.number(set.len());
                let mut outcome = Ok(());
                set.visit(0, |member| {
                    outcome = self.string(member);
                    outcome.is_ok()
                });
                outcome
            }
        }
    }

    fn finish(mut self) -> io::Result<()> {
        self.flush()?;
        self.out.write_all(&self.digest.finalize().to_le_bytes())
    }
}

/// Writes a dump, and returns how many member deadlines it had no place for. Members that were
/// due by `now` are left out with their deadlines.
pub fn write(out: impl Write, frozen: &Frozen, stream_db: usize, now: u64) -> io::Result<usize> {
    let (mut encoder, mut left_out) = (Encoder::new(out), 0);
    write!(encoder.buffer, "REDIS{VERSION:04}")?;
    encoder.buffer.push(FIELD);
    encoder.string(STREAM_DB.into())?;
    encoder.string(Member::Int(stream_db as i64))?;
    for db in frozen.databases() {
        for (index, (key, value, deadline)) in frozen.entries(db).enumerate() {
            if index == 0 {
                encoder.buffer.push(SELECT);
                encoder.number(db);
            }
            let mut value = value.clone();
            if let Value::Set(set) = &mut value {
                set.expire(now, &mut { usize::MAX }, |_| {});
                left_out += set.deadline_count();
                if set.is_empty() {
                    continue;
                }
            }
            deadline
                .into_iter()
                .for_each(|at| encoder.tagged(DEADLINE_MILLIS, &at.0.to_le_bytes()));
            encoder.value(Some(key), &value)?;
        }
    }
    encoder.buffer.push(END);
    encoder.finish().map(|()| left_out)
}

/// Fails once it holds more than its limit.
struct Bounded(Vec<u8>, usize);

impl Write for Bounded {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.len() > self.1 {
            Err(io::ErrorKind::FileTooLarge.into())
        } else {
            self.0.write(bytes)
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// `None` if it would be longer than about `limit`.
pub fn payload(value: &Value, limit: usize) -> Option<Vec<u8>> {
    let mut out = Bounded(Vec::new(), limit);
    let mut encoder = Encoder::new(&mut out);
    encoder.value(None, value).ok()?;
    encoder.buffer.extend(VERSION.to_le_bytes());
    encoder.finish().ok().map(|()| out.0)
}
