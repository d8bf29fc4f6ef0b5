//! Set algebra on a short array and a long one, by searching the long one.

use crate::collections::search_from;
use crate::set::op::Op;

pub fn combine<T: Copy + Ord>(op: Op, left: &[T], right: &[T]) -> Vec<T> {
    let (few, mut many, keeps_few, keeps_many) = match left.len() < right.len() {
        true => (left, right, op.keeps_left(), op.keeps_right()),
        false => (right, left, op.keeps_right(), op.keeps_left()),
    };
    let mut out = Vec::with_capacity(few.len() + if keeps_many { many.len() } else { 0 });
    for &value in few {
        let (before, rest) = many.split_at(search_from(0, many.len(), |i| many[i] < value));
        let is_common = rest.first() == Some(&value);
        many = &rest[usize::from(is_common)..];
        if keeps_many {
            out.extend_from_slice(before);
        }
        let is_kept = if is_common { op.keeps_common() } else { keeps_few };
        if is_kept {
            out.push(value);
        }
    }
    if keeps_many {
        out.extend_from_slice(many);
    }
    out
}
