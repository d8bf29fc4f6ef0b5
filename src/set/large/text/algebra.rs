//! Set algebra on two string segments: merge by stored hash, then confirm the matches by bytes.

use std::cmp::Ordering;

use super::{CAPACITY, LONG, Locator, Long, Text};
use crate::collections::{Buf, Span, prefetch, search_from};
use crate::set::kernels::{Kernels, with_kernels};
use crate::set::large::sorted::{Slice, Sorted};
use crate::set::op::Op;

/// When one slice is this many times longer, searching it beats stepping through it.
const SKEW: usize = 12;

/// Short members are copied as one fixed-size move of this many bytes, which needs no call.
const MOVE: usize = 32;

/// The `waste` of a result that only picks members from an operand's arena. Most such results are
/// counted or combined again, and never need their bytes copied.
const BORROWED: u32 = u32::MAX;

impl Locator {
    fn words(entries: &[Locator]) -> &[u64] {
        // SAFETY: an `Locator` is a transparent `u64`.
        unsafe { std::slice::from_raw_parts(entries.as_ptr().cast(), entries.len()) }
    }
}

impl<'a> Slice<'a, Text> {
    fn entries(&self) -> &'a [Locator] {
        &self.segment.entries[self.range.clone()]
    }
}

/// The result's entries, those from the right marked. `None` if two different members share a
/// hash, which happens about once in 2^32 pairs.
fn pick_by_hash(
    kernels: impl Kernels,
    op: Op,
    left: &Slice<Text>,
    right: &Slice<Text>,
) -> Option<Vec<Locator>> {
    let (a, b) = (Locator::words(left.entries()), Locator::words(right.entries()));
    let matched = match op {
        Op::And => kernels.filter_tagged::<true>(a, b),
        Op::Minus => kernels.filter_tagged::<false>(a, b),
        Op::Or => kernels.merge_tagged::<true>(a, b),
        Op::Xor => kernels.merge_tagged::<false>(a, b),
    };
    let is_confirmed = kernels.enable(
        #[inline(always)]
        || are_equal(kernels, &matched.pairs, left.segment, right.segment),
    );
    is_confirmed.then(|| matched.items.into_iter().map(Locator).collect())
}

/// Whether each pair is a member of `left`, and the same bytes in `right`.
#[inline(always)]
fn are_equal(kernels: impl Kernels, pairs: &[u64], left: &Text, right: &Text) -> bool {
    let (own, theirs) = (&left.arena[..], &right.arena[..]);
    let mut any_differs = false;
    for pair in pairs {
        let (x, y) = (Locator(pair & u64::from(u32::MAX)), Locator(pair >> 32));
        // Three entries with one hash can make a pair that is not a left and then a right.
        let is_left_then_right = (x.0 & Locator::MARK, y.0 & Locator::MARK) == (0, Locator::MARK);
        if !is_left_then_right || x.len() != y.len() {
            return false;
        }
        any_differs |= match x.len() {
            LONG => left.bytes(x) != right.bytes(y),
            len => kernels.differs(&own[x.offset()..], &theirs[y.offset()..], len),
        };
    }
    !any_differs
}

/// The same result by exact comparisons, leaping over stretches that only one side has.
fn pick_exactly(op: Op, left: &Slice<Text>, right: &Slice<Text>) -> Vec<Locator> {
    let (mut a, mut b) = (left.entries(), right.entries());
    let mut picks = Vec::new();
    let stretch = |entries: &[Locator], other: Option<&Locator>| {
        let limit = other.map_or(u64::MAX, |entry| entry.position());
        search_from(0, entries.len(), |i| entries[i].position() < limit).max(1)
    };
    loop {
        let order = match (a.first(), b.first()) {
            (None, None) => return picks,
            (Some(_), None) => Ordering::Less,
            (None, Some(_)) => Ordering::Greater,
            (Some(&x), Some(&y)) => (x.position().cmp(&y.position()))
                .then_with(|| left.segment.bytes(x).cmp(right.segment.bytes(y))),
        };
        match order {
            Ordering::Less => {
                let (only, rest) = a.split_at(stretch(a, b.first()));
                if op.keeps_left() {
                    picks.extend_from_slice(only);
                }
                a = rest;
            }
            Ordering::Greater => {
                let (only, rest) = b.split_at(stretch(b, a.first()));
                if op.keeps_right() {
                    picks.extend(only.iter().map(|entry| Locator(entry.0 | Locator::MARK)));
                }
                b = rest;
            }
            Ordering::Equal => {
                if op.keeps_common() {
                    picks.push(a[0]);
                }
                (a, b) = (&a[1..], &b[1..]);
            }
        }
    }
}

fn pick(op: Op, left: &Slice<Text>, right: &Slice<Text>) -> Vec<Locator> {
    let (a, b) = (left.range.len(), right.range.len());
    if a.min(b) * SKEW >= a.max(b) {
        // The arenas arrive while the hashes are merged.
        for slice in [left, right].into_iter().filter(|slice| slice.range.start == 0) {
            prefetch(&slice.segment.arena);
        }
        if let Some(picks) = with_kernels!(kernels => pick_by_hash(kernels, op, left, right)) {
            return picks;
        }
    }
    pick_exactly(op, left, right)
}

/// Copies members into a new, tight arena.
struct Gather {
    arena: Vec<u8>,
    used: usize,
    long: Vec<Long>,
}

impl Gather {
    fn for_entries(entries: &[Locator]) -> Self {
        let bytes: usize = entries.iter().map(|entry| (entry.len() + 1) % (LONG + 1)).sum();
        Self { arena: vec![0; bytes + MOVE], used: 0, long: Vec::new() }
    }

    #[inline(always)]
    fn adopt(&mut self, entry: &mut Locator, source: &Text, arena: &[u8]) {
        let (offset, len) = (entry.offset(), entry.len());
        if len == LONG {
            *entry = Locator::new(entry.position(), self.long.len(), LONG);
            return self.long.push(source.long[offset].clone());
        }
        match arena[offset..].first_chunk::<MOVE>() {
            Some(chunk) if len <= MOVE => self.arena[self.used..][..MOVE].copy_from_slice(chunk),
            _ => self.arena[self.used..][..len].copy_from_slice(&arena[offset..][..len]),
        }
        *entry = Locator::new(entry.position(), self.used, len);
        self.used += len;
    }

    fn finish(self, entries: &[Locator]) -> Text {
        Text {
            entries: entries.into(),
            arena: self.arena[..self.used].into(),
            long: self.long.into(),
            len: entries.len() as u32,
            waste: 0,
        }
    }
}

impl Text {
    /// The members at these ascending indexes. Like a result, it has yet to be `compacted`.
    pub fn picked(&self, indexes: &[usize]) -> Self {
        if indexes.len() == self.len as usize {
            return self.clone();
        }
        let entries: Vec<Locator> = indexes.iter().map(|&index| self.entries[index]).collect();
        self.lending(&entries)
    }

    fn lending(&self, entries: &[Locator]) -> Self {
        let (arena, long) = (self.arena.clone(), self.long.clone());
        Text { entries: entries.into(), arena, long, len: entries.len() as u32, waste: BORROWED }
    }

    /// With `entries`, which are all of its own and some marked ones of `right`. Its own stay where
    /// they are in the arena, which is copied in one piece.
    fn extended(&self, entries: &mut [Locator], right: &Text) -> Self {
        let (mut marked, mut count) = (vec![0u32; entries.len() + 1], 0);
        for (index, entry) in entries.iter().enumerate() {
            marked[count] = index as u32;
            count += usize::from(entry.0 & Locator::MARK != 0);
        }
        let (theirs, own) = (&right.arena[..], &self.arena[..]);
        let mut gather =
            Gather { arena: vec![0; theirs.len() + MOVE], used: 0, long: self.long.to_vec() };
        for &index in &marked[..count] {
            let entry = &mut entries[index as usize];
            gather.adopt(entry, right, theirs);
            let shift = if entry.len() == LONG { 0 } else { own.len() };
            *entry = Locator::new(entry.position(), entry.offset() + shift, entry.len());
        }
        let (arena, len) =
            (Buf::concat(&[own, &gather.arena[..gather.used]]), entries.len() as u32);
        Text { entries: (&*entries).into(), arena, long: gather.long.into(), len, waste: 0 }
    }
}

impl Sorted for Text {
    const GRAIN: u64 = u64::MAX;
    /// Keeps a result's arena far below the 23 bits of an offset.
    const COMBINE_LIMIT: usize = 4 * CAPACITY;

    fn position(&self, index: usize) -> u64 {
        self.entries[index].position()
    }

    fn window(&self) -> Span {
        Span::ALL
    }

    fn is_oversized(&self) -> bool {
        self.len as usize > 2 * CAPACITY
    }

    fn is_shared(&self) -> bool {
        self.entries.is_shared() || self.arena.is_shared()
    }

    fn heap_bytes(&self) -> usize {
        let long: usize = self.long.iter().map(Long::heap_bytes).sum();
        self.entries.heap_bytes() + self.arena.heap_bytes() + self.long.heap_bytes() + long
    }

    fn prefetch(&self) {
        self.entries.prefetch(0..self.len as usize);
        self.arena.prefetch(0..0);
    }

    fn combine(op: Op, left: Slice<Self>, right: Slice<Self>) -> Self {
        let mut entries = pick(op, &left, &right);
        if !op.keeps_right() {
            return left.segment.lending(&entries);
        }
        if op == Op::Or && left.range.len() == left.segment.len as usize && left.segment.waste == 0
        {
            return left.segment.extended(&mut entries, right.segment);
        }
        let mut gather = Gather::for_entries(&entries);
        let sources = [left.segment, right.segment].map(|text| (text, &text.arena[..]));
        for entry in &mut entries {
            let (source, arena) = sources[usize::from(entry.0 & Locator::MARK != 0)];
            gather.adopt(entry, source, arena);
        }
        gather.finish(&entries)
    }

    fn compacted(self) -> Self {
        if self.waste == BORROWED { Self::concat(&[self.whole()]) } else { self }
    }

    fn common(left: Slice<Self>, right: Slice<Self>) -> usize {
        pick(Op::And, &left, &right).len()
    }

    fn concat(slices: &[Slice<Self>]) -> Self {
        let mut entries = Vec::new();
        slices.iter().for_each(|slice| entries.extend_from_slice(slice.entries()));
        let mut gather = Gather::for_entries(&entries);
        let mut rest = entries.iter_mut();
        for slice in slices {
            for entry in rest.by_ref().take(slice.range.len()) {
                gather.adopt(entry, slice.segment, &slice.segment.arena);
            }
        }
        gather.finish(&entries)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;
    use crate::collections::Hashed;

    #[test]
    fn members_that_share_a_hash_stay_apart() {
        crate::set::tests::with_each_instruction_set(check_shared_hashes);
    }

    fn check_shared_hashes() {
        let mut rng = StdRng::seed_from_u64(7);
        for _ in 0..2000 {
            let sharing = rng.random_range(2..40);
            let [(a, a_model), (b, b_model)] = [(); 2].map(|()| {
                let (mut text, mut model) = (Text::default(), BTreeSet::new());
                for _ in 0..rng.random_range(1..60) {
                    let byte = rng.random_range(0..80u8);
                    let member = Hashed {
                        bytes: &[byte],
                        hash: u64::from(byte - u8::from(byte % sharing == 1)) << 32,
                    };
                    assert_eq!(text.insert(member, Span::ALL).0, model.insert(byte));
                }
                (text, model)
            });
            for (op, expected) in [
                (Op::And, &a_model & &b_model),
                (Op::Or, &a_model | &b_model),
                (Op::Minus, &a_model - &b_model),
                (Op::Xor, &a_model ^ &b_model),
            ] {
                let result = Text::combine(op, a.whole(), b.whole());
                let found: Vec<u8> = (0..result.len as usize).map(|i| result.nth(i)[0]).collect();
                assert_eq!(found, Vec::from_iter(expected), "{op:?}");
            }
        }
    }
}
