//! Counts in how many slices each position is, a block at a time.
//!
//! Where a block has bitmaps or long runs, each position has a binary counter with a plane for each
//! digit. Elsewhere the positions that occur are counted in a table.

use super::bitmap::{self, Bitmap, WORDS, Words};
use super::{Ints, Store};
use crate::set::kernels::vectorised;
use crate::set::large::sorted::{Slice, Sorted};

/// Runs that are shorter on average are counted member by member.
const LONG_RUN: usize = 64;
/// Positions are dealt into their blocks if those get so many on average. Otherwise they are sorted.
const WORTH_A_TABLE: usize = 16;
const FEWEST_FOR_TABLE: usize = 4096;

/// It keeps its memory from one window to the next.
#[derive(Default)]
pub struct Counter {
    positions: Vec<u64>,
    lows: Vec<u16>,
    /// Zero between blocks.
    table: Vec<u32>,
    planes: Vec<Words>,
}

/// Takes each position whose count reaches the floor, and raises that as it likes.
struct Taker<F> {
    floor: u32,
    take: F,
}

impl<F: FnMut(u64, u32) -> u32> Taker<F> {
    #[inline(always)]
    fn offer(&mut self, position: u64, count: u32) {
        if count >= self.floor {
            self.floor = (self.take)(position, count);
        }
    }
}

fn is_thick(slice: &Slice<Ints>) -> bool {
    match slice.segment.store() {
        Store::Bitmap(_) => true,
        Store::Runs(_) => slice.members() > LONG_RUN * slice.range.len(),
        _ => false,
    }
}

/// A thick slice, cut at the ends of blocks.
fn blocks<'a>(slice: &Slice<'a, Ints>, blocks: &mut Vec<Slice<'a, Ints>>) {
    let Store::Runs(runs) = slice.segment.store() else {
        return blocks.push(slice.segment.whole());
    };
    let mut start = slice.range.start;
    for block in runs[slice.range.clone()].chunk_by(|a, b| a.first() >> 16 == b.first() >> 16) {
        blocks.push(slice.segment.slice(start..start + block.len()));
        start += block.len();
    }
}

/// Which of 64 counters, whose digits these are from the lowest on, reach `floor`.
#[inline(always)]
fn reaching(floor: u32, digits: impl Iterator<Item = u64>) -> u64 {
    let step = |(reached, floor): (u64, u32), digit: u64| {
        (if floor & 1 == 1 { reached & digit } else { reached | digit }, floor >> 1)
    };
    let (reached, rest) = digits.fold((u64::MAX, floor), step);
    if rest == 0 { reached } else { 0 }
}

impl Counter {
    /// `floor` is not zero. `take` gets each position whose count reaches it, and gives a new one.
    pub fn count(&mut self, slices: &[Slice<Ints>], floor: u32, take: impl FnMut(u64, u32) -> u32) {
        let taker = &mut Taker { floor, take };
        let mut thick = Vec::new();
        let mut thin = std::mem::take(&mut self.positions);
        thin.clear();
        for slice in slices {
            match is_thick(slice) {
                true => blocks(slice, &mut thick),
                false => slice.append_to::<u64>(&mut thin),
            }
        }
        if thick.is_empty() {
            let first = slices.iter().map(Slice::first).min().unwrap_or(0);
            let last = slices.iter().map(Slice::last).max().unwrap_or(0);
            self.count_thin(&mut thin, first >> 16, last >> 16, taker);
        } else {
            let digits = slices.len().ilog2() as usize + 1;
            self.count_mixed(&mut thick, &mut thin, digits, taker);
        }
        self.positions = thin;
    }

    /// They lie in the blocks from `first` to `last`.
    fn count_thin(
        &mut self,
        positions: &mut [u64],
        first: u64,
        last: u64,
        taker: &mut Taker<impl FnMut(u64, u32) -> u32>,
    ) {
        let blocks = (last - first) as usize + 1;
        if positions.len() < FEWEST_FOR_TABLE.max(blocks * WORTH_A_TABLE) {
            positions.sort_unstable();
            return count_sorted(positions, taker);
        }
        let block_of = |position: u64| ((position >> 16) - first) as usize;
        let mut ends = vec![0usize; blocks + 1];
        positions.iter().for_each(|&position| ends[block_of(position) + 1] += 1);
        (1..=blocks).for_each(|block| ends[block] += ends[block - 1]);
        self.lows.resize(positions.len(), 0);
        for &position in &*positions {
            let end = &mut ends[block_of(position)];
            self.lows[*end] = position as u16;
            *end += 1;
        }
        self.table.resize(1 << 16, 0);
        let table = &mut self.table[..1 << 16];
        let mut start = 0;
        for (block, &end) in (first..).zip(&ends[..blocks]) {
            let lows = &self.lows[std::mem::replace(&mut start, end)..end];
            lows.iter().for_each(|&low| table[usize::from(low)] += 1);
            for &low in lows {
                taker.offer(
                    block << 16 | u64::from(low),
                    std::mem::take(&mut table[usize::from(low)]),
                );
            }
        }
    }

    fn count_mixed(
        &mut self,
        thick: &mut [Slice<Ints>],
        thin: &mut [u64],
        digits: usize,
        taker: &mut Taker<impl FnMut(u64, u32) -> u32>,
    ) {
        let block_of = |slice: &Slice<Ints>| slice.first() & Ints::GRAIN;
        thick.sort_unstable_by_key(block_of);
        thin.sort_unstable();
        let mut thin = &*thin;
        for slices in thick.chunk_by(|a, b| block_of(a) == block_of(b)) {
            let block = block_of(&slices[0]);
            let (before, rest) = thin.split_at(thin.partition_point(|&it| it < block));
            let inside;
            (inside, thin) = rest.split_at(rest.partition_point(|&it| it & Ints::GRAIN == block));
            count_sorted(before, taker);
            self.fill_planes(slices, inside, digits);
            self.offer_planes(block, taker);
        }
        count_sorted(thin, taker);
    }

    fn fill_planes(&mut self, thick: &[Slice<Ints>], thin: &[u64], digits: usize) {
        self.planes.clear();
        self.planes.resize(digits, [0; WORDS]);
        let bitmaps: Vec<Bitmap> = thick.iter().map(Slice::to_bitmap).collect();
        let mut overflow = [0; WORDS];
        vectorised(
            #[inline(always)]
            || {
                for (index, bitmap) in bitmaps.iter().enumerate() {
                    let planes = &mut self.planes[..=(index + 1).ilog2() as usize];
                    bitmap::add(bitmap.before(bitmaps.get(index + 1)), planes, &mut overflow);
                }
            },
        );
        for &position in thin {
            let (index, bit) = (usize::from(position as u16 / 64), 1 << (position % 64));
            for plane in &mut self.planes {
                plane[index] ^= bit;
                if plane[index] & bit != 0 {
                    break;
                }
            }
        }
    }

    fn offer_planes(&self, block: u64, taker: &mut Taker<impl FnMut(u64, u32) -> u32>) {
        for index in 0..WORDS {
            let digits = || self.planes.iter().map(|plane| plane[index]);
            let mut reached = reaching(taker.floor, digits());
            while reached != 0 {
                let bit = reached.trailing_zeros();
                let count =
                    digits().rfold(0, |count, digit| count << 1 | (digit >> bit & 1) as u32);
                taker.offer(block + 64 * index as u64 + u64::from(bit), count);
                reached &= reached - 1;
            }
        }
    }
}

fn count_sorted(positions: &[u64], taker: &mut Taker<impl FnMut(u64, u32) -> u32>) {
    for alike in positions.chunk_by(|a, b| a == b) {
        taker.offer(alike[0], alike.len() as u32);
    }
}
