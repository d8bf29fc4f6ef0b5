//! Writes to a part of a string, and the choice of its form.
//!
//! | a string | becomes | when |
//! | --- | --- | --- |
//! | Plain | Sparse | It must be copied to grow, and would take under half the room. Or a bit command finds it shared, so that later ones copy only a segment |
//! | Sparse | Plain | A write finds that it saves less than a quarter |

use crate::bits::{Bits, Writable};
use crate::collections::Buf;
use crate::keyspace::Value;
use crate::set::{SparseBits, parse_int};

/// A string of up to this many bytes is always plain.
const SHORT: usize = 256;
/// Nanoseconds to change one bit of a sparse string.
const BIT_COST: usize = 60;

/// What is about to be written.
#[derive(Clone, Copy)]
pub enum Writing<'a> {
    SingleBits,
    Fields,
    Bytes(&'a [u8]),
}

impl Writing<'_> {
    /// About the most that it adds to a sparse string.
    fn sparse_bytes(self) -> usize {
        if let Writing::Bytes(bytes) = self { bytes.len() } else { 0 }
    }

    fn flattens(self, bits: &SparseBits, end: usize) -> bool {
        let room = end.max(bits.len()) / 4 * 3;
        match self {
            // Seldom, so that writes which find it shared and writes which do not cannot flip it.
            Writing::SingleBits if bits.ones().trailing_zeros() < (bits.len() / 8).ilog2() => false,
            Writing::SingleBits | Writing::Fields if bits.is_shared() => false,
            // An estimate takes longer than the write.
            _ if bits.ones() * size_of::<u32>() + self.sparse_bytes() < room => false,
            _ => bits.estimated_bytes() + self.sparse_bytes() >= room,
        }
    }

    /// For a plain string that must be copied to have `len` bytes.
    fn compresses(self, text: &Buf<u8>, len: usize) -> bool {
        let is_small = || SparseBits::bytes_needed_for(text) + self.sparse_bytes() <= len / 2;
        match self {
            _ if len <= SHORT => false,
            // Text that grows at its end is no bitmap.
            Writing::Bytes(bytes) => len - text.len() > text.len() + bytes.len() && is_small(),
            _ => text.is_shared() || is_small(),
        }
    }

    /// Rough nanoseconds for it, if it ends at byte `end`.
    pub fn cost(self, value: Option<&Value>, end: usize) -> usize {
        let part = self.sparse_bytes();
        let by_bit = 8 * BIT_COST * part;
        let old = match value {
            Some(Value::Sparse(bits)) if self.flattens(bits, end) => return end.max(bits.len()),
            Some(Value::Sparse(_)) => return by_bit,
            Some(Value::Text(text)) if text.can_hold(end.max(text.len())) => {
                return part + end.saturating_sub(text.len());
            }
            Some(Value::Text(text)) => text.len(),
            _ => 0,
        };
        let may_compress = end > SHORT.max(2 * (old + part));
        if may_compress { 2 * (old + part) + by_bit } else { end.max(old) }
    }
}

impl Value {
    /// For a string from a file, which may be a bitmap.
    pub fn loaded_string(bytes: &[u8]) -> Self {
        if bytes.len() > SHORT && SparseBits::bytes_needed_for(bytes) <= bytes.len() / 2 {
            return Value::Sparse(SparseBits::from_bytes(bytes));
        }
        Value::string(bytes)
    }

    pub fn of_sparse(bits: SparseBits) -> Self {
        Bits::Sparse(&bits).with_few_bytes(SHORT, Value::string).unwrap_or(Value::Sparse(bits))
    }

    pub fn of_bytes(text: Buf<u8>) -> Self {
        parse_int(&text).map_or(Value::Text(text), Value::Int)
    }

    /// Gives a string at least `end` bytes, and the form that suits the write. Says whether it grew.
    #[inline]
    fn make_room(&mut self, end: usize, writing: Writing) -> bool {
        match self {
            Value::Text(text) if end <= text.len() && !text.is_shared() => false,
            Value::Sparse(bits) if !writing.flattens(bits, end) => {
                let grows = end > bits.len();
                bits.grow(end);
                grows
            }
            _ => self.reshape(end, writing),
        }
    }

    #[inline(never)]
    fn reshape(&mut self, end: usize, writing: Writing) -> bool {
        let old = self.as_string().map_or(0, Bits::len);
        let len = end.max(old);
        if let Value::Text(text) = self {
            if text.can_hold(len) || !writing.compresses(text, len) {
                text.grow(len, 0);
                return len > old;
            }
            let mut bits = SparseBits::from_bytes(text);
            bits.grow(len);
            self.replace_form(Value::Sparse(bits));
        } else if let Value::Sparse(bits) = self {
            let mut text = Buf::default();
            text.grow(len, 0);
            bits.read(0, &mut text.make_mut()[..old]);
            self.replace_form(Value::Text(text));
        } else if let Ok(digits) = self.as_string() {
            *self = Value::Text(digits.with_bytes(|digits| digits.into()));
            return self.reshape(end, writing);
        }
        len > old
    }

    fn replace_form(&mut self, new: Value) {
        let old = std::mem::replace(self, new);
        crate::memory::note_retained(old.shared_bytes());
    }

    /// Lets `edit` write to a string up to byte `end`. Says whether the string grew for that.
    #[inline]
    pub fn write_within<R>(
        &mut self,
        end: usize,
        writing: Writing,
        edit: impl FnOnce(Writable) -> R,
    ) -> (R, bool) {
        let has_grown = self.make_room(end, writing);
        let result = match self {
            Value::Sparse(bits) => edit(Writable::Sparse(bits)),
            Value::Text(text) => edit(Writable::Plain(text.make_mut())),
            _ => unreachable!("a string with room is in one of those forms"),
        };
        if let Value::Text(text) = self
            && let Some(number) = parse_int(text)
        {
            *self = Value::Int(number);
        }
        (result, has_grown)
    }
}
