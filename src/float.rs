//! Floating-point numbers as C reads and prints them, which is what Redis's replies show.

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

/// As in Redis, no number is longer than this.
pub const MAX_TEXT: usize = 5 * 1024;
/// The places after the point that `INCRBYFLOAT` prints.
const PLACES: usize = 17;

/// The number that `text` starts with, and its length, by the rules of `strtod`.
pub fn leading_double(text: &[u8]) -> Option<(f64, usize)> {
    let may_belong = |byte: &&u8| byte.is_ascii_alphanumeric() || b"+-.".contains(byte);
    let mut terminated: smallvec::SmallVec<[u8; 32]> =
        text.iter().take_while(may_belong).copied().collect();
    terminated.push(0);
    let start = terminated.as_ptr().cast::<libc::c_char>();
    let mut end = std::ptr::null_mut();
    // SAFETY: the text ends with a zero, and `end` is left pointing into it.
    let number = unsafe { libc::strtod(start, &mut end) };
    let len = end.addr() - start.addr();
    (len > 0).then_some((number, len))
}

/// The 80-bit number of x86, whose rounding gives Redis its `0.1 + 0.2 = 0.3`.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    /// The lowest finite number, and the highest.
    pub fn limits() -> (Self, Self) {
        (Self(-X87DoubleExtended::largest()), Self(X87DoubleExtended::largest()))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    pub fn negated(self) -> Self {
        Self(-self.0)
    }

    /// `None` for NaN, and for what is too large or too small to hold.
    pub fn parse(text: &[u8]) -> Option<Self> {
        if text.len() >= MAX_TEXT || leading_double(text)?.1 != text.len() {
            return None;
        }
        let mut text = str::from_utf8(text).ok()?.to_ascii_lowercase();
        if text.contains("inf") {
            let infinity = Self(X87DoubleExtended::INFINITY);
            return Some(if text.starts_with('-') { infinity.negated() } else { infinity });
        }
        if text.contains('x') && !text.contains('p') {
            text.push_str("p0");
        }
        let parsed = X87DoubleExtended::from_str_r(&text, Round::NearestTiesToEven).ok()?;
        let has_vanished = parsed.value.is_zero() && parsed.status.contains(Status::INEXACT);
        (parsed.value.is_finite() && !has_vanished).then_some(Self(parsed.value))
    }

    /// `None` unless the sum is finite.
    pub fn plus(self, other: Self) -> Option<Self> {
        let sum = (self.0 + other.0).value;
        sum.is_finite().then_some(Self(sum))
    }

    /// `%.17Lf` without its trailing zeros.
    pub fn to_text(self) -> String {
        let bits = self.0.to_bits();
        let mantissa = u128::from(bits as u64);
        let exponent = (bits >> 64 & 0x7FFF) as i32 - 16_383 - 63;
        let mut digits = doubled(mantissa * 10u128.pow(PLACES as u32), exponent);
        if digits.len() <= PLACES {
            digits = format!("{digits:0>width$}", width = PLACES + 1);
        }
        digits.insert(digits.len() - PLACES, '.');
        let digits = digits.trim_end_matches('0').trim_end_matches('.');
        let sign = if self.0.is_negative() && digits != "0" { "-" } else { "" };
        format!("{sign}{digits}")
    }
}

/// The digits of `number` times two to the power `times`, rounded to even.
fn doubled(number: u128, times: i32) -> String {
    if times <= 0 {
        let shift = times.unsigned_abs().min(127);
        let (whole, rest) = (number >> shift, number & ((1 << shift) - 1));
        let rounds_up = 2 * rest + whole % 2 > 1 << shift;
        return (whole + u128::from(rounds_up)).to_string();
    }
    // In base 10^18, lowest first.
    const BASE: u128 = 10u128.pow(18);
    let mut limbs = vec![number % BASE, number / BASE % BASE, number / BASE / BASE];
    for done in (0..times).step_by(56) {
        let mut carry = 0;
        for limb in &mut limbs {
            let product = (*limb << (times - done).min(56)) + carry;
            (*limb, carry) = (product % BASE, product / BASE);
        }
        limbs.push(carry);
    }
    let digits: String = limbs.iter().rev().map(|limb| format!("{limb:018}")).collect();
    digits.trim_start_matches('0').into()
}
