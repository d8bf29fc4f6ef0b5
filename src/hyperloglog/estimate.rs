//! The hash, MurmurHash64A, and the estimator of Otmar Ertl's "New cardinality estimation
//! algorithms for HyperLogLog sketches". Its steps keep their order, since each rounds.

use super::{INDEX_BITS, REGISTERS};
use crate::set::vectorised;

/// How many registers have each value.
pub type Histogram = [u32; 64];

/// The bits of a hash whose trailing zeros are counted.
const RANK_BITS: usize = (u64::BITS - INDEX_BITS) as usize;

#[inline]
pub fn murmur(bytes: &[u8]) -> u64 {
    const SEED: u64 = 0xADC8_3B19;
    const FACTOR: u64 = 0xC6A4_A793_5BD1_E995;
    let fold = |word: u64| word ^ word >> 47;
    let (words, tail) = bytes.as_chunks();
    let mut hash = SEED ^ (bytes.len() as u64).wrapping_mul(FACTOR);
    for &word in words {
        let mixed = fold(u64::from_le_bytes(word).wrapping_mul(FACTOR)).wrapping_mul(FACTOR);
        hash = (hash ^ mixed).wrapping_mul(FACTOR);
    }
    if !tail.is_empty() {
        let word = tail.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte));
        hash = (hash ^ word).wrapping_mul(FACTOR);
    }
    fold(fold(hash).wrapping_mul(FACTOR))
}

/// Most registers have one of a few values, so each value takes a quick pass of its own.
pub fn histogram(registers: &[u8; REGISTERS]) -> Histogram {
    const LANES: usize = 128;
    vectorised(
        #[inline(always)]
        || {
            let least = registers.iter().fold(u8::MAX, |least, &it| least.min(it));
            let most = registers.iter().fold(0, |most, &it| most.max(it));
            let mut histogram = [0; _];
            for value in least..=most {
                let mut counts = [0u8; LANES];
                for row in registers.as_chunks::<LANES>().0 {
                    for (count, &register) in counts.iter_mut().zip(row) {
                        *count = count.wrapping_add(u8::from(register == value));
                    }
                }
                histogram[usize::from(value)] = counts.into_iter().map(u32::from).sum();
            }
            histogram
        },
    )
}

/// Corrects for the share of registers that are empty.
fn sigma(share: f64) -> f64 {
    if share == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight, mut sum) = (share, 1.0, share);
    loop {
        power *= power;
        let next = sum + power * weight;
        if next == sum {
            return sum;
        }
        sum = next;
        weight *= 2.0;
    }
}

/// Corrects for the share that are not full.
fn tau(share: f64) -> f64 {
    if share == 0.0 || share == 1.0 {
        return 0.0;
    }
    let (mut root, mut weight, mut sum) = (share, 1.0, 1.0 - share);
    loop {
        root = root.sqrt();
        weight *= 0.5;
        let next = sum - (1.0 - root) * (1.0 - root) * weight;
        if next == sum {
            return sum / 3.0;
        }
        sum = next;
    }
}

pub fn count(histogram: &Histogram) -> i64 {
    let all = REGISTERS as f64;
    let with = |value: usize| f64::from(histogram[value]);
    let mut sum = all * tau((all - with(RANK_BITS + 1)) / all);
    for value in (1..=RANK_BITS).rev() {
        sum = (sum + with(value)) * 0.5;
    }
    sum += all * sigma(with(0) / all);
    let count = (std::f64::consts::LOG2_E / 2.0 * all * all / sum).round();
    // Only registers that no elements could have made give more. Redis then answers so.
    if count < i64::MAX as f64 { count as i64 } else { i64::MIN }
}
