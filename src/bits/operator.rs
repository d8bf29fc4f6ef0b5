//! The operators of `BITOP`: one pass over plain bytes, or set algebra if a source is sparse.

use std::collections::HashMap;

use super::Bits;
use crate::collections::Buf;
use crate::set::algebra::{Expr, Op, WIDEST};
use crate::set::{Member, SparseBits, vectorised};

/// Bytes of each plain source that are combined while they are in the first cache.
const STEP: usize = 4096;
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

/// Combines `source` into `into`. It counts as zeros past its end.
#[inline(always)]
fn fold(into: &mut [u8], source: &[u8], combine: impl Fn(u8, u8) -> u8) {
    let (met, rest) = into.split_at_mut(source.len());
    met.iter_mut().zip(source).for_each(|(into, &byte)| *into = combine(*into, byte));
    rest.iter_mut().for_each(|into| *into = combine(*into, 0));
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
    let (mut any, mut several) = (SparseBits::full(0), SparseBits::full(0));
    for group in operands.chunks(WIDEST) {
        let group = [group, &[any]].concat();
        let twice = Expr::AtLeast(2, (0..group.len()).map(Expr::Set).collect());
        several = apply(Op::Or, &[several, SparseBits::evaluate(&twice, &group)]);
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
        let len = sources.iter().map(|source| source.len()).max().unwrap_or(0);
        let mut result = Buf::filling(len);
        let mut scratch = [[0; STEP]; 2];
        for start in (0..len).step_by(STEP) {
            let [out, several] = scratch.each_mut().map(|it| &mut it[..STEP.min(len - start)]);
            vectorised(
                #[inline(always)]
                || self.on_bytes(sources, start, out, several),
            );
            result.extend(out);
        }
        Combined::Plain(result.finish())
    }

    /// The step of the result that begins at `start`.
    #[inline(always)]
    fn on_bytes(self, sources: &[Bits], start: usize, out: &mut [u8], several: &mut [u8]) {
        // Those that take the first source apart take it last.
        let apart = usize::from(self.needs_two_sources());
        let ordered = sources[apart..].iter().chain(&sources[..apart]);
        for (index, source) in ordered.enumerate() {
            let mut digits = itoa::Buffer::new();
            let bytes = match *source {
                Bits::Plain(Member::Bytes(bytes)) => bytes,
                Bits::Plain(Member::Int(number)) => digits.format(number).as_bytes(),
                _ => unreachable!("a plain string is bytes or a number"),
            };
            let rest = bytes.get(start..).unwrap_or_default();
            let part = &rest[..rest.len().min(out.len())];
            let is_last = index + 1 == sources.len();
            match self {
                Operator::Not => fold(out, part, |_, byte| !byte),
                Operator::One if index == 0 => {
                    fold(out, part, |_, byte| byte);
                    several.fill(0);
                }
                _ if index == 0 => fold(out, part, |_, byte| byte),
                Operator::And => fold(out, part, |out, byte| out & byte),
                Operator::Xor => fold(out, part, |out, byte| out ^ byte),
                Operator::Diff if is_last => fold(out, part, |others, first| first & !others),
                Operator::Diff1 if is_last => fold(out, part, |others, first| others & !first),
                Operator::AndOr if is_last => fold(out, part, |others, first| others & first),
                Operator::One => {
                    for ((once, several), byte) in out.iter_mut().zip(&mut *several).zip(part) {
                        *several |= *once & byte;
                        *once = (*once | byte) & !*several;
                    }
                }
                _ => fold(out, part, |out, byte| out | byte),
            }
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
