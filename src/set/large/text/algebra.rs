//! Set algebra on two string segments: merge by stored hash, then confirm the matches by bytes.

use std::cmp::Ordering;
use std::hint::select_unpredictable;

use super::{CAPACITY, Entry, LONG, Text};
use crate::collections::{Buf, Span, prefetch, search_from};
use crate::set::large::sorted::{Slice, Sorted};
use crate::set::op::{Op, specialised};

/// When one slice is this many times longer, searching it beats stepping through it.
const SKEW: usize = 12;

/// Short members are copied as one fixed-size move of this many bytes, which needs no call.
const MOVE: usize = 32;

/// The `waste` of a result that only picks members from an operand's arena. Most such results are
/// counted or combined again, and never need their bytes copied.
const BORROWED: u32 = u32::MAX;

impl Entry {
    #[cfg(target_arch = "x86_64")]
    fn words(entries: &[Entry]) -> &[u64] {
        // SAFETY: an `Entry` is a transparent `u64`.
        unsafe { std::slice::from_raw_parts(entries.as_ptr().cast(), entries.len()) }
    }
}

impl<'a> Slice<'a, Text> {
    fn entries(&self) -> &'a [Entry] {
        &self.segment.entries[self.range.clone()]
    }
}

#[inline]
fn same(a: &[u8], b: &[u8]) -> bool {
    if a.len() == b.len()
        && a.len() <= MOVE
        && let (Some(a_head), Some(b_head)) = (a.first_chunk::<16>(), b.first_chunk::<16>())
    {
        return (a_head == b_head) & (a.last_chunk::<16>() == b.last_chunk::<16>());
    }
    a == b
}

/// The result's entries, those from the right marked. `None` if two different members share a
/// hash, which happens about once in 2^32 pairs.
fn pick_by_hash<const LEFT: bool, const RIGHT: bool, const COMMON: bool>(
    left: &Slice<Text>,
    right: &Slice<Text>,
) -> Option<Vec<Entry>> {
    #[cfg(target_arch = "x86_64")]
    if crate::set::kernels::has_avx512() {
        // SAFETY: the processor has the features.
        return unsafe { pick_wide::<RIGHT, COMMON>(left, right) };
    }
    let (a, b) = (left.entries(), right.entries());
    let mut picks = vec![Entry::default(); a.len() + if RIGHT { b.len() } else { 0 } + 1];
    let mut pairs = vec![(0u32, 0u32); a.len().min(b.len()) + 1];
    let (mut i, mut j, mut picked, mut paired) = (0, 0, 0, 0);
    while i < a.len() && j < b.len() {
        let (x, y) = (a[i], b[j]);
        let (less, more) = (x.position() < y.position(), y.position() < x.position());
        let equal = x.position() == y.position();
        picks[picked] = select_unpredictable(RIGHT & more, Entry(y.0 | Entry::MARK), x);
        picked += usize::from((LEFT & less) | (RIGHT & more) | (COMMON & equal));
        pairs[paired] = (x.0 as u32, y.0 as u32);
        paired += usize::from(equal);
        i += usize::from(!more);
        j += usize::from(!less);
    }
    let confirmed = pairs[..paired].iter().all(|&(x, y)| {
        same(left.segment.bytes(Entry(x.into())), right.segment.bytes(Entry(y.into())))
    });
    picks.truncate(picked);
    if LEFT {
        picks.extend_from_slice(&a[i..]);
    }
    if RIGHT {
        picks.extend(b[j..].iter().map(|entry| Entry(entry.0 | Entry::MARK)));
    }
    confirmed.then_some(picks)
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512f,avx512bw,avx512vl,avx512vbmi2,popcnt")]
fn pick_wide<const RIGHT: bool, const COMMON: bool>(
    left: &Slice<Text>,
    right: &Slice<Text>,
) -> Option<Vec<Entry>> {
    use crate::set::kernels::avx512::{differences, filter_tagged, merge_tagged};
    let (a, b, mut pairs) =
        (Entry::words(left.entries()), Entry::words(right.entries()), Vec::new());
    let picks = match RIGHT {
        true => merge_tagged::<COMMON>(
            a,
            &b.iter().map(|it| it | Entry::MARK).collect::<Vec<_>>(),
            &mut pairs,
        ),
        false => filter_tagged::<COMMON>(a, b, &mut pairs),
    };
    let (own, theirs, mut differing) = (&left.segment.arena[..], &right.segment.arena[..], 0);
    for pair in pairs {
        let (x, y) = (Entry(pair & u64::from(u32::MAX)), Entry(pair >> 32));
        // In a merge, three entries with one hash make a pair that is not a left and then a right.
        if (RIGHT && (x.0 & Entry::MARK, y.0 & Entry::MARK) != (0, Entry::MARK))
            || x.len() != y.len()
        {
            return None;
        }
        differing |= match x.len() {
            len @ ..=64 => differences(&own[x.offset()..][..len], &theirs[y.offset()..][..len]),
            _ => u64::from(left.segment.bytes(x) != right.segment.bytes(y)),
        };
    }
    (differing == 0).then(|| picks.into_iter().map(Entry).collect())
}

/// The same result by exact comparisons, leaping over stretches that only one side has.
fn pick_exactly(op: Op, left: &Slice<Text>, right: &Slice<Text>) -> Vec<Entry> {
    let (mut a, mut b) = (left.entries(), right.entries());
    let mut picks = Vec::new();
    let stretch = |entries: &[Entry], other: Option<&Entry>| {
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
                    picks.extend(only.iter().map(|entry| Entry(entry.0 | Entry::MARK)));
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

fn pick(op: Op, left: &Slice<Text>, right: &Slice<Text>) -> Vec<Entry> {
    let (a, b) = (left.range.len(), right.range.len());
    if a.min(b) * SKEW >= a.max(b) {
        // The arenas arrive while the hashes are merged.
        for slice in [left, right].into_iter().filter(|slice| slice.range.start == 0) {
            prefetch(&slice.segment.arena);
        }
        if let Some(picks) = specialised!(op, pick_by_hash(left, right)) {
            return picks;
        }
    }
    pick_exactly(op, left, right)
}

/// Copies members into a new, tight arena.
struct Gather {
    arena: Vec<u8>,
    used: usize,
    long: Vec<Buf<u8>>,
}

impl Gather {
    fn for_entries(entries: &[Entry]) -> Self {
        let bytes: usize = entries.iter().map(|entry| (entry.len() + 1) % (LONG + 1)).sum();
        Self { arena: vec![0; bytes + MOVE], used: 0, long: Vec::new() }
    }

    #[inline(always)]
    fn adopt(&mut self, entry: &mut Entry, source: &Text, arena: &[u8]) {
        let (offset, len) = (entry.offset(), entry.len());
        if len == LONG {
            *entry = Entry::new(entry.position(), self.long.len(), LONG);
            return self.long.push(source.long[offset].clone());
        }
        match arena[offset..].first_chunk::<MOVE>() {
            Some(chunk) if len <= MOVE => self.arena[self.used..][..MOVE].copy_from_slice(chunk),
            _ => self.arena[self.used..][..len].copy_from_slice(&arena[offset..][..len]),
        }
        *entry = Entry::new(entry.position(), self.used, len);
        self.used += len;
    }

    fn finish(self, entries: &[Entry]) -> Text {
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
    /// With `entries`, which are all of its own and some marked ones of `right`. Its own stay where
    /// they are in the arena, which is copied in one piece.
    fn extended(&self, entries: &mut [Entry], right: &Text) -> Self {
        let (mut marked, mut count) = (vec![0u32; entries.len() + 1], 0);
        for (index, entry) in entries.iter().enumerate() {
            marked[count] = index as u32;
            count += usize::from(entry.0 & Entry::MARK != 0);
        }
        let (theirs, own) = (&right.arena[..], &self.arena[..]);
        let mut gather =
            Gather { arena: vec![0; theirs.len() + MOVE], used: 0, long: self.long.to_vec() };
        for &index in &marked[..count] {
            let entry = &mut entries[index as usize];
            gather.adopt(entry, right, theirs);
            let shift = if entry.len() == LONG { 0 } else { own.len() };
            *entry = Entry::new(entry.position(), entry.offset() + shift, entry.len());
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

    fn prefetch(&self) {
        self.entries.prefetch(0..self.len as usize);
        self.arena.prefetch(0..0);
    }

    fn combine(op: Op, left: Slice<Self>, right: Slice<Self>) -> Self {
        let mut entries = pick(op, &left, &right);
        if !op.keeps_right() {
            let (arena, long) = (left.segment.arena.clone(), left.segment.long.clone());
            return Text {
                entries: entries[..].into(),
                arena,
                long,
                len: entries.len() as u32,
                waste: BORROWED,
            };
        }
        if op == Op::Or && left.range.len() == left.segment.len as usize && left.segment.waste == 0
        {
            return left.segment.extended(&mut entries, right.segment);
        }
        let mut gather = Gather::for_entries(&entries);
        let sources = [left.segment, right.segment].map(|text| (text, &text.arena[..]));
        for entry in &mut entries {
            let (source, arena) = sources[usize::from(entry.0 & Entry::MARK != 0)];
            gather.adopt(entry, source, arena);
        }
        gather.finish(&entries)
    }

    fn settled(self) -> Self {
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
        let mut rng = StdRng::seed_from_u64(7);
        for round in 0..3000 {
            crate::set::kernels::tests::PORTABLE.set(round % 3 == 0);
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
