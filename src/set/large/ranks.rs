//! Finds the members at several ranks together, so that draws wait for memory together.

use std::cell::RefCell;

use super::Large;
use super::warm::{Batch, Intent, WARM_BATCH};
use crate::set::{Draws, Member, Set, random_rank};

/// Ranks that were drawn ahead, for a set that keeps its size or loses one member at each draw.
/// A rank is as fair when it is used as when it was drawn, since whether it is used never depends
/// on its value.
#[derive(Default)]
struct Drawn {
    /// The size at the last draw, and by how much it had fallen since the one before.
    len: usize,
    fall: usize,
    /// The next is last. Each is for the size that the set will have by then.
    ranks: Vec<usize>,
}

impl Drawn {
    /// Whether the size goes on as before.
    fn follow(&mut self, len: usize) -> bool {
        let fall = self.len.wrapping_sub(len);
        let is_steady = fall == self.fall && fall <= 1;
        self.len = len;
        self.fall = fall;
        is_steady
    }

    fn refill(&mut self) {
        let sizes = (0..WARM_BATCH).rev().map(|ahead| self.len - ahead * self.fall);
        self.ranks.extend(sizes.map(random_rank));
    }

    /// The ranks that those members have before any of them is removed.
    fn present_ranks(&self) -> Batch<usize> {
        let mut present = Batch::from_slice(&self.ranks);
        if self.fall == 1 {
            for (index, rank) in present.iter_mut().enumerate() {
                for &removed in &self.ranks[index + 1..] {
                    *rank += usize::from(*rank >= removed);
                }
            }
        }
        present
    }
}

thread_local! {
    static DRAWN: RefCell<Drawn> = RefCell::default();
}

impl Large {
    fn warm_ranks(&self, ranks: &[usize], intent: Intent) {
        let strings = ranks.iter().filter_map(|rank| rank.checked_sub(self.integer_count()));
        if let Some(numbered) = &self.numbered
            && let Some(dictionary) = numbered.codebook.dictionary()
        {
            let ranks = strings.clone().filter(|&rank| rank < numbered.len());
            dictionary.warm_numbers(ranks.map(|rank| numbered.number_at(rank)));
        }
        let mut found = Batch::new();
        for rank in strings.filter_map(|rank| rank.checked_sub(self.number_count())) {
            let (segment, index) = self.texts.select(rank);
            segment.warm_entry(index);
            found.push((segment, index));
        }
        for (segment, index) in found {
            segment.warm_member(index);
            if intent == Intent::Remove {
                segment.warm_edit(index);
            }
        }
    }
}

impl Set {
    /// A uniform rank. A thread that keeps drawing from one large set draws several at a time.
    pub(in crate::set) fn next_rank(&self, intent: Intent) -> usize {
        let Some(large) = self.with_cold_strings().filter(|_| !Draws::are_repeating()) else {
            return random_rank(self.len());
        };
        DRAWN.with_borrow_mut(|drawn| {
            if !drawn.follow(self.len()) {
                drawn.ranks.clear();
            } else if drawn.ranks.is_empty() {
                drawn.refill();
                large.warm_ranks(&drawn.present_ranks(), intent);
            }
            drawn.ranks.pop().unwrap_or_else(|| random_rank(self.len()))
        })
    }

    pub fn for_each_rank<'a>(&'a self, ranks: &[usize], mut visit: impl FnMut(Member<'a>)) {
        for ranks in ranks.chunks(WARM_BATCH) {
            if let Some(large) = self.with_cold_strings() {
                large.warm_ranks(ranks, Intent::Read);
            }
            ranks.iter().for_each(|&rank| visit(self.nth(rank)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranks_drawn_ahead_of_a_drain_name_the_members_that_go() {
        let mut drawn = Drawn { len: WARM_BATCH + 4, fall: 1, ranks: Vec::new() };
        drawn.refill();
        let mut model: Vec<usize> = (0..drawn.len).collect();
        for (&rank, present) in drawn.ranks.iter().zip(drawn.present_ranks()).rev() {
            assert_eq!(model.remove(rank), present);
        }
    }

    #[test]
    fn ranks_are_kept_only_while_the_size_goes_on_as_before() {
        let mut drawn = Drawn::default();
        let kept = [90, 90, 90, 89, 88, 88, 86, 84, 85, 86].map(|len| drawn.follow(len));
        assert_eq!(kept, [false, false, true, false, true, false, false, false, false, false]);
    }
}
