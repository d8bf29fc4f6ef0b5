//! AES as a keyed hash of short strings. It takes a fifth of SipHash's instructions.
//!
//! A string is one block, or two that are chained, under a secret mask for its length, and each goes
//! through all ten rounds. So its hash tells nothing of any other's.

use std::arch::x86_64::{
    __m128i, _mm_aesenc_si128, _mm_aesenclast_si128, _mm_cvtsi128_si64, _mm_set_epi64x,
    _mm_xor_si128,
};

use super::compare::{SHORT, ends};

pub struct Cipher {
    masks: [__m128i; 2 * SHORT + 1],
    round_keys: [__m128i; 10],
}

#[target_feature(enable = "aes")]
fn block([low, high]: [u64; 2]) -> __m128i {
    _mm_set_epi64x(high as i64, low as i64)
}

impl Cipher {
    /// With random keys. `None` if the processor has no instructions for it.
    pub fn new() -> Option<Self> {
        // SAFETY: the closure runs only if the processor has them.
        is_x86_feature_detected!("aes").then(|| unsafe {
            let masks = std::array::from_fn(|_| block(rand::random()));
            Self { masks, round_keys: std::array::from_fn(|_| block(rand::random())) }
        })
    }

    /// `None` if the string is longer than a block.
    #[inline(always)]
    pub fn hash(&self, bytes: &[u8]) -> Option<u64> {
        let mask = self.masks[..=SHORT].get(bytes.len())?;
        let [low, high] = ends(bytes);
        // SAFETY: there is no `Cipher` unless the processor has the instructions.
        Some(unsafe { self.of_one_block(low, high, mask) })
    }

    /// For a string that is longer than a block. `None` if it is longer than two.
    pub fn hash_longer(&self, bytes: &[u8]) -> Option<u64> {
        let mask = self.masks.get(bytes.len())?;
        // SAFETY: as above.
        Some(unsafe { self.of_two_blocks(bytes.first_chunk()?, bytes.last_chunk()?, mask) })
    }

    #[target_feature(enable = "aes")]
    fn of_one_block(&self, low: u64, high: u64, mask: &__m128i) -> u64 {
        _mm_cvtsi128_si64(self.encrypt([low, high], *mask)) as u64
    }

    #[target_feature(enable = "aes")]
    fn of_two_blocks(&self, first: &[u8; SHORT], last: &[u8; SHORT], mask: &__m128i) -> u64 {
        let chained = _mm_xor_si128(self.encrypt(ends(first), *mask), *mask);
        _mm_cvtsi128_si64(self.encrypt(ends(last), chained)) as u64
    }

    #[inline]
    #[target_feature(enable = "aes")]
    fn encrypt(&self, words: [u64; 2], mask: __m128i) -> __m128i {
        let mut state = _mm_xor_si128(block(words), mask);
        let [keys @ .., last] = &self.round_keys;
        for key in keys {
            state = _mm_aesenc_si128(state, *key);
        }
        _mm_aesenclast_si128(state, *last)
    }
}
