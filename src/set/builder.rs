//! Builds a set from many members at once, several times faster than inserting them.

use super::large::Large;
use super::large::ints::{Ints, position_of};
use super::large::line::Line;
use super::large::sorted::directory_of;
use super::large::text::Text;
use super::piles::Piles;
use super::{IntsetLimit, Member, Set};

pub struct SetBuilder {
    /// On each line.
    positions: [Vec<u64>; 2],
    piles: Piles,
}

impl SetBuilder {
    /// `expected` is only a hint, so it may come from untrusted input.
    pub fn new(expected: usize) -> Self {
        Self { positions: Default::default(), piles: Piles::new(expected) }
    }

    pub fn push(&mut self, member: Member) {
        match member.classified() {
            Member::Int(value) => self.positions[0].push(position_of(value)),
            Member::Uint(value) => self.positions[1].push(value),
            Member::Bytes(bytes) => self.piles.push(bytes, 0),
        }
    }

    pub(super) fn into_large(self) -> Large {
        let mut large = Large { texts: self.piles.into_texts(Text::pack), ..Large::default() };
        for (line, mut positions) in Line::BOTH.into_iter().zip(self.positions) {
            positions.sort_unstable();
            positions.dedup();
            large.set_line(line, directory_of(Ints::pack(&positions)));
        }
        large
    }

    pub fn finish(self, limit: IntsetLimit) -> Set {
        Set::from_large(self.into_large(), limit)
    }
}
