//! Sorts many strings by their hashes: first into piles, and then each pile within the cache.

use super::large::sorted::directory_of;
use super::large::text::Text;
use crate::collections::{Directory, Hashed};

/// A pile has about this many strings.
const PILE: usize = 4096;
/// More piles than this would miss the cache while being dealt.
const MAX_PILES: usize = 512;
/// A pile grows by sheets, each twice the last up to the largest, so that nothing is copied again.
const FIRST_SHEET: usize = 512;
const LARGEST_SHEET: usize = 8192;
/// Before each string in a sheet: its position and label, and its length.
const HEADER: usize = size_of::<u64>() + size_of::<u32>();

#[derive(Default)]
struct Pile {
    full: Vec<Vec<u8>>,
    sheet: Vec<u8>,
    len: usize,
}

impl Pile {
    #[inline]
    fn push(&mut self, string: Hashed) {
        let needed = HEADER + string.bytes.len();
        if self.sheet.capacity() - self.sheet.len() < needed {
            let size = (2 * self.sheet.capacity()).clamp(FIRST_SHEET, LARGEST_SHEET);
            let fresh = Vec::with_capacity(size.max(needed));
            self.full.push(std::mem::replace(&mut self.sheet, fresh));
        }
        self.sheet.extend_from_slice(&string.hash.to_ne_bytes());
        self.sheet.extend_from_slice(&(string.bytes.len() as u32).to_ne_bytes());
        self.sheet.extend_from_slice(string.bytes);
        self.len += 1;
    }

    fn strings(&self) -> Vec<Hashed<'_>> {
        let mut strings = Vec::with_capacity(self.len);
        for sheet in self.full.iter().chain([&self.sheet]) {
            let mut rest = &sheet[..];
            while let Some((hash, after)) = rest.split_first_chunk()
                && let Some((len, after)) = after.split_first_chunk()
            {
                let bytes;
                (bytes, rest) = after.split_at(u32::from_ne_bytes(*len) as usize);
                strings.push(Hashed { bytes, hash: u64::from_ne_bytes(*hash) });
            }
        }
        strings
    }
}

/// The strings of one of so many piles, by position and then by bytes. Positions are spread
/// evenly enough that counting places nearly every one.
fn sorted<'a>(strings: &[Hashed<'a>], piles: usize) -> Vec<Hashed<'a>> {
    let bins = strings.len();
    let bin_of = |string: &Hashed| {
        let within_pile = (string.position() * piles as u64) as u32;
        ((u64::from(within_pile) * bins as u64) >> 32) as usize
    };
    let mut starts = vec![0; bins + 1];
    for string in strings {
        starts[bin_of(string)] += 1;
    }
    for bin in 1..starts.len() {
        starts[bin] += starts[bin - 1];
    }
    // Each bin fills from its end, which leaves its start behind.
    let mut sorted = strings.to_vec();
    for string in strings {
        let place = &mut starts[bin_of(string)];
        *place -= 1;
        sorted[*place] = *string;
    }
    for bin in starts.windows(2).filter(|bin| bin[1] - bin[0] > 1) {
        sorted[bin[0]..bin[1]].sort_unstable_by_key(|string| (string.position(), string.bytes));
    }
    sorted
}

pub struct Piles(Vec<Pile>);

impl Piles {
    pub fn new(expected: usize) -> Self {
        let piles = (expected / PILE).clamp(1, MAX_PILES).next_power_of_two();
        Self((0..piles).map(|_| Pile::default()).collect())
    }

    #[inline]
    pub fn push_hashed(&mut self, string: Hashed, label: u32) {
        let (bytes, position) = (string.bytes, string.position());
        let index = (position * self.0.len() as u64) >> 32;
        self.0[index as usize].push(Hashed { bytes, hash: position << 32 | u64::from(label) });
    }

    /// Gives `pack` the distinct strings in order, each with its label as the low half of its hash.
    pub fn into_texts(self, mut pack: impl FnMut(&[Hashed], &mut Vec<Text>)) -> Directory<Text> {
        let piles = self.0.len();
        let mut texts = Vec::new();
        for pile in self.0 {
            let mut strings = sorted(&pile.strings(), piles);
            strings.dedup_by(|a, b| a.position() == b.position() && a.bytes == b.bytes);
            pack(&strings, &mut texts);
        }
        directory_of(texts)
    }
}
