//! Pairs the layouts of two integer segments with the kernel that suits them.

use std::borrow::Cow;
use std::ops::Range;

use smallvec::SmallVec;

use super::bitmap::{Bitmap, Operand, scatter};
use super::layout::{capacity, mask_for};
use super::runs::{self, Run};
use super::{Ints, Low, Store, by_store, widen};
use crate::collections::{Directory, Span};
use crate::set::large::sorted::{Slice, Sorted};
use crate::set::op::Op;
use crate::set::{kernels, sharing};

/// With this many members in a block, counting them in bitmaps beats merging them.
const WORTH_A_BITMAP: usize = 64;
/// With so many bytes in the average block, many sets are quicker to take a block at a time.
const FILLED_BLOCK_BYTES: u64 = 2048;

impl<'a> Slice<'a, Ints> {
    pub(super) fn append_to<T: Low>(&self, out: &mut Vec<T>) {
        let convert = |low: u64| T::of(self.segment.base | low);
        by_store!(&self.segment.store,
        values => out.extend(values[self.range.clone()].iter().map(|&low| convert(widen(low)))),
        bitmap => {
            let values = bitmap.values(self.segment.len);
            out.extend(values[self.range.clone()].iter().map(|&low| convert(widen(low))));
        },
        runs => for run in &runs[self.range.clone()] {
            out.extend((widen(run.first())..widen(run.last()) + 1).map(convert));
        });
    }

    /// Its members lie in one window of runs.
    fn append_runs_to(&self, out: &mut Vec<Run>) {
        let base = self.segment.base as u32;
        by_store!(&self.segment.store,
        values => for &low in &values[self.range.clone()] {
            let value = base | widen(low) as u32;
            runs::push(out, Run::new(value, value));
        },
        bitmap => runs::push_bitmap(out, base, bitmap.words()),
        runs => runs[self.range.clone()].iter().for_each(|&run| runs::push(out, run)));
    }

    pub(super) fn runs(&self) -> Cow<'a, [Run]> {
        if let Store::Runs(runs) = &self.segment.store {
            return Cow::Borrowed(&runs[self.range.clone()]);
        }
        let mut runs = Vec::new();
        self.append_runs_to(&mut runs);
        Cow::Owned(runs)
    }

    fn has_runs(&self) -> bool {
        self.segment.has_runs()
    }

    /// Its members lie in one block.
    pub(super) fn to_bitmap(&self) -> Bitmap {
        match &self.segment.store {
            Store::Bitmap(bitmap) => bitmap.clone(),
            Store::Runs(runs) => Bitmap::from_runs(&runs[self.range.clone()]),
            _ => Bitmap::from_values(&self.array()),
        }
    }

    pub(super) fn array<T: Low>(&self) -> Cow<'a, [T]> {
        match T::stored(&self.segment.store) {
            Some(values) => Cow::Borrowed(&values[self.range.clone()]),
            None => {
                let mut values = Vec::new();
                self.append_to(&mut values);
                Cow::Owned(values)
            }
        }
    }

    /// A slice of a bitmap is all of it or nothing, since blocks are never cut.
    fn bitmap(&self) -> Option<&'a Bitmap> {
        match &self.segment.store {
            Store::Bitmap(bitmap) if !self.range.is_empty() => Some(bitmap),
            _ => None,
        }
    }

    fn next_bitmap(&self) -> Option<&'a Bitmap> {
        self.next?.whole().bitmap()
    }
}

fn arrays<T: Low>(op: Op, within: u64, left: &Slice<Ints>, right: &Slice<Ints>) -> Ints {
    Ints::from_array(within, &kernels::combine::<T>(op, &left.array(), &right.array()))
}

fn filter(values: &[u16], bitmap: &Bitmap, present: bool) -> Vec<u16> {
    let (mut out, mut len) = (vec![0; values.len()], 0);
    for &value in values {
        out[len] = value;
        len += usize::from(bitmap.contains(value) == present);
    }
    out.truncate(len);
    out
}

fn apply(op: Op, bitmap: &Bitmap, dense: &Ints, values: &[u16]) -> Ints {
    let mut bitmap = bitmap.clone();
    let common = bitmap.apply(op, values);
    Ints::from_bitmap(dense.base, bitmap, op.len(dense.len, values.len(), common))
}

/// The members of an array that the runs have if `present`, or else those that they lack.
fn filter_by_runs(within: u64, array: &Slice<Ints>, runs: &[Run], present: bool) -> Ints {
    match array.segment.mask() {
        u16::MASK => Ints::from_array::<u16>(within, &runs::filter(&array.array(), runs, present)),
        _ => Ints::from_array::<u32>(within, &runs::filter(&array.array(), runs, present)),
    }
}

/// One side or both are runs.
fn with_runs(op: Op, within: u64, left: &Slice<Ints>, right: &Slice<Ints>) -> Ints {
    if left.bitmap().or(right.bitmap()).is_some() {
        let is_full = |side: &Slice<Ints>| side.members() == 1 << 16;
        let [x, y] = [left, right].map(|side| (!is_full(side)).then(|| side.to_bitmap()));
        let x = x.as_ref().map_or(Operand::FULL, |x| x.before(left.next_bitmap()));
        let y = y.as_ref().map_or(Operand::FULL, |y| y.before(right.next_bitmap()));
        let (bitmap, len) = x.combine(op, y);
        return Ints::from_bitmap(within, bitmap, len);
    }
    match (left.has_runs(), right.has_runs(), op) {
        (false, _, Op::And | Op::Minus) => {
            filter_by_runs(within, left, &right.runs(), op == Op::And)
        }
        (_, false, Op::And) => filter_by_runs(within, right, &left.runs(), true),
        _ => Ints::from_runs(within, &runs::combine(op, &left.runs(), &right.runs())),
    }
}

/// The members of any of the slices, which lie in one block.
fn union(slices: &[Slice<Ints>]) -> Bitmap {
    let operands = slices.iter().filter_map(|it| Some(it.bitmap()?.before(it.next_bitmap())));
    let mut words = Bitmap::union(&operands.collect::<SmallVec<[_; 16]>>());
    kernels::vectorised(
        #[inline(always)]
        || {
            for Slice { segment, range, .. } in slices {
                by_store!(&segment.store,
                    values => scatter(&mut words, &values[range.clone()]),
                    _ => {},
                    runs => runs::fill(&mut words, &runs[range.clone()]));
            }
        },
    );
    Bitmap::new(words)
}

fn concat<T: Low>(within: u64, slices: &[Slice<Ints>]) -> Ints {
    if let [slice] = slices {
        return Ints::from_array::<T>(within, &slice.array());
    }
    let mut values = Vec::with_capacity(slices.iter().map(Slice::members).sum());
    slices.iter().for_each(|slice| slice.append_to::<T>(&mut values));
    Ints::from_array(within, &values)
}

impl Sorted for Ints {
    const GRAIN: u64 = !u16::MASK;
    const COMBINE_LIMIT: usize = usize::MAX;

    #[inline]
    fn position(&self, index: usize) -> u64 {
        self.base
            | by_store!(&self.store, values => widen(values[index]), _ => 0,
                runs => widen(runs[index].first()))
    }

    fn entries(&self) -> usize {
        if let Store::Runs(runs) = &self.store { runs.len() } else { self.len }
    }

    fn members_in(&self, range: Range<usize>) -> usize {
        match &self.store {
            Store::Runs(runs) if range.len() == runs.len() => self.len,
            Store::Runs(runs) => runs::members(&runs[range]),
            _ => range.len(),
        }
    }

    fn window(&self) -> Span {
        Span { start: self.base, end: self.base | self.mask() }
    }

    fn is_oversized(&self) -> bool {
        self.entries() > 2 * self.capacity()
    }

    fn is_shared(&self) -> bool {
        by_store!(&self.store, values => values.is_shared(), bitmap => bitmap.is_shared(),
            runs => runs.is_shared())
    }

    fn heap_bytes(&self) -> usize {
        by_store!(&self.store, values => values.heap_bytes(), _ => size_of::<kernels::Words>() + 16,
            runs => runs.heap_bytes())
    }

    fn prefetch(&self) {
        by_store!(&self.store, values => values.prefetch(0..self.len), bitmap => bitmap.prefetch(),
            runs => runs.prefetch(0..1));
    }

    fn combine(op: Op, left: Slice<Self>, right: Slice<Self>) -> Self {
        let (a, b) = (left.segment, right.segment);
        let within = a.base.max(b.base);
        match (left.bitmap(), right.bitmap(), op) {
            _ if left.has_runs() || right.has_runs() => with_runs(op, within, &left, &right),
            (Some(x), Some(y), _) => {
                let (x, y) = (x.before(left.next_bitmap()), y.before(right.next_bitmap()));
                let (bitmap, len) = x.combine(op, y);
                Self::from_bitmap(within, bitmap, len)
            }
            (Some(x), None, Op::And) => Self::from_array(within, &filter(&right.array(), x, true)),
            (Some(x), None, _) => apply(op, x, a, &right.array()),
            (None, Some(y), Op::And | Op::Minus) => {
                Self::from_array(within, &filter(&left.array(), y, op == Op::And))
            }
            (None, Some(y), _) => apply(op, y, b, &left.array()),
            (None, None, _) => match a.mask().min(b.mask()) {
                u16::MASK => arrays::<u16>(op, within, &left, &right),
                u32::MASK => arrays::<u32>(op, within, &left, &right),
                _ => arrays::<u64>(op, within, &left, &right),
            },
        }
    }

    fn compacted(self) -> Self {
        self.in_best_layout()
    }

    fn may_concat(first: u64, last: u64, members: usize) -> bool {
        mask_for(first, last) != u64::MASK || members <= capacity(u64::MASK)
    }

    fn clipped(&self, span: Span) -> Option<Self> {
        let kept = span.within(self.window()).filled()?;
        if kept.start as u16 == 0 && kept.end as u16 == u16::MAX {
            return None;
        }
        match &self.store {
            Store::Bitmap(bitmap) => {
                let bitmap = bitmap.between(kept.start as u16, kept.end as u16);
                let len = bitmap.count();
                Some(Self::from_bitmap(self.base, bitmap, len))
            }
            Store::Runs(runs) => {
                let runs = runs::between(runs, kept.start as u32, kept.end as u32);
                Some(Self::from_runs(self.base, &runs))
            }
            _ => None,
        }
    }

    fn fill_their_blocks<'a>(directories: impl Iterator<Item = &'a Directory<Self>>) -> bool
    where
        Self: 'a,
    {
        let (mut bytes, mut first, mut last) = (0, u64::MAX, 0);
        for directory in directories.filter(|directory| directory.len() > 0) {
            bytes += sharing::estimate(directory) as u64;
            first = first.min(directory.find(0).0.whole().first());
            last = last.max(directory.find(u64::MAX).0.whole().last());
        }
        bytes / FILLED_BLOCK_BYTES > last.saturating_sub(first) >> 16
    }

    fn counted(least: usize, slices: &[Slice<Self>]) -> Option<Self> {
        let block = slices.first()?.first() & Self::GRAIN;
        let is_in_block = |it: &Slice<Self>| {
            it.first() & Self::GRAIN == block && it.last() & Self::GRAIN == block
        };
        let entries: usize = slices.iter().map(|slice| slice.range.len()).sum();
        let bitmaps = if least == 1 { 2 } else { slices.len() };
        if !slices.iter().all(is_in_block) || entries < bitmaps * WORTH_A_BITMAP {
            return None;
        }
        let bitmap = match least {
            1 => union(slices),
            _ => Bitmap::at_least(least, &slices.iter().map(Slice::to_bitmap).collect::<Vec<_>>()),
        };
        let len = bitmap.count();
        Some(Self::from_bitmap(block, bitmap, len))
    }

    fn common(left: Slice<Self>, right: Slice<Self>) -> usize {
        match (left.bitmap(), right.bitmap()) {
            (Some(x), Some(y)) => {
                x.before(left.next_bitmap()).common(y.before(right.next_bitmap()))
            }
            _ => Self::combine(Op::And, left, right).len,
        }
    }

    fn concat(slices: &[Slice<Self>]) -> Self {
        let (Some(head), Some(tail)) = (slices.first(), slices.last()) else {
            return Self::default();
        };
        if slices.len() == 1 && head.bitmap().is_some() {
            return head.segment.clone().compacted();
        }
        let first = head.first();
        let segment = match mask_for(first, tail.last()) {
            u64::MASK => concat::<u64>(first, slices),
            _ if slices.iter().any(Slice::has_runs) => {
                let mut runs = Vec::new();
                slices.iter().for_each(|slice| slice.append_runs_to(&mut runs));
                Self::from_runs(first, &runs)
            }
            u16::MASK => concat::<u16>(first, slices),
            _ => concat::<u32>(first, slices),
        };
        segment.compacted()
    }
}
