//! A map from byte strings to values, on the same directory as a set: it grows without a pause,
//! freezes for free, scans by position, and knows where its deadlines are.

use super::buf::Buf;
use super::directory::{Directory, NEVER, Place, Segment};
use super::hashed::Hashed;
use super::name::{INLINE, Name};
use super::position::{Span, cut_index, roundest, search_window};
use super::recent;
use super::stamp::Stamp;

/// Entries are 32 or 40 bytes, so an insert moves about half a kilobyte.
const BUCKET_ENTRIES: usize = 32;
/// Entries around a guess that are searched first: five cache lines.
const WINDOW: usize = 8;

/// Its default owns nothing.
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

    /// Where the entries that are searched first start.
    #[inline(always)]
    fn window(&self, position: u64, span: Span) -> usize {
        let guess = span.guess_hash(position, self.len);
        (guess + WINDOW / 2).min(self.len).saturating_sub(WINDOW)
    }

    /// The first index whose position is not below `position`.
    #[inline(always)]
    fn rank(&self, position: u64, window: usize) -> usize {
        let is_below = |(name, _): &(Name, V)| name.position() < position;
        search_window::<WINDOW, _>(&self.entries, window, is_below)
            .unwrap_or_else(|| self.entries.partition_point(is_below))
    }

    #[inline]
    fn search(&self, name: Hashed, span: Span) -> Result<usize, usize> {
        let (entries, position) = (&self.entries[..self.len], name.position());
        let mut index = self.rank(position, self.window(position, span));
        while let Some((found, _)) = entries.get(index)
            && found.position() == position
        {
            if found.is(name.bytes) {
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

/// Where a name is likely to be. It may be used after the table has changed.
#[derive(Clone, Copy)]
pub struct Spot {
    place: Place,
    /// Of the entries that are searched first.
    window: usize,
}

#[derive(Clone, Default)]
pub struct Table<V: Expiring> {
    buckets: Directory<Bucket<V>>,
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

    #[inline(always)]
    pub fn get(&self, name: Hashed) -> Option<&V> {
        self.get_stamped(name).map(|(value, _)| value)
    }

    #[inline(always)]
    pub fn get_stamped(&self, name: Hashed) -> Option<(&V, &Stamp)> {
        let (name, value) = match self.recall(name) {
            Some((entry, ..)) => entry,
            None => self.find(name)?,
        };
        Some((value, &name.stamp))
    }

    /// The entry, with its bucket's place and its index there, if it is where it last was.
    #[inline(always)]
    fn recall(&self, name: Hashed) -> Option<(&(Name, V), Place, usize)> {
        let (place, index) = recent::get(name.position())?;
        let entry = self.buckets.at(place)?.entries.get(index)?;
        entry.0.is(name.bytes).then_some((entry, place, index))
    }

    #[inline(never)]
    fn find(&self, name: Hashed) -> Option<&(Name, V)> {
        let (place, index) = self.search(name);
        self.buckets.at(place)?.entries.get(index.ok()?)
    }

    /// The name's bucket and its index there, or else the index at which it belongs.
    #[inline(never)]
    fn search(&self, name: Hashed) -> (Place, Result<usize, usize>) {
        let (bucket, span, place) = self.buckets.locate(name.position());
        let found = bucket.search(name, span);
        if let Ok(index) = found {
            recent::set(name.position(), place, index);
        }
        (place, found)
    }

    /// Starts loading what `approach` reads.
    #[inline]
    pub fn warm_page(&self, position: u64) {
        self.buckets.route(position).warm_segment();
    }

    /// Starts loading the entries around `position`.
    #[inline(always)]
    pub fn approach(&self, position: u64) -> Spot {
        let (bucket, span, place) = self.buckets.locate(position);
        let window = bucket.window(position, span);
        bucket.entries.prefetch_from(window, WINDOW + 1);
        Spot { place, window }
    }

    /// The value there, unless another name has the same position. It starts loading the name.
    #[inline(always)]
    pub fn arrive(&self, position: u64, spot: Spot) -> Option<&V> {
        let bucket = self.buckets.at(spot.place)?;
        let index = bucket.rank(position, spot.window);
        let (name, value) = bucket.entries.get(index)?;
        if name.position() != position {
            return None;
        }
        recent::set(position, spot.place, index);
        if let Some(bytes) = name.heap() {
            bytes.prefetch_start(INLINE * 2);
        }
        Some(value)
    }

    /// Starts loading what a new entry would move.
    #[inline]
    pub fn warm_insertion(&self, spot: Spot) {
        if let Some(bucket) = self.buckets.at(spot.place) {
            bucket.entries.prefetch(0..bucket.len + 1);
        }
    }

    /// Lets `update` read, fill, change or empty the slot of `name`.
    #[inline]
    pub fn update<R>(&mut self, name: Hashed, update: impl FnOnce(&mut Option<V>) -> R) -> R {
        self.update_stamped(name, |slot, _| update(slot))
    }

    /// The same, with the entry's stamp. That of a new entry starts at zero.
    #[inline(always)]
    pub fn update_stamped<R>(
        &mut self,
        name: Hashed,
        update: impl FnOnce(&mut Option<V>, &Stamp) -> R,
    ) -> R {
        let (place, found) = match self.recall(name) {
            Some((_, place, index)) => (place, Ok(index)),
            None => self.search(name),
        };
        let fresh = Stamp::default();
        let (stamp, mut slot, stored) = match found {
            Ok(index) => {
                let bucket = self.buckets.at_mut(place);
                let (name, value) = &mut bucket.entries.make_mut()[index];
                (&name.stamp, Some(std::mem::take(value)), Some((value, bucket.due)))
            }
            Err(_) => (&fresh, None, None),
        };
        let result = update(&mut slot, stamp);
        let (Ok(index) | Err(index)) = found;
        match (stored, slot) {
            (Some((stored, known_due)), Some(value)) => {
                let due = value.due();
                // It holds only the default that `take` left.
                std::mem::forget(std::mem::replace(stored, value));
                if due < known_due {
                    self.bring_forward(place, due);
                }
            }
            (Some(_), None) => self.remove_at(place, index),
            (None, Some(value)) => self.insert_at(place, index, (Name::new(name, fresh), value)),
            (None, None) => {}
        }
        result
    }

    #[inline(never)]
    fn bring_forward(&mut self, place: Place, due: u64) {
        self.buckets.edit_at(place, |bucket, _| (bucket.due = due, None));
    }

    #[inline(never)]
    fn remove_at(&mut self, place: Place, index: usize) {
        self.buckets.edit_at(place, |bucket, _| {
            bucket.entries.remove(index);
            bucket.len -= 1;
            ((), None)
        });
    }

    #[inline(never)]
    fn insert_at(&mut self, place: Place, index: usize, entry: (Name, V)) {
        self.buckets.edit_at(place, |bucket, _| {
            bucket.due = bucket.due.min(entry.1.due());
            bucket.entries.insert(index, entry);
            bucket.len += 1;
            ((), if bucket.len > BUCKET_ENTRIES { bucket.split() } else { None })
        });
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
