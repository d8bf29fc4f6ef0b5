//! Registers as a list of opcodes, each for some neighbours of one value.
//!
//! | bits | stand for |
//! | --- | --- |
//! | `00nnnnnn` | n + 1 zeros |
//! | `01nnnnnn nnnnnnnn` | n + 1 zeros |
//! | `1vvvvvnn` | n + 1 registers of v + 1 |

use arrayvec::ArrayVec;

use super::estimate::Histogram;
use super::{HEADER_BYTES, HllError, REGISTERS};
use crate::collections::Buf;

/// All registers are zero.
pub const EMPTY: [u8; 2] = [0x7F, 0xFF];

const MOST_VALUE: u8 = 32;
const MOST_ALIKE: usize = 4;
const MOST_SHORT_ZEROS: usize = 64;
/// So many opcodes around a change are looked at for joining. Another number gives other bytes.
const JOINED: usize = 5;
/// A search passes so many bytes at once, if each is an opcode.
const STRIDE: usize = 16;

#[derive(Clone, Copy)]
struct Opcode {
    value: u8,
    registers: usize,
    bytes: usize,
}

fn is_long(byte: u8) -> bool {
    byte >> 6 == 1
}

/// How many registers an opcode of one byte stands for.
fn reach(byte: u8) -> u8 {
    (byte & if byte >= 0x80 { 3 } else { 0x3F }) + 1
}

/// The one at `at`, if that is before the end.
#[inline(always)]
fn opcode(bytes: &[u8], at: usize) -> Option<Opcode> {
    let byte = *bytes.get(at)?;
    if is_long(byte) {
        let low = bytes.get(at + 1).copied().unwrap_or(0);
        let registers = usize::from(u16::from_be_bytes([byte & 0x3F, low])) + 1;
        return Some(Opcode { value: 0, registers, bytes: 2 });
    }
    let value = if byte >= 0x80 { (byte >> 2 & 0x1F) + 1 } else { 0 };
    Some(Opcode { value, registers: reach(byte).into(), bytes: 1 })
}

fn push(out: &mut ArrayVec<u8, 5>, value: u8, registers: usize) {
    let Some(count) = registers.checked_sub(1) else { return };
    match value {
        0 if registers > MOST_SHORT_ZEROS => out.extend((count as u16 | 0x4000).to_be_bytes()),
        0 => out.push(count as u8),
        _ => out.push(0x80 | (value - 1) << 2 | count as u8),
    }
}

/// Shows each opcode with its first register, if together they stand for all and no more.
#[inline(always)]
fn for_each(body: &[u8], mut visit: impl FnMut(usize, Opcode)) -> Result<(), HllError> {
    let (mut at, mut first) = (0, 0);
    while let Some(opcode) = opcode(body, at) {
        if first + opcode.registers > REGISTERS {
            return Err(HllError::Damaged);
        }
        visit(first, opcode);
        at += opcode.bytes;
        first += opcode.registers;
    }
    if first == REGISTERS { Ok(()) } else { Err(HllError::Damaged) }
}

pub fn histogram(body: &[u8]) -> Result<Histogram, HllError> {
    let mut histogram = [0; _];
    for_each(body, |_, opcode| histogram[usize::from(opcode.value)] += opcode.registers as u32)?;
    Ok(histogram)
}

pub fn merge_into(registers: &mut [u8; REGISTERS], body: &[u8]) -> Result<(), HllError> {
    for_each(body, |first, opcode| {
        if opcode.value > 0 {
            let alike = &mut registers[first..first + opcode.registers];
            alike.iter_mut().for_each(|register| *register = opcode.value.max(*register));
        }
    })
}

/// Where the opcode for a register lies in a whole HyperLogLog.
struct Found {
    opcode: Opcode,
    at: usize,
    /// Where the opcode before it is, or itself if there is none.
    before: usize,
    first: usize,
}

fn find(hll: &[u8], index: usize) -> Option<Found> {
    let (mut at, mut before, mut first) = (HEADER_BYTES, HEADER_BYTES, 0);
    loop {
        if let Some(stride) = hll.get(at..)?.first_chunk::<STRIDE>() {
            let has_long = stride.iter().fold(false, |any, &byte| any | is_long(byte));
            let registers: u16 = stride.iter().map(|&byte| u16::from(reach(byte))).sum();
            if !has_long && first + usize::from(registers) <= index {
                first += usize::from(registers);
                at += STRIDE;
                before = at - 1;
                continue;
            }
        }
        let stride_end = at + STRIDE;
        while at < stride_end {
            let opcode = opcode(hll, at)?;
            if index < first + opcode.registers {
                return (at + opcode.bytes <= hll.len()).then_some(Found {
                    opcode,
                    at,
                    before,
                    first,
                });
            }
            before = at;
            at += opcode.bytes;
            first += opcode.registers;
        }
    }
}

/// Makes one opcode of two neighbours of one value, among the few from `at` on.
fn join(hll: &mut Buf<u8>, mut at: usize) {
    for _ in 0..JOINED {
        let Some(own) = opcode(hll, at) else { return };
        let fits = |next: &Opcode| {
            own.value > 0 && next.value == own.value && own.registers + next.registers <= MOST_ALIKE
        };
        match opcode(hll, at + own.bytes).filter(fits) {
            Some(next) => hll.splice(at..at + 2, &[hll[at] + next.registers as u8]),
            None => at += own.bytes,
        }
    }
}

/// Says whether the register was lower; `None`, with nothing changed, if it takes the dense layout.
pub fn raise(
    hll: &mut Buf<u8>,
    index: usize,
    value: u8,
    limit: usize,
) -> Result<Option<bool>, HllError> {
    if value > MOST_VALUE {
        return Ok(None);
    }
    let Found { opcode, at, before, first } = find(hll, index).ok_or(HllError::Damaged)?;
    if opcode.value >= value {
        return Ok(Some(false));
    }
    let mut parts = ArrayVec::new();
    push(&mut parts, opcode.value, index - first);
    push(&mut parts, value, 1);
    push(&mut parts, opcode.value, first + opcode.registers - index - 1);
    if parts.len() > opcode.bytes && hll.len() + parts.len() - opcode.bytes > limit {
        return Ok(None);
    }
    hll.splice(at..at + opcode.bytes, &parts);
    join(hll, before);
    Ok(Some(true))
}
