//! Loads into the cache what several lookups will need, so that they wait for memory together.

use std::cell::RefCell;

use smallvec::SmallVec;

use super::sorted::Sorted;
use super::text::Text;
use crate::collections::{Directory, Hashed, Segment};
use crate::set::{Draws, Form, Set, random_rank};

/// About as many misses as a core can have in flight.
pub const WARM_BATCH: usize = 16;
/// Fewer strings than this stay in the cache by themselves.
const COLD_STRINGS: usize = 30_000;

type Batch<T> = SmallVec<[T; WARM_BATCH]>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Intent {
    Read,
    Insert,
    Remove,
}

/// Ranks that were drawn ahead for a set of `len` members. A rank is as fair when it is used as
/// when it was drawn, since whether it is used never depends on its value.
#[derive(Default)]
struct Drawn {
    len: usize,
    ranks: Vec<usize>,
}

thread_local! {
    static DRAWN: RefCell<Drawn> = RefCell::default();
}

impl Set {
    fn cold_strings(&self) -> Option<&Directory<Text>> {
        match &self.0 {
            Form::Large(large) if large.texts.len() > COLD_STRINGS => Some(&large.texts),
            _ => None,
        }
    }

    /// Prepares to look up, or to change, the first `WARM_BATCH` members; false if there is no need.
    #[inline]
    pub fn warm<'a>(&self, members: impl Iterator<Item = &'a [u8]>, intent: Intent) -> bool {
        let Some(texts) = self.cold_strings() else { return false };
        // Each step is a short loop of its own, so that the processor has many misses in view.
        let positions: Batch<_> =
            members.take(WARM_BATCH).map(|it| Hashed::new(it).position()).collect();
        let found: Batch<_> = positions.iter().map(|&position| texts.find(position)).collect();
        let all = || positions.iter().zip(&found);
        all().for_each(|(&position, &(segment, span))| _ = segment.warm_entries(position, span));
        for (&position, &(segment, span)) in all() {
            let index = segment.rank(position, span);
            let is_there = index < segment.len() && segment.position(index) == position;
            if is_there {
                segment.warm_member(index);
            }
            if intent == if is_there { Intent::Remove } else { Intent::Insert } {
                segment.warm_edit(index);
            }
        }
        true
    }

    /// A uniform rank. A thread that keeps drawing from one large set draws several at a time.
    pub(in crate::set) fn next_rank(&self) -> usize {
        let Some(texts) = self.cold_strings().filter(|_| !Draws::are_repeating()) else {
            return random_rank(self.len());
        };
        DRAWN.with_borrow_mut(|Drawn { len, ranks }| {
            if std::mem::replace(len, self.len()) != self.len() {
                ranks.clear();
            } else if ranks.is_empty() {
                ranks.extend((0..WARM_BATCH).map(|_| random_rank(*len)));
                let strings = ranks.iter().filter_map(|rank| rank.checked_sub(*len - texts.len()));
                let found = strings
                    .map(|rank| texts.select(rank))
                    .inspect(|(segment, at)| segment.warm_entry(*at));
                found
                    .collect::<Batch<_>>()
                    .into_iter()
                    .for_each(|(segment, at)| segment.warm_member(at));
            }
            ranks.pop().unwrap_or_else(|| random_rank(*len))
        })
    }
}
