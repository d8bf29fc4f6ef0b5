//! Integers of up to 64 bits at any offset of a string, as `BITFIELD` sees them.

use std::ops::Range;

use crate::set::parse_int;

/// Enough for 64 bits that start inside a byte, and as long as a `u128`.
pub type Window = [u8; 16];

/// What a write does with a value that the field cannot hold.
#[derive(Clone, Copy)]
pub enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
pub struct Field {
    pub is_signed: bool,
    pub width: u32,
    pub offset: u64,
}

impl Field {
    /// At offset zero, from a name such as `i16` or `u8`.
    pub fn named(name: &[u8]) -> Option<Self> {
        let (is_signed, digits) = match name {
            [b'i', digits @ ..] => (true, digits),
            [b'u', digits @ ..] => (false, digits),
            _ => return None,
        };
        let width = u32::try_from(parse_int(digits)?).ok()?;
        let widest = if is_signed { 64 } else { 63 };
        (1..=widest).contains(&width).then_some(Self { is_signed, width, offset: 0 })
    }

    /// The bytes that it touches. A `Window` starts with them.
    pub fn bytes(self) -> Range<usize> {
        (self.offset / 8) as usize..(self.offset + u64::from(self.width)).div_ceil(8) as usize
    }

    /// How many bits of its window lie after it.
    fn shift(self) -> u32 {
        u128::BITS - (self.offset % 8) as u32 - self.width
    }

    /// The value that has the same low bits.
    fn wrapped(self, value: i128) -> i64 {
        let spare = u64::BITS - self.width;
        let high = (value as u64) << spare;
        if self.is_signed { high as i64 >> spare } else { (high >> spare) as i64 }
    }

    pub fn get(self, window: &Window) -> i64 {
        self.wrapped(i128::from_be_bytes(*window) >> self.shift())
    }

    pub fn set(self, window: &mut Window, value: i64) {
        let mask = ((1 << self.width) - 1) << self.shift();
        let bits = (value as u128) << self.shift();
        *window = (u128::from_be_bytes(*window) & !mask | bits & mask).to_be_bytes();
    }

    /// What it stores for `value`, if anything.
    pub fn fit(self, value: i128, overflow: Overflow) -> Option<i64> {
        let magnitude = 1i128 << (self.width - u32::from(self.is_signed));
        let nearest = value.clamp(if self.is_signed { -magnitude } else { 0 }, magnitude - 1);
        match overflow {
            Overflow::Wrap => Some(self.wrapped(value)),
            Overflow::Saturate => Some(nearest as i64),
            Overflow::Fail => (nearest == value).then_some(nearest as i64),
        }
    }
}
