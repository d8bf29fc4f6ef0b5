//! What a command sees: its keys, locked, at one instant.

use std::cell::Cell;

use parking_lot::MutexGuard;
use smallvec::SmallVec;

use super::shard::{Shard, Watch};
use super::value::{Entry, Slot, Value, WrongType};
use super::{Effects, Key, Keyspace, shard_index};
use crate::collections::{Expiring, NEVER};
use crate::resp::{Args, OwnedArgs};
use crate::set::{Deadline, IntsetLimit, Set};

/// Many members are journaled in commands of this many, which any reader accepts.
const EFFECT_MEMBERS: usize = 1 << 16;

/// A key that a command will use.
#[derive(Clone, Copy)]
pub struct Claim<'a> {
    pub db: usize,
    pub key: Key<'a>,
    pub writes: bool,
}

impl<'a> Key<'a> {
    #[inline]
    pub fn among(claims: &[Claim], bytes: &'a [u8]) -> Self {
        let known = claims.iter().take(16).find(|claim| std::ptr::eq(claim.key.bytes, bytes));
        known.map_or_else(|| Key::new(bytes), |claim| Key { bytes, hash: claim.key.hash })
    }
}

pub(super) enum Held<'a> {
    /// In index order.
    Shards(SmallVec<[(usize, MutexGuard<'a, Shard>); 4]>),
    /// Keys that were taken out of their shards.
    Private(&'a mut Shard),
}

/// Dropping it hands the effects to the journal, and then unlocks.
pub struct Locked<'a> {
    pub(super) keyspace: &'a Keyspace,
    pub(super) held: Held<'a>,
    /// Their hashes are used again.
    claims: &'a [Claim<'a>],
    /// The database that keys are looked up in.
    pub db: usize,
    /// Nothing expires by the clock: these commands ran before, and their expiries are among them.
    pub replaying: bool,
    /// One of its keys holds something that has expired and may not be removed.
    pub(super) is_hiding: bool,
    pub(super) now: Cell<Option<u64>>,
    pub(super) effects: Effects,
    pub(super) changes: usize,
    pub(super) lookups: Cell<(u32, u32)>,
}

impl Keyspace {
    /// Locks the shards of `claims`. Call `Locked::prepare` before using the keys.
    #[inline]
    pub fn lock<'a>(&'a self, claims: &'a [Claim<'a>]) -> Locked<'a> {
        let index_of = |claim: &Claim| shard_index(claim.key, self.shards.len());
        let mut guards = SmallVec::new();
        if let [claim] = claims {
            guards.push((index_of(claim), self.lock_shard(index_of(claim))));
        } else {
            let mut indices: SmallVec<[usize; 16]> = claims.iter().map(index_of).collect();
            indices.sort_unstable();
            indices.dedup();
            guards.extend(indices.into_iter().map(|index| (index, self.lock_shard(index))));
        }
        let mut locked = Locked::new(self, Held::Shards(guards));
        locked.claims = claims;
        locked
    }

    pub fn lock_all(&self) -> Locked<'_> {
        let guards = (0..self.shards.len()).map(|index| (index, self.lock_shard(index)));
        Locked::new(self, Held::Shards(guards.collect()))
    }
}

impl<'a> Locked<'a> {
    #[inline]
    pub(super) fn new(keyspace: &'a Keyspace, held: Held<'a>) -> Self {
        Self {
            keyspace,
            held,
            claims: &[],
            db: 0,
            replaying: false,
            is_hiding: false,
            now: Cell::new(None),
            effects: Effects::new(keyspace.journal.is_active()),
            changes: 0,
            lookups: Cell::new((0, 0)),
        }
    }

    /// The argument as a key, hashed again only if it is not among the first that were claimed.
    #[inline]
    pub fn key<'b>(&self, bytes: &'b [u8]) -> Key<'b> {
        Key::among(self.claims, bytes)
    }

    pub fn claims(&self) -> &'a [Claim<'a>] {
        self.claims
    }

    #[inline]
    fn guard_index(&self, key: Key) -> usize {
        match &self.held {
            Held::Shards(guards) if guards.len() > 1 => {
                let index = shard_index(key, self.keyspace.shards.len());
                guards.binary_search_by_key(&index, |guard| guard.0).expect("the key was claimed")
            }
            _ => 0,
        }
    }

    #[inline]
    pub(super) fn shard(&self, key: Key) -> &Shard {
        match &self.held {
            Held::Shards(guards) => &guards[self.guard_index(key)].1,
            Held::Private(shard) => shard,
        }
    }

    /// The key's shard, and the effects, which are often needed together.
    #[inline]
    pub(super) fn shard_mut(&mut self, key: Key) -> (&mut Shard, &mut Effects) {
        let index = self.guard_index(key);
        match &mut self.held {
            Held::Shards(guards) => (&mut guards[index].1, &mut self.effects),
            Held::Private(shard) => (shard, &mut self.effects),
        }
    }

    /// Unix milliseconds. Time stands still for a command or a transaction.
    pub fn now(&self) -> u64 {
        let now = self.now.get().unwrap_or_else(|| self.keyspace.clock.millis());
        self.now.set(Some(now));
        now
    }

    pub fn has_passed(&self, unix_millis: i64) -> bool {
        !self.replaying && unix_millis <= self.now() as i64
    }

    pub fn intset_limit(&self) -> IntsetLimit {
        self.keyspace.intset_limit()
    }

    pub fn databases(&self) -> usize {
        self.keyspace.databases
    }

    /// The value, without counting a hit or a miss.
    #[inline]
    pub fn peek(&self, key: Key) -> Option<&Value> {
        let slot = self.shard(key).slot(self.db, key)?;
        if self.is_hiding { self.visible(key, slot) } else { slot.value() }
    }

    #[inline]
    pub fn peek_set(&self, key: Key) -> Result<Option<&Set>, WrongType> {
        self.peek(key).map(Value::as_set).transpose()
    }

    /// The value of the key that comes first in `args`, for estimating a command's cost.
    pub fn peek_first(&self, args: Args) -> Option<&Value> {
        self.peek(self.key(args.get(0)?))
    }

    #[inline]
    pub fn get(&self, key: Key) -> Option<&Value> {
        let (value, (hits, misses)) = (self.peek(key), self.lookups.get());
        let hit = u32::from(value.is_some());
        self.lookups.set((hits.wrapping_add(hit), misses.wrapping_add(1 - hit)));
        value
    }

    #[inline]
    pub fn set(&self, key: Key) -> Result<Option<&Set>, WrongType> {
        self.get(key).map(Value::as_set).transpose()
    }

    pub fn deadline(&self, key: Key) -> Option<Deadline> {
        let slot = self.shard(key).slot(self.db, key)?;
        slot.deadline().filter(|_| !self.is_hiding || self.visible(key, slot).is_some())
    }

    /// Changes the key's slot; `update` also says how many changes that made.
    #[inline]
    fn update<R>(&mut self, key: Key, update: impl FnOnce(&mut Option<Slot>) -> (R, usize)) -> R {
        let (keyspace, db) = (self.keyspace, self.db);
        let is_replica = keyspace.follows_primary();
        let mut due_before = NEVER;
        if is_replica && !self.replaying {
            due_before = self.shard(key).slot(db, key).map_or(NEVER, Slot::due);
        }
        let (shard, _) = self.shard_mut(key);
        let (result, changes) = shard.db_mut(db).update(key, update);
        if changes == 0 {
            return result;
        }
        shard.watches.touch(db, key.bytes);
        shard.counters.changes += changes as u64;
        if !shard.views.is_empty() {
            shard.drop_view(keyspace, db, key);
        }
        if is_replica {
            self.note_owner(key, due_before);
        }
        self.changes += changes;
        result
    }

    /// Runs `edit`, which returns how many changes it made, on the key's set. A missing key is an
    /// empty set, and an empty set is no key.
    #[inline]
    pub fn edit_set(
        &mut self,
        key: Key,
        edit: impl FnOnce(&mut Set) -> usize,
    ) -> Result<usize, WrongType> {
        self.update(key, |slot| {
            let filled = slot.get_or_insert_with(|| Slot::Lasting(Value::Set(Set::default())));
            let Some(Value::Set(set)) = filled.value_mut() else { return (Err(WrongType), 0) };
            let changes = edit(set);
            if set.is_empty() {
                *slot = None;
            }
            (Ok(changes), changes)
        })
    }

    /// Replaces whatever the key holds, and its deadline.
    pub fn put(&mut self, key: Key, entry: impl Into<Entry>) {
        let old = self.update(key, |slot| (slot.replace(entry.into().into()), 1));
        self.keyspace.workers.dispose(old.and_then(Slot::into_entry));
    }

    /// Stores the result of a command: an empty set deletes the key.
    pub fn store(&mut self, key: Key, set: Set) -> usize {
        let len = set.len();
        if len == 0 {
            _ = self.delete(key)
        } else {
            self.put(key, Value::Set(set))
        }
        len
    }

    pub fn take(&mut self, key: Key) -> Option<Entry> {
        self.update(key, |slot| {
            let changes = usize::from(slot.is_some());
            (slot.take().and_then(Slot::into_entry), changes)
        })
    }

    pub fn delete(&mut self, key: Key) -> bool {
        let old = self.take(key);
        let existed = old.is_some();
        self.keyspace.workers.dispose(old);
        existed
    }

    /// Sets or clears the deadline of a key that exists.
    pub fn set_deadline(&mut self, key: Key, deadline: Option<Deadline>) {
        let view = self.take_view(key);
        self.update(key, |slot| {
            let entry = slot.take().and_then(Slot::into_entry);
            *slot = entry.map(|entry| Entry { deadline, ..entry }.into());
            ((), 1)
        });
        if let Some(view) = view {
            self.mend_view(key, view, Args::default());
        }
    }

    /// Runs `act` in another database.
    pub fn in_db<R>(&mut self, db: usize, act: impl FnOnce(&mut Self) -> R) -> R {
        let home = std::mem::replace(&mut self.db, db);
        let result = act(self);
        self.db = home;
        result
    }

    pub fn watch(&mut self, key: Key) -> Watch {
        let db = self.db;
        let mut watch = self.shard_mut(key).0.watch(db, key);
        watch.deadline = self.deadline(key);
        watch
    }

    /// Ends a watch whose key is claimed, and says whether the key changed meanwhile.
    pub fn unwatch(&mut self, watch: &Watch) -> bool {
        let has_changed = self.shard_mut(watch.key()).0.unwatch(watch);
        has_changed || watch.deadline.is_some_and(|deadline| deadline.0 <= self.now())
    }

    /// Whether anyone wants effects. If not, a command need not build them.
    pub fn is_journaled(&self) -> bool {
        self.effects.is_on()
    }

    /// Records `head` and `rest` as the command that repeats what this one did.
    pub fn emit<'b>(&mut self, head: &[&[u8]], rest: impl ExactSizeIterator<Item = &'b [u8]>) {
        self.effects.push(self.db, head, rest);
    }

    /// Emits `head` with all the members after it, in as many commands as that takes.
    pub fn emit_members(&mut self, head: &[&[u8]], members: &Set) {
        if !self.is_journaled() {
            return;
        }
        for start in (0..members.len()).step_by(EFFECT_MEMBERS) {
            let mut batch = OwnedArgs::default();
            members.visit(start, |member| {
                member.with_bytes(|bytes| batch.push(bytes));
                batch.args().len() < EFFECT_MEMBERS
            });
            self.emit(head, batch.args());
        }
    }

    /// Sends replicas a command that changes no data, after the writes of this transaction.
    pub fn announce(&mut self, request: &[&[u8]]) {
        if self.keyspace.journal.is_active() {
            self.effects.announce(request);
        }
    }

    pub fn is_hiding(&self) -> bool {
        self.is_hiding
    }

    pub fn keyspace(&self) -> &'a Keyspace {
        self.keyspace
    }

    /// Changes made and effects emitted so far; a command that adds only changes is its own effect.
    pub fn progress(&self) -> (usize, usize) {
        (self.changes, self.effects.len())
    }
}

impl Drop for Locked<'_> {
    #[inline]
    fn drop(&mut self) {
        let first = match &mut self.held {
            Held::Shards(guards) => {
                if !self.effects.is_empty() {
                    self.keyspace.journal.append(&self.effects);
                }
                guards.first_mut().map(|guard| &mut *guard.1)
            }
            Held::Private(shard) => Some(&mut **shard),
        };
        if let Some(shard) = first {
            let (hits, misses) = self.lookups.get();
            shard.counters.hits += u64::from(hits);
            shard.counters.misses += u64::from(misses);
        }
    }
}
