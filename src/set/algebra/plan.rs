//! Orders an expression by the sizes of its operands, and estimates its cost.

use super::operands::{Numbers, Operands, Part, Reading, SPELLING_COST, Scope};
use super::stream::Stream;
use super::threshold::{Threshold, Windows};
use super::{Expr, Op};
use crate::collections::{Directory, Span};
use crate::set::large::ints::Ints;
use crate::set::large::line::Line;
use crate::set::large::sorted::Sorted;
use crate::set::{Form, Set};

/// Rough nanoseconds: to merge one integer, one string or one bitmap, and to look up one member.
const INT_COST: usize = 2;
const TEXT_COST: usize = 8;
const BITMAP_COST: usize = 1000;
pub const LOOKUP_COST: usize = 150;
/// To spell out the numbers that fall in one volume of a dictionary.
const VOLUME_COST: usize = 400;
/// To hash and sort one member of a packed set.
const UNPACK_COST: usize = 40;
/// Operators that it takes to add a set to a count.
const COUNTING_STEPS: usize = 5;
/// At most this many operators stand in a row; more are balanced, to keep the recursion shallow.
const CHAIN: usize = 4;

pub struct Plan {
    pub node: Node,
    /// The result has at most this many members.
    pub bound: usize,
    pub cost: usize,
    /// How many operands are named below.
    leaves: usize,
}

pub enum Node {
    Set(usize),
    /// The terms of an intersection are in ascending order of size.
    Apply(Op, Vec<Plan>),
    AtLeast(usize, Vec<Plan>),
}

/// The members of `ints` in `span`, at most, and the cost of reading them.
pub fn ints_extent(ints: &Directory<Ints>, span: Option<Span>) -> (usize, usize) {
    let (members, segments) = span.map_or((0, 0), |span| ints.extent(span));
    (members, (members * INT_COST).min(segments * BITMAP_COST))
}

/// The same for a whole operand.
fn extent(set: &Set, reading: Reading, scope: Scope) -> (usize, usize) {
    let large = match &set.0 {
        Form::Intset(set) => return (set.len(), set.len() * INT_COST),
        Form::Packed(set) => return (set.len(), set.len() * UNPACK_COST),
        Form::Large(large) => large,
    };
    let (mut ints, mut ints_cost) = ints_extent(&large.ints, scope.on(Line::Signed));
    if let Some(uints) = &large.uints {
        let (members, cost) = ints_extent(uints, scope.on(Line::Unsigned));
        ints += members;
        ints_cost += cost;
    }
    if !scope.has_strings() {
        return (ints, ints_cost);
    }
    let numbers_cost = match (&large.numbered, reading) {
        (None, _) => 0,
        (Some(numbered), Reading::Numbers(it)) if numbered.codebook == *it => {
            let span = if it.pattern().is_some() {
                Numbers::span(scope, reading)
            } else {
                Some(Span::ALL)
            };
            ints_extent(&numbered.numbers, span).1
        }
        (Some(numbered), _) => {
            let volumes = numbered.codebook.dictionary().map_or(0, |it| it.volume_count());
            numbered.len() * TEXT_COST + volumes.min(numbered.len()) * VOLUME_COST
        }
    };
    let Some(hashes) = scope.strings else {
        return (ints + large.string_count(), ints_cost + numbers_cost);
    };
    let mut strings_cost = numbers_cost + large.texts.len() * TEXT_COST;
    if hashes != Span::ALL {
        strings_cost =
            ((strings_cost as u128 * u128::from(hashes.end - hashes.start)) >> 32) as usize;
    }
    (ints + large.string_count(), ints_cost + strings_cost)
}

/// No plan for one operator over `sets` costs more. Unlike a plan, this allocates nothing.
pub fn worst_cost<'a>(sets: impl ExactSizeIterator<Item = Option<&'a Set>>) -> usize {
    let levels = levels(sets.len());
    let cost = |set: Option<&Set>| {
        let reading = |set: &Set| match &set.0 {
            Form::Intset(set) => set.len() * INT_COST,
            Form::Packed(set) => set.len() * UNPACK_COST,
            Form::Large(large) => {
                extent(set, Reading::Text, Scope::ALL).1 + large.code_count() * SPELLING_COST
            }
        };
        set.map_or(0, reading) + LOOKUP_COST
    };
    sets.map(cost).fold(0, usize::saturating_add).saturating_mul(levels)
}

/// A member passes through each level of a balanced tree.
fn levels(terms: usize) -> usize {
    terms.next_power_of_two().ilog2().max(1) as usize
}

impl Plan {
    pub fn new(expr: &Expr, sets: &[Option<&Set>], reading: Reading, scope: Scope) -> Self {
        let (op, terms) = match expr {
            Expr::Set(index) => {
                let (bound, cost) = sets[*index].map_or((0, 0), |set| extent(set, reading, scope));
                return Self { node: Node::Set(*index), bound, cost, leaves: 1 };
            }
            Expr::AtLeast(least, terms) => {
                let plan = |term| Plan::new(term, sets, reading, scope);
                return Self::at_least(*least, terms.iter().map(plan).collect());
            }
            Expr::Apply(op, terms) => (*op, terms),
        };
        let mut terms: Vec<Plan> =
            terms.iter().map(|term| Plan::new(term, sets, reading, scope)).collect();
        if op == Op::And {
            terms.sort_by_key(|term| term.bound);
        }
        // Taking away a union's terms one by one spares building it.
        if op == Op::Minus && terms[1..].iter().any(|it| matches!(it.node, Node::Apply(Op::Or, _)))
        {
            let spread = |term: Plan| match term.node {
                Node::Apply(Op::Or, inner) => inner,
                _ => vec![term],
            };
            let removed = terms.split_off(1);
            terms.extend(removed.into_iter().flat_map(spread));
        }
        let sum = |of: &dyn Fn(&Plan) -> usize| terms.iter().map(of).fold(0, usize::saturating_add);
        let (bound, cost) = if op.keeps_right() {
            let levels = levels(terms.len());
            (sum(&|term| term.bound), sum(&|term| term.cost).saturating_mul(levels))
        } else {
            let lookups = terms[0].bound.saturating_mul(LOOKUP_COST);
            let cost = sum(&|term| match term.node {
                Node::Set(_) => term.cost.min(lookups),
                Node::Apply(..) | Node::AtLeast(..) => term.cost,
            });
            (terms[0].bound, cost.saturating_add(terms.len() * LOOKUP_COST))
        };
        let leaves = sum(&|term| term.leaves);
        Self { node: Node::Apply(op, terms), bound, cost, leaves }
    }

    fn at_least(least: usize, terms: Vec<Plan>) -> Self {
        let sum = |of: fn(&Plan) -> usize| terms.iter().map(of).fold(0, usize::saturating_add);
        let bound = sum(|term| term.bound) / least;
        let cost = sum(|term| term.cost + LOOKUP_COST).saturating_mul(COUNTING_STEPS);
        let leaves = sum(|term| term.leaves);
        Self { node: Node::AtLeast(least, terms), bound, cost, leaves }
    }

    pub fn leaves(&self) -> usize {
        self.leaves
    }

    pub fn for_each_operand(&self, visit: &mut impl FnMut(usize)) {
        match &self.node {
            Node::Set(index) => visit(*index),
            Node::Apply(_, terms) | Node::AtLeast(_, terms) => {
                terms.iter().for_each(|term| term.for_each_operand(visit))
            }
        }
    }

    /// `None` if it is sure to be empty.
    pub fn stream<'a, P: Part>(
        &self,
        operands: &'a Operands,
        span: Span,
    ) -> Option<Stream<'a, P::Segment>> {
        match &self.node {
            Node::Set(index) => P::stream(&operands.sets[*index], operands.reading, span),
            Node::Apply(Op::Minus, terms) => {
                let kept = terms[0].stream::<P>(operands, span)?;
                let groups = terms[1..].chunks(terms.len().div_ceil(CHAIN));
                let removed =
                    groups.filter_map(|group| operator::<P>(Op::Or, group, operands, span));
                Some(removed.fold(kept, |kept, removed| Stream::pair(Op::Minus, kept, removed)))
            }
            Node::AtLeast(least, terms) => {
                let windows =
                    if are_dense::<P>(terms, operands) { Windows::Blocks } else { Windows::Wide };
                threshold::<P>(*least, windows, terms, operands, span)
            }
            Node::Apply(op, terms) => operator::<P>(*op, terms, operands, span),
        }
    }
}

fn are_dense<P: Part>(terms: &[Plan], operands: &Operands) -> bool {
    let mut directories = Vec::new();
    for term in terms {
        term.for_each_operand(&mut |index| directories.push(P::of(&operands.sets[index])));
    }
    P::Segment::fill_their_blocks(directories.into_iter())
}

fn threshold<'a, P: Part>(
    least: usize,
    windows: Windows,
    terms: &[Plan],
    operands: &'a Operands,
    span: Span,
) -> Option<Stream<'a, P::Segment>> {
    let terms: Vec<_> = terms.iter().filter_map(|term| term.stream::<P>(operands, span)).collect();
    (terms.len() >= least).then(|| Stream::made(Threshold::new(least, windows, terms), Span::ALL))
}

/// A union of several dense terms fills one bitmap for each block, where a tree would make one at each step.
fn operator<'a, P: Part>(
    op: Op,
    terms: &[Plan],
    operands: &'a Operands,
    span: Span,
) -> Option<Stream<'a, P::Segment>> {
    if op == Op::Or && terms.len() > 2 && are_dense::<P>(terms, operands) {
        return threshold::<P>(1, Windows::Blocks, terms, operands, span);
    }
    balanced(op, terms, &|term| term.stream::<P>(operands, span))
}

/// A balanced tree keeps the recursion shallow however many terms there are.
fn balanced<'a, S: Sorted + 'a>(
    op: Op,
    terms: &[Plan],
    of_term: &dyn Fn(&Plan) -> Option<Stream<'a, S>>,
) -> Option<Stream<'a, S>> {
    match terms {
        [] => None,
        [term] => of_term(term),
        _ => {
            // A short intersection is a chain, so that each large set meets only what is left.
            let chain = op == Op::And && terms.len() <= CHAIN;
            let (left, right) =
                terms.split_at(if chain { terms.len() - 1 } else { terms.len() / 2 });
            match (balanced(op, left, of_term), balanced(op, right, of_term)) {
                (Some(left), Some(right)) => Some(Stream::pair(op, left, right)),
                _ if op == Op::And => None,
                (left, right) => left.or(right),
            }
        }
    }
}
