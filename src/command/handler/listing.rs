//! Replies that list members. Each streams from a frozen set, so its size needs no buffer.

use super::reply::Reply;
use crate::resp::{CHUNK, Output, Stream, Writer};
use crate::set::{Deck, Member, Set};

/// A draw misses the cache, so a chunk of them is cut short to take no longer than others.
const DRAWS_PER_CHUNK: usize = 2048;
/// About what a frozen view comes to keep for itself when what it froze is next written.
pub const COPIED_BY_A_WRITE: usize = 16 * 1024;
const MEMBER_BYTES: usize = 32;

enum Order {
    /// As stored, from this rank on.
    Stored(usize),
    Shuffled(Deck),
    /// Independent draws.
    Repeating,
}

pub struct Listing {
    set: Set,
    left: usize,
    order: Order,
    /// RESP3 tells a set from an array.
    is_set: bool,
    /// The set exists only for this reply.
    is_computed: bool,
}

impl Listing {
    pub fn all(set: Set) -> Self {
        Self::first(set, usize::MAX)
    }

    pub fn first(set: Set, count: usize) -> Self {
        let left = count.min(set.len());
        Self { set, left, order: Order::Stored(0), is_set: true, is_computed: false }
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

    pub fn in_array(self) -> Self {
        Self { is_set: false, ..self }
    }

    pub fn computed(self) -> Self {
        Self { is_computed: true, ..self }
    }
}

impl Stream for Listing {
    fn fill(&mut self, out: &mut Writer) -> bool {
        let Self { set, left, order, .. } = self;
        let full = out.bytes.len() + CHUNK;
        let mut send = |member: Member| {
            member.with_bytes(|bytes| out.bulk(bytes));
            *left -= 1;
            *left > 0 && out.bytes.len() < full
        };
        match order {
            Order::Stored(rank) => set.visit(*rank, |member| {
                *rank += 1;
                send(member)
            }),
            Order::Shuffled(deck) => deck.take(DRAWS_PER_CHUNK).all(|rank| send(set.nth(rank))),
            Order::Repeating => (0..DRAWS_PER_CHUNK).all(|_| set.random().is_some_and(&mut send)),
        };
        *left == 0
    }

    fn weight(&self) -> usize {
        let deck = if let Order::Shuffled(deck) = &self.order { deck.heap_bytes() } else { 0 };
        let copied = || (self.set.len() * MEMBER_BYTES).min(COPIED_BY_A_WRITE);
        deck + if self.is_computed { self.set.heap_bytes() } else { copied() }
    }
}

impl Reply for Listing {
    fn write(self, out: &mut Output) {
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
