//! Pairs the layouts of two integer segments with the kernel that suits them.

use std::borrow::Cow;

use super::bitmap::Bitmap;
use super::{Ints, Low, Store, by_store, capacity, mask_for, widen};
use crate::collections::Span;
use crate::set::kernels;
use crate::set::large::sorted::{Slice, Sorted};
use crate::set::op::Op;

/// With this many members in a block, counting them in bitmaps beats merging them.
const WORTH_A_BITMAP: usize = 64;

impl<'a> Slice<'a, Ints> {
    pub(super) fn append_to<T: Low>(&self, out: &mut Vec<T>) {
        let convert = |low: u64| T::of(self.segment.base | low);
        by_store!(&self.segment.store,
        values => out.extend(values[self.range.clone()].iter().map(|&low| convert(widen(low)))),
        bitmap => {
            let values = bitmap.values(self.segment.len);
            out.extend(values[self.range.clone()].iter().map(|&low| convert(widen(low))));
        });
    }

    fn array<T: Low>(&self) -> Cow<'a, [T]> {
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

fn concat<T: Low>(within: u64, slices: &[Slice<Ints>]) -> Ints {
    if let [slice] = slices {
        return Ints::from_array::<T>(within, &slice.array());
    }
    let mut values = Vec::with_capacity(slices.iter().map(|slice| slice.range.len()).sum());
    slices.iter().for_each(|slice| slice.append_to::<T>(&mut values));
    Ints::from_array(within, &values)
}

impl Sorted for Ints {
    const GRAIN: u64 = !u16::MASK;
    const COMBINE_LIMIT: usize = usize::MAX;

    fn position(&self, index: usize) -> u64 {
        self.base | by_store!(&self.store, values => widen(values[index]), _ => 0)
    }

    fn window(&self) -> Span {
        Span { start: self.base, end: self.base | self.mask() }
    }

    fn is_oversized(&self) -> bool {
        self.len > 2 * capacity(self.mask())
    }

    fn is_shared(&self) -> bool {
        by_store!(&self.store, values => values.is_shared(), bitmap => bitmap.is_shared())
    }

    fn heap_bytes(&self) -> usize {
        by_store!(&self.store, values => values.heap_bytes(), _ => size_of::<kernels::Words>() + 16)
    }

    fn prefetch(&self) {
        by_store!(&self.store, values => values.prefetch(0..self.len), bitmap => bitmap.prefetch());
    }

    fn combine(op: Op, left: Slice<Self>, right: Slice<Self>) -> Self {
        let (a, b) = (left.segment, right.segment);
        let within = a.base.max(b.base);
        match (left.bitmap(), right.bitmap(), op) {
            (Some(x), Some(y), _) => {
                let (x, y) = (x.before(left.next_bitmap()), y.before(right.next_bitmap()));
                let (bitmap, len) = x.combine(op, y);
                Self { base: within, len, store: Store::Bitmap(bitmap) }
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
        match self.store {
            Store::Bitmap(bitmap) => Self::from_bitmap(self.base, bitmap, self.len),
            _ => self,
        }
    }

    fn clipped(&self, span: Span) -> Option<Self> {
        let Store::Bitmap(bitmap) = &self.store else { return None };
        let kept = span.within(self.window()).filled().filter(|&kept| kept != self.window())?;
        let bitmap = bitmap.between(kept.start as u16, kept.end as u16);
        Some(Self { base: self.base, len: bitmap.count(), store: Store::Bitmap(bitmap) })
    }

    fn counted(least: usize, slices: &[Slice<Self>]) -> Option<Self> {
        let block = slices.first()?.segment.base;
        let is_in_block =
            |it: &Slice<Self>| it.segment.base == block && it.segment.mask() == u16::MASK;
        let members: usize = slices.iter().map(|slice| slice.range.len()).sum();
        if !slices.iter().all(is_in_block) || members < slices.len() * WORTH_A_BITMAP {
            return None;
        }
        let as_bitmap = |it: &Slice<Self>| {
            it.bitmap().cloned().unwrap_or_else(|| Bitmap::from_values(&it.array()))
        };
        let bitmap = Bitmap::at_least(least, &slices.iter().map(as_bitmap).collect::<Vec<_>>());
        Some(Self { base: block, len: bitmap.count(), store: Store::Bitmap(bitmap) })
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
        let first = head.segment.position(head.range.start);
        match mask_for(first, tail.segment.position(tail.range.end - 1)) {
            u16::MASK => concat::<u16>(first, slices),
            u32::MASK => concat::<u32>(first, slices),
            _ => concat::<u64>(first, slices),
        }
    }
}
