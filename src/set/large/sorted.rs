//! What algebra needs of a segment of members, be they integers or strings.

use std::ops::Range;

use crate::collections::{Directory, Segment, Span, cut_index, roundest};
use crate::set::op::Op;

/// Consecutive entries of a segment.
pub struct Slice<'a, S> {
    pub segment: &'a S,
    pub range: Range<usize>,
    /// The segment that will be read after it, if that is known. It is only for loading ahead.
    pub next: Option<&'a S>,
}

impl<S: Sorted> Slice<'_, S> {
    pub fn members(&self) -> usize {
        self.segment.members_in(self.range.clone())
    }

    /// The position of its first entry, and below that of its last.
    pub fn first(&self) -> u64 {
        self.segment.position(self.range.start)
    }

    pub fn last(&self) -> u64 {
        self.segment.position(self.range.end - 1)
    }
}

pub trait Sorted: Segment + Send + Sync {
    /// Positions that agree under this mask are never cut apart.
    const GRAIN: u64;
    /// The most members of one operand that `combine` takes at once.
    const COMBINE_LIMIT: usize;

    /// The position of the entry at `index`, exact under `GRAIN`.
    fn position(&self, index: usize) -> u64;

    /// An entry is one member, or a run of them.
    fn entries(&self) -> usize {
        self.len()
    }

    fn members_in(&self, entries: Range<usize>) -> usize {
        entries.len()
    }

    /// The positions that the segment's layout can hold.
    fn window(&self) -> Span;

    /// Whether the segment is too long to be stored as it is.
    fn is_oversized(&self) -> bool;

    /// Whether another segment has its memory, so that a change would copy it.
    fn is_shared(&self) -> bool;

    fn heap_bytes(&self) -> usize;

    /// Starts loading the segment, which is about to be combined.
    fn prefetch(&self);

    /// Both slices must lie in both windows. The result is fit to keep only once it is `compacted`.
    fn combine(op: Op, left: Slice<Self>, right: Slice<Self>) -> Self;

    /// The segment in its smallest form.
    fn compacted(self) -> Self;

    /// How many members the slices share. Both must lie in both windows.
    fn common(left: Slice<Self>, right: Slice<Self>) -> usize;

    /// One segment from ascending slices.
    fn concat(slices: &[Slice<Self>]) -> Self;

    /// Whether so many members between these positions are fit for one segment.
    fn may_concat(_first: u64, _last: u64, _members: usize) -> bool {
        true
    }

    /// Only what lies in `span`, if that cuts a segment whose positions are not exact.
    fn clipped(&self, _span: Span) -> Option<Self> {
        None
    }

    /// Whether together they are so dense that `counted` will suit most grains.
    fn fill_their_blocks<'a>(_directories: impl Iterator<Item = &'a Directory<Self>>) -> bool
    where
        Self: 'a,
    {
        false
    }

    /// The members of at least `least` slices, if the layout has a quick way to count them.
    fn counted(_least: usize, _slices: &[Slice<Self>]) -> Option<Self> {
        None
    }

    fn whole(&self) -> Slice<'_, Self> {
        self.slice(0..self.entries())
    }

    fn slice(&self, range: Range<usize>) -> Slice<'_, Self> {
        Slice { segment: self, range, next: None }
    }

    /// Cuts the segment near its middle, and gives the position where the upper half starts.
    fn halves(&self) -> Option<(Self, u64, Self)> {
        let cut = cut_index(0..self.entries(), Self::GRAIN, |index| self.position(index))?;
        Some((
            Self::concat(&[self.slice(0..cut)]),
            roundest(self.position(cut - 1), self.position(cut)),
            Self::concat(&[self.slice(cut..self.entries())]),
        ))
    }
}

/// A segment with its first and last positions, which are noted while it is still in the cache.
pub struct Placed<S>(u64, u64, S);

impl<S: Sorted> Placed<S> {
    pub fn new(segment: S) -> Self {
        Self(segment.position(0), segment.position(segment.entries() - 1), segment)
    }

    /// The first position at which a later segment can start.
    pub fn after(&self) -> Option<u64> {
        (self.1 | !S::GRAIN).checked_add(1)
    }
}

/// Appends a segment, cut into several if it is oversized.
pub fn push_segment<S: Sorted>(segments: &mut Vec<Placed<S>>, segment: S) {
    match segment.is_oversized().then(|| segment.halves()).flatten() {
        Some((lower, _, upper)) => {
            push_segment(segments, lower);
            push_segment(segments, upper);
        }
        None if segment.len() > 0 => segments.push(Placed::new(segment)),
        None => {}
    }
}

/// The directory of non-empty, ascending segments.
pub fn directory_of<S: Sorted>(segments: Vec<S>) -> Directory<S> {
    directory_of_placed(segments.into_iter().map(Placed::new).collect())
}

pub fn directory_of_placed<S: Sorted>(segments: Vec<Placed<S>>) -> Directory<S> {
    let mut previous = None;
    let with_start = |Placed(first, last, segment)| {
        (previous.replace(last).map_or(0, |below| roundest(below, first)), segment)
    };
    Directory::from_segments(segments.into_iter().map(with_start))
}

/// Cuts `range` of ascending positions into pieces that `fit`, at round boundaries.
pub fn partition(
    range: Range<usize>,
    grain: u64,
    at: &impl Fn(usize) -> u64,
    fits: &impl Fn(Range<usize>) -> bool,
    emit: &mut impl FnMut(Range<usize>),
) {
    if range.is_empty() {
        return;
    }
    match (!fits(range.clone())).then(|| cut_index(range.clone(), grain, at)).flatten() {
        Some(cut) => {
            partition(range.start..cut, grain, at, fits, emit);
            partition(cut..range.end, grain, at, fits, emit);
        }
        None => emit(range),
    }
}
