//! Strings as arrays of bits. Offset 0 is the high bit of the first byte.
//!
//! A string is plain bytes, or `SparseBits`. `Bits` reads either, and `Writable` writes it.

pub mod field;
pub mod flat;
pub mod operator;

use std::cmp::Ordering;
use std::ops::Range;

use crate::set::{Member, SparseBits};

/// A sparse string is spelled out in pieces of this many bytes.
const CHUNK_BYTES: usize = 64 * 1024;

/// A string, in whichever form it is kept.
#[derive(Clone, Copy)]
pub enum Bits<'a> {
    Plain(Member<'a>),
    Sparse(&'a SparseBits),
}

impl Default for Bits<'_> {
    fn default() -> Self {
        Bits::Plain(Member::Bytes(b""))
    }
}

impl Bits<'_> {
    /// In bytes.
    #[inline]
    pub fn len(self) -> usize {
        match self {
            Bits::Plain(text) => text.with_bytes(<[u8]>::len),
            Bits::Sparse(bits) => bits.len(),
        }
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// A sparse string is spelled out whole for this, so see to its length first.
    pub fn with_bytes<R>(self, read: impl FnOnce(&[u8]) -> R) -> R {
        match self {
            Bits::Plain(text) => text.with_bytes(read),
            Bits::Sparse(bits) => {
                let mut bytes = vec![0; bits.len()];
                bits.read(0, &mut bytes);
                read(&bytes)
            }
        }
    }

    /// The same, or `None` if it is longer than `most`.
    pub fn with_few_bytes<R>(self, most: usize, read: impl FnOnce(&[u8]) -> R) -> Option<R> {
        (self.len() <= most).then(|| self.with_bytes(read))
    }

    /// Shows all the bytes, in order, and holds only a few.
    pub fn try_for_each_chunk<E>(
        self,
        mut take: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let Bits::Sparse(bits) = self else {
            return self.with_bytes(|bytes| bytes.chunks(CHUNK_BYTES).try_for_each(take));
        };
        let mut chunk = Vec::new();
        (0..bits.len()).step_by(CHUNK_BYTES).try_for_each(|start| {
            chunk.clear();
            chunk.resize(CHUNK_BYTES.min(bits.len() - start), 0);
            bits.read(start, &mut chunk);
            take(&chunk)
        })
    }

    /// Copies the bytes from `start` on over the zeros of `out`. Past the end those stay.
    pub fn read(self, start: usize, out: &mut [u8]) {
        match self {
            Bits::Plain(text) => text.with_bytes(|bytes| {
                let rest = bytes.get(start..).unwrap_or_default();
                let len = rest.len().min(out.len());
                out[..len].copy_from_slice(&rest[..len]);
            }),
            Bits::Sparse(bits) => bits.read(start, out),
        }
    }

    /// By their bytes.
    pub fn order(self, other: Bits) -> Ordering {
        if let (Bits::Plain(own), Bits::Plain(other)) = (self, other) {
            return own.with_bytes(|own| other.with_bytes(|other| own.cmp(other)));
        }
        const STEP: usize = 1024;
        let step = |start: usize| {
            let (mut own, mut others) = ([0; STEP], [0; STEP]);
            self.read(start, &mut own);
            other.read(start, &mut others);
            Some(own.cmp(&others)).filter(|order| order.is_ne())
        };
        let mut starts = (0..self.len().min(other.len())).step_by(STEP);
        starts.find_map(step).unwrap_or_else(|| self.len().cmp(&other.len()))
    }

    /// Past the end it is clear.
    #[inline]
    pub fn bit(self, offset: u64) -> bool {
        match self {
            Bits::Plain(text) => text.with_bytes(|bytes| flat::bit(bytes, offset)),
            Bits::Sparse(bits) => bits.bit(offset),
        }
    }

    /// The set bits among `offsets`, which lie in the string.
    pub fn count(self, offsets: Range<u64>) -> usize {
        match self {
            _ if offsets.is_empty() => 0,
            Bits::Plain(text) => text.with_bytes(|bytes| flat::count_within(bytes, offsets)),
            Bits::Sparse(bits) => bits.count(offsets),
        }
    }

    /// The first of them that has this bit.
    pub fn find(self, bit: bool, offsets: Range<u64>) -> Option<u64> {
        match self {
            _ if offsets.is_empty() => None,
            Bits::Plain(text) => text.with_bytes(|bytes| flat::find(bytes, bit, offsets)),
            Bits::Sparse(bits) => bits.find(bit, offsets),
        }
    }
}

/// A string that is long enough for what is written to it.
pub enum Writable<'a> {
    Plain(&'a mut [u8]),
    Sparse(&'a mut SparseBits),
}

impl Writable<'_> {
    pub fn as_bits(&self) -> Bits<'_> {
        match self {
            Writable::Plain(bytes) => Bits::Plain((&**bytes).into()),
            Writable::Sparse(bits) => Bits::Sparse(bits),
        }
    }

    /// Gives the bit that was there.
    #[inline]
    pub fn set_bit(&mut self, offset: u64, bit: bool) -> bool {
        match self {
            Writable::Plain(bytes) => {
                let old = flat::bit(bytes, offset);
                bytes[(offset / 8) as usize] ^= u8::from(old != bit) << (7 - offset % 8);
                old
            }
            Writable::Sparse(bits) => bits.set_bit(offset, bit),
        }
    }

    pub fn write(&mut self, start: usize, part: &[u8]) {
        match self {
            Writable::Plain(bytes) => bytes[start..][..part.len()].copy_from_slice(part),
            Writable::Sparse(bits) => bits.write(start, part),
        }
    }
}
