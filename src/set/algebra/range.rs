//! The text of a range of integers.

use std::ops::RangeInclusive;

/// The nearest integer on the inner side of a bound, which may be past what a set holds.
fn bound(arg: &[u8], is_lower: bool) -> Option<i128> {
    let (text, is_open) = arg.strip_prefix(b"(").map_or((arg, false), |text| (text, true));
    let inward = if is_lower { 1 } else { -1 };
    let text = str::from_utf8(text).ok()?;
    let (nearest, is_exact) = match text.parse::<i128>() {
        Ok(value) => (value, true),
        Err(_) => {
            let value = text.parse::<f64>().ok().filter(|it| !it.is_nan())?;
            let nearest = if is_lower { value.ceil() } else { value.floor() };
            (nearest as i128, nearest == value)
        }
    };
    Some(nearest.saturating_add(if is_open && is_exact { inward } else { 0 }))
}

/// The integers between two bounds, written as for Redis's `ZCOUNT`. There may be none.
pub fn parse_range(min: &[u8], max: &[u8]) -> Option<RangeInclusive<i128>> {
    let first = bound(min, true)?.max(i64::MIN.into());
    let last = bound(max, false)?.min(u64::MAX.into());
    Some(if first <= last { first..=last } else { RangeInclusive::new(1, 0) })
}
