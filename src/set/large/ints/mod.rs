//! A segment of integers: a bitmap where they are dense, else a sorted array of their low bits.

mod algebra;
pub mod bitmap;
mod directory;

use self::bitmap::Bitmap;
pub use self::directory::IntsPacker;
use super::sorted::{Sorted, partition};
use crate::collections::{Buf, Segment, Span, Spill, prefetch, roundest, search_from};
use crate::set::kernels::Lane;

/// Beyond this many 16-bit values a bitmap is smaller.
const BLOCK_ARRAY_LIMIT: usize = 4096;
/// A bitmap turns back into an array only here, so that one member cannot flip it to and fro.
const BITMAP_FLOOR: usize = BLOCK_ARRAY_LIMIT / 2;
/// Wider arrays split at this size: an insert then moves a kilobyte or two.
const ARRAY_BYTES: usize = 4096;

/// Orders signed integers on the unsigned position line.
pub fn position_of(value: i64) -> u64 {
    value as u64 ^ (1 << 63)
}

pub fn value_at(position: u64) -> i64 {
    (position ^ (1 << 63)) as i64
}

/// The low bits of a position.
pub trait Low: Lane + Into<u64> {
    const MASK: u64;
    fn of(position: u64) -> Self;
    fn store(values: Buf<Self>) -> Store;
    fn stored(store: &Store) -> Option<&[Self]>;
}

macro_rules! low {
    ($type:ty, $variant:ident) => {
        impl Low for $type {
            const MASK: u64 = <$type>::MAX as u64;

            fn of(position: u64) -> Self {
                position as $type
            }

            fn store(values: Buf<Self>) -> Store {
                Store::$variant(values)
            }

            fn stored(store: &Store) -> Option<&[Self]> {
                if let Store::$variant(values) = store { Some(values) } else { None }
            }
        }
    };
}
low!(u16, U16);
low!(u32, U32);
low!(u64, U64);

#[derive(Clone)]
pub enum Store {
    Bitmap(Bitmap),
    U16(Buf<u16>),
    U32(Buf<u32>),
    U64(Buf<u64>),
}

/// Runs one body for all three array widths, and another for a bitmap.
macro_rules! by_store {
    ($store:expr, $values:ident => $array:expr, $bitmap:pat => $bits:expr) => {
        match $store {
            Store::U16($values) => $array,
            Store::U32($values) => $array,
            Store::U64($values) => $array,
            Store::Bitmap($bitmap) => $bits,
        }
    };
}
pub(super) use by_store;

#[derive(Clone)]
pub struct Ints {
    /// The high bits, which all the members share.
    base: u64,
    len: usize,
    store: Store,
}

impl Default for Ints {
    fn default() -> Self {
        Self { base: 0, len: 0, store: Store::U16(Buf::default()) }
    }
}

fn widen(low: impl Low) -> u64 {
    low.into()
}

/// The mask of the narrowest array that holds `first..=last`.
fn mask_for(first: u64, last: u64) -> u64 {
    [u16::MASK, u32::MASK].into_iter().find(|&mask| first ^ last <= mask).unwrap_or(u64::MASK)
}

/// How many members a segment holds before it splits. One block never does.
fn capacity(mask: u64) -> usize {
    match mask {
        u16::MASK => 1 << 16,
        u32::MASK => ARRAY_BYTES / 4,
        _ => ARRAY_BYTES / 8,
    }
}

fn search<T: Low>(values: &[T], position: u64, guess: usize) -> (usize, bool) {
    let low = T::of(position);
    let index = search_from(guess, values.len(), |i| values[i] < low);
    (index, values.get(index) == Some(&low))
}

impl Ints {
    /// Starts loading the values around `position`, and for an edit all after it.
    pub fn warm(&self, position: u64, span: Span, edits: bool) {
        let guess = span.within(self.window()).guess(position, self.len);
        let end = if edits { self.len + 1 } else { guess + 16 };
        by_store!(&self.store, values => values.prefetch(guess.saturating_sub(16)..end),
            bitmap => prefetch(&bitmap.words()[usize::from(position as u16 / 64)..][..1]));
    }

    /// From ascending low bits, and any position in their window.
    pub fn from_array<T: Low>(within: u64, values: &[T]) -> Self {
        let store = match T::store(values.into()) {
            Store::U16(values) if values.len() > BLOCK_ARRAY_LIMIT => {
                Store::Bitmap(Bitmap::from_values(&values))
            }
            store => store,
        };
        Self { base: within & !T::MASK, len: values.len(), store }
    }

    /// From a bitmap with `len` bits set, and any position in its block.
    pub fn from_bitmap(within: u64, bitmap: Bitmap, len: usize) -> Self {
        if len <= BITMAP_FLOOR {
            return Self::from_array(within, &bitmap.values(len));
        }
        Self { base: within & !u16::MASK, len, store: Store::Bitmap(bitmap) }
    }

    /// From ascending positions, which run from `first` to `last`, in the narrowest layout.
    pub fn from_ascending(first: u64, last: u64, positions: impl Iterator<Item = u64>) -> Self {
        match mask_for(first, last) {
            u16::MASK => Self::from_array(first, &positions.map(u16::of).collect::<Vec<_>>()),
            u32::MASK => Self::from_array(first, &positions.map(u32::of).collect::<Vec<_>>()),
            _ => Self::from_array(first, &positions.collect::<Vec<_>>()),
        }
    }

    fn from_positions(positions: &[u64]) -> Self {
        match (positions.first(), positions.last()) {
            (Some(&first), Some(&last)) => {
                Self::from_ascending(first, last, positions.iter().copied())
            }
            _ => Self::default(),
        }
    }

    /// Segments for any number of ascending positions.
    pub fn pack(positions: &[u64]) -> Vec<Self> {
        let mut segments = Vec::new();
        partition(
            0..positions.len(),
            Self::GRAIN,
            &|index| positions[index],
            &|range| {
                range.len() <= capacity(mask_for(positions[range.start], positions[range.end - 1]))
            },
            &mut |range| segments.push(Self::from_positions(&positions[range])),
        );
        segments
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    fn mask(&self) -> u64 {
        match self.store {
            Store::Bitmap(_) | Store::U16(_) => u16::MASK,
            Store::U32(_) => u32::MASK,
            Store::U64(_) => u64::MASK,
        }
    }

    fn guess(&self, position: u64, span: Span) -> usize {
        span.within(self.window()).guess(position, self.len)
    }

    pub fn contains(&self, position: u64, span: Span) -> bool {
        self.window().contains(position)
            && by_store!(&self.store,
                values => search(values, position, self.guess(position, span)).1,
                bitmap => bitmap.contains(position as u16))
    }

    /// Whether the position is new, and the upper half if the segment split.
    pub fn insert(&mut self, position: u64, span: Span) -> (bool, Spill<Self>) {
        if !self.window().contains(position) || self.len == 0 {
            return (true, self.insert_outside(position));
        }
        let guess = self.guess(position, span);
        by_store!(&mut self.store,
        values => match search(values, position, guess) {
            (_, true) => return (false, None),
            (index, false) => values.splice(index..index, &[Low::of(position)]),
        },
        bitmap => match bitmap.contains(position as u16) {
            true => return (false, None),
            false => bitmap.flip(position as u16),
        });
        self.len += 1;
        if let Store::U16(values) = &self.store
            && self.len > BLOCK_ARRAY_LIMIT
        {
            self.store = Store::Bitmap(Bitmap::from_values(values));
        }
        if self.len <= capacity(self.mask()) {
            return (true, None);
        }
        let Some((lower, start, upper)) = self.halves() else {
            // Everything is in one block, which a narrower layout holds.
            *self = Self::concat(&[self.whole()]);
            return (true, None);
        };
        *self = lower;
        (true, Some((start, upper)))
    }

    /// A short segment widens to take the position; a long one gets a neighbour instead.
    #[cold]
    fn insert_outside(&mut self, position: u64) -> Spill<Self> {
        if self.len < capacity(u64::MASK) / 2 {
            let mut positions = Vec::with_capacity(self.len + 1);
            self.whole().append_to::<u64>(&mut positions);
            positions.insert(if position < self.base { 0 } else { self.len }, position);
            *self = Self::from_positions(&positions);
            return None;
        }
        let single = Self::from_positions(&[position]);
        if position < self.base {
            Some((roundest(position, self.base), std::mem::replace(self, single)))
        } else {
            Some((roundest(self.base, position), single))
        }
    }

    pub fn remove(&mut self, position: u64, span: Span) -> bool {
        if !self.window().contains(position) {
            return false;
        }
        let guess = self.guess(position, span);
        by_store!(&mut self.store,
        values => match search(values, position, guess) {
            (_, false) => return false,
            (index, true) => values.splice(index..index + 1, &[]),
        },
        bitmap => match bitmap.contains(position as u16) {
            false => return false,
            true => bitmap.flip(position as u16),
        });
        self.len -= 1;
        if let Store::Bitmap(bitmap) = &self.store
            && self.len <= BITMAP_FLOOR
        {
            *self = Self::from_array(self.base, &bitmap.values(self.len));
        }
        true
    }

    /// The exact position of the member at `index`.
    pub fn nth(&self, index: usize) -> u64 {
        self.base
            | by_store!(&self.store,
                values => widen(values[index]),
                bitmap => widen(bitmap.select(index)))
    }

    /// Visits the positions from `start` on until `visit` says false; true if it never did.
    pub fn visit(&self, start: u64, mut visit: impl FnMut(u64) -> bool) -> bool {
        if start > self.window().end {
            return true;
        }
        let start = start.max(self.base);
        by_store!(&self.store,
            values => values[search(values, start, 0).0..]
                .iter()
                .all(|&low| visit(self.base | widen(low))),
            bitmap => bitmap.visit(start as u16, |low| visit(self.base | widen(low))))
    }
}

impl Segment for Ints {
    const SPARSE: usize = 32;

    fn len(&self) -> usize {
        self.len
    }

    fn join(&self, next: &Self) -> Option<Self> {
        (self.len + next.len <= 3 * Self::SPARSE)
            .then(|| Self::concat(&[self.whole(), next.whole()]))
    }
}
