//! The bits of plain bytes.

use std::ops::Range;

use crate::set::count_ones;

#[inline]
pub fn bit(bytes: &[u8], offset: u64) -> bool {
    bytes.get((offset / 8) as usize).is_some_and(|byte| byte & 0x80 >> (offset % 8) != 0)
}

/// `offsets` lies in the bytes and is not empty, here and below.
pub fn count_within(bytes: &[u8], offsets: Range<u64>) -> usize {
    let (first, last) = (offsets.start, offsets.end - 1);
    let bytes = &bytes[first as usize / 8..=last as usize / 8];
    let before = bytes[0] & !(0xFF >> (first % 8));
    let after = bytes[bytes.len() - 1] & 0x7F >> (last % 8);
    count_ones(bytes) - (before.count_ones() + after.count_ones()) as usize
}

pub fn find(bytes: &[u8], wanted: bool, offsets: Range<u64>) -> Option<u64> {
    const STEP: usize = 128;
    let is_wanted = |offset: &u64| bit(bytes, *offset) == wanted;
    let aligned = offsets.start.next_multiple_of(8).min(offsets.end);
    if let Some(offset) = (offsets.start..aligned).find(is_wanted) {
        return Some(offset);
    }
    let dull = if wanted { 0 } else { 0xFF };
    let rest = &bytes[aligned as usize / 8..offsets.end as usize / 8];
    let is_dull = |step: &&[u8; STEP]| step.iter().fold(0, |any, byte| any | byte ^ dull) == 0;
    let mut passed = STEP * rest.as_chunks().0.iter().take_while(is_dull).count();
    passed += rest[passed..].iter().take_while(|&&byte| byte == dull).count();
    (aligned + 8 * passed as u64..offsets.end).find(is_wanted)
}
