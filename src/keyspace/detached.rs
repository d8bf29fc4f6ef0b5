//! Lets a heavy command work away from the locks, and still happen at one instant.
//!
//! The keys that it reads are frozen copies. Those that it writes move into a private shard and
//! leave a reservation behind, so nobody sees them between the instant of the copies and the
//! moment the results come back.

use super::locked::{Claim, Held, Locked};
use super::shard::{Shard, Watch};
use super::value::{Entry, Slot};
use super::{Effects, Keyspace};

/// When the command's effects reach the journal.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Journaled {
    /// They are there already, so its sources may change.
    Before,
    /// A replay must still find its sources as they were, so those are pinned: others can read
    /// them, and not change them.
    After,
    /// It writes nothing, or there is no journal.
    Never,
}

/// Dropping it brings the reserved keys back.
pub struct Detached<'a> {
    keyspace: &'a Keyspace,
    claims: &'a [Claim<'a>],
    shard: Shard,
    /// A watch in the private shard tells whether the command changed the key.
    reserved: Vec<Watch>,
    pinned: Vec<Claim<'a>>,
    effects: Effects,
    db: usize,
    now: u64,
    replaying: bool,
    is_hiding: bool,
}

impl<'a> Locked<'a> {
    /// The caller has prepared its claims, and has a seat at the gate.
    pub fn detach(mut self, journaled: Journaled) -> Detached<'a> {
        let claims = self.claims();
        let mut private = Shard::default();
        let mut reserved = Vec::new();
        for &Claim { db, key, .. } in claims.iter().filter(|claim| claim.writes) {
            let (shard, _) = self.shard_mut(key);
            match shard.db_mut(db).update(key, |slot| slot.replace(Slot::Reserved)) {
                // The command names the key twice.
                Some(Slot::Reserved) => continue,
                taken => private.db_mut(db).update(key, |slot| *slot = taken),
            }
            shard.hand_notes(db, key, &mut private);
            shard.reserved += 1;
            reserved.push(private.watch(db, key));
        }
        let mut pinned = Vec::new();
        for &claim in claims.iter().filter(|claim| !claim.writes) {
            if let Some(entry) = self.in_db(claim.db, |keys| keys.entry(claim)) {
                private.db_mut(claim.db).update(claim.key, |slot| *slot = Some(entry.into()));
            }
            if journaled == Journaled::After {
                self.shard_mut(claim.key).0.pin(claim.db, claim.key);
                pinned.push(claim);
            }
        }
        Detached {
            keyspace: self.keyspace,
            claims,
            shard: private,
            reserved,
            pinned,
            effects: Effects::new(journaled == Journaled::After),
            db: self.db,
            now: self.now(),
            replaying: self.replaying,
            is_hiding: self.is_hiding,
        }
    }

    fn entry(&self, claim: Claim) -> Option<Entry> {
        let value = self.peek(claim.key)?.clone();
        Some(Entry { value, deadline: self.deadline(claim.key) })
    }
}

impl Detached<'_> {
    pub fn run(&mut self, command: impl FnOnce(&mut Locked)) {
        let mut locked = Locked::new(self.keyspace, Held::Private(&mut self.shard));
        locked.db = self.db;
        locked.replaying = self.replaying;
        locked.is_hiding = self.is_hiding;
        locked.now.set(Some(self.now));
        std::mem::swap(&mut locked.effects, &mut self.effects);
        command(&mut locked);
        std::mem::swap(&mut locked.effects, &mut self.effects);
    }
}

impl Drop for Detached<'_> {
    fn drop(&mut self) {
        let mut locked = self.keyspace.lock(self.claims);
        locked.effects = std::mem::replace(&mut self.effects, Effects::new(false));
        locked.shard_mut(self.claims[0].key).0.counters.add(self.shard.counters);
        for watch in &self.reserved {
            let (db, key) = (watch.db, watch.key());
            let result = self.shard.db_mut(db).update(key, Option::take);
            let (shard, _) = locked.shard_mut(key);
            shard.db_mut(db).update(key, |slot| *slot = result);
            self.shard.hand_notes(db, key, shard);
            shard.reserved -= 1;
            if self.shard.unwatch(watch) {
                shard.watches.touch(db, key.bytes);
            }
        }
        for claim in &self.pinned {
            locked.shard_mut(claim.key).0.unpin(claim.db, claim.key);
        }
        drop(locked);
        if !self.reserved.is_empty() {
            self.keyspace.waiters.moved.notify_waiters();
        }
    }
}
