//! One operator over a few small sets of one layout, which needs no plan and no stream.

use std::borrow::Cow;

use super::Op;
use crate::set::small::{Intset, Packed};
use crate::set::{Form, IntsetLimit, Set};

const MAX_OPERANDS: usize = 4;

fn fold<'a, S: Clone + Default + 'a>(
    sets: &[Option<&'a Set>],
    layout: impl Fn(&'a Set) -> Option<&'a S>,
    combine: impl Fn(&S, &S) -> Option<S>,
) -> Option<S> {
    let operand = |set: &Option<&'a Set>| {
        set.map_or(Some(Cow::default()), |set| layout(set).map(Cow::Borrowed))
    };
    let (first, others) = sets.split_first()?;
    let mut result = operand(first)?;
    for other in others {
        result = Cow::Owned(combine(&result, &*operand(other)?)?);
    }
    Some(result.into_owned())
}

/// `None` if the operands or the result do not suit.
pub fn evaluate_small(op: Op, sets: &[Option<&Set>], limit: IntsetLimit) -> Option<Set> {
    if sets.len() > MAX_OPERANDS {
        return None;
    }
    let Some(first) = sets.iter().flatten().next() else { return Some(Set::default()) };
    if first.is_intset() {
        let result: Intset = fold(
            sets,
            |set| if let Form::Intset(set) = &set.0 { Some(set) } else { None },
            |left, right| Some(left.combine(op, right)),
        )?;
        return (result.len() <= limit.0).then_some(Set(Form::Intset(result)));
    }
    let result: Packed = fold(
        sets,
        |set| if let Form::Packed(set) = &set.0 { Some(set) } else { None },
        |left, right| left.combine(op, right),
    )?;
    if result.len() == 0 {
        return Some(Set::default());
    }
    // A result of integers alone has to become an intset.
    (!result.suits_intset()).then_some(Set(Form::Packed(result)))
}
