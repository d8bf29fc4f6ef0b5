//! The effects that one thread has handed to the journal, until they are put in order.

use crate::keyspace::Reach;
use crate::keyspace::changes::effects::Body;
use crate::memory::{Account, Charge};

/// An outbox holds no more than this. A turn of one connection seldom fills it.
const MOST_BYTES: usize = 64 * 1024;

/// A place in the journal's order: nanoseconds since the start, or more where that would tie.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(pub u64);

/// The effects of one job.
struct Parcel {
    ticket: Ticket,
    /// In the outbox's bytes.
    end: usize,
    /// The database of the first effect, and of the last.
    dbs: (usize, usize),
}

pub struct Outbox {
    bytes: Vec<u8>,
    /// In the order of their tickets.
    parcels: Vec<Parcel>,
    /// How many of those have been taken.
    taken: usize,
    charge: Charge,
}

impl Default for Outbox {
    fn default() -> Self {
        let charge = Charge::new(Account::Streams);
        Self { bytes: Vec::new(), parcels: Vec::new(), taken: 0, charge }
    }
}

impl Outbox {
    /// Gives the ticket that the effects got, which is at least `earliest`. `None` if they do not
    /// fit, or are not the same for every reader.
    pub fn push(&mut self, effects: &Body, earliest: Ticket) -> Option<Ticket> {
        if !effects.is_for_all() || self.bytes.len() + effects.len() > MOST_BYTES {
            return None;
        }
        let ticket = self.parcels.last().map_or(earliest, |last| earliest.max(last.ticket));
        effects.copy_to(&mut self.bytes, Reach::All);
        self.parcels.push(Parcel { ticket, end: self.bytes.len(), dbs: effects.dbs });
        self.charge.set(self.bytes.capacity() + self.parcels.capacity() * size_of::<Parcel>());
        Some(ticket)
    }

    pub fn next_ticket(&self) -> Option<Ticket> {
        self.parcels.get(self.taken).map(|parcel| parcel.ticket)
    }

    /// Takes the next parcel, and those that follow it before `limit` with no change of database.
    pub fn take_run(&mut self, limit: Ticket) -> ((usize, usize), &[u8]) {
        let start = self.taken.checked_sub(1).map_or(0, |last| self.parcels[last].end);
        let rest = &self.parcels[self.taken..];
        let follows = |pair: &&[Parcel]| pair[1].ticket < limit && pair[1].dbs.0 == pair[0].dbs.1;
        let last = rest.windows(2).take_while(follows).count();
        self.taken += last + 1;
        ((rest[0].dbs.0, rest[last].dbs.1), &self.bytes[start..rest[last].end])
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.parcels.clear();
        self.taken = 0;
    }
}
