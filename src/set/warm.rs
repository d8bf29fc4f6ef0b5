//! Loads into the cache what several lookups will need, so that they wait for memory together.

use std::cell::RefCell;

use smallvec::SmallVec;

use super::directory::Directory;
use super::text::Text;
use super::{Form, Hashed, Set, random_rank};

/// About as many misses as a core can have in flight.
pub const WARM_BATCH: usize = 16;
/// Fewer strings than this stay in the cache by themselves.
const COLD_STRINGS: usize = 30_000;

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

    /// Prepares for lookups of the first `WARM_BATCH` members; false if the set has no need.
    #[inline]
    pub fn warm<'a>(&self, members: impl Iterator<Item = &'a [u8]>) -> bool {
        let Some(texts) = self.cold_strings() else { return false };
        let mut found = SmallVec::<[_; WARM_BATCH]>::new();
        for position in members.take(WARM_BATCH).map(|member| Hashed::new(member).position()) {
            let (segment, span) = texts.find(position);
            segment.warm_entries(position, span);
            found.push((segment, position, span));
        }
        found
            .into_iter()
            .for_each(|(segment, at, span)| segment.warm_member(segment.rank(at, span)));
        true
    }

    /// A uniform rank. A thread that keeps drawing from one large set draws several at a time.
    pub(super) fn next_rank(&self) -> usize {
        let Some(texts) = self.cold_strings() else { return random_rank(self.len()) };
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
                    .collect::<SmallVec<[_; WARM_BATCH]>>()
                    .into_iter()
                    .for_each(|(segment, at)| segment.warm_member(at));
            }
            ranks.pop().unwrap_or_else(|| random_rank(*len))
        })
    }
}
