//! The formats in which whole sets of integers come and go.

use super::roaring::{Payload, RoaringError, Width};
use super::{IntsetLimit, Set, SparseBits};

#[derive(Clone, Copy)]
pub enum Format {
    Roaring(Width),
    /// A string with a bit for each integer from zero, as `SETBIT` makes it.
    Bitmap,
}

/// A payload that is known to have sound headers.
pub enum Import<'a> {
    Roaring(Payload<'a>),
    Bitmap(&'a [u8]),
}

impl Format {
    pub fn named(name: &[u8]) -> Option<Self> {
        let bitmap = name.eq_ignore_ascii_case(b"bitmap").then_some(Format::Bitmap);
        bitmap.or_else(|| Width::named(name).map(Format::Roaring))
    }

    pub fn survey(self, bytes: &[u8]) -> Result<Import<'_>, RoaringError> {
        match self {
            Format::Roaring(width) => Payload::survey(bytes, width).map(Import::Roaring),
            Format::Bitmap => Ok(Import::Bitmap(bytes)),
        }
    }
}

impl Import<'_> {
    /// About what its members take as a set.
    pub fn heap_bytes(&self) -> usize {
        match self {
            Import::Roaring(payload) => payload.heap_bytes,
            Import::Bitmap(bytes) => SparseBits::bytes_needed_for(bytes),
        }
    }

    pub fn read(&self, limit: IntsetLimit) -> Result<Set, RoaringError> {
        match self {
            Import::Roaring(payload) => payload.read(limit),
            Import::Bitmap(bytes) => Ok(SparseBits::from_bytes(bytes).to_members(limit)),
        }
    }
}
