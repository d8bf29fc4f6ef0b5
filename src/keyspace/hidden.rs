//! Hides what has expired where it may not be removed: on a replica, whose primary may yet renew it,
//! during a pause, and in a pinned key.
//!
//! A set with members that are due gets a **view**: a copy without them, which readers see in its
//! place. The view is kept, and follows the primary's changes to single members, so only the first
//! reader pays for it.

use super::locked::Locked;
use super::shard::Shard;
use super::value::{Entry, Slot, Value};
use super::{Key, Keyspace};
use crate::collections::{Expiring, NEVER};
use crate::resp::Args;
use crate::set::{Deadline, Set};

pub(super) enum Hidden {
    Nothing,
    Something,
    /// The budget ran out.
    Unfinished,
}

/// A view that is out of its shard while its key changes.
pub struct View(Set);

impl Shard {
    fn take_view(&mut self, db: usize, key: Key) -> Option<Set> {
        match self.views.take(db, key)? {
            Slot::Lasting(Value::Set(set)) => Some(set),
            _ => None,
        }
    }

    fn put_view(&mut self, db: usize, key: Key, view: Set) {
        self.views.replace(db, key, Some(Slot::Lasting(Value::Set(view))));
    }

    pub(super) fn drop_view(&mut self, keyspace: &Keyspace, db: usize, key: Key) {
        keyspace.workers.dispose(self.views.take(db, key).and_then(Slot::into_entry));
    }

    /// Brings the key's view up to `now`.
    pub(super) fn hide(&mut self, db: usize, key: Key, now: u64, budget: &mut usize) -> Hidden {
        let stored = match self.slot(db, key) {
            Some(slot) if slot.has_expired(now) => return Hidden::Something,
            slot => slot.and_then(Slot::value).and_then(|value| value.as_set().ok()).cloned(),
        };
        let Some(stored) = stored else { return Hidden::Nothing };
        let stored_len = stored.len();
        let mut view = self.take_view(db, key).unwrap_or(stored);
        let before = view.len();
        let is_finished = view.expire(now, budget, |_| {});
        if view.len() < before {
            self.watches.touch(db, key.bytes);
        }
        let hidden = if view.len() < stored_len {
            self.put_view(db, key, view);
            Hidden::Something
        } else {
            // The set only thought that something was due, and the view knows better.
            self.db_mut(db).update(key, |slot| {
                if let Some(value) = slot.as_mut().and_then(Slot::value_mut) {
                    *value = Value::Set(view);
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
    pub(super) fn visible<'s>(&'s self, key: Key, slot: &'s Slot) -> Option<&'s Value> {
        if slot.has_expired(self.now()) {
            return None;
        }
        let value = self.shard(key).views.get(self.db, key).unwrap_or(slot).value()?;
        Some(value).filter(|value| !value.as_set().is_ok_and(Set::is_empty))
    }

    /// Call it before a change that the view need not be dropped for.
    #[inline]
    pub fn take_view(&mut self, key: Key) -> Option<View> {
        if self.shard(key).views.is_empty() {
            return None;
        }
        let db = self.db;
        self.shard_mut(key).0.take_view(db, key).map(View)
    }

    /// Puts the view back, after a change to no member but these.
    pub fn mend_view(&mut self, key: Key, View(mut view): View, members: Args) {
        let (db, limit) = (self.db, self.intset_limit());
        let stored = self.shard(key).slot(db, key).and_then(Slot::value);
        let Some(Value::Set(stored)) = stored else {
            return self.keyspace.workers.dispose(Some(Entry::from(Value::Set(view))));
        };
        for member in members {
            view.remove(member.into());
            if stored.contains(member.into()) {
                view.insert(member.into(), limit);
                if let Some(deadline) = stored.deadline(member) {
                    view.set_deadline(member, deadline);
                }
            }
        }
        if view.len() < stored.len() {
            self.shard_mut(key).0.put_view(db, key, view);
        } else {
            self.keyspace.workers.dispose(Some(Entry::from(Value::Set(view))));
        }
    }

    /// After a change on a replica. A key is the replica's to remove from when one of its own
    /// clients has moved its earliest deadline, `due_before`, until the primary next changes it.
    pub(super) fn note_owner(&mut self, key: Key, due_before: u64) {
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
