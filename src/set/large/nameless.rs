//! Deadlines by the position of their member alone: its hash, or its code in a pattern.

use super::deadline::Deadline;
use super::ints::Low;
use crate::collections::{Buf, Directory, NEVER, Segment, Span, cut_index, roundest, search_from};

/// A sweep reads a whole segment to find what is due in it.
const CAPACITY: usize = 96;

#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct Entry<P> {
    position: P,
    due: u64,
}

#[derive(Clone)]
struct Entries<P: Low> {
    /// By position, each once.
    entries: Buf<Entry<P>>,
    len: usize,
    due: u64,
}

impl<P: Low> Default for Entries<P> {
    fn default() -> Self {
        Self::new(&[])
    }
}

impl<P: Low> Entries<P> {
    fn new(entries: &[Entry<P>]) -> Self {
        let due = entries.iter().map(|entry| entry.due).min().unwrap_or(NEVER);
        Self { entries: entries.into(), len: entries.len(), due }
    }

    fn position(&self, index: usize) -> u64 {
        self.entries[index].position.into()
    }

    fn search(&self, position: u64, span: Span) -> Result<usize, usize> {
        let guess = span.within(Span { start: 0, end: P::MASK }).guess(position, self.len);
        let index = search_from(guess, self.len, |index| self.position(index) < position);
        if index < self.len && self.position(index) == position { Ok(index) } else { Err(index) }
    }

    #[cold]
    fn split(&mut self) -> Option<(u64, Self)> {
        let cut = cut_index(0..self.len, u64::MAX, |index| self.position(index))?;
        let start = roundest(self.position(cut - 1), self.position(cut));
        let upper = Self::new(&self.entries[cut..]);
        *self = Self::new(&self.entries[..cut]);
        Some((start, upper))
    }
}

impl<P: Low> Segment for Entries<P> {
    const SPARSE: usize = CAPACITY / 4;
    const IS_HASHED: bool = P::MASK == Span::HASHES.end;

    fn len(&self) -> usize {
        self.len
    }

    fn join(&self, next: &Self) -> Option<Self> {
        (self.len + next.len <= CAPACITY / 2)
            .then(|| Self::new(&[&self.entries[..], &next.entries[..]].concat()))
    }

    fn due(&self) -> u64 {
        self.due
    }
}

#[derive(Clone)]
pub struct Nameless<P: Low>(Directory<Entries<P>>);

impl<P: Low> Default for Nameless<P> {
    fn default() -> Self {
        Self(Directory::default())
    }
}

impl<P: Low> Nameless<P> {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// No deadline is earlier than this.
    pub fn due(&self) -> u64 {
        self.0.due()
    }

    pub fn get(&self, position: u64) -> Option<Deadline> {
        let (segment, span) = self.0.find(position);
        Some(Deadline(segment.entries[segment.search(position, span).ok()?].due))
    }

    /// Starts loading the entries around `position`.
    pub fn warm(&self, position: u64) {
        let (segment, span) = self.0.find(position);
        let guess = span.within(Span { start: 0, end: P::MASK }).guess(position, segment.len);
        segment.entries.prefetch(guess.saturating_sub(6)..guess + 10);
    }

    pub fn set(&mut self, position: u64, Deadline(due): Deadline) {
        self.0.edit(position, |segment, span| {
            let replaced = match segment.search(position, span) {
                Ok(index) => index..index + 1,
                Err(index) => index..index,
            };
            segment.entries.splice(replaced, &[Entry { position: P::of(position), due }]);
            segment.len = segment.entries.len();
            segment.due = segment.due.min(due);
            ((), if segment.len > CAPACITY { segment.split() } else { None })
        });
    }

    pub fn take(&mut self, position: u64) -> Option<Deadline> {
        let deadline = self.get(position)?;
        self.0.edit(position, |segment, span| {
            if let Ok(index) = segment.search(position, span) {
                segment.entries.splice(index..index + 1, &[]);
                segment.len -= 1;
            }
            ((), None)
        });
        Some(deadline)
    }

    pub fn iter(&self) -> impl Iterator<Item = (u64, Deadline)> {
        let entries = self.0.walk(0).flat_map(|(segment, _)| segment.entries.iter());
        entries.map(|entry| (entry.position.into(), Deadline(entry.due)))
    }

    /// Removes the overdue entries of one segment, and shows `gone` their positions. False once
    /// nothing is overdue.
    pub fn sweep(&mut self, now: u64, mut gone: impl FnMut(u64)) -> bool {
        let Some(start) = self.0.next_overdue(now) else { return false };
        self.0.edit(start, |segment, _| {
            let mut kept = Vec::with_capacity(segment.len);
            for &entry in segment.entries.iter() {
                if entry.due > now {
                    kept.push(entry);
                } else {
                    gone(entry.position.into());
                }
            }
            *segment = Entries::new(&kept);
            (true, None)
        })
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.heap_bytes(|segment| segment.entries.heap_bytes())
    }
}
