//! Builds a set from many members at once, several times faster than inserting them.

use super::large::Large;
use super::large::ints::{Ints, position_of};
use super::large::sorted::directory_of;
use super::large::text::Text;
use super::{IntsetLimit, Member, Set};
use crate::collections::Hashed;

/// Strings are dealt into piles of about this many, each of which is then sorted in the cache.
const PILE: usize = 8192;
/// More piles than this would miss the cache while being dealt.
const MAX_PILES: usize = 512;

#[derive(Default)]
struct Pile {
    /// Hash and length of each member.
    members: Vec<(u32, u32)>,
    bytes: Vec<u8>,
}

pub struct SetBuilder {
    positions: Vec<u64>,
    piles: Vec<Pile>,
}

impl SetBuilder {
    /// `expected` is only a hint, so it may come from untrusted input.
    pub fn new(expected: usize) -> Self {
        let piles = (expected / PILE).clamp(1, MAX_PILES).next_power_of_two();
        Self { positions: Vec::new(), piles: (0..piles).map(|_| Pile::default()).collect() }
    }

    pub fn push(&mut self, member: Member) {
        match member.classified() {
            Member::Int(value) => self.positions.push(position_of(value)),
            Member::Bytes(bytes) => {
                let position = Hashed::new(bytes).position();
                let index = (position * self.piles.len() as u64) >> 32;
                let pile = &mut self.piles[index as usize];
                pile.members.push((position as u32, bytes.len() as u32));
                pile.bytes.extend_from_slice(bytes);
            }
        }
    }

    pub(super) fn into_large(mut self) -> Large {
        self.positions.sort_unstable();
        self.positions.dedup();
        let mut texts = Vec::new();
        for pile in self.piles {
            let mut rest = &pile.bytes[..];
            let unpack = |&(position, len): &(u32, u32)| {
                let (bytes, after) = rest.split_at(len as usize);
                rest = after;
                Hashed { bytes, hash: u64::from(position) << 32 }
            };
            let mut members: Vec<Hashed> = pile.members.iter().map(unpack).collect();
            members.sort_unstable_by_key(|member| member.hash);
            for equal in members.chunk_by_mut(|a, b| a.hash == b.hash).filter(|run| run.len() > 1) {
                equal.sort_unstable_by_key(|member| member.bytes);
            }
            members.dedup_by(|a, b| a.hash == b.hash && a.bytes == b.bytes);
            Text::pack(&members, &mut texts);
        }
        Large {
            ints: directory_of(Ints::pack(&self.positions)),
            texts: directory_of(texts),
            deadlines: None,
        }
    }

    pub fn finish(self, limit: IntsetLimit) -> Set {
        Set::from_large(self.into_large(), limit)
    }
}
