//! Removes what has expired: before a command uses a key, and in the background.
//!
//! Commands never check a deadline themselves. Both paths work in small batches, so that a million
//! deadlines in one millisecond keep a shard locked for no longer than a few hundred do.

use super::hidden::Hidden;
use crate::collections::{Expiring, NEVER};
use crate::keyspace::store::shard::Watches;
use crate::keyspace::{
    Access, Claim, Counters, Effects, Event, Held, Key, Keyspace, Locked, Shard, Slot, Value,
};
use crate::resp::OwnedArgs;
use crate::set::Deadline;

/// Removals under one hold of a lock: about a tenth of a millisecond.
const BATCH: usize = 256;

/// Why a command cannot run yet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    /// A heavy command has one of its keys.
    Reserved,
    /// More members have expired than one batch removes.
    Expiring,
    /// Something has expired in a shard that it shares with other readers.
    Shared,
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
    fn note(&mut self, db: usize, key: &[u8]) {
        self.watches.touch(db, key);
        self.effects.note_expiry(key);
    }

    /// Removes expired members, or the whole value. False if the key is to go.
    fn reap(&mut self, db: usize, key: &[u8], slot: &mut Slot) -> bool {
        if slot.has_expired(self.now) {
            self.keyspace.dispose(std::mem::take(slot).into_entry());
            self.effects.push(db, &[b"DEL", key], [].into_iter());
            self.note(db, key);
            self.effects.note_event(db, key, Event::EXPIRED);
            self.counters.expired_keys += 1;
            self.counters.changes += 1;
            *self.budget = self.budget.saturating_sub(1);
            return false;
        }
        let Some(Value::Set(set)) = slot.value_mut() else { return true };
        let (before, mut gone) = (set.len(), OwnedArgs::default());
        let mut roll = self.effects.roll(key);
        set.expire(self.now, self.budget, |member| {
            roll.note(member, true);
            if self.effects.is_on {
                gone.push(member);
            }
        });
        let removed = (before - set.len()) as u64;
        if removed > 0 {
            self.effects.push(db, &[b"SREM", key], gone.args());
            self.note(db, key);
            self.effects.note_members(db, key, Event::MEMBERS_EXPIRED, &roll);
            if set.is_empty() {
                self.effects.note_event(db, key, Event::DEL);
            }
            self.counters.expired_members += removed;
            self.counters.changes += removed;
        }
        !set.is_empty()
    }
}

impl Locked<'_> {
    /// Makes the claimed keys fit for use: present, and free of anything expired.
    #[inline(always)]
    pub fn prepare(&mut self, claims: &[Claim]) -> Result<(), Obstacle> {
        // Until the clock has been read, any deadline may have passed.
        let now = self.time_if_read().unwrap_or(NEVER - 1);
        for claim in claims {
            if !self.is_quiet(claim, now) {
                return self.prepare_slowly(claims);
            }
        }
        Ok(())
    }

    /// Nothing in the key's shard is reserved, and nothing in its table is due.
    #[inline(always)]
    fn is_quiet(&self, claim: &Claim, now: u64) -> bool {
        let shard = self.shard(claim.key);
        shard.reserved == 0 && shard.dbs.get(claim.db).is_none_or(|db| db.table.due() > now)
    }

    /// Prepares `claims`, however much has expired. None of them is reserved.
    pub fn prepare_fully(&mut self, claims: &[Claim]) {
        // An earlier step of the transaction may have turned tracking on.
        self.effects.interest = self.keyspace.audience.interest();
        while self.prepare(claims) == Err(Obstacle::Expiring) {}
    }

    #[inline(never)]
    fn prepare_slowly(&mut self, claims: &[Claim]) -> Result<(), Obstacle> {
        let now = if self.caller.is_replaying { 0 } else { self.now() };
        let mut budget = self.keyspace.threshold(BATCH);
        for claim in claims {
            let Claim { db, key, writes } = *claim;
            if self.is_quiet(claim, now) {
                continue;
            }
            let shard = self.shard(key);
            let slot = shard.slot(db, key);
            let is_pinned = shard.pins.get(db, key).is_some();
            if shard.is_away || matches!(slot, Some(Slot::Reserved)) || (is_pinned && writes) {
                return Err(Obstacle::Reserved);
            }
            if now == 0 || slot.is_none_or(|slot| slot.due() > now) {
                continue;
            }
            if self.is_shared() {
                return Err(Obstacle::Shared);
            }
            // A write that read a filtered set would have to be journaled as its whole result.
            if is_pinned && claims.iter().any(|claim| claim.writes) {
                return Err(Obstacle::Reserved);
            }
            let is_ours = !self.keyspace.follows_primary() || shard.own.get(db, key).is_some();
            let is_free = is_ours && !is_pinned && self.keyspace.pause.current().is_none();
            let is_clean = if writes || is_free {
                self.reap(db, key, now, &mut budget)
            } else {
                let hidden = self.shard_mut(key).0.hide(db, key, now, &mut budget);
                self.is_hiding |= !matches!(hidden, Hidden::Nothing);
                !matches!(hidden, Hidden::Unfinished)
            };
            if !is_clean {
                return Err(Obstacle::Expiring);
            }
        }
        Ok(())
    }

    /// Removes what is due in one key, while `budget` lasts. True if that was all.
    fn reap(&mut self, db: usize, key: Key, now: u64, budget: &mut usize) -> bool {
        let keyspace = self.keyspace;
        let (shard, effects) = self.shard_mut(key);
        shard.drop_filtered(keyspace, db, key);
        let Shard { dbs, watches, counters, .. } = shard;
        let mut reaper = Reaper { keyspace, now, budget, effects, watches, counters };
        dbs.entry(db).update(key, |slot| {
            slot.take_if(|slot| !reaper.reap(db, key.bytes, slot));
            slot.as_ref().is_none_or(|slot| slot.due() > now)
        })
    }

    /// A replica's share of `sweep`.
    fn sweep_own(&mut self, any_key: Key) -> bool {
        let (now, mut budget) = (self.now(), BATCH);
        let due = self.shard_mut(any_key).0.own.take_due(now, BATCH);
        for (db, name) in &due {
            let key = Key::new(name);
            self.reap(*db, key, now, &mut budget);
            let (shard, _) = self.shard_mut(key);
            let next = shard.slot(*db, key).map(Slot::due).filter(|&due| due != NEVER);
            shard.own.replace(*db, key, next.map(Deadline));
        }
        !due.is_empty()
    }

    fn sweep_all(&mut self, any_key: Key) -> bool {
        let (keyspace, now, mut budget) = (self.keyspace, self.now(), BATCH);
        let (shard, effects) = self.shard_mut(any_key);
        let Shard { dbs, watches, counters, filtered, own, .. } = shard;
        // They are left from a pin, a pause, or a time as a replica.
        if !filtered.is_empty() || !own.is_empty() {
            keyspace.workers.free_later(Box::new((std::mem::take(filtered), std::mem::take(own))));
        }
        let mut reaper = Reaper { keyspace, now, budget: &mut budget, effects, watches, counters };
        for (number, db) in dbs.iter_mut() {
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

impl Keyspace {
    /// Removes one batch of what has expired in a shard. True if there may be more.
    pub fn sweep(&self, index: usize) -> bool {
        let guard = self.lock_shard(index, Access::Exclusive);
        let is_timeless = guard.dbs.values().all(|db| db.table.due() == NEVER);
        if is_timeless || guard.is_away || !guard.pins.is_empty() || self.pause.current().is_some()
        {
            return false;
        }
        let mut locked = Locked::new(self, Held::One(Some(guard)), &[]);
        let any_key = Key { bytes: &[], hash: index as u64 };
        if self.follows_primary() { locked.sweep_own(any_key) } else { locked.sweep_all(any_key) }
    }
}
