//! Turns a bitmap into an array. An intersection leaves most of it empty and few bits close together,
//! so this gathers the 32-bit units that have any, and takes the first four bits of each at once.

use fearless_simd::prelude::*;

use super::{Compress, Words, first, load};

const UNITS: usize = size_of::<Words>() / size_of::<u32>();
/// A unit seldom has more bits than this, in a bitmap that is smaller as an array.
const FEW: usize = 4;

/// The units that have any bit, and the value of each one's bit zero.
#[inline(always)]
fn occupied<S: Compress>(simd: S, words: &Words) -> (Vec<u32>, Vec<u32>) {
    const { assert!(cfg!(target_endian = "little")) };
    // SAFETY: any words are valid units, and there are as many.
    let all: &[u32; UNITS] = unsafe { &*words.as_ptr().cast() };
    let lanes = S::u32s::LEN;
    let mut units = Vec::<u32>::with_capacity(UNITS);
    let mut bases = Vec::<u32>::with_capacity(UNITS);
    let mut base = S::u32s::from_fn(simd, |lane| lane as u32 * u32::BITS);
    let mut len = 0;
    for at in (0..UNITS).step_by(lanes) {
        let these = load(simd, all, at);
        let mask = !these.simd_eq(0).to_bitmask() as u32 & first(lanes);
        // SAFETY: no more are kept than came before these, and there is room for all.
        unsafe {
            simd.store_chosen(these.to_bytes(), mask, units.as_mut_ptr().add(len));
            simd.store_chosen(base.to_bytes(), mask, bases.as_mut_ptr().add(len));
        }
        len += mask.count_ones() as usize;
        base += lanes as u32 * u32::BITS;
    }
    // SAFETY: each store filled an item for each bit of its mask.
    unsafe {
        units.set_len(len);
        bases.set_len(len);
    }
    (units, bases)
}

/// Takes the lowest bit out of each unit, and returns its index. As a float, that is its exponent.
#[inline(always)]
fn take_lowest<S: Simd>(units: &mut S::u32s) -> S::u32s {
    let rest = *units & (*units - 1);
    let lowest: S::i32s = (*units ^ rest).bitcast();
    *units = rest;
    let float: S::u32s = lowest.to_float::<S::f32s>().bitcast();
    ((float >> 23) - 127) & 31
}

/// For each unit the values of its lowest `FEW` bits, two to a number; anything for those it lacks.
#[inline(always)]
fn first_few<S: Simd>(simd: S, units: &[u32], bases: &[u32]) -> Vec<u32> {
    let lanes = S::u32s::LEN;
    let mut out = vec![0; 2 * units.len()];
    let inputs = units.chunks_exact(lanes).zip(bases.chunks_exact(lanes));
    for ((units, bases), room) in inputs.zip(out.chunks_exact_mut(2 * lanes)) {
        let mut units = load(simd, units, 0);
        let bases = load(simd, bases, 0);
        let bases = bases | bases << 16;
        let first_two = bases | take_lowest::<S>(&mut units) | take_lowest::<S>(&mut units) << 16;
        let next_two = bases | take_lowest::<S>(&mut units) | take_lowest::<S>(&mut units) << 16;
        let (lower, upper) = first_two.interleave(next_two);
        lower.store_slice(&mut room[..lanes]);
        upper.store_slice(&mut room[lanes..]);
    }
    out
}

#[inline(always)]
pub fn bit_values<S: Compress>(simd: S, words: &Words, len: usize) -> Vec<u16> {
    let (mut units, mut bases) = occupied(simd, words);
    let padded = units.len().next_multiple_of(S::u32s::LEN);
    units.resize(padded, 0);
    bases.resize(padded, 0);
    let firsts = first_few(simd, &units, &bases);
    let mut values = vec![0; len + FEW];
    let mut rest = &mut values[..];
    for (&few, &unit) in firsts.as_chunks::<2>().0.iter().zip(&units) {
        // SAFETY: any two numbers are four valid halves.
        let few = unsafe { std::mem::transmute::<[u32; 2], [u16; FEW]>(few) };
        rest[..FEW].copy_from_slice(&few);
        let count = unit.count_ones() as usize;
        if count > FEW {
            list_all(unit, &mut rest[..count]);
        }
        rest = &mut rest[count..];
    }
    values.truncate(len);
    values
}

/// `values` starts with that of the unit's lowest bit.
#[cold]
fn list_all(mut unit: u32, values: &mut [u16]) {
    let base = values[0] - unit.trailing_zeros() as u16;
    for value in values {
        *value = base + unit.trailing_zeros() as u16;
        unit &= unit - 1;
    }
}
