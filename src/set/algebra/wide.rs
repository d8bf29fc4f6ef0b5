//! One operator over any number of sets. A stream holds a portion of each operand, so a great many are
//! taken in groups.

use super::{Expr, Op, Query};
use crate::set::{IntsetLimit, Set};

/// Operands in one tree of streams, whose portions then take a few megabytes at most.
pub const WIDEST: usize = 256;

fn apply(op: Op, sets: &[Option<&Set>], limit: IntsetLimit) -> Set {
    Query::new(&Expr::over(op, sets.len()), sets).evaluate(usize::MAX, limit)
}

/// There is at least one set.
pub fn fold(op: Op, sets: &[Option<&Set>], limit: IntsetLimit) -> Set {
    let (first, rest) = match op {
        Op::Or | Op::Xor => return gather(op, sets, limit),
        Op::Minus => (sets[0], &sets[1..]),
        Op::And => (sets.iter().copied().min_by_key(|set| set.map(Set::len)).flatten(), sets),
    };
    let mut result = first.cloned().unwrap_or_default();
    for group in rest.chunks(WIDEST) {
        if result.is_empty() {
            break;
        }
        result = apply(op, &[&[Some(&result)], group].concat(), limit);
    }
    result
}

/// Each partial result is over twice the size of the next, so together they stay near the whole,
/// and a member is merged only a few times.
fn gather(op: Op, sets: &[Option<&Set>], limit: IntsetLimit) -> Set {
    let mut partials: Vec<Set> = Vec::new();
    for group in sets.chunks(WIDEST) {
        let mut partial = apply(op, group, limit);
        while let Some(earlier) = partials.pop_if(|earlier| earlier.len() <= 2 * partial.len()) {
            partial = apply(op, &[Some(&earlier), Some(&partial)], limit);
        }
        partials.push(partial);
    }
    apply(op, &partials.iter().map(Some).collect::<Vec<_>>(), limit)
}
