//! A segment of byte strings: entries sorted by hash, over an arena of the bytes.

mod algebra;

use triomphe::Arc;

use super::sorted::{Sorted, partition};
use crate::collections::{
    Buf, Hashed, Segment, Span, Spill, search_from, search_window, size_class,
};

/// A segment splits beyond this: an insert then moves about a kilobyte of entries.
const CAPACITY: usize = 256;
/// Members this long are allocated singly, so that algebra shares them instead of copying.
const LONG: usize = 255;
/// Entries around a guess that are searched first: three cache lines.
const WINDOW: usize = 24;

/// 32 bits of hash, a bit that the kernels use, 23 bits of offset and 8 of length. A length of
/// `LONG` makes the offset an index into `Text::long`.
#[derive(Clone, Copy, Default)]
#[repr(transparent)]
struct Locator(u64);

impl Locator {
    const MARK: u64 = crate::set::kernels::FROM_RIGHT;

    fn new(position: u64, offset: usize, len: usize) -> Self {
        debug_assert!(offset < 1 << 23);
        Self(position << 32 | (offset as u64) << 8 | len as u64)
    }

    fn position(self) -> u64 {
        self.0 >> 32
    }

    fn offset(self) -> usize {
        (self.0 & (Self::MARK - 1)) as usize >> 8
    }

    fn len(self) -> usize {
        usize::from(self.0 as u8)
    }
}

/// A member's own allocation. Its count lies apart, so that a round length fits its size class.
#[derive(Clone, Default)]
struct Long(Option<Arc<Box<[u8]>>>);

impl Long {
    fn new(bytes: &[u8]) -> Self {
        Self(Some(Arc::new(bytes.into())))
    }

    fn bytes(&self) -> &[u8] {
        self.0.as_ref().map_or(&[], |bytes| bytes)
    }

    fn heap_bytes(&self) -> usize {
        self.0
            .as_ref()
            .map_or(0, |bytes| size_class(bytes.len()) + size_class(size_of::<[usize; 3]>()))
    }
}

#[derive(Clone, Default)]
pub struct Text {
    /// Ordered by hash, then by bytes.
    entries: Buf<Locator>,
    arena: Buf<u8>,
    long: Buf<Long>,
    /// Repeats the length of `entries`, so that a search need not wait for that cache line.
    len: u32,
    /// Arena bytes, and slots of `long`, that belong to removed members.
    waste: u32,
}

impl Text {
    /// Segments for distinct members, which are ordered by position and then by bytes.
    pub fn pack(members: &[Hashed], segments: &mut Vec<Self>) {
        partition(
            0..members.len(),
            Self::GRAIN,
            &|index| members[index].position(),
            &|range| range.len() <= CAPACITY,
            &mut |range| segments.push(Self::from_sorted(&members[range])),
        );
    }

    /// The same for segments that will never change. Each ends where it best fills its allocations.
    pub fn pack_tightly(mut members: &[Hashed], segments: &mut Vec<Self>) {
        while members.len() > CAPACITY {
            let (mut bytes, mut best) = (0, (usize::MAX, members.len()));
            for (pair, len) in members.windows(2).zip(1..=CAPACITY) {
                bytes += if pair[0].bytes.len() < LONG { pair[0].bytes.len() } else { 0 };
                if len >= CAPACITY / 3 && pair[0].position() < pair[1].position() {
                    let waste = Buf::<u8>::waste(bytes) + Buf::<Locator>::waste(len);
                    best = best.min(((waste + size_of::<Self>()) * CAPACITY / len, len));
                }
            }
            let taken;
            (taken, members) = members.split_at(best.1.min(members.len()));
            if taken.len() > CAPACITY {
                // Its members share one position, so there is nowhere to cut.
                return Self::pack(taken, segments);
            }
            segments.push(Self::from_sorted(taken));
        }
        Self::pack(members, segments);
    }

    fn from_sorted(members: &[Hashed]) -> Self {
        let mut short = Vec::with_capacity(members.len());
        let mut long = Vec::new();
        let mut offset = 0;
        let mut entries = Vec::with_capacity(members.len());
        for member in members {
            if member.bytes.len() < LONG {
                entries.push(Locator::new(member.position(), offset, member.bytes.len()));
                short.push(member.bytes);
                offset += member.bytes.len();
            } else {
                entries.push(Locator::new(member.position(), long.len(), LONG));
                long.push(Long::new(member.bytes));
            }
        }
        let len = entries.len() as u32;
        let arena = Buf::concat(&short);
        Self { entries: entries.into(), arena, long: long.into(), len, waste: 0 }
    }

    #[inline]
    fn bytes(&self, entry: Locator) -> &[u8] {
        match entry.len() {
            LONG => self.long[entry.offset()].bytes(),
            len => &self.arena[entry.offset()..entry.offset() + len],
        }
    }

    pub fn nth(&self, index: usize) -> &[u8] {
        self.bytes(self.entries[index])
    }

    /// Of its hash, only the position is kept.
    #[inline]
    pub fn hashed(&self, index: usize) -> Hashed<'_> {
        let entry = self.entries[index];
        Hashed { bytes: self.bytes(entry), hash: entry.position() << 32 }
    }

    /// The first index whose position is not below `position`.
    #[inline]
    pub fn rank(&self, position: u64, span: Span) -> usize {
        let guess = self.warm_entries(position, span);
        let entries = &self.entries[..self.len()];
        let start = guess.saturating_sub(WINDOW / 2).min(entries.len().saturating_sub(WINDOW));
        let is_below = |entry: &Locator| entry.position() < position;
        search_window::<WINDOW, _>(entries, start, is_below)
            .unwrap_or_else(|| search_from(guess, entries.len(), |index| is_below(&entries[index])))
    }

    /// Starts loading the entries around `position`, and returns the index that it guessed.
    #[inline]
    pub fn warm_entries(&self, position: u64, span: Span) -> usize {
        let guess = span.guess_hash(position, self.len());
        let start = guess.saturating_sub(WINDOW / 2);
        self.entries.prefetch_from(start, WINDOW + 1);
        self.arena.prefetch(0..0);
        guess
    }

    /// Starts loading what an insertion or removal at `index` will move.
    pub fn warm_edit(&self, index: usize) {
        self.entries.prefetch(index..self.len() + 8);
        self.arena.prefetch(self.arena.len()..self.arena.len() + 65);
    }

    pub fn warm_entry(&self, index: usize) {
        self.entries.prefetch(index..index + 1);
        self.arena.prefetch(0..0);
    }

    /// Starts loading the bytes of the member at `index`, if there is one.
    #[inline]
    pub fn warm_member(&self, index: usize) {
        if let Some(entry) = self.entries.get(index).filter(|entry| entry.len() < LONG) {
            self.arena.prefetch_from(entry.offset(), 1);
            self.arena.prefetch_from(entry.offset() + entry.len(), 1);
        }
    }

    #[inline]
    pub fn search(&self, member: Hashed, span: Span) -> Result<usize, usize> {
        self.search_from(self.rank(member.position(), span), member)
    }

    /// `index` is the rank of the member's position.
    #[inline]
    pub fn search_from(&self, mut index: usize, member: Hashed) -> Result<usize, usize> {
        while let Some(&entry) = self.entries.get(index)
            && entry.position() == member.position()
        {
            match self.bytes(entry).cmp(member.bytes) {
                std::cmp::Ordering::Less => index += 1,
                std::cmp::Ordering::Equal => return Ok(index),
                std::cmp::Ordering::Greater => break,
            }
        }
        Err(index)
    }

    pub fn contains(&self, member: Hashed, span: Span) -> bool {
        self.search(member, span).is_ok()
    }

    /// Whether the member is new, and the upper half if the segment split.
    pub fn insert(&mut self, member: Hashed, span: Span) -> (bool, Spill<Self>) {
        let Err(index) = self.search(member, span) else { return (false, None) };
        let entry = if member.bytes.len() < LONG {
            let end = self.arena.len();
            self.arena.splice(end..end, member.bytes);
            Locator::new(member.position(), end, member.bytes.len())
        } else {
            let end = self.long.len();
            self.long.insert(end, Long::new(member.bytes));
            Locator::new(member.position(), end, LONG)
        };
        self.entries.splice(index..index, &[entry]);
        self.len += 1;
        if self.len() > CAPACITY
            && let Some((lower, start, upper)) = self.halves()
        {
            *self = lower;
            return (true, Some((start, upper)));
        }
        (true, None)
    }

    pub fn remove(&mut self, member: Hashed, span: Span) -> bool {
        let Ok(index) = self.search(member, span) else { return false };
        let entry = self.entries[index];
        self.entries.splice(index..index + 1, &[]);
        self.len -= 1;
        self.waste += if entry.len() == LONG {
            self.long.make_mut()[entry.offset()] = Long::default();
            size_of::<Long>() as u32
        } else {
            entry.len() as u32
        };
        if self.waste as usize * 3 > self.arena.len() + size_of_val(&self.long[..]) {
            *self = Self::concat(&[self.whole()]);
        }
        true
    }

    /// Visits positions and members from `index` until `visit` says false; true if it never did.
    pub fn visit<'a>(&'a self, index: usize, mut visit: impl FnMut(u64, &'a [u8]) -> bool) -> bool {
        let entries = self.entries.get(index..).unwrap_or_default();
        entries.iter().all(|&entry| visit(entry.position(), self.bytes(entry)))
    }
}

impl Segment for Text {
    const SPARSE: usize = 48;
    const IS_HASHED: bool = true;

    fn len(&self) -> usize {
        self.len as usize
    }

    fn join(&self, next: &Self) -> Option<Self> {
        (self.len() + next.len() <= CAPACITY / 2)
            .then(|| Self::concat(&[self.whole(), next.whole()]))
    }
}
