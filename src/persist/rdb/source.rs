//! RDB's numbers and strings, from input that may be hostile.

use std::io::{BufRead, ErrorKind};

use super::{CHECKSUM, compact};
use crate::persist::record::Fault;

pub const MALFORMED: Fault = Fault::Damaged("a value is malformed");
/// No string of ours is longer.
const MAX_STRING: u64 = u32::MAX as u64;

pub struct Source<R> {
    input: R,
    pub offset: u64,
    digest: crc::Digest<'static, u64, crc::Table<16>>,
    /// How many more bytes compressed strings may decompress to.
    pub decompression_budget: u64,
    /// The latest string.
    text: Vec<u8>,
}

enum Length {
    Plain(u64),
    /// A string in one of the special forms.
    Special(u8),
}

impl<R: BufRead> Source<R> {
    pub fn new(input: R) -> Self {
        Self {
            input,
            offset: 0,
            digest: CHECKSUM.digest(),
            decompression_budget: u64::MAX,
            text: Vec::new(),
        }
    }

    /// Of everything read so far.
    pub fn checksum(&self) -> u64 {
        self.digest.clone().finalize()
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Fault> {
        let mut bytes = [0; N];
        self.input.read_exact(&mut bytes).map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => Fault::Torn,
            _ => error.into(),
        })?;
        self.digest.update(&bytes);
        self.offset += N as u64;
        Ok(bytes)
    }

    pub fn byte(&mut self) -> Result<u8, Fault> {
        self.array().map(|[byte]| byte)
    }

    /// Memory follows the bytes that are there, never the length that is declared.
    pub fn raw(&mut self, length: u64) -> Result<&[u8], Fault> {
        self.text.clear();
        let length = Some(length).filter(|&length| length <= MAX_STRING).ok_or(MALFORMED)? as usize;
        while self.text.len() < length {
            let available = self.input.fill_buf()?;
            let taken = available.len().min(length - self.text.len());
            if taken == 0 {
                return Err(Fault::Torn);
            }
            self.text.extend_from_slice(&available[..taken]);
            self.input.consume(taken);
        }
        self.digest.update(&self.text);
        self.offset += length as u64;
        Ok(&self.text)
    }

    fn length(&mut self) -> Result<Length, Fault> {
        Ok(Length::Plain(match self.byte()? {
            first @ 0..0x40 => first.into(),
            first @ 0x40..0x80 => u16::from_be_bytes([first & 0x3F, self.byte()?]).into(),
            0x80 => u32::from_be_bytes(self.array()?).into(),
            0x81 => u64::from_be_bytes(self.array()?),
            first @ 0xC0.. => return Ok(Length::Special(first & 0x3F)),
            _ => return Err(MALFORMED),
        }))
    }

    pub fn number(&mut self) -> Result<u64, Fault> {
        if let Length::Plain(number) = self.length()? { Ok(number) } else { Err(MALFORMED) }
    }

    pub fn string(&mut self) -> Result<&[u8], Fault> {
        let integer: i32 = match self.length()? {
            Length::Plain(length) => return self.raw(length),
            Length::Special(0) => i8::from_le_bytes(self.array()?).into(),
            Length::Special(1) => i16::from_le_bytes(self.array()?).into(),
            Length::Special(2) => i32::from_le_bytes(self.array()?),
            Length::Special(3) => {
                let (compressed, length) = (self.number()?, self.number()?);
                let budget =
                    self.decompression_budget.checked_sub(length).filter(|_| length <= MAX_STRING);
                self.decompression_budget = budget.ok_or(MALFORMED)?;
                self.text =
                    compact::decompress(self.raw(compressed)?, length as usize).ok_or(MALFORMED)?;
                return Ok(&self.text);
            }
            Length::Special(_) => return Err(MALFORMED),
        };
        self.text.clear();
        self.text.extend_from_slice(itoa::Buffer::new().format(integer).as_bytes());
        Ok(&self.text)
    }
}
