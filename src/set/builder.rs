//! Builds a set from many members at once, several times faster than inserting them.

use super::large::Large;
use super::large::ints::{Ints, position_of};
use super::large::sorted::directory_of;
use super::large::text::Text;
use super::{IntsetLimit, Member, Set};
use crate::collections::{Directory, Hashed};

/// Strings are dealt into piles of about this many, each of which is then sorted in the cache.
const PILE: usize = 8192;
/// More piles than this would miss the cache while being dealt.
const MAX_PILES: usize = 512;

#[derive(Default)]
struct Pile {
    /// The position, the label and the length of each string.
    members: Vec<(u32, u32, u32)>,
    bytes: Vec<u8>,
}

/// Strings, dealt by their hashes.
pub struct Piles(Vec<Pile>);

impl Piles {
    pub fn new(expected: usize) -> Self {
        let piles = (expected / PILE).clamp(1, MAX_PILES).next_power_of_two();
        Self((0..piles).map(|_| Pile::default()).collect())
    }

    #[inline]
    pub fn push(&mut self, bytes: &[u8], label: u32) {
        let position = Hashed::new(bytes).position();
        let index = (position * self.0.len() as u64) >> 32;
        let pile = &mut self.0[index as usize];
        pile.members.push((position as u32, label, bytes.len() as u32));
        pile.bytes.extend_from_slice(bytes);
    }

    /// Gives `pack` the distinct strings in order, each with its label as the low half of its hash.
    pub fn into_texts(self, mut pack: impl FnMut(&[Hashed], &mut Vec<Text>)) -> Directory<Text> {
        let mut texts = Vec::new();
        for pile in self.0 {
            let mut rest = &pile.bytes[..];
            let unpack = |&(position, label, len): &(u32, u32, u32)| {
                let (bytes, after) = rest.split_at(len as usize);
                rest = after;
                Hashed { bytes, hash: u64::from(position) << 32 | u64::from(label) }
            };
            let mut members: Vec<Hashed> = pile.members.iter().map(unpack).collect();
            members.sort_unstable_by_key(|member| member.hash);
            let runs = members.chunk_by_mut(|a, b| a.position() == b.position());
            for run in runs.filter(|run| run.len() > 1) {
                run.sort_unstable_by_key(|member| member.bytes);
            }
            members.dedup_by(|a, b| a.position() == b.position() && a.bytes == b.bytes);
            pack(&members, &mut texts);
        }
        directory_of(texts)
    }
}

pub struct SetBuilder {
    positions: Vec<u64>,
    piles: Piles,
}

impl SetBuilder {
    /// `expected` is only a hint, so it may come from untrusted input.
    pub fn new(expected: usize) -> Self {
        Self { positions: Vec::new(), piles: Piles::new(expected) }
    }

    pub fn push(&mut self, member: Member) {
        match member.classified() {
            Member::Int(value) => self.positions.push(position_of(value)),
            Member::Bytes(bytes) => self.piles.push(bytes, 0),
        }
    }

    pub(super) fn into_large(mut self) -> Large {
        self.positions.sort_unstable();
        self.positions.dedup();
        let ints = directory_of(Ints::pack(&self.positions));
        Large { ints, texts: self.piles.into_texts(Text::pack), ..Large::default() }
    }

    pub fn finish(self, limit: IntsetLimit) -> Set {
        Set::from_large(self.into_large(), limit)
    }
}
