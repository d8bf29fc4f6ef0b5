//! The operators of `BITOP`: one pass over plain bytes, or set algebra if a source is sparse.

use std::collections::HashMap;

use super::Bits;
use crate::collections::Buf;
use crate::set::algebra::{Expr, Op, WIDEST};
use crate::set::{Member, SparseBits, vectorised};

/// Bytes of the plain sources that are combined at once, in registers.
const STEP: usize = 256;
/// Bytes that are combined in a nanosecond, and that are turned into segments in one.
const FLAT_SPEED: usize = 8;
const COMPRESSING_SPEED: usize = 2;
/// Nanoseconds that a source takes however short it is.
const SOURCE_COST: usize = 100;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operator {
    And,
    Or,
    Xor,
    Not,
    /// In the first, and in none of the others.
    Diff,
    /// In one of the others, and not in the first.
    Diff1,
    /// In the first, and in one of the others.
    AndOr,
    /// In exactly one.
    One,
}

pub enum Combined {
    Plain(Buf<u8>),
    Sparse(SparseBits),
}

type Step = [u64; STEP / 8];

/// A source counts as zeros past its end.
#[inline(always)]
fn step_of(source: &[u8], start: usize) -> Step {
    let rest = source.get(start..).unwrap_or_default();
    let mut padded;
    let bytes = match rest.first_chunk::<STEP>() {
        Some(whole) => whole,
        None => {
            padded = [0; STEP];
            padded[..rest.len()].copy_from_slice(rest);
            &padded
        }
    };
    std::array::from_fn(|index| u64::from_ne_bytes(bytes.as_chunks().0[index]))
}

#[inline(always)]
fn zip(left: Step, right: Step, combine: impl Fn(u64, u64) -> u64) -> Step {
    std::array::from_fn(|index| combine(left[index], right[index]))
}

#[inline(always)]
fn fold(sources: &[&[u8]], start: usize, combine: impl Fn(u64, u64) -> u64 + Copy) -> Step {
    let mut so_far = step_of(sources[0], start);
    for source in &sources[1..] {
        so_far = zip(so_far, step_of(source, start), combine);
    }
    so_far
}

#[inline(always)]
fn in_exactly_one(sources: &[&[u8]], start: usize) -> Step {
    let (mut any, mut several) = (step_of(sources[0], start), Step::default());
    for source in &sources[1..] {
        let next = step_of(source, start);
        several = zip(several, zip(any, next, |a, b| a & b), |a, b| a | b);
        any = zip(any, next, |a, b| a | b);
    }
    zip(any, several, |a, b| a & !b)
}

/// `step` gives the bytes from a start on.
#[inline(always)]
fn in_steps(len: usize, step: impl Fn(usize) -> Step) -> Buf<u8> {
    let mut result = Buf::filling(len);
    vectorised(
        #[inline(always)]
        || {
            // A long string starts just after a header. From here on no load spans two lines.
            let mut start = len.min(64 - size_of::<u64>());
            result.extend(&step(0).map(u64::to_ne_bytes).as_flattened()[..start]);
            while start + STEP <= len {
                result.extend(step(start).map(u64::to_ne_bytes).as_flattened());
                start += STEP;
            }
            result.extend(&step(start).map(u64::to_ne_bytes).as_flattened()[..len - start]);
        },
    );
    result.finish()
}

fn has_sparse(sources: &[Bits]) -> bool {
    sources.iter().any(|source| matches!(source, Bits::Sparse(_)))
}

fn apply(op: Op, operands: &[SparseBits]) -> SparseBits {
    if operands.len() <= WIDEST {
        return SparseBits::evaluate(&Expr::over(op, operands.len()), operands);
    }
    let (first, rest) = operands.split_at(WIDEST);
    let next = |so_far: SparseBits, group: &[SparseBits]| apply(op, &[&[so_far], group].concat());
    rest.chunks(WIDEST - 1).fold(apply(op, first), next)
}

fn exactly_one(operands: &[SparseBits]) -> SparseBits {
    let twice = |count: usize| Expr::AtLeast(2, (0..count).map(Expr::Set).collect());
    if let count @ ..=WIDEST = operands.len() {
        let once = Expr::Apply(Op::Minus, vec![Expr::over(Op::Or, count), twice(count)]);
        return SparseBits::evaluate(&once, operands);
    }
    let (mut any, mut several) = (SparseBits::full(0), SparseBits::full(0));
    for group in operands.chunks(WIDEST) {
        let group = [group, &[any]].concat();
        several = apply(Op::Or, &[several, SparseBits::evaluate(&twice(group.len()), &group)]);
        any = apply(Op::Or, &group);
    }
    apply(Op::Minus, &[any, several])
}

/// A string that is named many times is turned into segments once.
fn as_sparse(sources: &[Bits]) -> Vec<SparseBits> {
    let mut known = HashMap::new();
    let convert = |source: &Bits| match *source {
        Bits::Sparse(bits) => bits.clone(),
        Bits::Plain(Member::Bytes(bytes)) => {
            let place = (bytes.as_ptr(), bytes.len());
            known.entry(place).or_insert_with(|| SparseBits::from_bytes(bytes)).clone()
        }
        digits => digits.with_bytes(SparseBits::from_bytes),
    };
    sources.iter().map(convert).collect()
}

impl Operator {
    const NAMES: [(&str, Operator); 8] = [
        ("AND", Operator::And),
        ("OR", Operator::Or),
        ("XOR", Operator::Xor),
        ("NOT", Operator::Not),
        ("DIFF", Operator::Diff),
        ("DIFF1", Operator::Diff1),
        ("ANDOR", Operator::AndOr),
        ("ONE", Operator::One),
    ];

    pub fn named(name: &[u8]) -> Option<Self> {
        let is_meant = |it: &(&str, Operator)| name.eq_ignore_ascii_case(it.0.as_bytes());
        Self::NAMES.into_iter().find(is_meant).map(|it| it.1)
    }

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }

    /// Whether it sets its first source against the others.
    pub fn needs_two_sources(self) -> bool {
        matches!(self, Operator::Diff | Operator::Diff1 | Operator::AndOr)
    }

    /// Rough nanoseconds.
    pub fn cost(self, sources: &[Bits]) -> usize {
        let len = sources.iter().map(|source| source.len()).max().unwrap_or(0);
        if !has_sparse(sources) {
            return (len / FLAT_SPEED + SOURCE_COST).saturating_mul(sources.len());
        }
        let each = |source: &Bits| match source {
            Bits::Sparse(bits) => bits.cost() + SOURCE_COST,
            plain => plain.len() / COMPRESSING_SPEED + SOURCE_COST,
        };
        let passes = match self {
            Operator::One | Operator::Not => 4,
            _ => sources.len().next_power_of_two().ilog2().max(1) as usize,
        };
        let blocks = if self == Operator::Not { len / 256 } else { 0 };
        sources.iter().map(each).fold(blocks, usize::saturating_add).saturating_mul(passes)
    }

    /// As long as the longest source, of which there are as many as it needs.
    pub fn apply(self, sources: &[Bits]) -> Combined {
        if has_sparse(sources) {
            return Combined::Sparse(self.on_segments(&as_sparse(sources)));
        }
        let spell = |source: &Bits| match *source {
            Bits::Plain(Member::Bytes(_)) => Vec::new(),
            number => number.with_bytes(<[u8]>::to_vec),
        };
        let digits: Vec<Vec<u8>> = sources.iter().map(spell).collect();
        let bytes = sources.iter().zip(&digits).map(|(source, digits)| match *source {
            Bits::Plain(Member::Bytes(bytes)) => bytes,
            _ => digits,
        });
        Combined::Plain(self.on_bytes(&bytes.collect::<Vec<_>>()))
    }

    fn on_bytes(self, sources: &[&[u8]]) -> Buf<u8> {
        let len = sources.iter().map(|source| source.len()).max().unwrap_or(0);
        macro_rules! each_step {
            ($start:ident => $step:expr) => {
                in_steps(
                    len,
                    #[inline(always)]
                    |$start| $step,
                )
            };
        }
        macro_rules! first_with_others {
            ($combine:expr) => {
                each_step!(at => zip(step_of(sources[0], at), fold(&sources[1..], at, |a, b| a | b), $combine))
            };
        }
        match self {
            Operator::And => each_step!(at => fold(sources, at, |a, b| a & b)),
            Operator::Or => each_step!(at => fold(sources, at, |a, b| a | b)),
            Operator::Xor => each_step!(at => fold(sources, at, |a, b| a ^ b)),
            Operator::Not => each_step!(at => step_of(sources[0], at).map(|word| !word)),
            Operator::Diff => first_with_others!(|first, others| first & !others),
            Operator::Diff1 => first_with_others!(|first, others| others & !first),
            Operator::AndOr => first_with_others!(|first, others| first & others),
            Operator::One => each_step!(at => in_exactly_one(sources, at)),
        }
    }

    fn on_segments(self, sources: &[SparseBits]) -> SparseBits {
        let first = || sources[0].clone();
        let others = || apply(Op::Or, &sources[1..]);
        match self {
            Operator::And => apply(Op::And, sources),
            Operator::Or => apply(Op::Or, sources),
            Operator::Xor => apply(Op::Xor, sources),
            Operator::Not => apply(Op::Minus, &[SparseBits::full(first().len()), first()]),
            Operator::Diff => apply(Op::Minus, sources),
            Operator::Diff1 => apply(Op::Minus, &[others(), first()]),
            Operator::AndOr => apply(Op::And, &[first(), others()]),
            Operator::One => exactly_one(sources),
        }
    }
}
