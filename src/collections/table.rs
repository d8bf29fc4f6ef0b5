//! A map from byte strings to values, on the same directory as a set: it grows without a pause,
//! freezes for free, scans by position, and knows where its deadlines are.

use super::buf::Buf;
use super::compare::is_same;
use super::directory::{Directory, NEVER, Place, Route, Segment};
use super::hashed::Hashed;
use super::name::{INLINE, Name};
use super::position::{Span, cut_index, roundest, search_from, search_window};
use super::recent::Recent;
use super::stamp::Stamp;

/// Entries are 32 or 40 bytes, so an insert moves about half a kilobyte.
const BUCKET_ENTRIES: usize = 32;
/// Entries around a guess that are searched first: five cache lines.
const WINDOW: usize = 8;

pub trait Expiring: Clone + Default {
    /// No deadline in the value is earlier than this; `NEVER` if it has none.
    fn due(&self) -> u64;
}

#[derive(Clone)]
struct Bucket<V> {
    entries: Buf<(Name, V)>,
    len: usize,
    due: u64,
}

impl<V> Default for Bucket<V> {
    fn default() -> Self {
        Self { entries: Buf::default(), len: 0, due: NEVER }
    }
}

impl<V: Expiring> Bucket<V> {
    fn new(entries: Buf<(Name, V)>) -> Self {
        let due = entries.iter().map(|(_, value)| value.due()).min().unwrap_or(NEVER);
        Self { len: entries.len(), entries, due }
    }

    #[inline]
    fn guess(&self, position: u64, span: Span) -> usize {
        if self.len > WINDOW { span.within(Span::HASHES).guess(position, self.len) } else { 0 }
    }

    /// Where the entries that are searched first start.
    #[inline]
    fn window(&self, guess: usize) -> usize {
        guess.saturating_sub(WINDOW / 2).min(self.len.saturating_sub(WINDOW))
    }

    /// The first index whose position is not below `position`.
    #[inline]
    fn rank(&self, position: u64, guess: usize) -> usize {
        let entries = &self.entries[..self.len];
        let is_below = |(name, _): &(Name, V)| name.position() < position;
        if self.len < WINDOW {
            return entries.iter().filter(|entry| is_below(entry)).count();
        }
        search_window::<WINDOW, _>(entries, self.window(guess), is_below)
            .unwrap_or_else(|| search_from(guess, self.len, |index| is_below(&entries[index])))
    }

    #[inline]
    fn search(&self, name: Hashed, span: Span) -> Result<usize, usize> {
        let (entries, position) = (&self.entries[..self.len], name.position());
        let mut index = self.rank(position, self.guess(position, span));
        while let Some((found, _)) = entries.get(index)
            && found.position() == position
        {
            if is_same(found.bytes(), name.bytes) {
                return Ok(index);
            }
            index += 1;
        }
        Err(index)
    }

    #[cold]
    fn split(&mut self) -> Option<(u64, Self)> {
        let at = |index: usize| self.entries[index].0.position();
        let cut = cut_index(0..self.len, u64::MAX, at)?;
        let start = roundest(at(cut - 1), at(cut));
        // Cloning the entries would wait for the owner count of every value.
        let mut lower = std::mem::take(&mut self.entries);
        let upper = lower.split_off(cut);
        *self = Self::new(lower);
        Some((start, Self::new(upper)))
    }
}

impl<V: Expiring> Segment for Bucket<V> {
    const SPARSE: usize = BUCKET_ENTRIES / 4;
    const IS_HASHED: bool = true;

    fn len(&self) -> usize {
        self.len
    }

    fn join(&self, next: &Self) -> Option<Self> {
        (self.len + next.len <= BUCKET_ENTRIES / 2)
            .then(|| Self::new([&self.entries[..], &next.entries[..]].concat().into()))
    }

    fn due(&self) -> u64 {
        self.due
    }
}

/// A lookup in steps, none of which waits for what it starts loading.
pub struct Approach<'a, V: Expiring> {
    route: Route<'a, Bucket<V>>,
    recent: &'a Recent,
}

/// One whose entries are on their way.
pub struct Arrival<'a, V> {
    bucket: &'a Bucket<V>,
    place: Place,
    position: u64,
    guess: usize,
    recent: &'a Recent,
}

impl<'a, V: Expiring> Approach<'a, V> {
    #[inline]
    pub fn warm_bucket(&self) {
        self.route.warm_segment();
    }

    #[inline]
    pub fn arrive(&self) -> Arrival<'a, V> {
        let position = self.route.position();
        let (bucket, span, place) = self.route.arrive();
        let guess = bucket.guess(position, span);
        let start = bucket.window(guess);
        bucket.entries.prefetch(start..start + WINDOW + 1);
        Arrival { bucket, place, position, guess, recent: self.recent }
    }
}

impl<'a, V: Expiring> Arrival<'a, V> {
    /// The value, unless another name has the same position. It starts loading the name.
    #[inline]
    pub fn likely_value(&self) -> Option<&'a V> {
        let index = self.bucket.rank(self.position, self.guess);
        let (name, value) = self.bucket.entries.get(index)?;
        if name.position() != self.position {
            return None;
        }
        self.recent.set(self.position, self.place, index);
        if let Some(bytes) = name.heap() {
            bytes.prefetch(0..INLINE * 2);
        }
        Some(value)
    }

    /// Starts loading what a new entry would move.
    #[inline]
    pub fn warm_insertion(&self) {
        self.bucket.entries.prefetch(0..self.bucket.len + 1);
    }
}

#[derive(Clone, Default)]
pub struct Table<V: Expiring> {
    buckets: Directory<Bucket<V>>,
    recent: Recent,
}

impl<V: Expiring> Table<V> {
    /// What one entry takes, beyond what its value owns.
    pub fn entry_bytes(name: &[u8]) -> usize {
        size_of::<(Name, V)>() + if name.len() > INLINE { name.len() + 8 } else { 0 }
    }

    pub fn len(&self) -> usize {
        self.buckets.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn get(&self, name: Hashed) -> Option<&V> {
        self.get_stamped(name).map(|(value, _)| value)
    }

    #[inline]
    pub fn get_stamped(&self, name: Hashed) -> Option<(&V, &Stamp)> {
        let (bucket, _, index) = self.search(name);
        let (name, value) = &bucket.entries[index.ok()?];
        Some((value, &name.stamp))
    }

    /// The name's bucket and its index there, or else the index at which it belongs.
    #[inline]
    fn search(&self, name: Hashed) -> (&Bucket<V>, Place, Result<usize, usize>) {
        if let Some((place, index)) = self.recent.get(name.position())
            && let Some(bucket) = self.buckets.at(place)
            && let Some((found, _)) = bucket.entries.get(index)
            && is_same(found.bytes(), name.bytes)
        {
            return (bucket, place, Ok(index));
        }
        self.search_afresh(name)
    }

    #[inline(never)]
    fn search_afresh(&self, name: Hashed) -> (&Bucket<V>, Place, Result<usize, usize>) {
        let (bucket, span, place) = self.buckets.locate(name.position());
        let found = bucket.search(name, span);
        if let Ok(index) = found {
            self.recent.set(name.position(), place, index);
        }
        (bucket, place, found)
    }

    /// Starts a lookup, without waiting for memory.
    #[inline]
    pub fn approach(&self, name: Hashed) -> Approach<'_, V> {
        Approach { route: self.buckets.route(name.position()), recent: &self.recent }
    }

    /// Lets `update` read, fill, change or empty the slot of `name`.
    #[inline]
    pub fn update<R>(&mut self, name: Hashed, update: impl FnOnce(&mut Option<V>) -> R) -> R {
        self.update_stamped(name, |slot, _| update(slot))
    }

    /// The same, with the entry's stamp. That of a new entry starts at zero.
    #[inline]
    pub fn update_stamped<R>(
        &mut self,
        name: Hashed,
        update: impl FnOnce(&mut Option<V>, &Stamp) -> R,
    ) -> R {
        let (_, place, found) = self.search(name);
        self.buckets.edit_at(place, |bucket, _| {
            let fresh = Stamp::default();
            let (mut slot, stamp) = match found {
                Ok(index) => {
                    let (name, value) = &mut bucket.entries.make_mut()[index];
                    (Some(std::mem::take(value)), &name.stamp)
                }
                Err(_) => (None, &fresh),
            };
            let result = update(&mut slot, stamp);
            bucket.due = bucket.due.min(slot.as_ref().map_or(NEVER, V::due));
            match (found, slot) {
                (Ok(index), Some(value)) => bucket.entries.make_mut()[index].1 = value,
                (Ok(index), None) => drop(bucket.entries.remove(index)),
                (Err(index), Some(value)) => {
                    bucket.entries.insert(index, (Name::new(name, fresh), value));
                }
                (Err(_), None) => {}
            }
            bucket.len = bucket.entries.len();
            (result, if bucket.len > BUCKET_ENTRIES { bucket.split() } else { None })
        })
    }

    /// Every entry once, starting at `rank` and going round. With `only_due` it may leave out
    /// those that hold no deadline.
    pub fn round_from(
        &self,
        rank: usize,
        only_due: bool,
    ) -> impl Iterator<Item = (&[u8], &V, &Stamp)> {
        let (bucket, index) = self.buckets.select(rank);
        let start = bucket.entries[index].0.position();
        let from = move |position: u64| {
            let buckets = self.buckets.walk(position).map(|(bucket, _)| bucket);
            let buckets = buckets.filter(move |bucket| !only_due || bucket.due != NEVER);
            buckets.flat_map(|bucket| bucket.entries.iter())
        };
        let later = from(start).skip_while(move |(name, _)| name.position() < start);
        let earlier = from(0).take_while(move |(name, _)| name.position() < start);
        later.chain(earlier).map(|(name, value)| (name.bytes(), value, &name.stamp))
    }

    pub fn nth(&self, rank: usize) -> (&[u8], &V) {
        let (bucket, index) = self.buckets.select(rank);
        let (name, value) = &bucket.entries[index];
        (name.bytes(), value)
    }

    /// Positions, names and values in order, from `start` on.
    pub fn iter_from(&self, start: u64) -> impl Iterator<Item = (u64, &[u8], &V)> {
        self.buckets
            .walk(start)
            .flat_map(|(bucket, _)| bucket.entries.iter())
            .map(|(name, value)| (name.position(), name.bytes(), value))
            .skip_while(move |&(position, ..)| position < start)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &V)> {
        self.iter_from(0).map(|(_, name, value)| (name, value))
    }

    /// No deadline in the table is earlier than this.
    pub fn due(&self) -> u64 {
        self.buckets.due()
    }

    /// The values that may hold a deadline at or before `now`.
    pub fn overdue(&self, now: u64) -> impl Iterator<Item = &V> {
        let entries = self.buckets.overdue(now).flat_map(|bucket| bucket.entries.iter());
        entries.map(|(_, value)| value).filter(move |value| value.due() <= now)
    }

    /// Shows `keep` the overdue entries of one bucket, and removes those that it refuses.
    /// False once nothing is overdue.
    pub fn sweep(&mut self, now: u64, mut keep: impl FnMut(&[u8], &mut V) -> bool) -> bool {
        let Some(start) = self.buckets.next_overdue(now) else { return false };
        self.buckets.edit(start, |bucket, _| {
            let mut due = NEVER;
            for index in (0..bucket.len).rev() {
                let (name, value) = &mut bucket.entries.make_mut()[index];
                if value.due() > now || keep(name.bytes(), value) {
                    due = due.min(value.due());
                } else {
                    bucket.entries.remove(index);
                }
            }
            (bucket.len, bucket.due) = (bucket.entries.len(), due);
            (true, None)
        })
    }

    /// Heap bytes, without long names and what the values own.
    pub fn heap_bytes(&self) -> usize {
        self.buckets.heap_bytes(|bucket| bucket.entries.heap_bytes())
    }
}
