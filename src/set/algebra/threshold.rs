//! The members that at least so many streams have.
//!
//! It takes the streams a window at a time. Within one, each member gets a binary counter, whose
//! digits are sets, so the work grows with the number of streams and not with the threshold.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use super::Op;
use super::stream::{Maker, Portion, Stream};
use crate::collections::{Directory, Span};
use crate::set::large::sorted::{Slice, Sorted, directory_of, directory_of_placed};

/// A window visits every term, so it takes one portion to its end for each so many terms.
const TERMS_A_PORTION: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Windows {
    /// As far as the terms' portions reach.
    Wide,
    /// One block each, which dense integers count in a bitmap.
    Blocks,
}

pub struct Threshold<'a, S: Sorted> {
    least: usize,
    windows: Windows,
    terms: Vec<Stream<'a, S>>,
    /// The result for the last window, and where each segment of it ends.
    ready: VecDeque<(S, u64)>,
}

pub fn apply<S: Sorted>(op: Op, left: &Directory<S>, right: &Directory<S>) -> Directory<S> {
    let stream = Stream::pair(op, Stream::of(left, Span::ALL), Stream::of(right, Span::ALL));
    directory_of_placed(stream.collect(|_| true))
}

/// The digits of each member's count, the lowest first.
fn count<S: Sorted>(mut sets: VecDeque<Directory<S>>) -> Vec<Directory<S>> {
    let mut digits = Vec::new();
    let mut carries = VecDeque::new();
    while let Some(first) = sets.pop_front() {
        let Some(second) = sets.pop_front() else {
            digits.push(first);
            sets = std::mem::take(&mut carries);
            continue;
        };
        let mut carry = apply(Op::And, &first, &second);
        let mut sum = apply(Op::Xor, &first, &second);
        if let Some(third) = sets.pop_front() {
            carry = apply(Op::Or, &carry, &apply(Op::And, &sum, &third));
            sum = apply(Op::Xor, &sum, &third);
        }
        carries.extend(Some(carry).filter(|carry| carry.len() > 0));
        // At the back, so that it meets others of its size and a member is merged only a few times.
        sets.push_back(sum);
    }
    digits
}

fn reaching<S: Sorted>(least: usize, slices: &[Slice<S>]) -> Directory<S> {
    let alone = |slice| directory_of(vec![S::concat(std::slice::from_ref(slice))]);
    let digits = count(slices.iter().map(alone).collect());
    if least >> digits.len() > 0 {
        return Directory::default();
    }
    // From its lowest digit that is set: whose count, in the digits so far, is no less?
    let lowest = least.trailing_zeros() as usize;
    let mut reached = digits[lowest].clone();
    for (place, digit) in digits.iter().enumerate().skip(lowest + 1) {
        let op = if least >> place & 1 == 1 { Op::And } else { Op::Or };
        reached = apply(op, &reached, digit);
    }
    reached
}

impl<'a, S: Sorted> Threshold<'a, S> {
    pub fn new(least: usize, windows: Windows, terms: Vec<Stream<'a, S>>) -> Self {
        Self { least, windows, terms, ready: VecDeque::new() }
    }

    /// Passes over what lies before `start`, or where too few terms have anything. `None` at the end.
    fn advance(&mut self, start: u64) -> Option<()> {
        let mut firsts = Vec::with_capacity(self.terms.len());
        self.terms
            .retain_mut(|term| term.peek().map(|portion| firsts.push(portion.first())).is_some());
        if firsts.len() < self.least {
            return None;
        }
        let start = (start & S::GRAIN).max(*firsts.select_nth_unstable(self.least - 1).1);
        if start > 0 {
            self.terms.iter_mut().for_each(|term| term.seek(start));
        }
        Some(())
    }

    /// The portions of the next block, and its end.
    fn take_block(&mut self) -> Option<(Vec<Portion<'a, S>>, u64)> {
        let end =
            self.terms.iter_mut().filter_map(|term| Some(term.peek()?.first())).min()? | !S::GRAIN;
        Some((self.terms.iter_mut().filter_map(|term| term.take_through(end)).collect(), end))
    }
}

/// The portions of the next window, and its end. Those of one term share no member.
pub fn take_window<'a, S: Sorted>(
    terms: &mut [Stream<'a, S>],
) -> Option<(Vec<Portion<'a, S>>, u64)> {
    let reach =
        |(index, term): (usize, &mut Stream<S>)| Some(Reverse((term.peek()?.reach(), index)));
    let mut reaches: BinaryHeap<_> = terms.iter_mut().enumerate().filter_map(reach).collect();
    let mut portions = Vec::with_capacity(terms.len());
    let Reverse((mut end, mut index)) = reaches.pop()?;
    for _ in 0..terms.len() / TERMS_A_PORTION {
        portions.extend(terms[index].peek().map(|portion| portion.split_through(end)));
        reaches.extend(reach((index, &mut terms[index])));
        let Some(Reverse(next)) = reaches.pop() else { break };
        (end, index) = next;
    }
    portions.extend(terms.iter_mut().filter_map(|term| Some(term.peek()?.split_through(end))));
    portions.retain(|portion| portion.len() > 0);
    Some((portions, end))
}

impl<S: Sorted> Maker<S> for Threshold<'_, S> {
    fn make(&mut self, span: Span) -> Option<(S, u64)> {
        while self.ready.is_empty() {
            self.advance(span.start)?;
            let (portions, end) = match self.windows {
                Windows::Wide => take_window(&mut self.terms)?,
                Windows::Blocks => self.take_block()?,
            };
            let slices: Vec<Slice<S>> = portions.iter().map(Portion::slice).collect();
            if slices.len() < self.least {
                continue;
            }
            let alone =
                (slices.len() == 1 && self.windows == Windows::Blocks).then(|| S::concat(&slices));
            if let Some(segment) = alone.or_else(|| S::counted(self.least, &slices)) {
                let end = end.min(segment.window().end);
                return Some((segment, end));
            }
            for (segment, covers) in reaching(self.least, &slices).walk(0) {
                self.ready
                    .push_back((segment.clone(), end.min(covers.end).min(segment.window().end)));
            }
        }
        self.ready.pop_front()
    }
}
