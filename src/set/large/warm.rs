//! Loads into the cache what several lookups will need, so that they wait for memory together.

use std::cell::RefCell;

use smallvec::SmallVec;

use super::ints::position_of;
use super::sorted::Sorted;
use super::text::Text;
use crate::collections::{Directory, Hashed, Segment, prefetch};
use crate::set::{Draws, Form, Member, Set, random_rank};

/// About as many misses as a core can have in flight.
pub const WARM_BATCH: usize = 16;
/// Fewer strings than this stay in the cache by themselves.
const COLD_STRINGS: usize = 30_000;
const COLD_INTEGERS: usize = 100_000;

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

/// Prepares for a batch of members, each in its set. False if there was no need.
pub fn warm_members<'s, 'm>(lookups: impl Iterator<Item = (&'s Set, &'m [u8], Intent)>) -> bool {
    // Each step is a short loop of its own, so that the processor has many misses in view.
    let (mut texts, mut ints) = (Batch::new(), Batch::new());
    for (set, member, intent) in lookups {
        let Form::Large(large) = &set.0 else { continue };
        match Member::from(member).classified() {
            Member::Int(value) if large.ints.len() > COLD_INTEGERS => {
                ints.push((&large.ints, position_of(value), intent))
            }
            Member::Bytes(bytes) if large.texts.len() > COLD_STRINGS => {
                texts.push((&large.texts, Hashed::new(bytes).position(), intent));
            }
            _ => {}
        }
    }
    for &(directory, position, intent) in &ints {
        let (segment, span) = directory.find(position);
        segment.warm(position, span, intent != Intent::Read);
    }
    let found: Batch<_> =
        texts.iter().map(|&(directory, position, _)| directory.find(position)).collect();
    for (&(_, position, _), &(segment, span)) in texts.iter().zip(&found) {
        segment.warm_entries(position, span);
    }
    for (&(_, position, intent), &(segment, span)) in texts.iter().zip(&found) {
        let index = segment.rank(position, span);
        let is_there = index < segment.len() && segment.position(index) == position;
        if is_there {
            segment.warm_member(index);
        }
        if intent == if is_there { Intent::Remove } else { Intent::Insert } {
            segment.warm_edit(index);
        }
    }
    !texts.is_empty() || !ints.is_empty()
}

impl Set {
    fn cold_strings(&self) -> Option<&Directory<Text>> {
        match &self.0 {
            Form::Large(large) if large.texts.len() > COLD_STRINGS => Some(&large.texts),
            _ => None,
        }
    }

    /// Starts loading the first `bytes` of what the set owns.
    #[inline]
    pub fn prefetch(&self, bytes: usize) {
        match &self.0 {
            Form::Intset(set) => set.prefetch(bytes),
            Form::Packed(set) => set.prefetch(bytes),
            Form::Large(large) => prefetch(std::slice::from_ref(&**large)),
        }
    }

    /// Prepares to look up, or to change, the first `WARM_BATCH` members.
    #[inline]
    pub fn warm<'a>(&self, members: impl Iterator<Item = &'a [u8]>, intent: Intent) {
        if self.len() > COLD_STRINGS {
            warm_members(members.take(WARM_BATCH).map(|member| (self, member, intent)));
        }
    }

    /// A uniform rank. A thread that keeps drawing from one large set draws several at a time.
    pub(in crate::set) fn next_rank(&self, intent: Intent) -> usize {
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
                found.collect::<Batch<_>>().into_iter().for_each(|(segment, at)| {
                    segment.warm_member(at);
                    if intent == Intent::Remove {
                        segment.warm_edit(at);
                    }
                });
            }
            ranks.pop().unwrap_or_else(|| random_rank(*len))
        })
    }
}
