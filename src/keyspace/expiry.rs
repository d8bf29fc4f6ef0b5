//! Removes what has expired: before a command uses a key, and in the background.
//!
//! Commands never check a deadline themselves. Both paths work in small batches, so that a million
//! deadlines in one millisecond keep a shard locked for no longer than a few hundred do.

use super::locked::{Claim, Held, Locked};
use super::shard::{Counters, Shard, Watches};
use super::value::{Slot, Value};
use super::{Effects, Key, Keyspace};
use crate::collections::{Expiring, NEVER};
use crate::resp::OwnedArgs;

/// Removals under one hold of a lock: about a tenth of a millisecond.
const BATCH: usize = 256;

/// Why a command cannot run yet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    /// A heavy command has one of its keys.
    Reserved,
    /// More members have expired than one batch removes.
    Expiring,
    /// This replica holds expired data that it may not remove; read from a private copy.
    Stale,
}

struct Reaper<'a> {
    keyspace: &'a Keyspace,
    now: u64,
    budget: &'a mut usize,
    effects: &'a mut Effects,
    watches: &'a mut Watches,
    counters: &'a mut Counters,
}

impl Reaper<'_> {
    /// Removes expired members, or the whole value. False if the key is to go.
    fn reap(&mut self, db: usize, key: &[u8], slot: &mut Slot) -> bool {
        if slot.has_expired(self.now) {
            self.keyspace.workers.dispose(std::mem::take(slot).into_entry());
            self.effects.push(db, &[b"DEL", key], [].into_iter());
            self.watches.touch(db, key);
            self.counters.expired_keys += 1;
            self.counters.changes += 1;
            *self.budget = self.budget.saturating_sub(1);
            return false;
        }
        let Some(Value::Set(set)) = slot.value_mut() else { return true };
        let (before, mut gone) = (set.len(), OwnedArgs::default());
        set.expire(self.now, self.budget, |member| {
            if self.effects.is_on() {
                gone.push(member);
            }
        });
        let removed = (before - set.len()) as u64;
        if removed > 0 {
            self.effects.push(db, &[b"SREM", key], gone.args());
            self.watches.touch(db, key);
            self.counters.expired_members += removed;
            self.counters.changes += removed;
        }
        !set.is_empty()
    }
}

impl Locked<'_> {
    /// Makes the claimed keys fit for use: present, and free of anything expired.
    #[inline]
    pub fn prepare(&mut self, claims: &[Claim]) -> Result<(), Obstacle> {
        let is_quiet = |claim: &Claim| {
            let shard = self.shard(claim.key);
            shard.reserved == 0 && shard.dbs.get(claim.db).is_none_or(|db| db.table.due() == NEVER)
        };
        if claims.iter().all(is_quiet) {
            return Ok(());
        }
        let hides = self.keyspace.follows_primary() && claims.iter().all(|claim| !claim.writes);
        self.reap_claims(claims, hides, BATCH)
    }

    pub(super) fn reap_claims(
        &mut self,
        claims: &[Claim],
        hides: bool,
        mut budget: usize,
    ) -> Result<(), Obstacle> {
        let (keyspace, now) = (self.keyspace, if self.replaying { 0 } else { self.now() });
        let mut outcome = Ok(());
        for &Claim { db, key, .. } in claims {
            let (shard, effects) = self.shard_mut(key);
            if shard.reserved == 0 && shard.dbs.get(db).is_none_or(|db| db.table.due() > now) {
                continue;
            }
            match shard.slot(db, key) {
                Some(Slot::Reserved) => return Err(Obstacle::Reserved),
                Some(slot) if slot.due() <= now && now > 0 => {}
                _ => continue,
            }
            if hides {
                outcome = Err(Obstacle::Stale);
                continue;
            }
            let Shard { dbs, watches, counters, .. } = shard;
            let budget = &mut budget;
            let mut reaper = Reaper { keyspace, now, budget, effects, watches, counters };
            let clean = dbs[db].update(key, |slot| {
                slot.take_if(|slot| !reaper.reap(db, key.bytes, slot));
                slot.as_ref().is_none_or(|slot| slot.due() > now)
            });
            if !clean {
                return Err(Obstacle::Expiring);
            }
        }
        outcome
    }
}

impl Keyspace {
    /// Removes one batch of what has expired in a shard. True if there may be more.
    pub fn sweep(&self, index: usize) -> bool {
        if self.follows_primary() {
            return false;
        }
        let guard = self.lock_shard(index);
        if guard.dbs.iter().all(|db| db.table.due() == NEVER) {
            return false;
        }
        let mut locked = Locked::new(self, Held::Shards([(index, guard)].into_iter().collect()));
        let (now, mut budget) = (locked.now(), BATCH);
        let (shard, effects) = locked.shard_mut(Key { bytes: &[], hash: index as u64 });
        let Shard { dbs, watches, counters, .. } = shard;
        let mut reaper =
            Reaper { keyspace: self, now, budget: &mut budget, effects, watches, counters };
        for (number, db) in dbs.iter_mut().enumerate() {
            while db.table.sweep(now, |key, slot| {
                let timed = slot.deadline().is_some();
                let keep = reaper.reap(number, key, slot);
                db.timed -= usize::from(timed && !keep);
                keep
            }) {
                *reaper.budget = reaper.budget.saturating_sub(1);
                if *reaper.budget == 0 {
                    return true;
                }
            }
        }
        false
    }
}
