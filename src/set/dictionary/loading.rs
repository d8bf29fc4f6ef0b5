//! Takes a dictionary and numbers from a file. Each process hashes in its own way, so the strings
//! get new numbers.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Dictionary, MOST_STRINGS};
use crate::set::Member;
use crate::set::codebook::{Codebook, Numbered};
use crate::set::large::Large;
use crate::set::large::ints::bitmap::{Bitmap, WORDS};
use crate::set::large::ints::{Ints, IntsPacker};
use crate::set::large::sorted::{Sorted, directory_of};
use crate::set::large::text::Text;
use crate::set::parts::Disordered;
use crate::set::piles::Piles;

/// A set with fewer than one in this many of the numbers sorts them. Others set bits.
const SPARSE: usize = 64;

pub struct Loader {
    piles: Piles,
    len: usize,
    uints: Uints,
}

/// By their numbers in the file: integers above `i64::MAX`, which format 2 took for strings.
type Uints = HashMap<u32, u64>;

pub struct Loaded {
    /// `None` if the file's had no other strings than those.
    dictionary: Option<Arc<Dictionary>>,
    uints: Uints,
    /// For each number in the file, the new one.
    renumbering: Vec<u32>,
}

impl Loader {
    /// `expected` is only a hint, so it may come from untrusted input.
    pub fn new(expected: usize) -> Self {
        Self { piles: Piles::new(expected), len: 0, uints: Uints::new() }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// It gets the file's next number.
    #[inline]
    pub fn push(&mut self, string: &[u8]) -> Result<(), Disordered> {
        match Member::Bytes(string).classified() {
            _ if self.len == MOST_STRINGS => return Err(Disordered),
            Member::Int(_) => return Err(Disordered),
            Member::Uint(value) => _ = self.uints.insert(self.len as u32, value),
            string => string.with_hashed(|it| self.piles.push_hashed(it, self.len as u32)),
        }
        self.len += 1;
        Ok(())
    }

    pub fn finish(self) -> Result<Loaded, Disordered> {
        let mut renumbering = vec![0; self.len];
        let mut numbers = 0..=u32::MAX;
        let strings = self.piles.into_texts(|strings, texts| {
            for (string, number) in strings.iter().zip(&mut numbers) {
                renumbering[string.hash as u32 as usize] = number;
            }
            Text::pack_tightly(strings, texts);
        });
        let dictionary = match self.len - self.uints.len() {
            0 => None,
            len => {
                let made = Dictionary::new(&strings, MOST_STRINGS).filter(|it| it.len() == len);
                Some(Arc::new(made.ok_or(Disordered)?))
            }
        };
        Ok(Loaded { dictionary, uints: self.uints, renumbering })
    }
}

impl Loaded {
    /// `large` with the strings that have these numbers in the file.
    pub(in crate::set) fn add(&self, mut large: Large, old: &[u32]) -> Result<Large, Disordered> {
        if old.iter().any(|&number| number as usize >= self.renumbering.len()) {
            return Err(Disordered);
        }
        let uint = |number: &u32| if self.uints.is_empty() { None } else { self.uints.get(number) };
        old.iter().filter_map(uint).for_each(|&value| _ = large.insert(Member::Uint(value)));
        let Some(dictionary) = &self.dictionary else { return Ok(large) };
        let codebook = Codebook::Dictionary(dictionary.clone());
        let mut large = large.translated(Some(&codebook));
        // A string of the dictionary is never written out in a set that has numbers.
        if large.numbered.as_ref().is_some_and(|numbered| numbered.len() > 0) {
            return Err(Disordered);
        }
        let strings = old.iter().filter(|number| uint(number).is_none());
        let new = strings.map(|&number| self.renumbering[number as usize]);
        let numbers = if old.len() < self.renumbering.len() / SPARSE {
            let mut sorted: Vec<u32> = new.collect();
            sorted.sort_unstable();
            sorted.dedup();
            let mut packer = IntsPacker::default();
            sorted.into_iter().for_each(|number| packer.push(number.into()));
            packer.finish()
        } else {
            directory_of(blocks(new, self.renumbering.len()))
        };
        large.numbered = Some(Box::new(Numbered { codebook, numbers }));
        Ok(large)
    }
}

/// Segments for numbers below `end`, which come in any order.
fn blocks(numbers: impl Iterator<Item = u32>, end: usize) -> Vec<Ints> {
    let mut words = vec![0u64; end.div_ceil(64).next_multiple_of(WORDS)];
    for number in numbers {
        words[number as usize / 64] |= 1 << (number % 64);
    }
    let mut segments = Vec::new();
    for (block, start) in words.as_chunks::<WORDS>().0.iter().zip((0..).step_by(WORDS * 64)) {
        let bitmap = Bitmap::new(Box::new(*block));
        let len = bitmap.count();
        if len > 0 {
            segments.push(Ints::from_bitmap(start, bitmap, len).compacted());
        }
    }
    segments
}
