//! Evaluation by single lookups, for operands so small that setting up streams would cost more,
//! or translating the large ones would.

use smallvec::SmallVec;

use super::Op;
use super::plan::{LOOKUP_COST, Node, Plan};
use crate::set::small::{Intset, Packed, packed};
use crate::set::{Form, IntsetLimit, Member, Set, SetBuilder, stop_if_cancelled};

/// Up to this many candidates are looked up to spare an intset from becoming a segment.
const FEW: usize = 32;
/// Each candidate is looked up in each operand, so there must not be many of those.
const MAX_LEAVES: usize = 8;

pub fn suits(plan: &Plan, sets: &[Option<&Set>]) -> bool {
    let most = |set: &&Set| match set.0 {
        Form::Intset(_) => FEW,
        Form::Packed(_) => 2 * packed::MAX_MEMBERS,
        Form::Large(_) => 0,
    };
    plan.leaves() <= MAX_LEAVES && plan.bound <= sets.iter().flatten().map(most).max().unwrap_or(0)
}

/// Rough nanoseconds, whatever forms the operands have.
pub fn cost(plan: &Plan) -> usize {
    candidates(plan).saturating_mul(plan.leaves()).saturating_mul(LOOKUP_COST)
}

/// How many members `members` looks at.
fn candidates(plan: &Plan) -> usize {
    match &plan.node {
        Node::Set(_) => plan.bound,
        Node::Apply(Op::And | Op::Minus, terms) => candidates(&terms[0]),
        Node::Apply(_, terms) | Node::AtLeast(_, terms) => {
            terms.iter().map(candidates).fold(0, usize::saturating_add)
        }
    }
}

pub fn contains(plan: &Plan, sets: &[Option<&Set>], member: Member) -> bool {
    stop_if_cancelled();
    let has = |term: &Plan| contains(term, sets, member);
    match &plan.node {
        Node::Set(index) => sets[*index].is_some_and(|set| set.contains(member)),
        Node::Apply(Op::And, terms) => terms.iter().all(has),
        Node::Apply(Op::Or, terms) => terms.iter().any(has),
        Node::Apply(Op::Minus, terms) => has(&terms[0]) && !terms[1..].iter().any(has),
        Node::Apply(Op::Xor, terms) => terms.iter().filter(|term| has(term)).count() % 2 == 1,
        Node::AtLeast(least, terms) => terms.iter().filter(|term| has(term)).count() >= *least,
    }
}

/// The distinct members of the result.
fn members<'a>(plan: &Plan, sets: &[Option<&'a Set>]) -> Vec<Member<'a>> {
    let mut found = Vec::with_capacity(plan.bound);
    match &plan.node {
        Node::Set(index) => sets[*index].iter().for_each(|set| set.for_each(|it| found.push(it))),
        Node::Apply(op @ (Op::And | Op::Minus), terms) => {
            found = members(&terms[0], sets);
            for term in &terms[1..] {
                found.retain(|&member| contains(term, sets, member) == (*op == Op::And));
            }
        }
        Node::Apply(_, terms) | Node::AtLeast(_, terms) => {
            let mut terms: SmallVec<[&Plan; MAX_LEAVES]> = terms.iter().collect();
            terms.sort_by_key(|term| std::cmp::Reverse(term.bound));
            for (index, term) in terms.iter().enumerate() {
                let is_new = |&it: &Member| !terms[..index].iter().any(|t| contains(t, sets, it));
                found.extend(members(term, sets).into_iter().filter(is_new));
            }
            if !matches!(plan.node, Node::Apply(Op::Or, _)) {
                found.retain(|&member| contains(plan, sets, member));
            }
        }
    }
    found
}

/// The result, if every operand and every step is a packed set.
fn packed(plan: &Plan, sets: &[Option<&Set>]) -> Option<Packed> {
    match &plan.node {
        Node::Set(index) => match sets[*index] {
            Some(Set(Form::Packed(set))) => Some(set.clone()),
            set => set.is_none().then(Packed::default),
        },
        Node::AtLeast(..) => None,
        Node::Apply(op, terms) => {
            let first = packed(&terms[0], sets)?;
            terms[1..].iter().try_fold(first, |left, term| left.combine(*op, &packed(term, sets)?))
        }
    }
}

pub fn evaluate(plan: &Plan, sets: &[Option<&Set>], limit: IntsetLimit) -> Set {
    // A result of integers alone has to become an intset.
    match packed(plan, sets) {
        Some(set) if set.len() == 0 => return Set::default(),
        Some(set) if !set.suits_intset() => {
            return Set(Form::Packed(set));
        }
        _ => {}
    }
    let members = members(plan, sets);
    let as_int = |member: &Member| {
        if let Member::Int(value) = member.classified() { Some(value) } else { None }
    };
    if members.len() <= limit.0
        && let Some(mut values) =
            members.iter().map(as_int).collect::<Option<SmallVec<[i64; FEW]>>>()
    {
        values.sort_unstable();
        return Set(Form::Intset(Intset::from_sorted(&values)));
    }
    if members.iter().any(|member| as_int(member).is_none())
        && let Some(packed) = Packed::from_distinct(&members)
    {
        return Set(Form::Packed(packed));
    }
    let mut builder = SetBuilder::new(members.len());
    members.into_iter().for_each(|member| builder.push(member));
    builder.finish(limit)
}
