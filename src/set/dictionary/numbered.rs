//! The part of a set that is numbers in a dictionary.

use std::sync::Arc;

use super::Dictionary;
use crate::collections::{Directory, Hashed};
use crate::set::large::ints::Ints;
use crate::set::large::sorted::Sorted;

/// The set's text holds no string of this dictionary.
#[derive(Clone)]
pub struct Numbered {
    pub dictionary: Arc<Dictionary>,
    pub numbers: Directory<Ints>,
}

impl Numbered {
    pub fn len(&self) -> usize {
        self.numbers.len()
    }

    pub fn is_in(&self, dictionary: &Arc<Dictionary>) -> bool {
        Arc::ptr_eq(&self.dictionary, dictionary)
    }

    #[inline]
    pub fn number_at(&self, rank: usize) -> u64 {
        let (segment, index) = self.numbers.select(rank);
        segment.nth(index)
    }

    /// Visits strings from the number `start` on, until `visit` says false; true if it never did.
    #[inline]
    pub fn visit<'a>(&'a self, start: u64, mut visit: impl FnMut(Hashed<'a>) -> bool) -> bool {
        let mut volume = &self.dictionary.volumes[0];
        self.numbers.visit(start, |number| {
            if number >= volume.numbers().end {
                volume = self.dictionary.volume_of(number);
            }
            visit(volume.text.hashed((number - u64::from(volume.first)) as usize))
        })
    }

    /// With its share of the dictionary.
    pub fn heap_bytes(&self) -> usize {
        self.numbers.heap_bytes(Ints::heap_bytes) + self.dictionary.share_of(self.len())
    }
}
