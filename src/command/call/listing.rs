//! Replies that list members. Each streams from a frozen set, so its size needs no buffer.

use super::reply::{Reply, write_member};
use crate::resp::{Footprint, Output, Stream, Writer};
use crate::set::algebra::{Page, Pieces};
use crate::set::{Deck, Member, Set};

/// A draw misses the cache, so a chunk of them is cut short to take no longer than others.
const DRAWS_PER_CHUNK: usize = 2048;
/// So many members of a small set are less than a chunk.
const MAX_AT_ONCE: usize = 1024;

enum Order {
    /// As stored, from this rank on.
    Stored(usize),
    Shuffled(Deck),
    /// Independent draws.
    Repeating,
    /// The set is one piece of a result, sent from this rank on, and the others follow.
    InPieces {
        rank: usize,
        rest: Box<Pieces>,
        is_heavy: bool,
    },
}

pub struct Listing {
    set: Set,
    left: usize,
    order: Order,
    /// RESP3 tells a set from an array.
    is_set: bool,
}

impl Listing {
    pub fn all(set: Set) -> Self {
        Self::first(set, usize::MAX)
    }

    pub fn first(set: Set, count: usize) -> Self {
        let left = count.min(set.len());
        Self { set, left, order: Order::Stored(0), is_set: true }
    }

    /// Distinct members, in an order as random as their choice: the first is a fair first prize.
    pub fn drawn(set: Set, count: usize) -> Self {
        let order = Order::Shuffled(Deck::new(set.len(), count.min(set.len())));
        Self { order, ..Self::first(set, count) }
    }

    pub fn repeating(set: Set, count: usize) -> Self {
        let left = if set.is_empty() { 0 } else { count };
        Self { left, order: Order::Repeating, ..Self::all(set) }
    }

    /// `count` members of a result that is too large to hold.
    pub fn in_pieces(pieces: Pieces, count: usize, is_heavy: bool) -> Self {
        let order = Order::InPieces { rank: 0, rest: Box::new(pieces), is_heavy };
        Self { left: count, order, ..Self::all(Set::default()) }
    }

    pub fn in_array(self) -> Self {
        Self { is_set: false, ..self }
    }

    /// The operands of a result that comes in pieces.
    fn operands(&self) -> impl Iterator<Item = &Set> {
        let pieces = if let Order::InPieces { rest, .. } = &self.order { Some(rest) } else { None };
        pieces.into_iter().flat_map(|rest| rest.operands())
    }
}

impl Stream for Listing {
    fn fill(&mut self, out: &mut Writer, room: usize) -> bool {
        let Self { set, left, order, .. } = self;
        if let Order::InPieces { rank, rest, is_heavy } = order
            && *rank == set.len()
        {
            let next =
                if *is_heavy { tokio::task::block_in_place(|| rest.next()) } else { rest.next() };
            *set = next.expect("the pieces have as many members as were counted");
            *rank = 0;
        }
        let full = out.bytes.len() + room;
        let mut send = |member: Member| {
            write_member(member, out);
            *left -= 1;
            *left > 0 && out.bytes.len() < full
        };
        match order {
            Order::Stored(rank) | Order::InPieces { rank, .. } => set.visit(*rank, |member| {
                *rank += 1;
                send(member)
            }),
            Order::Shuffled(deck) => deck.take(DRAWS_PER_CHUNK).all(|rank| send(set.nth(rank))),
            Order::Repeating => (0..DRAWS_PER_CHUNK).all(|_| set.random().is_some_and(&mut send)),
        };
        *left == 0
    }

    fn footprint(&self) -> Footprint {
        let of_deck = if let Order::Shuffled(deck) = &self.order { deck.heap_bytes() } else { 0 };
        let sets = || self.operands().chain([&self.set]);
        let own: usize = sets().map(Set::unshared_bytes).sum();
        Footprint::of_sets(own + of_deck, sets().map(Set::estimated_own_bytes).sum())
    }

    fn kept(&self) -> usize {
        let retired = self.operands().chain([&self.set]).map(Set::retired_bytes).max();
        self.footprint().own + retired.unwrap_or(0)
    }
}

/// Lists a whole set. A small one is written from where it lies.
#[inline]
pub fn write_members(set: &Set, out: &mut Output) {
    if set.is_large() || set.len() > MAX_AT_ONCE || out.is_crowded() {
        return Listing::all(set.clone()).write_as_stream(out);
    }
    out.set(set.len());
    write_each_member(set, out);
}

#[inline(never)]
pub fn write_each_member(set: &Set, out: &mut Writer) {
    set.for_each(
        #[inline(always)]
        |member| write_member(member, out),
    );
}

impl Reply for Listing {
    #[inline]
    fn write(self, out: &mut Output) {
        match self.order {
            Order::Stored(0)
                if self.is_set && self.left == self.set.len() && !self.set.is_large() =>
            {
                write_members(&self.set, out)
            }
            _ => self.write_as_stream(out),
        }
    }
}

impl Listing {
    #[inline(never)]
    fn write_as_stream(self, out: &mut Output) {
        if self.is_set {
            out.set(self.left);
        } else {
            out.array(self.left);
        }
        if self.left > 0 {
            out.stream(self);
        }
    }
}

/// A page in order, and how much of it has been sent.
struct PageStream(Page, usize);

impl Stream for PageStream {
    fn fill(&mut self, out: &mut Writer, room: usize) -> bool {
        let PageStream(page, sent) = self;
        let full = out.bytes.len() + room;
        page.visit(*sent, |member| {
            write_member(member, out);
            *sent += 1;
            out.bytes.len() < full
        });
        *sent == page.len()
    }

    fn footprint(&self) -> Footprint {
        let (set, order) = self.0.held();
        Footprint::of_sets(set.unshared_bytes() + order, set.estimated_own_bytes())
    }

    fn kept(&self) -> usize {
        self.footprint().own + self.0.held().0.retired_bytes()
    }
}

impl Reply for Page {
    fn write(self, out: &mut Output) {
        out.array(self.len());
        out.stream(PageStream(self, 0));
    }
}
