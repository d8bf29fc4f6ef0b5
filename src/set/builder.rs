//! Builds a set from many members at once, several times faster than inserting them.

use super::large::Large;
use super::large::ints::{Ints, position_of};
use super::large::sorted::directory_of;
use super::large::text::Text;
use super::piles::Piles;
use super::{IntsetLimit, Member, Set};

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
