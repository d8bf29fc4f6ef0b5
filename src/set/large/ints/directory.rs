//! A whole directory of integers, as a set of positions.

use super::Ints;
use super::runs::{self, Run};
use crate::collections::{Directory, Segment, Span};
use crate::set::large::sorted::{Placed, Sorted, directory_of_placed, push_segment};

/// `IntsPacker` holds about this many positions at most.
const PACKED_AT: usize = 1 << 16;
/// And about this many runs, which leaves a segment room to grow.
const PACKED_RUNS: usize = 400;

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
        self.edit(position, |segment, span| segment.remove(position, span))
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

/// Makes a directory of positions that come in ascending order. Those of one block all come in the
/// same way: singly, as runs, or as a segment.
#[derive(Default)]
pub struct IntsPacker {
    /// One of these two is empty.
    positions: Vec<u64>,
    runs: Vec<Run>,
    /// The start of the last run.
    run_start: u64,
    segments: Vec<Placed<Ints>>,
}

impl IntsPacker {
    fn flush(&mut self) {
        self.segments.extend(Ints::pack(&self.positions).into_iter().map(Placed::new));
        self.positions.clear();
        if !self.runs.is_empty() {
            let segment = Ints::from_runs(self.run_start, &self.runs);
            push_segment(&mut self.segments, segment.compacted());
            self.runs.clear();
        }
    }

    #[inline]
    pub fn push(&mut self, position: u64) {
        let starts_block = |last: &u64| (last ^ position) & Ints::GRAIN != 0;
        let is_full =
            self.positions.len() >= PACKED_AT && self.positions.last().is_some_and(starts_block);
        if is_full || !self.runs.is_empty() {
            self.flush();
        }
        self.positions.push(position);
    }

    /// The positions from `first` to `last`.
    pub fn push_run(&mut self, mut first: u64, last: u64) {
        loop {
            let apart = self.run_start ^ first;
            let is_full = self.runs.len() >= PACKED_RUNS && apart & Ints::GRAIN != 0;
            if is_full || apart > u32::MAX.into() || !self.positions.is_empty() {
                self.flush();
            }
            let end = last.min(first | !Ints::GRAIN);
            runs::push(&mut self.runs, Run::new(first as u32, end as u32));
            self.run_start = first;
            if end == last {
                return;
            }
            first = end + 1;
        }
    }

    /// A segment that lies in later blocks than all before it.
    pub fn push_block(&mut self, segment: Ints) {
        self.flush();
        push_segment(&mut self.segments, segment.compacted());
    }

    pub fn finish(mut self) -> Directory<Ints> {
        self.flush();
        directory_of_placed(self.segments)
    }
}
