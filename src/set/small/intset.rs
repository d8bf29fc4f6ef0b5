//! A small set of integers: one sorted array, each value as wide as the widest needs.

use smallvec::SmallVec;

use crate::collections::Buf;
use crate::set::kernels::{self, Lane};
use crate::set::large::ints::{Ints, position_of, value_at};
use crate::set::op::Op;

type Lanes<T> = SmallVec<[T; 256]>;

/// Bytes for each value. The numbers that it leaves unused tell a `Set`'s forms apart.
#[derive(Clone, Copy, Default)]
enum Width {
    #[default]
    One = 1,
    Two,
    Three,
    Four,
    Five,
    Six,
    Seven,
    Eight,
}

impl Width {
    fn of(value: i64) -> Self {
        use Width::*;
        [One, Two, Three, Four, Five, Six, Seven, Eight][width_of(value) - 1]
    }
}

/// The width is kept beside the pointer, so that one 64-bit value fits the smallest allocation.
#[derive(Clone, Default)]
pub struct Intset {
    /// The values, little-endian and signed.
    bytes: Buf<u8>,
    width: Width,
}

/// The fewest bytes that hold it with its sign.
pub(super) fn width_of(value: i64) -> usize {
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
        let bytes = &$set.bytes[..];
        match $set.width() {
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
        let widest = if width_of(first) > width_of(last) { first } else { last };
        let width = width_of(widest);
        let mut bytes = SmallVec::<[u8; 256]>::from_elem(0, values.len() * width + 8);

        for (index, value) in values.iter().enumerate() {
            bytes[index * width..][..8].copy_from_slice(&value.to_le_bytes());
        }
        Self { bytes: bytes[..values.len() * width].into(), width: Width::of(widest) }
    }

    fn width(&self) -> usize {
        self.width as usize
    }

    pub fn len(&self) -> usize {
        by_width!(self, values => values.len())
    }

    pub fn is_shared(&self) -> bool {
        self.bytes.is_shared()
    }

    pub fn heap_bytes(&self) -> usize {
        self.bytes.heap_bytes()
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
            let at = index * width;
            self.bytes.splice(at..at, &value.to_le_bytes()[..width]);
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
        let at = index * self.width();
        self.bytes.splice(at..at + self.width(), &[]);
        true
    }

    pub fn nth(&self, index: usize) -> i64 {
        by_width!(self, values => decode(&values[index]))
    }

    /// Visits the values from `index` until `visit` says false.
    #[inline]
    pub fn visit(&self, index: usize, mut visit: impl FnMut(i64) -> bool) -> bool {
        let (bytes, width) = (&self.bytes[..], self.width());
        let spare = 64 - 8 * width;
        // One loop for every width, so that `visit` is compiled once.
        let value_at = |start: usize| match bytes[start..].first_chunk() {
            Some(word) => i64::from_le_bytes(*word) << spare >> spare,
            None => self.nth(start / width),
        };
        let mut start = index * width;
        while start < bytes.len() {
            if !visit(value_at(start)) {
                return false;
            }
            start += width;
        }
        true
    }

    pub fn prefetch(&self, bytes: usize) {
        self.bytes.prefetch_start(bytes);
    }

    /// Fills `lanes` where it lies, since moving it would copy all its room.
    fn spread<T: Copy + Default>(&self, lanes: &mut Lanes<T>, lane: impl Fn(i64) -> T) {
        by_width!(self, values => lanes.extend(values.iter().map(|value| lane(decode(value)))));
    }

    fn combine_as<T: Lane + Default>(
        &self,
        op: Op,
        right: &Self,
        lane: impl Fn(i64) -> T,
        value: impl Fn(T) -> i64,
    ) -> Self {
        let (mut own, mut other) = (Lanes::new(), Lanes::new());
        self.spread(&mut own, &lane);
        right.spread(&mut other, &lane);
        let mut values = Lanes::new();
        values.extend(kernels::combine(op, &own, &other).into_iter().map(value));
        Self::from_sorted(&values)
    }

    /// The result of `op`, which may be oversized.
    pub fn combine(&self, op: Op, right: &Self) -> Self {
        if self.width().max(right.width()) > 4 {
            return self.combine_as(op, right, position_of, value_at);
        }
        let lane = |value: i64| value as u32 ^ 1 << 31;
        let value = |lane: u32| i64::from((lane ^ 1 << 31) as i32);
        self.combine_as(op, right, lane, value)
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
