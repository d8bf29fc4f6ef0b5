//! Strings that several large sets share, each with a dense number. Those sets hold the numbers.
//!
//! A dictionary never changes, so it needs no lock, and a number never gets another meaning. A set
//! keeps the strings that its dictionary lacks as text. To take those in, and to drop what no set
//! has any more, a new dictionary is made and the sets move to it.
//!
//! Numbers follow the order of the hashes. So a set lists and scans in the same order in either
//! form, whatever order it was filled in.

mod loading;
mod moving;
mod overlap;
mod revision;
mod spelling;
mod strings;
#[cfg(test)]
pub(super) mod tests;

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

pub use self::loading::{Loaded, Loader};
pub use self::moving::Trail;
pub use self::overlap::Overlap;
pub use self::revision::{Ranked, Usage};
pub use self::spelling::Speller;
pub use self::strings::InDictionary;
use super::large::sorted::Sorted;
use super::large::text::Text;
use super::large::warm::Batch;
use crate::collections::{Directory, Hashed, Segment, Span, prefetch};

/// Numbers are 32 bits wide.
pub const MOST_STRINGS: usize = u32::MAX as usize;
/// A result with fewer strings than this gets them as text.
const FEWEST_NUMBERED: usize = 512;
/// `by_number` has an entry for this many numbers, which is about a volume.
const NUMBER_STEP: usize = 128;

/// The strings of a range of hashes.
struct Volume {
    /// The least position that it covers, and the greatest.
    start: u32,
    end: u32,
    /// The number of its first string.
    first: u32,
    text: Text,
}

impl Volume {
    fn span(&self) -> Span {
        Span { start: self.start.into(), end: self.end.into() }
    }

    fn numbers(&self) -> std::ops::Range<u64> {
        self.first.into()..u64::from(self.first) + self.text.len() as u64
    }
}

pub struct Dictionary {
    /// There is at least one.
    volumes: Vec<Volume>,
    /// For even steps of position, and of number, the volume that covers the step's start.
    by_position: Vec<u32>,
    by_number: Vec<u32>,
    len: usize,
    bytes: usize,
    /// How many numbers the sets held when they were last counted.
    uses: AtomicUsize,
    is_retired: AtomicBool,
}

/// For each of `steps`, the last volume that starts at or before it.
fn index(
    volumes: &[Volume],
    start: impl Fn(&Volume) -> u32,
    steps: impl Iterator<Item = u64>,
) -> Vec<u32> {
    let covering = |step: u64| volumes.partition_point(|volume| u64::from(start(volume)) <= step);
    steps.map(|step| covering(step) as u32 - 1).collect()
}

impl Dictionary {
    /// `None` if there are no strings, or more than `most`.
    fn new(strings: &Directory<Text>, most: usize) -> Option<Self> {
        if strings.len() == 0 || strings.len() > most.min(MOST_STRINGS) {
            return None;
        }
        let mut volumes = Vec::with_capacity(strings.segment_count());
        let mut len = 0;
        for (text, span) in strings.walk(0) {
            let Span { start, end } = span.within(Span::HASHES);
            let text = text.clone();
            let first = len as u32;
            len += text.len();
            volumes.push(Volume { start: start as u32, end: end as u32, first, text });
        }
        let steps = 2 * volumes.len() as u64;
        let positions = (0..steps).map(|step| (step << 32).div_ceil(steps));
        let by_position = index(&volumes, |volume| volume.start, positions);
        let numbers = (0..len as u64).step_by(NUMBER_STEP);
        let by_number = index(&volumes, |volume| volume.first, numbers);
        let bytes = volumes.iter().map(|volume| volume.text.heap_bytes()).sum::<usize>()
            + size_of_val(&volumes[..])
            + size_of_val(&by_position[..])
            + size_of_val(&by_number[..]);
        let uses = AtomicUsize::new(len);
        Some(Self { volumes, by_position, by_number, len, bytes, uses, is_retired: false.into() })
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub fn heap_bytes(&self) -> usize {
        self.bytes
    }

    pub fn volume_count(&self) -> usize {
        self.volumes.len()
    }

    /// What so many of its strings would take as text.
    pub(super) fn bytes_of(&self, count: usize) -> usize {
        self.bytes.div_ceil(self.len) * count
    }

    /// The part of it that is counted for a set with so many numbers. The parts add up to the whole.
    pub(super) fn share_of(&self, count: usize) -> usize {
        let uses = self.uses.load(Relaxed).max(count).max(1);
        (self.bytes as u128 * count as u128 / uses as u128) as usize
    }

    /// The sets have moved to another, so whoever still reads this one keeps its memory. False if
    /// that was known.
    pub fn retire(&self) -> bool {
        !self.is_retired.swap(true, Relaxed)
    }

    pub fn reinstate(&self) {
        self.is_retired.store(false, Relaxed);
    }

    pub(super) fn is_retired(&self) -> bool {
        self.is_retired.load(Relaxed)
    }

    /// Below this, a result is better off as text.
    pub(super) fn fewest(&self) -> usize {
        FEWEST_NUMBERED.min(self.len / 16)
    }

    /// The volumes from one that is at or just before that of `position`.
    #[inline]
    fn near(&self, position: u64) -> &[Volume] {
        let step = (position * self.by_position.len() as u64) >> 32;
        &self.volumes[self.by_position[step as usize] as usize..]
    }

    #[inline]
    fn volume_at(&self, position: u64) -> &Volume {
        let covers = |volume: &&Volume| position <= volume.end.into();
        self.near(position).iter().find(covers).expect("the last volume covers the rest")
    }

    #[inline]
    fn volume_of(&self, number: u64) -> &Volume {
        let near = &self.volumes[self.by_number[number as usize / NUMBER_STEP] as usize..];
        near.iter().find(|volume| number < volume.numbers().end).expect("the number is its own")
    }

    #[inline]
    pub(super) fn number_of(&self, string: Hashed) -> Option<u64> {
        let volume = self.volume_at(string.position());
        let index = volume.text.search(string, volume.span()).ok()?;
        Some(u64::from(volume.first) + index as u64)
    }

    /// The number of the first string whose position is not below `position`, or else `len`.
    pub(super) fn rank(&self, position: u64) -> u64 {
        if position > Span::HASHES.end {
            return self.len as u64;
        }
        let volume = self.volume_at(position);
        u64::from(volume.first) + volume.text.rank(position, volume.span()) as u64
    }

    #[inline]
    pub(super) fn string(&self, number: u64) -> Hashed<'_> {
        let volume = self.volume_of(number);
        volume.text.hashed((number - u64::from(volume.first)) as usize)
    }

    /// Starts loading the strings of these numbers.
    pub(super) fn warm_numbers(&self, numbers: impl Iterator<Item = u64>) {
        let mut found = Batch::new();
        for number in numbers {
            let volume = self.volume_of(number);
            let index = (number - u64::from(volume.first)) as usize;
            volume.text.warm_entry(index);
            found.push((&volume.text, index));
        }
        for (text, index) in found {
            text.warm_member(index);
        }
    }
}

/// A lookup that has only the string's bytes left to compare.
pub(super) struct Lookup<'a> {
    volume: &'a Volume,
    index: usize,
}

impl Lookup<'_> {
    pub fn number_of(&self, string: Hashed) -> Option<u64> {
        let index = self.volume.text.search_from(self.index, string).ok()?;
        Some(u64::from(self.volume.first) + index as u64)
    }
}

/// Starts the lookups of these positions, in stages, so that they wait for memory together.
pub(super) fn start_lookups<'a>(wanted: &[(InDictionary<'a>, u64)]) -> Batch<Lookup<'a>> {
    for &(numbered, position) in wanted {
        prefetch(&numbered.dictionary.near(position)[..1]);
    }
    let mut lookups = Batch::new();
    for &(numbered, position) in wanted {
        let volume = numbered.dictionary.volume_at(position);
        volume.text.warm_entries(position, volume.span());
        lookups.push(Lookup { volume, index: 0 });
    }
    for (&(numbered, position), Lookup { volume, index }) in wanted.iter().zip(&mut lookups) {
        *index = volume.text.rank(position, volume.span());
        if *index < volume.text.len() && volume.text.position(*index) == position {
            volume.text.warm_member(*index);
            let number = u64::from(volume.first) + *index as u64;
            let (segment, span) = numbered.numbers.find(number);
            segment.warm(number, span, false);
        }
    }
    lookups
}
