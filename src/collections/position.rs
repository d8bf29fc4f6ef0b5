//! Searching and dividing the 64-bit line on which segments lie.

use std::ops::Range;

/// An inclusive range of positions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub start: u64,
    pub end: u64,
}

impl Span {
    pub const ALL: Span = Span { start: 0, end: u64::MAX };
    /// Where hashes fall.
    pub const HASHES: Span = Span { start: 0, end: u32::MAX as u64 };

    pub fn contains(self, position: u64) -> bool {
        self.start <= position && position <= self.end
    }

    /// `None` if it has no position.
    pub fn filled(self) -> Option<Span> {
        Some(self).filter(|span| span.start <= span.end)
    }

    pub fn within(self, other: Span) -> Span {
        Span { start: self.start.max(other.start), end: self.end.min(other.end) }
    }

    /// Where `position` would be among `len` items spread evenly over the span.
    pub fn guess(self, position: u64, len: usize) -> usize {
        let part = (position.saturating_sub(self.start) >> 1) as i64 as f32;
        let whole = (self.end.saturating_sub(self.start) >> 1) as i64 as f32 + 1.0;
        // Signed conversions take one instruction, and unsigned ones a dozen.
        (part / whole * len as isize as f32) as i32 as usize
    }

    /// The same for a hash in the span, in fewer instructions. The end of the line counts as that of
    /// the hashes.
    #[inline(always)]
    pub fn guess_hash(self, position: u64, len: usize) -> usize {
        let whole = u64::from(self.end.wrapping_sub(self.start) as u32) + 1;
        (position.wrapping_sub(self.start).wrapping_mul(len as u64) / whole) as usize
    }
}

/// The first index that is not `before` the target, if the `N` items from `start` can tell.
/// Halving a window of fixed size needs no branch, and a guess is seldom further off.
#[inline(always)]
pub fn search_window<const N: usize, T>(
    items: &[T],
    start: usize,
    before: impl Fn(&T) -> bool,
) -> Option<usize> {
    let window = items.get(start..)?.first_chunk::<N>()?;
    let below = window.partition_point(before);
    let may_be_earlier = below == 0 && start > 0;
    let may_be_later = below == N && start + N < items.len();
    (!may_be_earlier && !may_be_later).then_some(start + below)
}

/// The first index below `len` that is not `before` the target, searched outwards from `guess`.
/// A good guess touches one or two cache lines, where a binary search touches five.
#[inline]
pub fn search_from(guess: usize, len: usize, before: impl Fn(usize) -> bool) -> usize {
    if len == 0 {
        return 0;
    }
    let guess = guess.min(len - 1);
    let (mut low, mut high, mut step) = (0, len, 4);
    if before(guess) {
        low = guess + 1;
        while low + step <= len {
            if !before(low + step - 1) {
                high = low + step - 1;
                break;
            }
            low += step;
            step *= 2;
        }
    } else {
        high = guess;
        while high >= step {
            if before(high - step) {
                low = high - step + 1;
                break;
            }
            high -= step;
            step *= 2;
        }
    }
    while low < high {
        let middle = (low + high) / 2;
        (low, high) =
            std::hint::select_unpredictable(before(middle), (middle + 1, high), (low, middle));
    }
    low
}

/// The position in `below + 1..=above` with the most trailing zeros. Sets of like size then cut
/// at the same places, and their segments pair up one to one.
pub fn roundest(below: u64, above: u64) -> u64 {
    debug_assert!(below < above);
    above & (u64::MAX << (below ^ above).ilog2())
}

/// An index near the middle of `range` at which to cut ascending positions. Positions that agree
/// under `grain` stay together, so there may be none.
pub fn cut_index(range: Range<usize>, grain: u64, at: impl Fn(usize) -> u64) -> Option<usize> {
    let (first, last, quarter) = (range.start, range.end - 1, range.len() / 4);
    [(first + quarter, last - quarter), (first, first + quarter), (last - quarter, last)]
        .into_iter()
        .map(|(low, high)| (at(low) & grain, at(high) & grain))
        .find(|(low, high)| low < high)
        .map(|(low, high)| {
            let boundary = roundest(low, high);
            first + search_from(range.len() / 2, range.len(), |i| at(first + i) < boundary)
        })
}
