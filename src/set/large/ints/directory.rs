//! A whole directory of integers, as a set of positions.

use super::Ints;
use crate::collections::{Directory, Segment, Span};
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

    /// No fewer than the members, and the segments, that lie in `span`.
    pub fn extent(&self, span: Span) -> (usize, usize) {
        if span == Span::ALL {
            return (self.len(), self.segment_count());
        }
        let through = self.rank_of_segment(span.end) + self.find(span.end).0.len();
        let members = through - self.rank_of_segment(span.start);
        (members, (self.segment_count() * members).div_ceil(self.len().max(1)))
    }

    /// The end of the segment that lies about `members` after `position`.
    pub fn end_after(&self, position: u64, members: usize) -> u64 {
        let rank = self.rank_of_segment(position).saturating_add(members);
        if rank >= self.len() {
            return u64::MAX;
        }
        self.walk_from_rank(rank).0.next().map_or(u64::MAX, |(_, span)| span.end)
    }

    /// The start of the segment that lies about `members` before it.
    pub fn start_before(&self, position: u64, members: usize) -> u64 {
        let through = self.rank_of_segment(position) + self.find(position).0.len();
        let rank = through.saturating_sub(members.max(1));
        self.walk_from_rank(rank).0.next().map_or(0, |(_, span)| span.start)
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

    /// A segment that lies in later blocks than all before it.
    pub fn push_block(&mut self, segment: Ints) {
        self.segments.extend(Ints::pack(&self.positions));
        self.positions.clear();
        self.segments.push(segment);
    }

    pub fn finish(mut self) -> Directory<Ints> {
        self.segments.extend(Ints::pack(&self.positions));
        directory_of(self.segments)
    }
}
