//! One bit for each of 65,536 consecutive integers.

use std::mem::MaybeUninit;

use triomphe::Arc;

use super::Low;
use super::runs::{self, Run};
use crate::collections::{make_mut, prefetch};
use crate::set::kernels::{Kernels, vectorised, with_kernels};
use crate::set::op::Op;

pub use crate::set::kernels::Words;

pub const WORDS: usize = size_of::<Words>() / size_of::<u64>();

/// Boxed inside the `Arc`, because a count beside 8,192 bytes would take a 10,240-byte block.
#[derive(Clone)]
pub struct Bitmap(Arc<Box<Words>>);

static FULL: Words = [u64::MAX; WORDS];

/// Words that are worked on between two requests for memory.
const STRIDE: usize = 64;
const _: () = assert!(WORDS.is_multiple_of(STRIDE));

/// A bitmap that is read while the next one is loaded, a stride of each at a time. The processor
/// cannot foresee the next, which has an allocation of its own.
#[derive(Clone, Copy)]
pub struct Operand<'a> {
    words: &'a Words,
    next: &'a Words,
}

impl<'a> Operand<'a> {
    #[inline(always)]
    fn stride(self, index: usize) -> &'a [u64; STRIDE] {
        prefetch(&self.next.as_chunks::<STRIDE>().0[index]);
        &self.words.as_chunks().0[index]
    }
}

#[inline(always)]
fn ones(words: &[u64]) -> usize {
    words.iter().map(|word| u64::from(word.count_ones())).sum::<u64>() as usize
}

/// Adds one to the counter of each value in `words`, a few registers at a time.
#[inline(always)]
pub fn add(Operand { words, next }: Operand, planes: &mut [Words], overflow: &mut Words) {
    const STEP: usize = 16;
    for (index, &(mut carry)) in words.as_chunks::<STEP>().0.iter().enumerate() {
        prefetch(&next.as_chunks::<STEP>().0[index]);
        for plane in &mut *planes {
            let digits = &mut plane.as_chunks_mut::<STEP>().0[index];
            for (digit, carry) in digits.iter_mut().zip(&mut carry) {
                (*digit, *carry) = (*digit ^ *carry, *digit & *carry);
            }
        }
        for (bits, carry) in overflow.as_chunks_mut::<STEP>().0[index].iter_mut().zip(carry) {
            *bits |= carry;
        }
    }
}

/// Sets a bit for the low 16 bits of each value. Neighbours share a word and would wait for each
/// other's stores, so it goes through four parts of them in turn.
#[inline(always)]
pub fn scatter<T: Low>(words: &mut Words, values: &[T]) {
    let mut set = |value: T| {
        let value = Into::<u64>::into(value) as u16;
        words[usize::from(value / 64)] |= 1 << (value % 64);
    };
    let quarter = values.len() / 4;
    let [a, b, c, d] = [0, 1, 2, 3].map(|part| &values[part * quarter..][..quarter]);
    for index in 0..quarter {
        [a[index], b[index], c[index], d[index]].into_iter().for_each(&mut set);
    }
    values[4 * quarter..].iter().copied().for_each(set);
}

impl Bitmap {
    pub fn new(words: Box<Words>) -> Self {
        Self(Arc::new(words))
    }

    pub fn from_values(values: &[u16]) -> Self {
        let mut words = Box::new([0; WORDS]);
        scatter(&mut words, values);
        Self::new(words)
    }

    /// They lie in one block.
    pub fn from_runs(runs: &[Run]) -> Self {
        let mut words = Box::new([0; WORDS]);
        runs::fill(&mut words, runs);
        Self::new(words)
    }

    pub fn words(&self) -> &Words {
        &self.0
    }

    pub fn before<'a>(&'a self, next: Option<&'a Bitmap>) -> Operand<'a> {
        Operand { words: self.words(), next: next.unwrap_or(self).words() }
    }

    /// Starts loading the head of each of its two pages. Asking for more at once measures slower.
    #[inline]
    pub fn prefetch(&self) {
        const HEAD: usize = 32;
        prefetch(&self.words()[..HEAD]);
        prefetch(&self.words()[WORDS / 2..][..HEAD]);
    }

    pub fn is_shared(&self) -> bool {
        !self.0.is_unique()
    }

    pub fn count(&self) -> usize {
        vectorised(
            #[inline(always)]
            || ones(self.words()),
        )
    }

    pub fn contains(&self, value: u16) -> bool {
        self.0[usize::from(value / 64)] >> (value % 64) & 1 == 1
    }

    pub fn flip(&mut self, value: u16) {
        make_mut(&mut self.0)[usize::from(value / 64)] ^= 1 << (value % 64);
    }

    /// Applies `op` in place with `values` on the right, and returns how many of them were set.
    pub fn apply(&mut self, op: Op, values: &[u16]) -> usize {
        let words = make_mut(&mut self.0);
        let mut common = 0;
        for &value in values {
            let (word, bit) = (&mut words[usize::from(value / 64)], 1 << (value % 64));
            common += usize::from(*word & bit != 0);
            *word = match op {
                Op::Or => *word | bit,
                Op::Xor => *word ^ bit,
                Op::Minus => *word & !bit,
                Op::And => unreachable!("an intersection filters the values instead"),
            };
        }
        common
    }

    /// The value with `rank` smaller ones.
    pub fn select(&self, mut rank: usize) -> u16 {
        vectorised(
            #[inline(always)]
            || {
                let mut index = 0;
                for stride in [64, 8, 1] {
                    while let Some(rest) = rank.checked_sub(ones(&self.0[index..index + stride])) {
                        (rank, index) = (rest, index + stride);
                    }
                }
                let word = (0..rank).fold(self.0[index], |word, _| word & (word - 1));
                (index * 64) as u16 + word.trailing_zeros() as u16
            },
        )
    }

    /// Visits the values from `start` until `visit` says false; true if it never did.
    pub fn visit(&self, start: u16, mut visit: impl FnMut(u16) -> bool) -> bool {
        let mut mask = u64::MAX << (start % 64);
        for index in usize::from(start / 64)..WORDS {
            let mut word = self.0[index] & std::mem::replace(&mut mask, u64::MAX);
            while word != 0 {
                if !visit((index * 64) as u16 + word.trailing_zeros() as u16) {
                    return false;
                }
                word &= word - 1;
            }
        }
        true
    }

    /// The values in order; `len` is their number.
    pub fn values(&self, len: usize) -> Vec<u16> {
        with_kernels!(kernels => kernels.bit_values(self.words(), len))
    }

    /// Its values from `first` to `last`.
    pub fn between(&self, first: u16, last: u16) -> Bitmap {
        let mut words = Box::new([0; WORDS]);
        let (low, high) = (usize::from(first / 64), usize::from(last / 64));
        words[low..=high].copy_from_slice(&self.words()[low..=high]);
        words[low] &= u64::MAX << (first % 64);
        words[high] &= u64::MAX >> (63 - last % 64);
        Self::new(words)
    }

    /// The values that any of them has. All are read side by side, so the result is written once.
    pub fn union(operands: &[Operand]) -> Box<Words> {
        let mut words = Vec::with_capacity(WORDS);
        vectorised(
            #[inline(always)]
            || {
                for index in 0..WORDS / STRIDE {
                    let mut any = [0; STRIDE];
                    for operand in operands {
                        any.iter_mut()
                            .zip(operand.stride(index))
                            .for_each(|(any, word)| *any |= word);
                    }
                    words.extend_from_slice(&any);
                }
            },
        );
        words.try_into().expect("the length is WORDS")
    }

    /// The values that at least `least` of the bitmaps have, which is not zero.
    pub fn at_least(least: usize, bitmaps: &[Bitmap]) -> Bitmap {
        // Each value has a binary counter, with a plane for each digit. It starts so high that it
        // overflows at `least`.
        let start = least.next_power_of_two() - least;
        let digit = |place: u32| [(start as u64 >> place & 1).wrapping_neg(); WORDS];
        let mut planes: Vec<Words> = (0..least.next_power_of_two().ilog2()).map(digit).collect();
        let mut reached = Box::new([0; WORDS]);
        vectorised(
            #[inline(always)]
            || {
                for (index, bitmap) in bitmaps.iter().enumerate() {
                    add(bitmap.before(bitmaps.get(index + 1)), &mut planes, &mut reached);
                }
            },
        );
        Self::new(reached)
    }
}

impl Operand<'_> {
    /// Every value of the block.
    pub const FULL: Self = Self { words: &FULL, next: &FULL };

    /// The result and its number of values.
    pub fn combine(self, op: Op, right: Operand) -> (Bitmap, usize) {
        match op {
            Op::And => self.zip(right, |a, b| a & b),
            Op::Or => self.zip(right, |a, b| a | b),
            Op::Minus => self.zip(right, |a, b| a & !b),
            Op::Xor => self.zip(right, |a, b| a ^ b),
        }
    }

    fn zip(self, right: Operand, op: impl Fn(u64, u64) -> u64) -> (Bitmap, usize) {
        #[inline(always)]
        fn fill(
            out: &mut [MaybeUninit<u64>],
            left: Operand,
            right: Operand,
            op: impl Fn(u64, u64) -> u64,
        ) -> u64 {
            let mut count = 0;
            for (index, out) in out.as_chunks_mut::<STRIDE>().0.iter_mut().enumerate() {
                let (left, right) = (left.stride(index), right.stride(index));
                for ((out, &a), &b) in out.iter_mut().zip(left).zip(right) {
                    count += u64::from(out.write(op(a, b)).count_ones());
                }
            }
            count
        }
        let mut words = Box::new_uninit_slice(WORDS);
        let count = vectorised(
            #[inline(always)]
            || fill(&mut words, self, right, op),
        );
        // SAFETY: `fill` wrote all `WORDS` words. Zeroing them first costs a third more.
        let words = unsafe { words.assume_init() };
        (Bitmap::new(words.try_into().expect("the length is WORDS")), count as usize)
    }

    pub fn common(self, right: Operand) -> usize {
        vectorised(
            #[inline(always)]
            || {
                let mut count = 0;
                for index in 0..WORDS / STRIDE {
                    for (a, b) in self.stride(index).iter().zip(right.stride(index)) {
                        count += u64::from((a & b).count_ones());
                    }
                }
                count as usize
            },
        )
    }
}
