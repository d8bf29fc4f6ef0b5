//! What RDB packs inside a string: LZF, intsets and listpacks. `None` means malformed.

use crate::set::Member;

/// Decompresses LZF that should come to `length` bytes.
pub fn decompress(mut input: &[u8], length: usize) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    while let Some(&control) = input.split_off_first() {
        let (count, low) = (usize::from(control >> 5), usize::from(control & 0x1F));
        if count == 0 {
            out.extend_from_slice(input.split_off(..=low)?);
        } else {
            let more = if count == 7 { *input.split_off_first()? } else { 0 };
            let distance = (low << 8 | usize::from(*input.split_off_first()?)) + 1;
            let from = out.len().checked_sub(distance)?;
            // A byte at a time, since a run may overlap what it produces.
            (from..from + count + usize::from(more) + 2).for_each(|at| out.push(out[at]));
        }
        if out.len() > length {
            return None;
        }
    }
    (out.len() == length).then_some(out)
}

/// A little-endian integer of one to eight bytes.
fn signed(bytes: &[u8]) -> i64 {
    let mut word = [0; 8];
    word[8 - bytes.len()..].copy_from_slice(bytes);
    i64::from_le_bytes(word) >> (64 - 8 * bytes.len())
}

fn length(input: &mut &[u8]) -> Option<usize> {
    Some(signed(input.split_off(..4)?) as u32 as usize)
}

/// Visits the members of an intset, and counts them.
pub fn intset(mut input: &[u8], visit: impl FnMut(Member)) -> Option<usize> {
    let (width, count) = (length(&mut input)?, length(&mut input)?);
    if ![2, 4, 8].contains(&width) || count.checked_mul(width)? != input.len() {
        return None;
    }
    input.chunks(width).map(signed).map(Member::Int).for_each(visit);
    Some(count)
}

/// Each entry of a listpack ends with its own size, seven bits to a byte. At a size of all ones,
/// older servers write one byte more than newer ones.
fn after_back_length(input: &[u8], size: usize) -> Option<&[u8]> {
    let least = size.ilog2() / 7 + 1;
    let most = (size + 1).ilog2() / 7 + 1;
    (least..=most).find_map(|bytes| {
        let (written, rest) = input.split_at_checked(bytes as usize)?;
        let byte_at =
            |place: u32| (size >> (7 * place)) as u8 & 0x7F | u8::from(place + 1 < bytes) << 7;
        (0..bytes).rev().map(byte_at).eq(written.iter().copied()).then_some(rest)
    })
}

/// Visits the members of a listpack, and counts them.
pub fn listpack(mut input: &[u8], mut visit: impl FnMut(Member)) -> Option<usize> {
    if input.len() != length(&mut input)? {
        return None;
    }
    let (declared, mut count) = (signed(input.split_off(..2)?) as u16, 0);
    while input != [0xFF] {
        let (before, first) = (input.len(), *input.split_off_first()?);
        let mut with_next =
            |mask: u8| Some(u16::from_be_bytes([first & mask, *input.split_off_first()?]));
        visit(match first {
            0..0x80 => Member::Int(first.into()),
            0x80..0xC0 => Member::Bytes(input.split_off(..usize::from(first & 0x3F))?),
            0xC0..0xE0 => Member::Int(((with_next(0x1F)? << 3) as i16 >> 3).into()),
            0xE0..0xF0 => {
                let length = usize::from(with_next(0x0F)?);
                Member::Bytes(input.split_off(..length)?)
            }
            0xF0 => {
                let length = length(&mut input)?;
                Member::Bytes(input.split_off(..length)?)
            }
            0xF1..=0xF4 => {
                Member::Int(signed(input.split_off(..[2, 3, 4, 8][usize::from(first - 0xF1)])?))
            }
            _ => return None,
        });
        let size = before - input.len();
        input = after_back_length(input, size)?;
        count += 1;
    }
    (declared == u16::MAX || usize::from(declared) == count).then_some(count)
}
