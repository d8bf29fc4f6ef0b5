//! Compression in AVX2: a table turns a mask into one permutation. The crate's own works on bytes,
//! and makes the kernels a sixth to a half slower.

use std::arch::x86_64::*;

use fearless_simd::{Avx2, u8x32};

use super::vector::{Compress, gather_table};

/// Indices of 32-bit lanes for 64-bit and for 32-bit items, and of bytes for 16-bit ones.
static FOR_64: [[u8; 8]; 16] = gather_table(2);
static FOR_32: [[u8; 8]; 256] = gather_table(1);
static FOR_16: [[u8; 16]; 256] = gather_table(2);

impl Compress for Avx2 {
    #[inline(always)]
    unsafe fn store_chosen<T>(self, items: u8x32<Self>, mask: u32, to: *mut T) {
        let items: __m256i = items.into();
        // SAFETY: `self` proves the features. Each load covers a row of its table, and the stores
        // stay within the vector's worth of room that the caller gives.
        unsafe {
            if size_of::<T>() == 2 {
                // Sixteen lanes would need too large a table, so the halves go singly.
                let low = &FOR_16[usize::from(mask as u8)];
                let high = &FOR_16[usize::from((mask >> 8) as u8)];
                let order = _mm256_loadu2_m128i(high.as_ptr().cast(), low.as_ptr().cast());
                let halves = _mm256_shuffle_epi8(items, order);
                let middle = to.add((mask as u8).count_ones() as usize);
                _mm_storeu_si128(to.cast(), _mm256_castsi256_si128(halves));
                _mm_storeu_si128(middle.cast(), _mm256_extracti128_si256::<1>(halves));
                return;
            }
            let row = match size_of::<T>() {
                4 => &FOR_32[usize::from(mask as u8)],
                _ => &FOR_64[mask as usize % 16],
            };
            let order = _mm256_cvtepu8_epi32(_mm_loadl_epi64(row.as_ptr().cast()));
            _mm256_storeu_si256(to.cast(), _mm256_permutevar8x32_epi32(items, order));
        }
    }
}
