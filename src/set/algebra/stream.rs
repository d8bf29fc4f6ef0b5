//! An expression as a tree of streams, each yielding ascending portions of members.
//!
//! An operator holds one portion from each side, so no intermediate set is ever built. A side that
//! cannot contribute is skipped through its directory, and a portion that meets nothing passes
//! through uncopied.

use std::borrow::Cow;
use std::ops::Range;

use smallvec::SmallVec;

use super::Op;
use crate::collections::{Directory, Span, Walk, search_from};
use crate::set::large::sorted::{Placed, Slice, Sorted, push_segment};
use crate::set::supervision::stop_if_cancelled;

pub struct Portion<'a, S: Sorted> {
    segment: Cow<'a, S>,
    range: Range<usize>,
    /// The stream has no further member up to this position.
    end: u64,
    /// The segment that follows it, if that is known. It is only for loading ahead.
    next: Option<&'a S>,
}

impl<'a, S: Sorted> Portion<'a, S> {
    fn whole(segment: Cow<'a, S>, end: u64) -> Self {
        Self { range: 0..segment.entries(), segment, end, next: None }
    }

    /// In entries.
    pub fn len(&self) -> usize {
        self.range.len()
    }

    pub fn slice(&self) -> Slice<'_, S> {
        Slice { next: self.next, ..self.segment.slice(self.range.clone()) }
    }

    pub fn first(&self) -> u64 {
        self.segment.position(self.range.start) & S::GRAIN
    }

    fn last(&self) -> u64 {
        self.segment.position(self.range.end - 1)
    }

    /// How far one step may take this portion.
    pub fn reach(&self) -> u64 {
        if self.len() > S::COMBINE_LIMIT {
            self.segment.position(self.range.start + S::COMBINE_LIMIT / 2)
        } else {
            self.end
        }
    }

    /// Removes the members up to `end` from the front, and returns their range.
    fn take_through(&mut self, end: u64) -> Range<usize> {
        let start = self.range.start;
        self.range.start += if end >= self.end {
            self.len()
        } else if self.len() == 0 || self.segment.position(start) > end {
            0
        } else {
            search_from(self.len() / 2, self.len(), |i| self.segment.position(start + i) <= end)
        };
        start..self.range.start
    }

    pub fn split_through(&mut self, end: u64) -> Self {
        let range = self.take_through(end);
        Self { segment: self.segment.clone(), range, end: end.min(self.end), next: None }
    }

    /// Whether the front of this portion is dealt with apart from `other`, which starts at `first`.
    fn leads(&self, other: &Self, first: u64) -> bool {
        self.last() < first || self.first() < other.segment.window().start
    }
}

/// Makes the segments of an operand as they are needed.
pub trait Maker<S> {
    /// The next members, unless there are none in `span`, and the position up to which there are no
    /// others. Some may lie outside the span, though not within a grain of its ends.
    fn make(&mut self, span: Span) -> Option<(S, u64)>;
}

pub struct Stream<'a, S: Sorted> {
    source: Source<'a, S>,
    /// Fetched, and not yet used up.
    head: Option<Portion<'a, S>>,
}

enum Source<'a, S: Sorted> {
    Set { walk: Walk<'a, S>, span: Span },
    Made { maker: Box<dyn Maker<S> + 'a>, span: Span },
    Pair(Op, Box<[Stream<'a, S>; 2]>),
}

impl<'a, S: Sorted> Source<'a, S> {
    /// Starts loading the segment that follows `portion`, once that is used up.
    fn warm_after(&self, portion: &Portion<S>) -> Option<&'a S> {
        let Source::Set { walk, .. } = self else { return None };
        let (next, _) = (portion.len() == 0).then(|| walk.clone().next())??;
        next.prefetch();
        Some(next)
    }
}

/// What an operator does next.
enum Step<'r, 'a, S: Sorted> {
    Pass(Portion<'a, S>),
    Meet(Slice<'r, S>, Slice<'r, S>, u64),
    End,
}

impl<'a, S: Sorted> Stream<'a, S> {
    /// The members of `directory` inside `span`.
    pub fn of(directory: &'a Directory<S>, span: Span) -> Self {
        Self { source: Source::Set { walk: directory.walk(span.start), span }, head: None }
    }

    pub fn made(maker: impl Maker<S> + 'a, span: Span) -> Self {
        Self { source: Source::Made { maker: Box::new(maker), span }, head: None }
    }

    pub fn pair(op: Op, left: Self, right: Self) -> Self {
        Self { source: Source::Pair(op, Box::new([left, right])), head: None }
    }

    /// Drops the members below `position`, which is aligned to the grain and above zero.
    pub fn seek(&mut self, position: u64) {
        if let Some(head) = &mut self.head {
            head.take_through(position - 1);
            if head.len() > 0 {
                return;
            }
        }
        self.head = None;
        match &mut self.source {
            Source::Set { walk, span } => {
                walk.seek(position);
                span.start = span.start.max(position);
            }
            Source::Made { span, .. } => span.start = span.start.max(position),
            Source::Pair(_, sides) => sides.iter_mut().for_each(|side| side.seek(position)),
        }
    }

    /// Whether `head` now holds members.
    fn fill(&mut self) -> bool {
        if self.head.as_ref().is_none_or(|head| head.len() == 0) {
            self.head = self.fetch();
        }
        self.head.is_some()
    }

    /// The portion that comes next, which stays there.
    pub fn peek(&mut self) -> Option<&mut Portion<'a, S>> {
        self.fill();
        self.head.as_mut()
    }

    /// Takes what the next portion has up to `end`, if that is anything.
    pub fn take_through(&mut self, end: u64) -> Option<Portion<'a, S>> {
        self.fill();
        let head = self.head.as_mut().filter(|head| head.first() <= end)?;
        let taken = head.split_through(end);
        Some(Portion { next: self.source.warm_after(head), ..taken })
    }

    /// The next non-empty portion. Only for a stream that nobody has filled.
    pub fn fetch(&mut self) -> Option<Portion<'a, S>> {
        loop {
            let portion = match &mut self.source {
                Source::Set { walk, span } => {
                    stop_if_cancelled();
                    let (segment, covers) = walk.next().filter(|(_, it)| it.start <= span.end)?;
                    let end = covers.end.min(segment.window().end);
                    let clipped = segment.clipped(*span);
                    let is_cut = span.start > covers.start && clipped.is_none();
                    let segment = clipped.map_or(Cow::Borrowed(segment), Cow::Owned);
                    let mut portion = Portion::whole(segment, end);
                    if is_cut {
                        portion.take_through(span.start - 1);
                    }
                    if span.end < end { portion.split_through(span.end) } else { portion }
                }
                Source::Made { maker, span } => {
                    stop_if_cancelled();
                    let (segment, end) = maker.make(span.filled()?)?;
                    let mut portion = Portion::whole(Cow::Owned(segment), end);
                    if let Some(passed) = (span.start & S::GRAIN).checked_sub(1) {
                        portion.take_through(passed);
                    }
                    let last = span.end;
                    match end.checked_add(1) {
                        Some(next) => span.start = span.start.max(next),
                        None => *span = Span { start: u64::MAX, end: u64::MAX - 1 },
                    }
                    if last < end { portion.split_through(last) } else { portion }
                }
                Source::Pair(op, sides) => match step(*op, sides) {
                    Step::Pass(portion) => portion,
                    Step::Meet(left, right, end) => {
                        let segment = S::combine(*op, left, right);
                        Portion::whole(Cow::Owned(segment), end)
                    }
                    Step::End => return None,
                },
            };
            if portion.len() > 0 {
                return Some(portion);
            }
        }
    }

    /// How many members there are, stopping once there are `limit`. The last operator only counts.
    pub fn count(mut self, limit: usize) -> usize {
        let mut count = 0;
        while count < limit {
            count += match &mut self.source {
                Source::Set { .. } | Source::Made { .. } => match self.fetch() {
                    Some(portion) => portion.slice().members(),
                    None => break,
                },
                Source::Pair(op, sides) => match step(*op, sides) {
                    Step::Pass(portion) => portion.slice().members(),
                    Step::Meet(left, right, _) => {
                        op.len(left.members(), right.members(), S::common(left, right))
                    }
                    Step::End => break,
                },
            };
        }
        count
    }

    /// The members as segments, for as long as `wants_more`, which is told of each gain.
    pub fn collect(mut self, mut wants_more: impl FnMut(usize) -> bool) -> Vec<Placed<S>> {
        let (mut segments, mut scraps, mut gain) = (Vec::new(), Scraps::default(), 0);
        while wants_more(gain)
            && let Some(portion) = self.fetch()
        {
            gain = portion.slice().members();
            if portion.len() < S::SPARSE {
                scraps.push(portion, gain, &mut segments);
                continue;
            }
            scraps.flush(&mut segments);
            let segment = match portion.segment {
                _ if portion.len() < portion.segment.entries() => S::concat(&[portion.slice()]),
                Cow::Borrowed(segment) => segment.clone(),
                Cow::Owned(segment) => segment.compacted(),
            };
            push_segment(&mut segments, segment);
        }
        scraps.flush(&mut segments);
        segments
    }
}

/// Portions that are too short to be segments, and so are put together.
#[derive(Default)]
struct Scraps<'a, S: Sorted> {
    portions: SmallVec<[Portion<'a, S>; 8]>,
    entries: usize,
    members: usize,
}

impl<'a, S: Sorted> Scraps<'a, S> {
    fn push(&mut self, portion: Portion<'a, S>, members: usize, segments: &mut Vec<Placed<S>>) {
        let fits = |first: &Portion<S>| {
            S::may_concat(first.first(), portion.last(), self.members + members)
        };
        if self.entries >= 4 * S::SPARSE || !self.portions.first().is_none_or(fits) {
            self.flush(segments);
        }
        self.entries += portion.len();
        self.members += members;
        self.portions.push(portion);
    }

    #[inline]
    fn flush(&mut self, segments: &mut Vec<Placed<S>>) {
        if self.portions.is_empty() {
            return;
        }
        let slices: SmallVec<[_; 8]> = self.portions.iter().map(Portion::slice).collect();
        push_segment(segments, S::concat(&slices));
        drop(slices);
        self.portions.clear();
        self.entries = 0;
        self.members = 0;
    }
}

fn step<'r, 'a, S: Sorted>(op: Op, [left, right]: &'r mut [Stream<'a, S>; 2]) -> Step<'r, 'a, S> {
    loop {
        if !left.fill() && !op.keeps_right() || !right.fill() && !op.keeps_left() {
            return Step::End;
        }
        let (Some(a), Some(b)) = (&mut left.head, &mut right.head) else {
            return left.head.take().or_else(|| right.head.take()).map_or(Step::End, Step::Pass);
        };
        let (a_first, b_first) = (a.first(), b.first());
        if a.leads(b, b_first) {
            if op.keeps_left() {
                return Step::Pass(a.split_through(b_first - 1));
            }
            left.seek(b_first);
        } else if b.leads(a, a_first) {
            if op.keeps_right() {
                return Step::Pass(b.split_through(a_first - 1));
            }
            right.seek(a_first);
        } else {
            break;
        }
    }
    let (Some(a), Some(b)) = (&mut left.head, &mut right.head) else { return Step::End };
    let end = a.reach().min(b.reach());
    let (x, y) = (a.take_through(end), b.take_through(end));
    let (mut x, mut y) = (a.segment.slice(x), b.segment.slice(y));
    // Portions that meet in earnest are likely to be followed by more.
    if x.range.len().min(y.range.len()) >= S::SPARSE {
        x.next = left.source.warm_after(a);
        y.next = right.source.warm_after(b);
    }
    Step::Meet(x, y, end)
}
