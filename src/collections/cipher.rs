//! AES as a keyed hash of short strings. It takes a fifth of SipHash's instructions.
//!
//! A string is one block, under a secret mask for its length, and goes through all ten rounds. So
//! its hash tells nothing of any other's.

use std::arch::x86_64::{
    __m128i, _mm_aesenc_si128, _mm_aesenclast_si128, _mm_cvtsi128_si64, _mm_set_epi64x,
    _mm_xor_si128,
};

use super::compare::{SHORT, ends};

pub struct Cipher {
    masks: [__m128i; SHORT + 1],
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
        let mask = self.masks.get(bytes.len())?;
        let [low, high] = ends(bytes);
        // SAFETY: there is no `Cipher` unless the processor has the instructions.
        Some(unsafe { self.encrypt(low, high, mask) })
    }

    #[target_feature(enable = "aes")]
    fn encrypt(&self, low: u64, high: u64, mask: &__m128i) -> u64 {
        let mut state = _mm_xor_si128(block([low, high]), *mask);
        let [keys @ .., last] = &self.round_keys;
        for key in keys {
            state = _mm_aesenc_si128(state, *key);
        }
        _mm_cvtsi128_si64(_mm_aesenclast_si128(state, *last)) as u64
    }
}
