//! What a heavy job holds away from the locks: some keys, or all. It still happens at one instant.
//!
//! - The keys that it reads are frozen views. Those that it writes move into a private shard and
//!   leave a reservation, so nobody sees them until the results come back.
//! - To have all keys, it clones every shard. The real ones are marked as away, which others meet
//!   as a reservation on every key.

use crate::keyspace::{
    Access, Caller, Claim, Effects, Entry, Held, Keyspace, Locked, Shard, Slot, Touch, Watch,
};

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

enum Taken<'a> {
    /// A watch in the private shard tells whether the job changed a reserved key.
    Keys {
        reserved: Vec<Watch>,
        pinned: Vec<Claim<'a>>,
    },
    Everything,
}

/// Dropping it gives everything back.
pub struct Checkout<'a> {
    keyspace: &'a Keyspace,
    claims: &'a [Claim<'a>],
    shards: Vec<Shard>,
    taken: Taken<'a>,
    effects: Effects,
    caller: Caller,
    db: usize,
    now: u64,
    is_hiding: bool,
}

impl<'a> Locked<'a> {
    fn leave(&mut self, shards: Vec<Shard>, taken: Taken<'a>, is_journaled: bool) -> Checkout<'a> {
        let now = self.now();
        self.unlock();
        Checkout {
            keyspace: self.keyspace,
            claims: self.claims(),
            shards,
            taken,
            effects: Effects::new(is_journaled, self.effects.interest),
            caller: self.caller,
            db: self.db,
            now,
            is_hiding: self.is_hiding,
        }
    }

    /// The caller holds every shard, and has closed the gate.
    pub fn check_out_everything(&mut self) -> Checkout<'a> {
        debug_assert!(!self.has_reservations());
        let shards = self.shards().cloned().collect();
        for shard in self.shards_mut() {
            shard.is_away = true;
            shard.reserved += 1;
        }
        let is_journaled = self.is_journaled();
        self.leave(shards, Taken::Everything, is_journaled)
    }

    /// The caller has prepared its claims, and has a seat at the gate.
    pub fn check_out(&mut self, journaled: Journaled) -> Checkout<'a> {
        let (keyspace, claims) = (self.keyspace, self.claims());
        let mut private = Shard::default();
        let mut reserved = Vec::new();
        for &Claim { db, key, .. } in claims.iter().filter(|claim| claim.writes) {
            let (shard, _) = self.shard_mut(key);
            let taken = shard.dbs.entry(db).update_stamped(key, |slot, stamp| {
                let touch = if slot.is_some() { Touch::Changed } else { Touch::Created };
                keyspace.usage.touch(stamp, touch);
                (slot.replace(Slot::Reserved), stamp.get())
            });
            // The job may name the key twice.
            if matches!(taken.0, Some(Slot::Reserved)) {
                continue;
            }
            private.dbs.entry(db).put_stamped(key, taken);
            shard.hand_notes(db, key, &mut private);
            shard.reserved += 1;
            reserved.push(private.watch(db, key));
        }
        let mut pinned = Vec::new();
        for &claim in claims.iter().filter(|claim| !claim.writes) {
            if let Some((entry, stamp)) = self.in_db(claim.db, |keys| keys.entry(claim)) {
                private.dbs.entry(claim.db).put_stamped(claim.key, (Some(entry.into()), stamp));
            }
            if journaled == Journaled::After {
                self.shard_mut(claim.key).0.pin(claim.db, claim.key);
                pinned.push(claim);
            }
        }
        self.leave(vec![private], Taken::Keys { reserved, pinned }, journaled == Journaled::After)
    }

    fn entry(&self, claim: Claim) -> Option<(Entry, u32)> {
        let (value, slot, stamp) = self.touch_slot(claim.key)?;
        Some((Entry { value: value.clone(), deadline: slot.deadline() }, stamp.get()))
    }

    fn return_keys(&mut self, private: &mut Shard, reserved: &[Watch], pinned: &[Claim]) {
        self.shard_mut(self.claims()[0].key).0.counters.add(private.counters);
        for watch in reserved {
            let (db, key) = (watch.db, watch.key());
            let result = private.dbs.entry(db).update(key, Option::take);
            let (shard, _) = self.shard_mut(key);
            shard.dbs.entry(db).update(key, |slot| *slot = result);
            private.hand_notes(db, key, shard);
            shard.reserved -= 1;
            if private.unwatch(watch) {
                shard.watches.touch(db, key.bytes);
            }
        }
        for claim in pinned {
            self.shard_mut(claim.key).0.unpin(claim.db, claim.key);
        }
    }

    /// Leaves the old contents in `private`.
    fn return_everything(&mut self, private: &mut [Shard]) {
        for (shard, result) in self.shards_mut().zip(private) {
            std::mem::swap(&mut shard.dbs, &mut result.dbs);
            std::mem::swap(&mut shard.filtered, &mut result.filtered);
            std::mem::swap(&mut shard.own, &mut result.own);
            shard.watches.take_versions(&result.watches);
            shard.counters = result.counters;
            shard.is_away = false;
            shard.reserved -= 1;
        }
    }
}

impl Checkout<'_> {
    pub fn run<R>(&mut self, job: impl FnOnce(&mut Locked) -> R) -> R {
        let mut keys = Locked::new(self.keyspace, Held::Private(&mut self.shards), self.claims);
        keys.db = self.db;
        keys.caller = self.caller;
        keys.is_hiding = self.is_hiding;
        keys.assume_time(Some(self.now));
        keys.effects = std::mem::take(&mut self.effects);
        let result = job(&mut keys);
        self.effects = std::mem::take(&mut keys.effects);
        result
    }
}

impl Drop for Checkout<'_> {
    fn drop(&mut self) {
        let mut keys = self.keyspace.unlocked();
        let has_commands = self.effects.body.as_ref().is_some_and(|body| body.has_commands());
        match &self.taken {
            Taken::Keys { reserved, pinned } if reserved.is_empty() && pinned.is_empty() => {
                keys.lock(
                    self.claims,
                    if has_commands { Access::Exclusive } else { Access::Shared },
                );
            }
            Taken::Keys { reserved, pinned } => {
                keys.lock(self.claims, Access::Exclusive);
                keys.return_keys(&mut self.shards[0], reserved, pinned);
            }
            Taken::Everything => {
                keys.lock_all();
                keys.return_everything(&mut self.shards);
                self.keyspace.workers.free_later(Box::new(std::mem::take(&mut self.shards)));
            }
        }
        keys.effects = std::mem::take(&mut self.effects);
        keys.caller = self.caller;
        if keys.is_shared() {
            return;
        }
        drop(keys);
        self.keyspace.waiters.moved.notify_waiters();
    }
}
