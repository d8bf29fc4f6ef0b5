//! A string as its length and the offsets of its set bits, which lie in integer segments.
//!
//! Offset 0 is the high bit of the first byte, as in Redis. A clone costs a pointer.

use std::ops::Range;

use triomphe::Arc;

use super::algebra::{Expr, count_within, evaluate_integers};
use super::kernels::{count_ones, vectorised};
use super::large::ints::bitmap::{Bitmap, WORDS, Words};
use super::large::ints::runs::{self, Run};
use super::large::ints::{Ints, IntsPacker, Store, position_of};
use super::large::sorted::Sorted;
use super::parts::{Part, Parts, take_integers};
use super::{IntsetLimit, Set, sharing};
use crate::collections::{Directory, Span, make_mut, prefetch};

const BLOCK_BYTES: usize = size_of::<Words>();
/// A block with fewer set bits shares a segment with its neighbours.
const FEW: usize = 256;

#[derive(Clone)]
pub struct SparseBits(Arc<Inner>);

#[derive(Clone)]
struct Inner {
    /// In bytes.
    len: usize,
    /// At the positions that a set has for those integers.
    ones: Directory<Ints>,
}

fn position(offset: u64) -> u64 {
    position_of(offset as i64)
}

fn offset_at(position: u64) -> u64 {
    position ^ position_of(0)
}

/// `offsets` is not empty.
fn span_of(offsets: &Range<u64>) -> Span {
    Span { start: position(offsets.start), end: position(offsets.end - 1) }
}

fn words_of(block: &[u8]) -> Box<Words> {
    let mut words = Box::new([0; WORDS]);
    let (whole, rest) = block.as_chunks::<8>();
    vectorised(
        #[inline(always)]
        || {
            for (word, bytes) in words.iter_mut().zip(whole) {
                *word = u64::from_be_bytes(*bytes).reverse_bits();
            }
        },
    );
    for (index, byte) in rest.iter().enumerate() {
        words[whole.len()] |= u64::from(byte.reverse_bits()) << (8 * index);
    }
    words
}

/// Sets the bits from `first` to `last`.
fn fill(bytes: &mut [u8], first: u64, last: u64) {
    let (head, tail) = (0xFF >> (first % 8), 0xFF << (7 - last % 8));
    match &mut bytes[first as usize / 8..=last as usize / 8] {
        [start, middle @ .., end] => {
            *start |= head;
            middle.fill(0xFF);
            *end |= tail;
        }
        one => one[0] |= head & tail,
    }
}

/// Sets the bits that the segment has in `span`, which is that of `out`.
fn spell(segment: &Ints, span: Span, out: &mut [u8]) {
    let Some(wanted) = span.within(segment.window()).filled() else { return };
    let base = segment.window().start;
    match segment.store() {
        Store::Bitmap(bitmap) => {
            let out = &mut out[(wanted.start - span.start) as usize / 8..];
            let (first, last) = (wanted.start - base, wanted.end - base);
            let words = &bitmap.words()[first as usize / 64..=last as usize / 64];
            let spelled: Vec<[u8; 8]> = vectorised(
                #[inline(always)]
                || words.iter().map(|word| word.reverse_bits().to_be_bytes()).collect(),
            );
            let len = (last - first) as usize / 8 + 1;
            out[..len].copy_from_slice(&spelled.as_flattened()[first as usize / 8 % 8..][..len]);
        }
        Store::Runs(all) => {
            let place = |low: u32| (base | u64::from(low)) - span.start;
            for run in runs::between(all, wanted.start as u32, wanted.end as u32) {
                fill(out, place(run.first()), place(run.last()));
            }
        }
        _ => {
            segment.visit(wanted.start, |position| {
                let place = (position - span.start) as usize;
                out.get_mut(place / 8).map(|byte| *byte |= 0x80 >> (place % 8)).is_some()
            });
        }
    }
}

impl SparseBits {
    fn new(len: usize, ones: Directory<Ints>) -> Self {
        Self(Arc::new(Inner { len, ones }))
    }

    /// `len` bytes in which every bit is set.
    pub fn full(len: usize) -> Self {
        let mut packer = IntsPacker::default();
        if len > 0 {
            packer.push_run(position(0), position(8 * len as u64 - 1));
        }
        Self::new(len, packer.finish())
    }

    pub fn from_bytes(bytes: &[u8]) -> Self {
        let mut packer = IntsPacker::default();
        for (block, start) in bytes.chunks(BLOCK_BYTES).zip((position(0)..).step_by(1 << 16)) {
            let len = count_ones(block);
            if len == 0 {
                continue;
            }
            let bitmap = Bitmap::new(words_of(block));
            if len < FEW {
                bitmap.values(len).into_iter().for_each(|low| packer.push(start + u64::from(low)));
            } else {
                packer.push_block(Ints::from_bitmap(start, bitmap, len));
            }
        }
        Self::new(bytes.len(), packer.finish())
    }

    /// About what `from_bytes` would take.
    pub fn bytes_needed_for(bytes: &[u8]) -> usize {
        let of_block = |block: &[u8]| {
            let ones = count_ones(block);
            let zeros = 8 * block.len() - ones;
            let as_runs = if zeros < FEW / 2 { size_of::<Run>() * (zeros + 1) } else { usize::MAX };
            (ones * size_of::<u16>()).min(as_runs).min(BLOCK_BYTES)
        };
        bytes.chunks(BLOCK_BYTES).map(of_block).sum()
    }

    /// The shortest string with these offsets set; `None` if a member is no offset.
    pub fn from_members(members: &Set) -> Option<Self> {
        let large = members.clone().into_large();
        if large.ints.len() < large.len() {
            return None;
        }
        let Some(last) = large.len().checked_sub(1) else { return Some(Self::new(0, large.ints)) };
        u64::try_from(large.nth(0).integer()?).ok()?;
        let len = usize::try_from(large.nth(last).integer()? / 8 + 1).ok()?;
        Some(Self::new(len, large.ints))
    }

    /// The offsets of the set bits.
    pub fn to_members(&self, limit: IntsetLimit) -> Set {
        Set::from_large(Set::of_integers(self.0.ones.clone()).into_large(), limit)
    }

    /// As long as the longest operand.
    pub fn evaluate(expr: &Expr, operands: &[SparseBits]) -> Self {
        let ones: Vec<_> = operands.iter().map(|operand| &operand.0.ones).collect();
        let len = operands.iter().map(Self::len).max().unwrap_or(0);
        Self::new(len, evaluate_integers(expr, &ones))
    }

    /// Rough nanoseconds to take it through one operator.
    pub fn cost(&self) -> usize {
        super::algebra::ints_extent(&self.0.ones, Some(Span::ALL)).1
    }

    /// In bytes.
    pub fn len(&self) -> usize {
        self.0.len
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn ones(&self) -> usize {
        self.0.ones.len()
    }

    pub(super) fn ones_mut(&mut self) -> &mut Directory<Ints> {
        &mut make_mut(&mut self.0).ones
    }

    /// Adds zero bytes until it has at least `len`.
    #[inline]
    pub fn grow(&mut self, len: usize) {
        if len > self.len() {
            make_mut(&mut self.0).len = len;
        }
    }

    #[inline]
    pub fn bit(&self, offset: u64) -> bool {
        self.0.ones.contains(position(offset))
    }

    /// Gives the bit that was there. The string is long enough.
    #[inline]
    pub fn set_bit(&mut self, offset: u64, bit: bool) -> bool {
        let ones = self.ones_mut();
        if bit { !ones.insert(position(offset)) } else { ones.remove(position(offset)) }
    }

    /// Sets the bits of `out`, which is all zeros, as the bytes from `start` on have them.
    pub fn read(&self, start: usize, out: &mut [u8]) {
        if out.is_empty() {
            return;
        }
        let span = span_of(&(8 * start as u64..8 * (start + out.len()) as u64));
        let reached = self.0.ones.walk(span.start).take_while(|(_, it)| it.start <= span.end);
        reached.for_each(|(segment, _)| spell(segment, span, out));
    }

    /// Changes the bits that differ, one at a time. The string is long enough.
    pub fn write(&mut self, start: usize, bytes: &[u8]) {
        const STEP: usize = 256;
        for (new, start) in bytes.chunks(STEP).zip((start..).step_by(STEP)) {
            let mut old = [0; STEP];
            self.read(start, &mut old[..new.len()]);
            for ((&new, old), index) in new.iter().zip(old).zip(start as u64..) {
                let mut differing = new ^ old;
                while differing != 0 {
                    let place = differing.leading_zeros();
                    self.set_bit(8 * index + u64::from(place), new & 0x80 >> place != 0);
                    differing ^= 0x80 >> place;
                }
            }
        }
    }

    /// The set bits among `offsets`, which is not empty.
    pub fn count(&self, offsets: Range<u64>) -> usize {
        if offsets == (0..8 * self.len() as u64) {
            return self.ones();
        }
        count_within(&self.0.ones, span_of(&offsets))
    }

    /// The first of `offsets`, which is not empty, that has this bit.
    pub fn find(&self, bit: bool, offsets: Range<u64>) -> Option<u64> {
        let mut found = None;
        if bit {
            self.0.ones.visit(position(offsets.start), |position| {
                found = Some(offset_at(position));
                false
            });
            return found.filter(|offset| offsets.contains(offset));
        }
        // Counts are quick, however many ones come first.
        let is_full = |len: u64| self.count(offsets.start..offsets.start + len) as u64 == len;
        let (mut full, mut broken) = (0, offsets.end - offsets.start);
        if !self.bit(offsets.start) {
            return Some(offsets.start);
        } else if is_full(broken) {
            return None;
        }
        while broken - full > 1 {
            let middle = full.midpoint(broken);
            if is_full(middle) { full = middle } else { broken = middle }
        }
        Some(offsets.start + full)
    }

    pub fn take_apart<E>(&self, mut take: impl FnMut(Part) -> Result<(), E>) -> Result<(), E> {
        take_integers(&self.0.ones, Parts::All, &mut take)
    }

    #[inline]
    pub fn prefetch(&self) {
        prefetch(std::slice::from_ref(&*self.0));
    }

    pub fn is_shared(&self) -> bool {
        !self.0.is_unique()
    }

    /// The same for some segment. In a huge string it may miss a small share.
    pub fn shares_any(&self) -> bool {
        self.is_shared() || sharing::shares_any(&self.0.ones)
    }

    pub fn heap_bytes(&self) -> usize {
        size_of::<(usize, Inner)>() + self.0.ones.heap_bytes(Ints::heap_bytes)
    }

    /// Unlike `heap_bytes`, it takes the same short time for any size.
    pub fn estimated_bytes(&self) -> usize {
        sharing::estimate(&self.0.ones)
    }

    /// About how many allocations dropping it frees.
    pub fn allocations(&self) -> usize {
        self.0.ones.segment_count()
    }
}
