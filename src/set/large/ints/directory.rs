//! A whole directory of integers, as a set of positions.

use super::Ints;
use crate::collections::Directory;
use crate::set::large::sorted::{Sorted, directory_of};

/// `IntsPacker` holds about this many positions at most.
const PACKED_AT: usize = 1 << 16;

impl Directory<Ints> {
    #[inline]
    pub fn contains(&self, position: u64) -> bool {
        let (segment, span) = self.find(position);
        segment.contains(position, span)
    }

    #[inline]
    pub fn insert(&mut self, position: u64) -> bool {
        self.edit(position, |segment, span| segment.insert(position, span))
    }

    #[inline]
    pub fn remove(&mut self, position: u64) -> bool {
        self.edit(position, |segment, span| (segment.remove(position, span), None))
    }

    /// Visits the positions from `start` on until `visit` says false; true if it never did.
    #[inline]
    pub fn visit(&self, start: u64, mut visit: impl FnMut(u64) -> bool) -> bool {
        self.walk(start).all(|(segment, _)| segment.visit(start, &mut visit))
    }
}

/// Makes a directory of positions that come in ascending order.
#[derive(Default)]
pub struct IntsPacker {
    positions: Vec<u64>,
    segments: Vec<Ints>,
}

impl IntsPacker {
    #[inline]
    pub fn push(&mut self, position: u64) {
        let starts_block = |last: &u64| (last ^ position) & Ints::GRAIN != 0;
        if self.positions.len() >= PACKED_AT && self.positions.last().is_some_and(starts_block) {
            self.segments.extend(Ints::pack(&self.positions));
            self.positions.clear();
        }
        self.positions.push(position);
    }

    pub fn finish(mut self) -> Directory<Ints> {
        self.segments.extend(Ints::pack(&self.positions));
        directory_of(self.segments)
    }
}
