//! Lets a heavy command work away from the locks, and still happen at one instant.
//!
//! The keys that it reads are frozen copies. Those that it writes move into a private shard and
//! leave a reservation behind, so nobody sees them between the instant of the copies and the
//! moment the results come back.

use super::locked::{Claim, Held, Locked};
use super::shard::{Shard, Watch};
use super::value::Slot;
use super::{Effects, Keyspace, Obstacle};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reserve {
    Written,
    /// Sources too: effects that reach the journal late must still find them as they were.
    All,
}

/// Dropping it brings the reserved keys back.
pub struct Detached<'a> {
    keyspace: &'a Keyspace,
    claims: &'a [Claim<'a>],
    shard: Shard,
    /// A watch in the private shard tells whether the command changed the key.
    reserved: Vec<Watch>,
    effects: Effects,
    now: u64,
    replaying: bool,
}

impl<'a> Locked<'a> {
    /// The caller has prepared `claims`, and holds the gate.
    pub fn detach(mut self, claims: &'a [Claim<'a>], reserve: Reserve) -> Detached<'a> {
        let (mut private, mut reserved) = (Shard::default(), Vec::new());
        for &Claim { db, key, .. } in
            claims.iter().filter(|it| it.writes || reserve == Reserve::All)
        {
            let (shard, _) = self.shard_mut(key);
            match shard.db_mut(db).update(key, |slot| slot.replace(Slot::Reserved)) {
                // The command names the key twice.
                Some(Slot::Reserved) => continue,
                taken => private.db_mut(db).update(key, |slot| *slot = taken),
            }
            shard.reserved += 1;
            reserved.push(private.watch(db, key));
        }
        self.copy_into(&mut private, claims);
        Detached {
            keyspace: self.keyspace,
            claims,
            shard: private,
            reserved,
            effects: Effects::new(self.is_journaled()),
            now: self.now(),
            replaying: self.replaying,
        }
    }
}

impl Locked<'_> {
    /// Runs `command` with `claims` prepared, however much has expired. None of them is reserved.
    pub fn prepared(&mut self, claims: &[Claim], command: impl FnOnce(&mut Locked)) {
        loop {
            match self.prepare(claims) {
                Err(Obstacle::Expiring) => {}
                Err(Obstacle::Stale) => break,
                _ => return command(self),
            }
        }
        let mut copies = Shard::default();
        self.copy_into(&mut copies, claims);
        let mut locked = Locked::new(self.keyspace, Held::Private(&mut copies));
        (locked.db, locked.effects) = (self.db, Effects::new(false));
        locked.now.set(Some(self.now()));
        _ = locked.reap_claims(claims, false, usize::MAX);
        command(&mut locked);
    }

    fn copy_into(&self, private: &mut Shard, claims: &[Claim]) {
        for &Claim { db, key, .. } in claims {
            if let Some(found) = self.shard(key).slot(db, key).filter(|slot| slot.value().is_some())
            {
                private.db_mut(db).update(key, |slot| *slot = Some(found.clone()));
            }
        }
    }
}

impl Detached<'_> {
    /// For a command whose effect is in the journal already.
    pub fn mute(&mut self) {
        self.effects = Effects::new(false);
    }

    pub fn run(&mut self, command: impl FnOnce(&mut Locked)) {
        let mut locked = Locked::new(self.keyspace, Held::Private(&mut self.shard));
        locked.replaying = self.replaying;
        locked.now.set(Some(self.now));
        // Only a replica's copies still hold anything expired, and their removal is no effect.
        locked.effects = Effects::new(false);
        _ = locked.reap_claims(self.claims, false, usize::MAX);
        locked.shard_mut(self.claims[0].key).0.counters = Default::default();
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
            shard.reserved -= 1;
            if self.shard.unwatch(watch) {
                shard.watches.touch(db, key.bytes);
            }
        }
        drop(locked);
        self.keyspace.released.notify_waiters();
    }
}
