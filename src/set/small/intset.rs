//! A small set of integers: one sorted array, each value as wide as the widest needs.

use smallvec::SmallVec;

use crate::collections::Buf;
use crate::set::kernels;
use crate::set::large::ints::{Ints, position_of, value_at};
use crate::set::op::Op;

/// The width in bytes, then the values, little-endian and signed. Empty when there are none.
#[derive(Clone, Default)]
pub struct Intset(Buf<u8>);

fn width_of(value: i64) -> usize {
    (65 - (value ^ (value >> 63)).leading_zeros() as usize).div_ceil(8)
}

fn decode<const WIDTH: usize>(bytes: &[u8; WIDTH]) -> i64 {
    let mut word = [0; 8];
    word[8 - WIDTH..].copy_from_slice(bytes);
    i64::from_le_bytes(word) >> (64 - 8 * WIDTH)
}

/// Runs `$body` with `$values` as a slice of fixed-width arrays.
macro_rules! by_width {
    ($set:expr, $values:ident => $body:expr) => {
        by_width!($set, $values => $body, 1 2 3 4 5 6 7)
    };
    ($set:expr, $values:ident => $body:expr, $($width:literal)*) => {{
        let (width, bytes) = $set.0.split_first().unwrap_or((&1, &[]));
        match width {
            $($width => { let $values = bytes.as_chunks::<$width>().0; $body })*
            _ => { let $values = bytes.as_chunks::<8>().0; $body }
        }
    }};
}

impl Intset {
    /// From distinct values in ascending order.
    pub fn from_sorted(values: &[i64]) -> Self {
        let (Some(&first), Some(&last)) = (values.first(), values.last()) else {
            return Self::default();
        };
        let width = width_of(first).max(width_of(last));
        let mut bytes = SmallVec::<[u8; 256]>::from_elem(width as u8, 1 + values.len() * width + 8);
        for (index, value) in values.iter().enumerate() {
            bytes[1 + index * width..][..8].copy_from_slice(&value.to_le_bytes());
        }
        Self(bytes[..1 + values.len() * width].into())
    }

    fn width(&self) -> usize {
        self.0.first().map_or(0, |&width| width.into())
    }

    pub fn len(&self) -> usize {
        by_width!(self, values => values.len())
    }

    pub fn is_shared(&self) -> bool {
        self.0.is_shared()
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }

    fn search(&self, value: i64) -> Result<usize, usize> {
        by_width!(self, values => values.binary_search_by_key(&value, decode))
    }

    pub fn contains(&self, value: i64) -> bool {
        self.search(value).is_ok()
    }

    pub fn insert(&mut self, value: i64) -> bool {
        let Err(index) = self.search(value) else { return false };
        let width = self.width();
        if width_of(value) <= width {
            let at = 1 + index * width;
            self.0.splice(at..at, &value.to_le_bytes()[..width]);
        } else {
            let mut values: Vec<i64> =
                by_width!(self, values => values.iter().map(decode).collect());
            values.insert(index, value);
            *self = Self::from_sorted(&values);
        }
        true
    }

    pub fn remove(&mut self, value: i64) -> bool {
        let Ok(index) = self.search(value) else { return false };
        let at = 1 + index * self.width();
        self.0.splice(at..at + self.width(), &[]);
        true
    }

    pub fn nth(&self, index: usize) -> i64 {
        by_width!(self, values => decode(&values[index]))
    }

    /// Visits the values from `index` until `visit` says false.
    #[inline]
    pub fn visit(&self, index: usize, visit: impl FnMut(i64) -> bool) -> bool {
        let (width, bytes) = self.0.split_first().unwrap_or((&1, &[]));
        let (width, spare) = (usize::from(*width), 64 - 8 * u32::from(*width));
        // One loop for every width, so that `visit` is compiled once.
        let value_at = |start: usize| match bytes[start..].first_chunk() {
            Some(word) => i64::from_le_bytes(*word) << spare >> spare,
            None => self.nth(start / width),
        };
        (index * width..bytes.len()).step_by(width).map(value_at).all(visit)
    }

    pub fn prefetch(&self, bytes: usize) {
        self.0.prefetch(0..bytes);
    }

    fn lanes<T: Copy + Default>(&self, lane: impl Fn(i64) -> T) -> SmallVec<[T; 256]> {
        let mut lanes = SmallVec::from_elem(T::default(), self.len());
        by_width!(self, values => {
            lanes.iter_mut().zip(values).for_each(|(slot, value)| *slot = lane(decode(value)));
        });
        lanes
    }

    /// The result of `op`, which may be oversized.
    pub fn combine(&self, op: Op, right: &Self) -> Self {
        if self.width().max(right.width()) > 4 {
            let result = kernels::combine(op, &self.lanes(position_of), &right.lanes(position_of));
            return Self::from_sorted(&result.into_iter().map(value_at).collect::<Vec<_>>());
        }
        let lane = |value: i64| value as u32 ^ 1 << 31;
        let result = kernels::combine(op, &self.lanes(lane), &right.lanes(lane));
        let values = result.into_iter().map(|lane| i64::from((lane ^ 1 << 31) as i32));
        Self::from_sorted(&values.collect::<SmallVec<[i64; 128]>>())
    }

    /// All the values as one segment, which may be oversized.
    pub fn to_segment(&self) -> Ints {
        let Some(last) = self.len().checked_sub(1) else { return Ints::default() };
        let (first, last) = (position_of(self.nth(0)), position_of(self.nth(last)));
        by_width!(self, values => {
            Ints::from_ascending(first, last, values.iter().map(decode).map(position_of))
        })
    }
}
