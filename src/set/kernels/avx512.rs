//! The kernels in AVX-512. Sorted arrays are merged a vector at a time, with a bitonic network.
//!
//! A scalar merge waits for each comparison before its next load, about seven cycles an item. Here
//! that wait comes once for 8, 16 or 32 items. Equal items end up side by side, and a second pass
//! keeps those that an operator wants.

use std::arch::x86_64::*;
use std::hint::select_unpredictable;
use std::mem::MaybeUninit;

use super::{FROM_RIGHT, Kernels, Matched, Words};

/// Only `detect` makes one.
#[derive(Clone, Copy)]
pub struct Avx512(());

impl Avx512 {
    pub fn detect() -> Option<Self> {
        let has_all = is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512vl")
            && is_x86_feature_detected!("avx512vbmi2")
            && is_x86_feature_detected!("avx512vpopcntdq")
            && is_x86_feature_detected!("popcnt")
            && is_x86_feature_detected!("bmi1");
        has_all.then_some(Self(()))
    }
}

// SAFETY, for each block: `self` proves that the processor has the features.
impl Kernels for Avx512 {
    #[inline(always)]
    fn enable<R>(self, work: impl FnOnce() -> R) -> R {
        #[target_feature(enable = "avx512f,avx512bw,avx512vl,avx512vpopcntdq,popcnt,bmi1")]
        fn enabled<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        unsafe { enabled(work) }
    }

    fn skew<T: super::Lane>(self) -> usize {
        2 * T::LANES
    }

    fn filter<T: super::Lane, const PRESENT: bool>(self, left: &[T], right: &[T]) -> Vec<T> {
        unsafe { filter::<T, PRESENT>(left, right) }
    }

    fn merge<T: super::Lane, const COMMON: bool>(self, left: &[T], right: &[T]) -> Vec<T> {
        unsafe { merge::<T, COMMON>(left, right) }
    }

    fn filter_tagged<const PRESENT: bool>(self, left: &[u64], right: &[u64]) -> Matched {
        let mut pairs = Vec::new();
        let items = unsafe { filter_tagged::<PRESENT>(left, right, &mut pairs) };
        for pair in &mut pairs {
            *pair |= FROM_RIGHT << 32;
        }
        Matched { items, pairs }
    }

    fn merge_tagged<const COMMON: bool>(self, left: &[u64], right: &[u64]) -> Matched {
        let marked: Vec<u64> = right.iter().map(|item| item | FROM_RIGHT).collect();
        let mut pairs = Vec::new();
        let items = unsafe { merge_tagged::<COMMON>(left, &marked, &mut pairs) };
        Matched { items, pairs }
    }

    #[inline(always)]
    fn differs(self, left: &[u8], right: &[u8], len: usize) -> bool {
        let (left, right) = (&left[..len], &right[..len]);
        if len > 64 {
            return left != right;
        }
        unsafe { differences(left, right) != 0 }
    }

    fn bit_values(self, words: &Words, len: usize) -> Vec<u16> {
        let mut values = Vec::with_capacity(len + 64);
        unsafe { bit_values(words, &mut values) };
        values
    }
}

/// An unsigned integer as a lane of a vector. A mask has a bit for each lane.
///
/// # Safety
/// Every method needs the features that `Avx512::detect` checks.
pub trait Lane: Copy + Ord + Default {
    const LANES: usize = 64 / size_of::<Self>();
    /// The first `count` items at `from`, which must be readable, and then the largest value.
    unsafe fn load(from: *const Self, count: usize) -> __m512i;
    unsafe fn smaller(a: __m512i, b: __m512i) -> __m512i;
    /// The larger of `a` and `b` in the lanes of `mask`, and `rest` in the others.
    unsafe fn larger_in(rest: __m512i, mask: u32, a: __m512i, b: __m512i) -> __m512i;
    /// Each lane from the one whose index differs by the bits of `flip`.
    unsafe fn exchange(items: __m512i, flip: usize) -> __m512i;
    unsafe fn equal(a: __m512i, b: __m512i) -> u32;
    unsafe fn compress(mask: u32, items: __m512i) -> __m512i;
    unsafe fn splat(self) -> __m512i;
}

macro_rules! lane {
    ($type:ty, $load:ident, $min:ident, $max:ident, $permute:ident, $equal:ident, $compress:ident, $splat:ident) => {
        // SAFETY, for each block: the caller has the features, and vouches for what is loaded.
        impl Lane for $type {
            #[inline(always)]
            unsafe fn load(from: *const Self, count: usize) -> __m512i {
                unsafe { $load(_mm512_set1_epi8(-1), first::<Self>(count) as _, from.cast()) }
            }

            #[inline(always)]
            unsafe fn smaller(a: __m512i, b: __m512i) -> __m512i {
                unsafe { $min(a, b) }
            }

            #[inline(always)]
            unsafe fn larger_in(rest: __m512i, mask: u32, a: __m512i, b: __m512i) -> __m512i {
                unsafe { $max(rest, mask as _, a, b) }
            }

            #[inline(always)]
            unsafe fn exchange(items: __m512i, flip: usize) -> __m512i {
                let from: [$type; Self::LANES] = std::array::from_fn(|lane| (lane ^ flip) as _);
                unsafe { $permute(_mm512_loadu_si512(from.as_ptr().cast()), items) }
            }

            #[inline(always)]
            unsafe fn equal(a: __m512i, b: __m512i) -> u32 {
                unsafe { $equal(a, b).into() }
            }

            #[inline(always)]
            unsafe fn compress(mask: u32, items: __m512i) -> __m512i {
                unsafe { $compress(mask as _, items) }
            }

            #[inline(always)]
            unsafe fn splat(self) -> __m512i {
                unsafe { $splat(self as _) }
            }
        }
    };
}
lane!(
    u16,
    _mm512_mask_loadu_epi16,
    _mm512_min_epu16,
    _mm512_mask_max_epu16,
    _mm512_permutexvar_epi16,
    _mm512_cmpeq_epi16_mask,
    _mm512_maskz_compress_epi16,
    _mm512_set1_epi16
);
lane!(
    u32,
    _mm512_mask_loadu_epi32,
    _mm512_min_epu32,
    _mm512_mask_max_epu32,
    _mm512_permutexvar_epi32,
    _mm512_cmpeq_epi32_mask,
    _mm512_maskz_compress_epi32,
    _mm512_set1_epi32
);
lane!(
    u64,
    _mm512_mask_loadu_epi64,
    _mm512_min_epu64,
    _mm512_mask_max_epu64,
    _mm512_permutexvar_epi64,
    _mm512_cmpeq_epi64_mask,
    _mm512_maskz_compress_epi64,
    _mm512_set1_epi64
);

/// The mask of the first `count` lanes, or of all.
#[inline(always)]
fn first<T: Lane>(count: usize) -> u32 {
    ((1u64 << count.min(T::LANES)) - 1) as u32
}

/// The lanes whose index has the bit 1, 2, 4, 8 or 16.
const UPPER: [u32; 5] = [0xAAAA_AAAA, 0xCCCC_CCCC, 0xF0F0_F0F0, 0xFF00_FF00, 0xFFFF_0000];

/// Sorts a vector that rises and then falls, or the reverse.
#[inline]
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi2,popcnt")]
fn sort_bitonic<T: Lane>(mut items: __m512i) -> __m512i {
    for level in (0..T::LANES.ilog2() as usize).rev() {
        // SAFETY: this function has the features.
        items = unsafe {
            let partners = T::exchange(items, 1 << level);
            T::larger_in(T::smaller(items, partners), UPPER[level], items, partners)
        };
    }
    items
}

/// Both arrays in one, in order, with room for two more vectors after it.
#[inline]
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi2,popcnt")]
fn interleave<T: Lane>(left: &[T], right: &[T]) -> Vec<T> {
    let total = left.len() + right.len();
    let mut out = Vec::<T>::with_capacity(total + 2 * T::LANES);
    let (mut i, mut j) = (left.len().min(T::LANES), 0);
    // SAFETY: this function has the features. Each load is given the items that are left from its
    // pointer, each store starts below `total`, and the stores cover everything below it.
    unsafe {
        let mut high = T::load(left.as_ptr(), left.len());
        for at in (0..total).step_by(T::LANES) {
            let takes_left = match (left.get(i), right.get(j)) {
                (Some(a), Some(b)) => a <= b,
                (a, _) => a.is_some(),
            };
            let rest = select_unpredictable(takes_left, &left[i..], &right[j..]);
            let taken = rest.len().min(T::LANES);
            (i, j) = select_unpredictable(takes_left, (i + taken, j), (i, j + taken));
            let next = T::exchange(T::load(rest.as_ptr(), taken), T::LANES - 1);
            _mm512_storeu_si512(
                out.as_mut_ptr().add(at).cast(),
                sort_bitonic::<T>(T::smaller(high, next)),
            );
            high = sort_bitonic::<T>(T::larger_in(high, u32::MAX, high, next));
        }
        out.set_len(total);
    }
    out
}

/// Keeps the items that `choose` picks. It is given a vector, the same one item later, and the
/// mask of the lanes that have a later item.
#[inline]
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi2,popcnt")]
fn retain<T: Lane>(items: &mut Vec<T>, mut choose: impl FnMut(__m512i, __m512i, u32) -> u32) {
    let (total, start, mut kept) = (items.len(), items.as_mut_ptr(), 0);
    assert!(items.capacity() >= total + T::LANES);
    // SAFETY: this function has the features. Loads stay below `total`. A store ends before the
    // next load starts, and within the capacity; the first `kept` items were all stored.
    unsafe {
        for at in (0..total).step_by(T::LANES) {
            let rest = total - at;
            let (these, later) =
                (T::load(start.add(at), rest), T::load(start.add(at + 1), rest - 1));
            let mask = choose(these, later, first::<T>(rest - 1)) & first::<T>(rest);
            _mm512_storeu_si512(start.add(kept).cast(), T::compress(mask, these));
            kept += mask.count_ones() as usize;
        }
        items.set_len(kept);
    }
}

/// The items of `left` that `right` has if `PRESENT`, or else those that it lacks. No order has to
/// be made, so this compares a vector of one with eight of the other, all against all.
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi2,popcnt")]
fn filter<T: Lane, const PRESENT: bool>(left: &[T], right: &[T]) -> Vec<T> {
    let Some(&last) = right.last() else { return if PRESENT { Vec::new() } else { left.into() } };
    let (blocks, rest) = right.as_chunks::<8>();
    let padded: [T; 8] = std::array::from_fn(|at| rest.get(at).copied().unwrap_or(last));
    let mut out = Vec::<T>::with_capacity(left.len() + T::LANES);
    let (mut i, mut j, mut kept, mut found) = (0, 0, 0, 0);
    while i < left.len() {
        let (these, block) =
            (&left[i..left.len().min(i + T::LANES)], blocks.get(j).unwrap_or(&padded));
        let (own_last, is_final) = (these[these.len() - 1], j == blocks.len());
        let is_done = (own_last <= block[7]) | is_final;
        // SAFETY: this function has the features. The load is given its items, and `kept` is at
        // most `i`, so the store is within the capacity.
        unsafe {
            let items = T::load(these.as_ptr(), these.len());
            found = block.iter().fold(found, |found, item| found | T::equal(items, item.splat()));
            let mask = (if PRESENT { found } else { !found }) & first::<T>(these.len());
            _mm512_storeu_si512(out.as_mut_ptr().add(kept).cast(), T::compress(mask, items));
            kept += select_unpredictable(is_done, mask.count_ones() as usize, 0);
        }
        (i, found) = select_unpredictable(is_done, (i + T::LANES, 0), (i, found));
        j += usize::from((block[7] <= own_last) & !is_final);
    }
    // SAFETY: the first `kept` items were stored above.
    unsafe { out.set_len(kept) };
    out
}

/// The items of two ascending arrays of distinct items, without those in both unless `COMMON`.
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi2,popcnt")]
fn merge<T: Lane, const COMMON: bool>(left: &[T], right: &[T]) -> Vec<T> {
    let (mut items, mut carry) = (interleave(left, right), 0);
    retain(&mut items, |these, later, has_later| {
        // SAFETY: this function has the features.
        let firsts = unsafe { T::equal(these, later) } & has_later;
        let seconds = firsts << 1 | std::mem::replace(&mut carry, firsts >> (T::LANES - 1));
        if COMMON { !firsts } else { !(firsts | seconds) }
    });
    items
}

/// `merge` for items that match when their high halves are equal. Each match is added to `pairs` as
/// its two low halves, in ascending order.
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi2,popcnt")]
fn merge_tagged<const COMMON: bool>(left: &[u64], right: &[u64], pairs: &mut Vec<u64>) -> Vec<u64> {
    let (mut items, mut carry) = (interleave(left, right), 0);
    pairs.reserve(items.len() + u64::LANES);
    retain(&mut items, |these, later, has_later| {
        let high = |items| _mm512_srli_epi64::<32>(items);
        let firsts = u32::from(_mm512_cmpeq_epi64_mask(high(these), high(later))) & has_later;
        let singles = !(firsts | firsts << 1 | std::mem::replace(&mut carry, firsts >> 7));
        let halves = _mm512_mask_blend_epi32(0xAAAA, these, _mm512_slli_epi64::<32>(later));
        // SAFETY: there is at most a pair for each item, and room for a vector beyond those.
        unsafe {
            let found = _mm512_maskz_compress_epi64(firsts as u8, halves);
            _mm512_storeu_si512(pairs.as_mut_ptr().add(pairs.len()).cast(), found);
            pairs.set_len(pairs.len() + firsts.count_ones() as usize);
        }
        singles | if COMMON { firsts } else { 0 }
    });
    items
}

/// A bit for each byte in which two strings of one length, 64 at most, differ.
#[inline]
#[target_feature(enable = "avx512f,avx512bw,avx512vl")]
fn differences(a: &[u8], b: &[u8]) -> u64 {
    assert!(a.len() == b.len() && a.len() <= 64);
    let mask = u64::MAX.unbounded_shr(64 - a.len() as u32);
    // SAFETY: the mask covers exactly the bytes of each slice.
    unsafe {
        if a.len() <= 16 {
            let load = |bytes: &[u8]| _mm_maskz_loadu_epi8(mask as u16, bytes.as_ptr().cast());
            return _mm_cmpneq_epi8_mask(load(a), load(b)).into();
        }
        let load = |bytes: &[u8]| _mm512_maskz_loadu_epi8(mask, bytes.as_ptr().cast());
        _mm512_cmpneq_epi8_mask(load(a), load(b))
    }
}

/// `filter` for items that match when their high halves are equal, which may repeat. Each match is
/// added to `pairs` as its two low halves, the left one lowest.
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi2,popcnt")]
fn filter_tagged<const PRESENT: bool>(
    left: &[u64],
    right: &[u64],
    pairs: &mut Vec<u64>,
) -> Vec<u64> {
    let Some(&last) = right.last() else { return if PRESENT { Vec::new() } else { left.into() } };
    let (blocks, rest) = right.as_chunks::<8>();
    let padded: [u64; 8] = std::array::from_fn(|at| rest.get(at).copied().unwrap_or(last));
    let mut out = Vec::<u64>::with_capacity(left.len() + 16);
    pairs.reserve(left.len() + 16);
    let highs = _mm512_setr_epi32(1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27, 29, 31);
    let mut j = 0;
    for these in left.chunks(16) {
        let (halves, own_last) = (these.split_at(these.len().min(8)), these[these.len() - 1] >> 32);
        // SAFETY: this function has the features, and each load is given its items.
        let items =
            [halves.0, halves.1].map(|half| unsafe { u64::load(half.as_ptr(), half.len()) });
        let keys = _mm512_permutex2var_epi32(items[0], highs, items[1]);
        let (mut found, mut partners) = (0, _mm512_setzero_si512());
        loop {
            let block = blocks.get(j).unwrap_or(&padded);
            for &item in block {
                let equal = _mm512_cmpeq_epi32_mask(keys, _mm512_set1_epi32((item >> 32) as i32));
                (found, partners) =
                    (found | equal, _mm512_mask_set1_epi32(partners, equal, item as i32));
            }
            if j == blocks.len() || block[7] >> 32 >= own_last {
                break;
            }
            j += 1;
        }
        let valid = first::<u32>(these.len()) as u16;
        let (matched, kept) = (found & valid, if PRESENT { found & valid } else { !found & valid });
        let partners = [_mm512_castsi512_si256(partners), _mm512_extracti64x4_epi64::<1>(partners)];
        for half in 0..2 {
            let partners = _mm512_slli_epi64::<32>(_mm512_cvtepu32_epi64(partners[half]));
            let both = _mm512_mask_blend_epi32(0xAAAA, items[half], partners);
            for (list, mask, from) in [(&mut out, kept, items[half]), (&mut *pairs, matched, both)]
            {
                let mask = (mask >> (8 * half)) as u8;
                // SAFETY: each list gains at most an item for each of `left`, and has room beyond.
                unsafe {
                    _mm512_storeu_si512(
                        list.as_mut_ptr().add(list.len()).cast(),
                        _mm512_maskz_compress_epi64(mask, from),
                    );
                    list.set_len(list.len() + mask.count_ones() as usize);
                }
            }
        }
    }
    out
}

/// Writes what `value` makes of the first `count` bytes, and perhaps of the others.
///
/// # Safety
/// `out` has room for 64 values.
#[inline]
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi2,popcnt")]
unsafe fn store_widened(
    out: *mut u16,
    bytes: __m512i,
    count: usize,
    value: impl Fn(__m512i) -> __m512i,
) {
    let lower = _mm512_cvtepu8_epi16(_mm512_castsi512_si256(bytes));
    // SAFETY: the caller leaves the room.
    unsafe {
        _mm512_storeu_si512(out.cast(), value(lower));
        if count > 32 {
            let upper = _mm512_cvtepu8_epi16(_mm512_extracti64x4_epi64::<1>(bytes));
            _mm512_storeu_si512(out.add(32).cast(), value(upper));
        }
    }
}

/// Appends the indices of the set bits. An intersection leaves most bytes empty, so the others are
/// gathered first. Then one compress handles eight of them without a branch.
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi2,popcnt")]
fn bit_values(words: &Words, values: &mut Vec<u16>) {
    const BYTES: usize = size_of::<Words>();
    let lanes: [u8; 64] = std::array::from_fn(|lane| lane as u8);
    // SAFETY: `lanes` is 64 bytes.
    let lanes = unsafe { _mm512_loadu_si512(lanes.as_ptr().cast()) };

    // The bytes that have any bit, and the place of each.
    let mut bytes = MaybeUninit::<[u8; BYTES + 64]>::uninit();
    let mut places = MaybeUninit::<[u16; BYTES + 64]>::uninit();
    let (bytes, places) = (bytes.as_mut_ptr().cast::<u8>(), places.as_mut_ptr().cast::<u16>());
    let (mut kept, mut base) = (0, _mm512_setzero_si512());
    for line in words.as_chunks::<8>().0 {
        // SAFETY: `line` is 64 bytes. No more were kept than came before it, so there is room.
        unsafe {
            let line = _mm512_loadu_si512(line.as_ptr().cast());
            let occupied = _mm512_test_epi8_mask(line, line);
            let count = occupied.count_ones() as usize;
            _mm512_storeu_si512(bytes.add(kept).cast(), _mm512_maskz_compress_epi8(occupied, line));
            let found = _mm512_maskz_compress_epi8(occupied, lanes);
            store_widened(places.add(kept), found, count, |lanes| _mm512_add_epi16(lanes, base));
            kept += count;
        }
        base = _mm512_add_epi16(base, _mm512_set1_epi16(64));
    }
    // SAFETY: both have room for 64 more.
    unsafe {
        bytes.add(kept).write_bytes(0, 8);
        places.add(kept).write_bytes(0, 8);
    }

    let (mut len, room) = (values.len(), values.capacity());
    for at in (0..kept).step_by(8) {
        assert!(len + 64 <= room, "the caller leaves room for a whole word");
        // SAFETY: eight of each were written from `at` on, and there is room at `len`.
        unsafe {
            let word = bytes.add(at).cast::<u64>().read_unaligned();
            let starts = _mm512_zextsi128_si512(_mm_loadu_si128(places.add(at).cast()));
            let starts = _mm512_slli_epi16::<3>(starts);
            let value = |bits: __m512i| {
                let start = _mm512_permutexvar_epi16(_mm512_srli_epi16::<3>(bits), starts);
                _mm512_or_si512(start, _mm512_and_si512(bits, _mm512_set1_epi16(7)))
            };
            let count = word.count_ones() as usize;
            let found = _mm512_maskz_compress_epi8(word, lanes);
            store_widened(values.as_mut_ptr().add(len), found, count, value);
            len += count;
        }
    }
    // SAFETY: the first `len` values were written above.
    unsafe { values.set_len(len) };
}
