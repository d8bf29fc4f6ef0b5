//! The name of a table's entry, in 24 bytes with its position and its stamp.
//!
//! As an enum, each variant had the position elsewhere, which doubled the cost of a search.

use std::mem::ManuallyDrop;

use super::buf::Buf;
use super::compare::is_same;
use super::hashed::Hashed;
use super::stamp::Stamp;

/// A longer name has an allocation of its own.
pub const INLINE: usize = 16;
const ON_HEAP: u8 = u8::MAX;

union Spelling {
    inline: [u8; INLINE],
    heap: ManuallyDrop<Buf<u8>>,
}

pub struct Name {
    /// It is `heap` exactly if `len` is `ON_HEAP`.
    spelling: Spelling,
    position: u32,
    /// Its top byte is `len`.
    pub stamp: Stamp,
}

const _: () = assert!(size_of::<Name>() == 24);

impl Name {
    pub fn new(name: Hashed, stamp: Stamp) -> Self {
        let position = name.position() as u32;
        let mut inline = [0; INLINE];
        let Some(prefix) = inline.get_mut(..name.bytes.len()) else {
            let spelling = Spelling { heap: ManuallyDrop::new(name.bytes.into()) };
            return Self { spelling, position, stamp: stamp.with_top_byte(ON_HEAP) };
        };
        prefix.copy_from_slice(name.bytes);
        let stamp = stamp.with_top_byte(name.bytes.len() as u8);
        Self { spelling: Spelling { inline }, position, stamp }
    }

    #[inline(always)]
    fn len(&self) -> u8 {
        self.stamp.top_byte()
    }

    #[inline]
    pub fn position(&self) -> u64 {
        self.position.into()
    }

    #[inline]
    pub fn heap(&self) -> Option<&Buf<u8>> {
        // SAFETY: `len` says which field it is.
        (self.len() == ON_HEAP).then(|| unsafe { &*self.spelling.heap })
    }

    #[inline(always)]
    pub fn is(&self, bytes: &[u8]) -> bool {
        if bytes.len() > INLINE {
            return self.heap().is_some_and(|own| **own == *bytes);
        }
        // SAFETY: with so short a `len`, it is not on the heap.
        usize::from(self.len()) == bytes.len()
            && is_same(unsafe { &self.spelling.inline[..bytes.len()] }, bytes)
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        match self.heap() {
            Some(bytes) => bytes,
            // SAFETY: it is not on the heap.
            None => unsafe { &self.spelling.inline[..self.len().into()] },
        }
    }
}

impl Clone for Name {
    fn clone(&self) -> Self {
        let spelling = match self.heap() {
            Some(bytes) => Spelling { heap: ManuallyDrop::new(bytes.clone()) },
            // SAFETY: it is not on the heap.
            None => Spelling { inline: unsafe { self.spelling.inline } },
        };
        Self { spelling, position: self.position, stamp: self.stamp.clone() }
    }
}

impl Drop for Name {
    fn drop(&mut self) {
        if self.len() == ON_HEAP {
            // SAFETY: it is on the heap, and is not used again.
            unsafe { ManuallyDrop::drop(&mut self.spelling.heap) }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Hashed, INLINE, Name, Stamp};

    #[test]
    fn a_name_of_any_length_reads_back_and_outlives_its_original() {
        for len in 0..3 * INLINE as u8 {
            let bytes: Vec<u8> = (0..len).collect();
            let clone = Name::new(Hashed::new(&bytes), Stamp::default()).clone();
            assert_eq!(clone.bytes(), bytes);
            assert!(clone.is(&bytes) && !clone.is(&[&bytes[..], &[0]].concat()));
            assert_eq!(clone.heap().is_some(), bytes.len() > INLINE);
        }
    }
}
