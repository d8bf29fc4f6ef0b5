//! The kernels that a compiler cannot vectorise by itself.

use std::arch::x86_64::*;

use super::bitmap::Words;

/// Appends the indices of the set bits. One compress handles a word without a branch, which is
/// several times faster than a loop over bits on the sparse words that intersections leave.
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi2,popcnt")]
pub fn bit_values(words: &Words, values: &mut Vec<u16>) {
    let lanes: [u8; 64] = std::array::from_fn(|lane| lane as u8);
    // SAFETY: `lanes` is 64 bytes.
    let lanes = unsafe { _mm512_loadu_si512(lanes.as_ptr().cast()) };
    let mut base = _mm512_setzero_si512();
    let (mut len, room) = (values.len(), values.capacity());
    let out = values.as_mut_ptr();
    for &word in words {
        assert!(len + 64 <= room, "the caller leaves room for a whole word");
        let found = _mm512_maskz_compress_epi8(word, lanes);
        let count = word.count_ones() as usize;
        let widen = |half| _mm512_add_epi16(_mm512_cvtepu8_epi16(half), base);
        // SAFETY: there is room for 64 values at `len`.
        unsafe {
            _mm512_storeu_si512(out.add(len).cast(), widen(_mm512_castsi512_si256(found)));
            if count > 32 {
                let upper = _mm512_extracti64x4_epi64::<1>(found);
                _mm512_storeu_si512(out.add(len + 32).cast(), widen(upper));
            }
        }
        len += count;
        base = _mm512_add_epi16(base, _mm512_set1_epi16(64));
    }
    // SAFETY: the first `len` values were written above.
    unsafe { values.set_len(len) };
}
