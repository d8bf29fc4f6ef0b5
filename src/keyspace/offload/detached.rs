//! Lets a heavy command work away from the locks, and still happen at one instant.
//!
//! The keys that it reads are frozen copies. Those that it writes move into a private shard and
//! leave a reservation behind, so nobody sees them between the instant of the copies and the
//! moment the results come back.

use crate::keyspace::expiry::usage::Touch;
use crate::keyspace::store::locked::{Caller, Claim, Held, Locked};
use crate::keyspace::store::shard::{Shard, Watch};
use crate::keyspace::store::value::{Entry, Slot};
use crate::keyspace::{Effects, Keyspace};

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

/// What a command takes along when it leaves the locks, and brings back.
pub(in crate::keyspace) struct Context {
    effects: Effects,
    caller: Caller,
    db: usize,
    now: u64,
    is_hiding: bool,
}

impl Context {
    pub fn run<'a>(
        &mut self,
        keyspace: &'a Keyspace,
        held: Held<'a>,
        claims: &'a [Claim<'a>],
        command: impl FnOnce(&mut Locked),
    ) {
        let mut locked = Locked::new(keyspace, held, claims);
        locked.db = self.db;
        locked.caller = self.caller;
        locked.is_hiding = self.is_hiding;
        locked.now.set(Some(self.now));
        std::mem::swap(&mut locked.effects, &mut self.effects);
        command(&mut locked);
        std::mem::swap(&mut locked.effects, &mut self.effects);
    }

    pub fn hand_effects(&mut self, locked: &mut Locked) {
        locked.effects = std::mem::take(&mut self.effects);
        locked.caller = self.caller;
    }
}

/// Dropping it brings the reserved keys back.
pub struct Detached<'a> {
    keyspace: &'a Keyspace,
    claims: &'a [Claim<'a>],
    shard: Shard,
    /// A watch in the private shard tells whether the command changed the key.
    reserved: Vec<Watch>,
    pinned: Vec<Claim<'a>>,
    context: Context,
}

impl<'a> Locked<'a> {
    pub(in crate::keyspace) fn context(&self, is_journaled: bool) -> Context {
        Context {
            effects: Effects::new(is_journaled, self.effects.interest),
            caller: self.caller,
            db: self.db,
            now: self.now(),
            is_hiding: self.is_hiding,
        }
    }

    /// The caller has prepared its claims, and has a seat at the gate.
    pub fn detach(mut self, journaled: Journaled) -> Detached<'a> {
        let (keyspace, claims) = (self.keyspace, self.claims());
        let mut private = Shard::default();
        let mut reserved = Vec::new();
        for &Claim { db, key, .. } in claims.iter().filter(|claim| claim.writes) {
            let (shard, _) = self.shard_mut(key);
            let taken = shard.db_mut(db).update_stamped(key, |slot, stamp| {
                let touch = if slot.is_some() { Touch::Changed } else { Touch::Created };
                keyspace.usage.touch(stamp, touch);
                (slot.replace(Slot::Reserved), stamp.get())
            });
            // The command may name the key twice.
            if matches!(taken.0, Some(Slot::Reserved)) {
                continue;
            }
            private.db_mut(db).put_stamped(key, taken);
            shard.hand_notes(db, key, &mut private);
            shard.reserved += 1;
            reserved.push(private.watch(db, key));
        }
        let mut pinned = Vec::new();
        for &claim in claims.iter().filter(|claim| !claim.writes) {
            if let Some((entry, stamp)) = self.in_db(claim.db, |keys| keys.entry(claim)) {
                private.db_mut(claim.db).put_stamped(claim.key, (Some(entry.into()), stamp));
            }
            if journaled == Journaled::After {
                self.shard_mut(claim.key).0.pin(claim.db, claim.key);
                pinned.push(claim);
            }
        }
        let context = self.context(journaled == Journaled::After);
        Detached { keyspace, claims, shard: private, reserved, pinned, context }
    }

    fn entry(&self, claim: Claim) -> Option<(Entry, u32)> {
        let value = self.touch(claim.key)?.clone();
        let stamp = self.stamp(claim.key)?.get();
        Some((Entry { value, deadline: self.deadline(claim.key) }, stamp))
    }
}

impl Detached<'_> {
    pub fn run(&mut self, command: impl FnOnce(&mut Locked)) {
        let held = Held::Private(std::slice::from_mut(&mut self.shard));
        self.context.run(self.keyspace, held, self.claims, command);
    }
}

impl Drop for Detached<'_> {
    fn drop(&mut self) {
        let mut locked = self.keyspace.lock(self.claims);
        self.context.hand_effects(&mut locked);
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
        if !self.reserved.is_empty() || !self.pinned.is_empty() {
            self.keyspace.waiters.moved.notify_waiters();
        }
    }
}
