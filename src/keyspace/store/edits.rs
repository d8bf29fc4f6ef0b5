//! The ways in which a command changes a key. All go through `update`, which tells the watches
//! and the listeners.

use crate::collections::{Expiring, NEVER};
use crate::keyspace::{Entry, Event, Key, Keyspace, Locked, Roll, Slot, Touch, Value, WrongType};
use crate::memory;
use crate::resp::Args;
use crate::set::{Deadline, Set};

/// A value of more allocations than this takes longer to free than to hand over.
const FREE_INLINE: usize = 512;

impl Keyspace {
    /// Frees what a key held, and tells the ledger what of it may stay for a while.
    #[inline]
    pub(crate) fn dispose(&self, entry: Option<Entry>) {
        match &entry {
            Some(entry) if memory::has_retainers() => {
                memory::note_retained(entry.value.shared_bytes())
            }
            _ => {}
        }
        if let Some(Entry { value: Value::Set(set), .. }) = &entry {
            self.numbering.note_dropped(set);
        }
        self.free(entry);
    }

    #[inline]
    pub(crate) fn free(&self, entry: Option<Entry>) {
        if let Some(Entry { value, .. }) = entry
            && value.allocations() > FREE_INLINE
        {
            self.workers.free_later(Box::new(value));
        }
    }
}

impl Locked<'_> {
    /// Changes the key's slot; `update` also says how many changes that made.
    #[inline(always)]
    fn update<R>(&mut self, key: Key, update: impl FnOnce(&mut Option<Slot>) -> (R, usize)) -> R {
        let (keyspace, db, leaves_no_trace) = (self.keyspace, self.db, self.caller.leaves_no_trace);
        let due_before = keyspace.follows_primary().then(|| self.due_of(key));
        let (shard, effects) = self.shard_mut(key);
        let (result, changes, is_new) = shard.dbs.entry(db).update_stamped(key, |slot, stamp| {
            let existed = slot.is_some();
            let (result, changes) = update(slot);
            let touch = match changes {
                _ if !existed => Touch::Created,
                0 => Touch::Read,
                _ => Touch::Changed,
            };
            if !existed || !leaves_no_trace {
                keyspace.usage.touch(stamp, touch);
            }
            (result, changes, !existed && slot.is_some())
        });
        if changes == 0 {
            return result;
        }
        shard.watches.touch(db, key.bytes);
        shard.counters.changes += changes as u64;
        if !shard.filtered.is_empty() || effects.interest.is_any() || due_before.is_some() {
            self.tell_of_change(key, is_new, due_before);
        }
        self.changes += changes;
        result
    }

    /// On a replica, the key's earliest deadline before one of its own clients changes it.
    #[inline(never)]
    fn due_of(&self, key: Key) -> u64 {
        if self.caller.is_replaying {
            return NEVER;
        }
        self.shard(key).slot(self.db, key).map_or(NEVER, Slot::due)
    }

    #[inline(never)]
    fn tell_of_change(&mut self, key: Key, is_new: bool, due_before: Option<u64>) {
        let (keyspace, db) = (self.keyspace, self.db);
        let (shard, effects) = self.shard_mut(key);
        shard.drop_filtered(keyspace, db, key);
        effects.note_change(key);
        if is_new {
            effects.note_event(db, key.bytes, Event::NEW);
        }
        if let Some(due_before) = due_before {
            self.note_owner(key, due_before);
        }
    }

    /// Gives the command's next changes this name for listeners, in place of its own.
    #[inline]
    pub fn named(&mut self, name: &'static str) -> &mut Self {
        self.event.name = name;
        self
    }

    /// Tells listeners of a further side to a change.
    #[inline(always)]
    pub fn note(&mut self, key: Key, event: Event) {
        self.effects.note_event(self.db, key.bytes, event);
    }

    /// The same for one that concerns these members.
    #[inline]
    pub fn note_members(&mut self, key: Key, event: Event, members: &[&[u8]]) {
        if self.effects.interest.is_any() {
            let mut roll = self.effects.roll(key.bytes);
            members.iter().for_each(|member| _ = roll.note(member, true));
            self.effects.note_members(self.db, key.bytes, event, &roll);
        }
    }

    /// Runs `edit`, which returns how many changes it made, on the key's set. A missing key is an
    /// empty set, and an empty set is no key. Listeners hear of the members that it puts on the roll.
    #[inline]
    pub fn edit_set(
        &mut self,
        key: Key,
        edit: impl FnOnce(&mut Set, &mut Roll) -> usize,
    ) -> Result<usize, WrongType> {
        let mut roll = self.effects.roll(key.bytes);
        let (changes, is_gone) = self.update(key, |slot| {
            let filled = slot.get_or_insert_with(|| Slot::Lasting(Value::Set(Set::default())));
            let Some(Value::Set(set)) = filled.value_mut() else { return (Err(WrongType), 0) };
            let changes = edit(set, &mut roll);
            if set.is_empty() {
                *slot = None;
            }
            (Ok((changes, slot.is_none())), changes)
        })?;
        if changes > 0 && self.effects.interest.is_any() {
            self.effects.note_members(self.db, key.bytes, self.event, &roll);
            if is_gone {
                self.note(key, Event::DEL);
            }
        }
        Ok(changes)
    }

    /// Lets `edit` change a string, whose key keeps its deadline. A missing key is an empty string.
    pub fn edit_string(&mut self, key: Key, edit: impl FnOnce(&mut Value)) {
        self.update(key, |slot| {
            let filled = slot.get_or_insert_with(|| Slot::Lasting(Value::string(b"")));
            filled.value_mut().map(edit);
            ((), 1)
        });
        self.note(key, self.event);
    }

    /// The same for an `edit` that gives a reply, and says whether it has changed anything. A missing
    /// key starts as `fresh`, which is a change. After an error, `edit` has changed nothing.
    #[inline]
    pub fn try_edit_string<R, E: From<WrongType>>(
        &mut self,
        key: Key,
        fresh: impl FnOnce() -> Value,
        edit: impl FnOnce(&mut Value) -> Result<(R, bool), E>,
    ) -> Result<(R, bool), E> {
        let (reply, has_changed) = self.update(key, |slot| {
            let is_new = slot.is_none();
            let outcome = match slot.get_or_insert_with(|| Slot::Lasting(fresh())).value_mut() {
                Some(Value::Set(_)) | None => Err(WrongType.into()),
                Some(value) => {
                    edit(value).map(|(reply, has_changed)| (reply, has_changed || is_new))
                }
            };
            slot.take_if(|_| is_new && outcome.is_err());
            let changes = matches!(outcome, Ok((_, true))).into();
            (outcome, changes)
        })?;
        if has_changed {
            self.note(key, self.event);
        }
        Ok((reply, has_changed))
    }

    /// Replaces whatever the key holds, and its deadline.
    #[inline]
    pub fn put(&mut self, key: Key, entry: impl Into<Entry>) {
        let entry = entry.into();
        let is_set = entry.value.as_set().is_ok();
        let old = self.update(key, |slot| (slot.replace(entry.into()), 1));
        let old = old.and_then(Slot::into_entry);
        if self.effects.interest.is_any() {
            self.note_put(key, old.as_ref(), is_set);
        }
        self.keyspace.dispose(old);
    }

    /// The same for a string. One that replaces another takes over its memory, which is warm.
    #[inline]
    pub fn put_string(&mut self, key: Key, bytes: &[u8], deadline: Option<Deadline>) {
        if self.effects.interest.is_any() {
            return self.put(key, Entry { value: Value::string(bytes), deadline });
        }
        let old = self.update(key, |slot| {
            if slot.as_mut().is_some_and(|slot| slot.try_overwrite(bytes, deadline)) {
                return (None, 1);
            }
            (slot.replace(Entry { value: Value::string(bytes), deadline }.into()), 1)
        });
        if let Some(old) = old {
            self.keyspace.dispose(old.into_entry());
        }
    }

    /// Like `put`, for a key that listeners hear of as new even if it replaces one.
    pub fn put_anew(&mut self, key: Key, entry: Entry) {
        if self.effects.interest.wants(Event::NEW) && self.peek(key).is_some() {
            self.note(key, Event::NEW);
        }
        self.put(key, entry);
    }

    fn note_put(&mut self, key: Key, old: Option<&Entry>, is_set: bool) {
        if let Some(old) = old {
            self.note(key, Event::OVERWRITTEN);
            if old.value.as_set().is_ok() != is_set {
                self.note(key, Event::TYPE_CHANGED);
            }
        }
        self.note(key, self.event);
    }

    /// Stores the result of a command: an empty set deletes the key.
    pub fn store(&mut self, key: Key, set: Set) -> usize {
        let len = set.len();
        if len == 0 {
            self.delete(key);
        } else {
            self.put(key, Value::Set(set));
        }
        len
    }

    fn remove(&mut self, key: Key, event: Event) -> Option<Entry> {
        let old = self.update(key, |slot| {
            let changes = usize::from(slot.is_some());
            (slot.take().and_then(Slot::into_entry), changes)
        })?;
        self.note(key, event);
        Some(old)
    }

    pub fn take(&mut self, key: Key) -> Option<Entry> {
        self.remove(key, self.event)
    }

    pub fn delete(&mut self, key: Key) -> bool {
        let old = self.remove(key, Event::DEL);
        let existed = old.is_some();
        self.keyspace.dispose(old);
        existed
    }

    /// Sets or clears the deadline of a key that exists.
    pub fn set_deadline(&mut self, key: Key, deadline: Option<Deadline>) {
        let filtered = self.take_filtered(key);
        self.update(key, |slot| {
            slot.iter_mut().for_each(|slot| slot.set_deadline(deadline));
            ((), 1)
        });
        if let Some(filtered) = filtered {
            self.mend_filtered(key, filtered, Args::default());
        }
        self.note(key, if deadline.is_some() { Event::EXPIRE } else { Event::PERSIST });
    }
}
