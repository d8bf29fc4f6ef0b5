//! Registers of six bits each, four to three bytes, from the low bits up.

use super::REGISTERS;
use crate::set::vectorised;

const MASK: u32 = 0x3F;

fn group_of([a, b, c]: [u8; 3]) -> u32 {
    u32::from_le_bytes([a, b, c, 0])
}

fn bytes_of(group: u32) -> [u8; 3] {
    let [a, b, c, _] = group.to_le_bytes();
    [a, b, c]
}

#[inline]
pub fn get(body: &[u8], index: usize) -> u8 {
    (group_of(body.as_chunks().0[index / 4]) >> (index % 4 * 6) & MASK) as u8
}

#[inline]
pub fn set(body: &mut [u8], index: usize, value: u8) {
    let (group, shift) = (&mut body.as_chunks_mut().0[index / 4], index % 4 * 6);
    *group = bytes_of(group_of(*group) & !(MASK << shift) | u32::from(value) << shift);
}

pub fn merge_into(registers: &mut [u8; REGISTERS], body: &[u8]) {
    vectorised(
        #[inline(always)]
        || {
            for (four, &[a, b, c]) in
                registers.as_chunks_mut::<4>().0.iter_mut().zip(body.as_chunks().0)
            {
                four[0] = four[0].max(a & 0x3F);
                four[1] = four[1].max(a >> 6 | (b & 0x0F) << 2);
                four[2] = four[2].max(b >> 4 | (c & 0x03) << 4);
                four[3] = four[3].max(c >> 2);
            }
        },
    );
}

pub fn pack(registers: &[u8; REGISTERS], body: &mut [u8]) {
    vectorised(
        #[inline(always)]
        || {
            for (&[a, b, c, d], group) in registers.as_chunks().0.iter().zip(body.as_chunks_mut().0)
            {
                *group = [a | b << 6, b >> 2 | c << 4, c >> 4 | d << 2];
            }
        },
    );
}
