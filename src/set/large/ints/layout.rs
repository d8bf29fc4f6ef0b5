//! Chooses the layout of an integer segment: when it is made, and as it changes.

use super::bitmap::Bitmap;
use super::runs::{self, Run};
use super::{Ints, Low, Store};
use crate::collections::{Buf, Spill};
use crate::set::large::sorted::{Sorted, partition};

/// Beyond this many 16-bit values a bitmap is smaller.
const BLOCK_ARRAY_LIMIT: usize = 4096;
/// A bitmap turns back into an array only here, so that one member cannot flip it to and fro.
const BITMAP_FLOOR: usize = BLOCK_ARRAY_LIMIT / 2;
/// Wider arrays split at this size: an insert then moves a kilobyte or two.
const ARRAY_BYTES: usize = 4096;
/// A list of runs splits past this many, or takes another layout if it is one block.
const MOST_RUNS: usize = 512;
/// With more runs than this a bitmap is quicker by more than they are smaller.
const BITMAP_RUNS: usize = 128;
/// A segment with fewer members gains too little from runs.
const FEWEST_IN_RUNS: usize = 16;
/// A growing array is searched for runs once in so many members, and a bitmap once in so many.
const ARRAY_REVIEW: usize = 64;
const BITMAP_REVIEW: usize = 4096;

/// The mask of the narrowest array that holds `first..=last`.
pub(super) fn mask_for(first: u64, last: u64) -> u64 {
    [u16::MASK, u32::MASK].into_iter().find(|&mask| first ^ last <= mask).unwrap_or(u64::MASK)
}

/// How many members an array holds before it splits. One block never does.
pub(super) fn capacity(mask: u64) -> usize {
    match mask {
        u16::MASK => 1 << 16,
        u32::MASK => ARRAY_BYTES / 4,
        _ => ARRAY_BYTES / 8,
    }
}

/// As many runs as take the room of `len` members in an array.
fn runs_of_like_size(len: usize, mask: u64) -> usize {
    len * mask.count_ones() as usize / 8 / size_of::<Run>()
}

/// Up to how many runs are chosen. They must be clearly better, so that they stay for a while.
fn most_runs(len: usize, mask: u64) -> usize {
    let by_size = runs_of_like_size(len, mask) * 2 / 3;
    match mask {
        _ if len < FEWEST_IN_RUNS => 0,
        u16::MASK if len > BLOCK_ARRAY_LIMIT => BITMAP_RUNS,
        u16::MASK => by_size.min(MOST_RUNS * 3 / 4),
        u32::MASK => by_size,
        _ => 0,
    }
}

impl Ints {
    /// From ascending low bits, and any position in their window. It is not `compacted`.
    pub fn from_array<T: Low>(within: u64, values: &[T]) -> Self {
        let store = match T::store(values.into()) {
            Store::U16(values) if values.len() > BLOCK_ARRAY_LIMIT => {
                Store::Bitmap(Bitmap::from_values(&values))
            }
            store => store,
        };
        Self { base: within & !T::MASK, len: values.len(), store }
    }

    /// From a bitmap with `len` bits set, and any position in its block. It is not `compacted`.
    pub fn from_bitmap(within: u64, bitmap: Bitmap, len: usize) -> Self {
        Self { base: within & !u16::MASK, len, store: Store::Bitmap(bitmap) }
    }

    /// The same for runs, and any position in their window.
    pub fn from_runs(within: u64, runs: &[Run]) -> Self {
        let store = Store::Runs(Buf::from(runs));
        Self { base: within & !u32::MASK, len: runs::members(runs), store }
    }

    /// The narrowest array of ascending positions, which go from `first` to `last`.
    pub fn from_ascending(first: u64, last: u64, positions: impl Iterator<Item = u64>) -> Self {
        match mask_for(first, last) {
            u16::MASK => Self::from_array(first, &positions.map(u16::of).collect::<Vec<_>>()),
            u32::MASK => Self::from_array(first, &positions.map(u32::of).collect::<Vec<_>>()),
            _ => Self::from_array(first, &positions.collect::<Vec<_>>()),
        }
    }

    pub(super) fn from_positions(positions: &[u64]) -> Self {
        match (positions.first(), positions.last()) {
            (Some(&first), Some(&last)) => {
                Self::from_ascending(first, last, positions.iter().copied()).compacted()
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

    /// The mask of the narrowest array that would hold its members, of which it has some.
    fn narrowest_mask(&self) -> u64 {
        mask_for(self.position(0), self.position(self.entries() - 1))
    }

    fn has_few_runs(&self) -> bool {
        let most = most_runs(self.len, self.narrowest_mask());
        match &self.store {
            _ if most == 0 => false,
            Store::Runs(runs) => runs.len() <= most,
            Store::Bitmap(bitmap) => runs::are_few_in_bitmap(bitmap.words(), most),
            Store::U16(values) => runs::are_few_in_array(values, most),
            Store::U32(values) => runs::are_few_in_array(values, most),
            Store::U64(_) => false,
        }
    }

    /// The same members in their best layout, whose window may be narrower.
    pub(super) fn in_best_layout(self) -> Self {
        if self.len == 0 {
            return Self::default();
        }
        let first = self.position(0);
        match (&self.store, self.has_few_runs()) {
            (Store::Runs(_), true) => self,
            (_, true) => Self::from_runs(first, &self.whole().runs()),
            (Store::Runs(_), false) if self.narrowest_mask() != u16::MASK => {
                Self::from_array::<u32>(first, &self.whole().array())
            }
            (Store::Runs(runs), false) if self.len > BLOCK_ARRAY_LIMIT => {
                Self::from_bitmap(first, Bitmap::from_runs(runs), self.len)
            }
            (Store::Runs(_), false) => Self::from_array::<u16>(first, &self.whole().array()),
            (Store::Bitmap(bitmap), false) if self.len <= BITMAP_FLOOR => {
                Self::from_array(first, &bitmap.values(self.len))
            }
            _ => self,
        }
    }

    /// How many entries it has before it splits.
    pub(super) fn capacity(&self) -> usize {
        if let Store::Runs(_) = self.store { MOST_RUNS } else { capacity(self.mask()) }
    }

    /// Call it after a member has come or gone. Gives the upper half if the segment split.
    #[inline]
    pub(super) fn review(&mut self, has_grown: bool) -> Spill<Self> {
        let is_due = match &self.store {
            Store::Runs(runs) => {
                runs.len() > MOST_RUNS.min(runs_of_like_size(self.len, u32::MASK)) || self.len == 0
            }
            Store::Bitmap(_) if has_grown => self.len.is_multiple_of(BITMAP_REVIEW),
            Store::Bitmap(_) => self.len <= BITMAP_FLOOR,
            _ if !has_grown => false,
            Store::U16(_) if self.len > BLOCK_ARRAY_LIMIT => true,
            _ => self.len.is_multiple_of(ARRAY_REVIEW) || self.len > self.capacity(),
        };
        if is_due { self.reshape() } else { None }
    }

    #[cold]
    fn reshape(&mut self) -> Spill<Self> {
        if let Store::U16(values) = &self.store
            && self.len > BLOCK_ARRAY_LIMIT
        {
            self.store = Store::Bitmap(Bitmap::from_values(values));
        }
        *self = std::mem::take(self).compacted();
        if self.entries() <= self.capacity() {
            return None;
        }
        let Some((lower, start, upper)) = self.halves() else {
            // Everything is in one block, which a narrower layout holds.
            *self = Self::concat(&[self.whole()]);
            return None;
        };
        *self = lower;
        Some((start, upper))
    }
}
