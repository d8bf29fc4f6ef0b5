//! Hides what has expired where it may not be removed: on a replica, whose primary may yet renew it,
//! during a pause, and in a pinned key.
//!
//! A set with members that are due gets a **filtered set**: a copy without them, which readers see
//! in its place. It is kept, and follows the primary's changes to single members, so only the first
//! reader pays for it.

use crate::collections::{Expiring, NEVER};
use crate::keyspace::{Entry, Key, Keyspace, Locked, Shard, Slot, Value};
use crate::resp::Args;
use crate::set::{Deadline, Set};

pub(crate) enum Hidden {
    Nothing,
    Something,
    /// The budget ran out.
    Unfinished,
}

/// A filtered set that is out of its shard while its key changes.
pub struct Filtered(Set);

impl Shard {
    fn take_filtered(&mut self, db: usize, key: Key) -> Option<Set> {
        match self.filtered.take(db, key)? {
            Slot::Lasting(Value::Set(set)) => Some(set),
            _ => None,
        }
    }

    fn put_filtered(&mut self, db: usize, key: Key, filtered: Set) {
        self.filtered.replace(db, key, Some(Slot::Lasting(Value::Set(filtered))));
    }

    pub(crate) fn drop_filtered(&mut self, keyspace: &Keyspace, db: usize, key: Key) {
        keyspace.free(self.filtered.take(db, key).and_then(Slot::into_entry));
    }

    /// Brings the key's filtered set up to `now`.
    pub(crate) fn hide(&mut self, db: usize, key: Key, now: u64, budget: &mut usize) -> Hidden {
        let stored = match self.slot(db, key) {
            Some(slot) if slot.has_expired(now) => return Hidden::Something,
            slot => slot.and_then(Slot::value).and_then(|value| value.as_set().ok()).cloned(),
        };
        let Some(stored) = stored else { return Hidden::Nothing };
        let stored_len = stored.len();
        let mut filtered = self.take_filtered(db, key).unwrap_or(stored);
        let before = filtered.len();
        let is_finished = filtered.expire(now, budget, |_| {});
        if filtered.len() < before {
            self.watches.touch(db, key.bytes);
        }
        let hidden = if filtered.len() < stored_len {
            self.put_filtered(db, key, filtered);
            Hidden::Something
        } else {
            // The set only thought that something was due, and the filtered set knows better.
            self.dbs.entry(db).update(key, |slot| {
                if let Some(value) = slot.as_mut().and_then(Slot::value_mut) {
                    *value = Value::Set(filtered);
                }
            });
            Hidden::Nothing
        };
        if is_finished { hidden } else { Hidden::Unfinished }
    }
}

impl Locked<'_> {
    /// What a client sees of `slot`, while something is hidden.
    #[cold]
    pub(crate) fn visible<'s>(&'s self, key: Key, slot: &'s Slot) -> Option<&'s Value> {
        if slot.has_expired(self.now()) {
            return None;
        }
        let value = self.shard(key).filtered.get(self.db, key).unwrap_or(slot).value()?;
        Some(value).filter(|value| !value.as_set().is_ok_and(Set::is_empty))
    }

    /// Call it before a change that the filtered set need not be dropped for.
    #[inline]
    pub fn take_filtered(&mut self, key: Key) -> Option<Filtered> {
        if self.shard(key).filtered.is_empty() {
            return None;
        }
        let db = self.db;
        self.shard_mut(key).0.take_filtered(db, key).map(Filtered)
    }

    /// Puts the filtered set back, after a change to no member but these.
    pub fn mend_filtered(&mut self, key: Key, Filtered(mut filtered): Filtered, members: Args) {
        let (db, limit) = (self.db, self.intset_limit());
        let stored = self.shard(key).slot(db, key).and_then(Slot::value);
        let Some(Value::Set(stored)) = stored else {
            return self.keyspace.free(Some(Entry::from(Value::Set(filtered))));
        };
        for member in members {
            filtered.remove(member.into());
            if stored.contains(member.into()) {
                filtered.insert(member.into(), limit);
                if let Some(deadline) = stored.deadline(member) {
                    filtered.set_deadline(member, deadline);
                }
            }
        }
        if filtered.len() < stored.len() {
            self.shard_mut(key).0.put_filtered(db, key, filtered);
        } else {
            self.keyspace.free(Some(Entry::from(Value::Set(filtered))));
        }
    }

    /// After a change on a replica. A key is the replica's to remove from when one of its own
    /// clients has moved its earliest deadline, `due_before`, until the primary next changes it.
    pub(crate) fn note_owner(&mut self, key: Key, due_before: u64) {
        let (db, replaying) = (self.db, self.caller.is_replaying);
        let (shard, _) = self.shard_mut(key);
        let was_own = shard.own.take(db, key).is_some();
        if replaying {
            return;
        }
        let due = shard.slot(db, key).map_or(NEVER, Slot::due);
        if due != NEVER && (was_own || due != due_before) {
            shard.own.replace(db, key, Some(Deadline(due)));
        }
    }

    /// Emits commands that give the key the value that it has now. A replay hides nothing, so
    /// a command that has read something hidden cannot stand for itself.
    pub fn restate(&mut self, key: Key) {
        self.emit(&[b"DEL", key.bytes], [].into_iter());
        match self.peek(key).cloned() {
            None => return,
            Some(Value::Set(set)) => {
                self.emit_members(&[b"SADD", key.bytes], &set);
                for (member, deadline) in set.deadlines() {
                    let at = deadline.0.to_string();
                    let member = &member.to_vec();
                    let head = [b"SPEXPIREAT", key.bytes, at.as_bytes(), b"MEMBERS", b"1", member];
                    self.emit(&head, [].into_iter());
                }
            }
            Some(value) => {
                if let Ok(text) = value.as_string() {
                    text.with_bytes(|text| self.emit(&[b"SET", key.bytes, text], [].into_iter()));
                }
            }
        }
        if let Some(deadline) = self.deadline(key) {
            let at = deadline.0.to_string();
            self.emit(&[b"PEXPIREAT", key.bytes, at.as_bytes()], [].into_iter());
        }
    }
}
