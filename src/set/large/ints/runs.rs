//! Runs of consecutive integers, by their low 32 bits.
//!
//! A list of runs ascends, and two in one block never touch. No run leaves its block of 65,536, so a
//! list can be cut wherever the other layouts are.

use super::Low;
use crate::collections::{Buf, search_from};
use crate::set::kernels::{Words, vectorised};
use crate::set::op::Op;

const IN_BLOCK: u32 = u16::MAX as u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C, packed(2))]
pub struct Run {
    first: u32,
    /// Within the block.
    last: u16,
}

impl Run {
    /// Both lie in one block.
    pub fn new(first: u32, last: u32) -> Self {
        debug_assert!(first <= last && first ^ last <= IN_BLOCK);
        Self { first, last: last as u16 }
    }

    pub fn first(self) -> u32 {
        self.first
    }

    pub fn last(self) -> u32 {
        self.first & !IN_BLOCK | u32::from(self.last)
    }

    pub fn len(self) -> usize {
        usize::from(self.last - self.first as u16) + 1
    }

    /// Whether `value` would make it longer.
    fn is_followed_by(self, value: u32) -> bool {
        self.last != u16::MAX && self.last() + 1 == value
    }
}

pub fn members(runs: &[Run]) -> usize {
    runs.iter().map(|run| run.len()).sum()
}

/// Appends a run that lies after all the others.
pub fn push(runs: &mut Vec<Run>, run: Run) {
    match runs.last_mut() {
        Some(last) if last.is_followed_by(run.first) => last.last = run.last,
        _ => runs.push(run),
    }
}

/// The index of the first run that does not end before `value`, and whether it has the value.
pub fn search(runs: &[Run], value: u32) -> (usize, bool) {
    let index = runs.partition_point(|run| run.last() < value);
    (index, runs.get(index).is_some_and(|run| run.first <= value))
}

/// Whether the value is new.
pub fn insert(runs: &mut Buf<Run>, value: u32) -> bool {
    let (index, false) = search(runs, value) else { return false };
    let mut run = Run::new(value, value);
    let mut replaced = index..index;
    if index > 0 && runs[index - 1].is_followed_by(value) {
        run.first = runs[index - 1].first;
        replaced.start -= 1;
    }
    if let Some(next) = runs.get(index).filter(|next| run.is_followed_by(next.first)) {
        run.last = next.last;
        replaced.end += 1;
    }
    match replaced.len() {
        1 => runs.make_mut()[replaced.start] = run,
        _ => runs.splice(replaced, &[run]),
    }
    true
}

/// Whether the value was there.
pub fn remove(runs: &mut Buf<Run>, value: u32) -> bool {
    let (index, true) = search(runs, value) else { return false };
    let run = runs[index];
    let below = (run.first < value).then(|| Run::new(run.first, value - 1));
    let above = (value < run.last()).then(|| Run::new(value + 1, run.last()));
    match (below, above) {
        (Some(below), Some(above)) => runs.splice(index..index + 1, &[below, above]),
        (Some(rest), None) | (None, Some(rest)) => runs.make_mut()[index] = rest,
        (None, None) => runs.splice(index..index + 1, &[]),
    }
    true
}

/// The value with `rank` smaller ones.
pub fn select(runs: &[Run], mut rank: usize) -> u32 {
    let mut index = 0;
    while rank >= runs[index].len() {
        rank -= runs[index].len();
        index += 1;
    }
    runs[index].first + rank as u32
}

/// Visits the values from `start` until `visit` says false; true if it never did.
pub fn visit(runs: &[Run], start: u32, mut visit: impl FnMut(u32) -> bool) -> bool {
    let rest = &runs[search(runs, start).0..];
    rest.iter().all(|run| (run.first.max(start)..=run.last()).all(&mut visit))
}

/// What lies from `first` to `last`.
pub fn between(runs: &[Run], first: u32, last: u32) -> Vec<Run> {
    let reached = runs[search(runs, first).0..].iter().take_while(|run| run.first <= last);
    reached.map(|run| Run::new(run.first.max(first), run.last().min(last))).collect()
}

/// Whether ascending values make no more than `most` runs, if blocks cut none.
pub fn are_few_in_array<T: Low>(values: &[T], most: usize) -> bool {
    const STEP: usize = 256;
    let steps = values.chunks(STEP).zip(values.get(1..).unwrap_or_default().chunks(STEP));
    vectorised(
        #[inline(always)]
        || {
            let mut count = 1;
            for (values, nexts) in steps {
                let gaps = values.iter().zip(nexts).map(|(value, next)| value.is_apart(*next));
                count += usize::from(gaps.map(u16::from).sum::<u16>());
                if count > most {
                    break;
                }
            }
            count <= most
        },
    )
}

/// The same for a bitmap.
pub fn are_few_in_bitmap(words: &Words, most: usize) -> bool {
    const STEP: usize = 32;
    let starts = |below: u64, word: u64| (word & !(word << 1 | below >> 63)).count_ones();
    vectorised(
        #[inline(always)]
        || {
            let mut count = starts(0, words[0]);
            for (below, words) in words.chunks(STEP).zip(words[1..].chunks(STEP)) {
                count += below.iter().zip(words).map(|(&a, &b)| starts(a, b)).sum::<u32>();
                if count as usize > most {
                    return false;
                }
            }
            true
        },
    )
}

/// Appends the runs of a bitmap whose block starts at `base`.
pub fn push_bitmap(runs: &mut Vec<Run>, base: u32, words: &Words) {
    for (index, &word) in words.iter().enumerate() {
        let start = base + 64 * index as u32;
        let mut rest = word;
        while rest != 0 {
            let first = rest.trailing_zeros();
            let end = first + (rest >> first).trailing_ones();
            push(runs, Run::new(start + first, start + (end - 1)));
            rest &= u64::MAX.unbounded_shl(end);
        }
    }
}

/// Sets the bits of runs that lie in one block.
pub fn fill(words: &mut Words, runs: &[Run]) {
    for run in runs {
        let (first, last) = (usize::from(run.first as u16), usize::from(run.last));
        let (head, tail) = (u64::MAX << (first % 64), u64::MAX >> (63 - last % 64));
        match &mut words[first / 64..=last / 64] {
            [start, middle @ .., end] => {
                *start |= head;
                middle.fill(u64::MAX);
                *end |= tail;
            }
            one => one[0] |= head & tail,
        }
    }
}

/// The values that the runs have if `present`, or else those that they lack. All lie in one window.
pub fn filter<T: Low>(mut values: &[T], runs: &[Run], present: bool) -> Vec<T> {
    let mut kept = Vec::with_capacity(values.len());
    for run in runs {
        let (first, last) = (T::of(run.first.into()), T::of(run.last().into()));
        let (outside, rest) = values.split_at(search_from(0, values.len(), |i| values[i] < first));
        let (inside, rest) = rest.split_at(search_from(0, rest.len(), |i| rest[i] <= last));
        kept.extend_from_slice(if present { inside } else { outside });
        values = rest;
    }
    if !present {
        kept.extend_from_slice(values);
    }
    kept
}

/// Where each run starts, and where it has ended. Blocks are spread out, so no two edges are equal.
fn edges(runs: &[Run]) -> Vec<[u64; 2]> {
    let of_run = |run: &Run| {
        let block = u64::from(run.first & !IN_BLOCK) << 1;
        [block | u64::from(run.first as u16), block + u64::from(run.last) + 1]
    };
    runs.iter().map(of_run).collect()
}

pub fn combine(op: Op, left: &[Run], right: &[Run]) -> Vec<Run> {
    match op {
        Op::And => intersect(left, right),
        Op::Or => unite(left, right),
        Op::Minus | Op::Xor => sweep(op, left, right),
    }
}

/// Real IDs come in clusters, so this many runs are passed at once if they meet nothing.
const STRETCH: usize = 8;

fn intersect(left: &[Run], right: &[Run]) -> Vec<Run> {
    let (mut i, mut j, mut common) = (0, 0, Vec::new());
    while let (Some(&a), Some(&b)) = (left.get(i), right.get(j)) {
        if left.get(i + STRETCH).is_some_and(|ahead| ahead.first <= b.first) {
            i += STRETCH;
        } else if right.get(j + STRETCH).is_some_and(|ahead| ahead.first <= a.first) {
            j += STRETCH;
        } else {
            let (first, last) = (a.first().max(b.first), a.last().min(b.last()));
            if first <= last {
                common.push(Run::new(first, last));
            }
            i += usize::from(a.last() == last);
            j += usize::from(b.last() == last);
        }
    }
    common
}

fn unite<'a>(mut left: &'a [Run], mut right: &'a [Run]) -> Vec<Run> {
    let mut all: Vec<Run> = Vec::with_capacity(left.len() + right.len());
    loop {
        let start = |runs: &[Run]| runs.first().map_or(u64::MAX, |run| run.first.into());
        if start(right) < start(left) {
            std::mem::swap(&mut left, &mut right);
        }
        let Some(&run) = left.split_off_first() else { return all };
        match all.last_mut() {
            Some(last) if run.first <= last.last() || last.is_followed_by(run.first) => {
                last.last = { last.last }.max(run.last);
            }
            _ => {
                // Those that start before the other side does cannot touch anything before them.
                let alone = left.iter().take_while(|it| u64::from(it.first) < start(right)).count();
                all.push(run);
                all.extend_from_slice(&left[..alone]);
                left = &left[alone..];
            }
        }
    }
}

/// Passes the edges of both sides in order, and keeps those at which the result changes.
fn sweep(op: Op, left: &[Run], right: &[Run]) -> Vec<Run> {
    let (left, right) = (edges(left), edges(right));
    let (left, right) = (left.as_flattened(), right.as_flattened());
    // After an odd number of its edges, a side is inside a run.
    let is_kept = usize::from(op.keeps_left()) << 1
        | usize::from(op.keeps_right()) << 2
        | usize::from(op.keeps_common()) << 3;
    let mut kept = vec![0; left.len() + right.len()];
    let (mut i, mut j, mut len) = (0, 0, 0);
    while i < left.len() && j < right.len() {
        let (a, b) = (left[i], right[j]);
        i += usize::from(a <= b);
        j += usize::from(b <= a);
        kept[len] = a.min(b);
        len += (is_kept >> (i % 2 + j % 2 * 2) ^ len) & 1;
    }
    kept.truncate(len);
    if op.keeps_left() {
        kept.extend_from_slice(&left[i..]);
    }
    if op.keeps_right() {
        kept.extend_from_slice(&right[j..]);
    }
    let of_edges = |&[start, end]: &[u64; 2]| Run {
        first: (start >> 1) as u32 & !IN_BLOCK | start as u32 & IN_BLOCK,
        last: (end - 1) as u16,
    };
    kept.as_chunks().0.iter().map(of_edges).collect()
}
