//! A segment of integers: a bitmap where they are dense, runs where they are consecutive, and else a
//! sorted array of their low bits.

mod algebra;
pub mod bitmap;
pub mod counting;
mod directory;
mod layout;
pub mod runs;

use self::bitmap::Bitmap;
pub use self::directory::IntsPacker;
use self::layout::capacity;
use self::runs::Run;
use super::sorted::Sorted;
use crate::collections::{Buf, Segment, Span, Spill, prefetch, roundest, search_from};
use crate::set::kernels::Lane;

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
    /// Whether values lie between this one and `next`, which is above it.
    fn is_apart(self, next: Self) -> bool;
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

            #[inline(always)]
            fn is_apart(self, next: Self) -> bool {
                next.wrapping_sub(self) != 1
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
    Runs(Buf<Run>),
}

/// Runs one body for all three array widths, another for a bitmap, and another for runs.
macro_rules! by_store {
    ($store:expr, $values:ident => $array:expr, $bitmap:pat => $bits:expr,
        $runs:pat => $of_runs:expr) => {
        match $store {
            Store::U16($values) => $array,
            Store::U32($values) => $array,
            Store::U64($values) => $array,
            Store::Bitmap($bitmap) => $bits,
            Store::Runs($runs) => $of_runs,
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
            bitmap => prefetch(&bitmap.words()[usize::from(position as u16 / 64)..][..1]),
            runs => runs.prefetch(0..1));
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    /// A copy that shares nothing.
    pub fn duplicate(&self) -> Self {
        let store = by_store!(&self.store,
            values => Low::store(values[..].into()),
            bitmap => Store::Bitmap(Bitmap::new(Box::new(*bitmap.words()))),
            runs => Store::Runs(runs[..].into()));
        Self { store, ..*self }
    }

    pub fn has_runs(&self) -> bool {
        matches!(self.store, Store::Runs(_))
    }

    fn mask(&self) -> u64 {
        match self.store {
            Store::Bitmap(_) | Store::U16(_) => u16::MASK,
            Store::U32(_) | Store::Runs(_) => u32::MASK,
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
                bitmap => bitmap.contains(position as u16),
                runs => runs::search(runs, position as u32).1)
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
        },
        runs => if !runs::insert(runs, position as u32) {
            return (false, None);
        });
        self.len += 1;
        (true, self.review(true))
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

    /// Whether the position was there, and the upper half if the segment split, as runs may.
    pub fn remove(&mut self, position: u64, span: Span) -> (bool, Spill<Self>) {
        if !self.window().contains(position) {
            return (false, None);
        }
        let guess = self.guess(position, span);
        by_store!(&mut self.store,
        values => match search(values, position, guess) {
            (_, false) => return (false, None),
            (index, true) => values.splice(index..index + 1, &[]),
        },
        bitmap => match bitmap.contains(position as u16) {
            false => return (false, None),
            true => bitmap.flip(position as u16),
        },
        runs => if !runs::remove(runs, position as u32) {
            return (false, None);
        });
        self.len -= 1;
        (true, self.review(false))
    }

    /// The exact position of the member at `index`.
    pub fn nth(&self, index: usize) -> u64 {
        self.base
            | by_store!(&self.store,
                values => widen(values[index]),
                bitmap => widen(bitmap.select(index)),
                runs => widen(runs::select(runs, index)))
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
            bitmap => bitmap.visit(start as u16, |low| visit(self.base | widen(low))),
            runs => runs::visit(runs, start as u32, |low| visit(self.base | widen(low))))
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
