//! The line for reserved keys. A heavy command does not take a key from someone who is ahead of it
//! here, so nobody waits for ever. The first in line waits only for commands that are running.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::keyspace::Claim;

#[derive(Default)]
struct Line {
    /// By key hash and ticket: whether that waiter writes. Keys that collide only wait needlessly.
    wants: BTreeMap<(u64, u64), bool>,
    last_ticket: u64,
}

#[derive(Default)]
pub struct Waiters {
    line: Mutex<Line>,
    /// Signalled when reserved keys come back, and when someone leaves the line.
    pub moved: Notify,
    /// Signalled when commands that wait for anything should ask again whether they are admitted.
    pub interrupted: Notify,
}

/// Dropping it leaves the line.
pub struct Place<'a> {
    waiters: &'a Waiters,
    ticket: u64,
    hashes: Vec<u64>,
}

impl Waiters {
    pub fn join(&self, claims: &[Claim]) -> Place<'_> {
        let mut line = self.line.lock();
        line.last_ticket += 1;
        let ticket = line.last_ticket;
        for claim in claims {
            *line.wants.entry((claim.key.hash, ticket)).or_default() |= claim.writes;
        }
        Place { waiters: self, ticket, hashes: claims.iter().map(|it| it.key.hash).collect() }
    }

    /// Whether holding `claims` would keep waiting someone who is ahead of `place`.
    pub fn would_overtake<'c>(
        &self,
        mut claims: impl Iterator<Item = &'c Claim<'c>>,
        place: Option<&Place>,
    ) -> bool {
        let line = self.line.lock();
        let own = place.map_or(u64::MAX, |place| place.ticket);
        claims.any(|claim| {
            let mut ahead = line.wants.range((claim.key.hash, 0)..(claim.key.hash, own));
            ahead.any(|(_, &writes)| writes || claim.writes)
        })
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut line = self.waiters.line.lock();
        for &hash in &self.hashes {
            line.wants.remove(&(hash, self.ticket));
        }
        drop(line);
        self.waiters.moved.notify_waiters();
    }
}
