//! Incremental iteration with no state but a cursor.
//!
//! A cursor is a position, so splits and merges cannot disturb it. Strings come first, by hash;
//! then integers, in order. Cursors stay below 2^53, for clients that hold them in a double.

use super::large::ints::value_at;
use super::member::Member;
use super::{Form, Set};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cursor(pub u64);

/// The cursors below this one are string hashes.
pub(super) const FIRST_INT: u64 = 1 << 32;
/// Integers within ±2^50 have a cursor each.
const EXACT_START: u64 = (1 << 63) - (1 << 50);
const EXACT_END: u64 = (1 << 63) + (1 << 50);
/// Those beyond share one with up to 2^12 neighbours.
const COARSE: u32 = 12;

pub(super) fn cursor_at(position: u64) -> u64 {
    FIRST_INT
        + (position.min(EXACT_START) >> COARSE)
        + (position.clamp(EXACT_START, EXACT_END) - EXACT_START)
        + (position.saturating_sub(EXACT_END) >> COARSE)
}

/// The first position of an integer cursor; `None` past the last.
pub(super) fn position_at(cursor: u64) -> Option<u64> {
    if let Some(above) = cursor.checked_sub(cursor_at(EXACT_END)) {
        above.checked_mul(1 << COARSE)?.checked_add(EXACT_END)
    } else if let Some(inside) = cursor.checked_sub(cursor_at(EXACT_START)) {
        Some(EXACT_START + inside)
    } else {
        Some(cursor.saturating_sub(FIRST_INT) << COARSE)
    }
}

impl Set {
    /// Visits about `count` members from `from` on. Returns where to go on, or zero at the end.
    pub fn scan<'a>(
        &'a self,
        from: Cursor,
        count: usize,
        mut visit: impl FnMut(Member<'a>),
    ) -> Cursor {
        let Form::Large(large) = &self.0 else {
            self.for_each(visit);
            return Cursor(0);
        };
        let (mut seen, mut last) = (0, 0);
        // Members that share a cursor go out together.
        let mut offer = |cursor: u64, member| {
            let wanted = seen < count.max(1) || cursor == last;
            (seen, last) = (seen + 1, cursor);
            if wanted {
                visit(member);
            }
            wanted
        };
        let strings_done = if from.0 >= FIRST_INT {
            true
        } else if large.numbered.is_some() {
            let mut strings = large.strings_from(from.0);
            strings.all(|string| offer(string.position(), Member::Bytes(string.bytes)))
        } else {
            large.texts.walk(from.0).all(|(segment, span)| {
                let start = segment.rank(from.0, span);
                segment.visit(start, |hash, bytes| offer(hash, Member::Bytes(bytes)))
            })
        };
        let done = strings_done
            && position_at(from.0).is_none_or(|start| {
                large.ints.visit(start, |at| offer(cursor_at(at), Member::Int(value_at(at))))
            });
        Cursor(if done { 0 } else { last })
    }
}
