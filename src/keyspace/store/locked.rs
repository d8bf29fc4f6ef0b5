//! What a command sees: its keys, locked, at one instant.

use std::cell::Cell;

use crate::collections::Stamp;
use crate::keyspace::{
    Access, Effects, Event, Guard, Guards, Key, Keyspace, Notice, Reach, Shard, Slot, Touch, Value,
    Watch, WrongType, shard_index,
};
use crate::resp::{Args, OwnedArgs, push_request};
use crate::set::{Deadline, IntsetLimit, Set};

/// Many members are journaled in commands of this many, which any reader accepts.
const EFFECT_MEMBERS: usize = 1 << 16;

const CLAIMED: &str = "the key was claimed";

/// A key that a command will use.
#[derive(Clone, Copy)]
pub struct Claim<'a> {
    pub db: usize,
    pub key: Key<'a>,
    pub writes: bool,
}

impl<'a> Key<'a> {
    #[inline(always)]
    pub fn among(claims: &[Claim], bytes: &'a [u8]) -> Self {
        let hash = match claims {
            [first, ..] if std::ptr::eq(first.key.bytes, bytes) => first.key.hash,
            [.., last] if std::ptr::eq(last.key.bytes, bytes) => last.key.hash,
            _ => Self::hash_among(claims, bytes),
        };
        Key { bytes, hash }
    }

    #[inline(never)]
    fn hash_among(claims: &[Claim], bytes: &[u8]) -> u64 {
        // A request's claims are in the order of its bytes.
        let place = claims.partition_point(|claim| claim.key.bytes.as_ptr() < bytes.as_ptr());
        let known = claims.get(place).filter(|claim| std::ptr::eq(claim.key.bytes, bytes));
        known.map_or_else(|| Key::new(bytes).hash, |claim| claim.key.hash)
    }
}

pub(crate) enum Held<'a> {
    /// Or none.
    One(Option<Guard<'a>>),
    Shards(Guards<'a>),
    /// Keys that were taken out of their shards: some in one, or all in as many as there are.
    Private(&'a mut [Shard]),
}

/// Reads that found their key, and that did not.
#[derive(Clone, Copy, Default)]
pub struct Lookups {
    pub hits: u64,
    pub misses: u64,
}

/// On whose behalf keys are used.
#[derive(Clone, Copy, Default)]
pub struct Caller {
    /// The client's; zero for the server itself.
    pub id: u64,
    /// Nothing expires by the clock: these commands ran before, and their expiries are among them.
    pub is_replaying: bool,
    /// `CLIENT NO-TOUCH`.
    pub leaves_no_trace: bool,
}

/// Dropping it hands the effects to the journal, and then unlocks.
pub struct Locked<'a> {
    pub(in crate::keyspace) keyspace: &'a Keyspace,
    pub(in crate::keyspace) held: Held<'a>,
    /// Their hashes are used again.
    claims: &'a [Claim<'a>],
    /// The database that keys are looked up in.
    pub db: usize,
    pub caller: Caller,
    /// What listeners are told of a change, unless it is one with a name of its own.
    pub event: Event,
    /// One of its keys holds something that has expired and may not be removed.
    pub(in crate::keyspace) is_hiding: bool,
    pub(in crate::keyspace) now: Cell<Option<u64>>,
    pub(in crate::keyspace) effects: Effects,
    pub(in crate::keyspace) changes: usize,
    pub(in crate::keyspace) hits: Cell<u32>,
    pub(in crate::keyspace) misses: Cell<u32>,
    /// Keys that readers did not find, if anyone listens for that.
    pub(in crate::keyspace) missed: Cell<Option<Box<OwnedArgs>>>,
}

#[inline(always)]
fn place_of(index: usize, guards: &[Guard]) -> usize {
    match guards {
        [first, ..] if first.index == index => 0,
        [_, second, ..] if second.index == index => 1,
        _ => search(index, guards),
    }
}

#[inline(never)]
fn search(index: usize, guards: &[Guard]) -> usize {
    guards.binary_search_by_key(&index, |guard| guard.index).expect(CLAIMED)
}

impl Keyspace {
    /// With nothing locked yet.
    #[inline(always)]
    pub fn unlocked(&self) -> Locked<'_> {
        Locked::new(self, Held::One(None), &[])
    }

    /// Locks the shards of `claims`. Call `Locked::prepare` before using the keys.
    pub fn lock<'a>(&'a self, claims: &'a [Claim<'a>]) -> Locked<'a> {
        let mut keys = self.unlocked();
        keys.lock(claims, Access::Exclusive);
        keys
    }

    pub fn lock_all(&self) -> Locked<'_> {
        let mut keys = self.unlocked();
        keys.lock_all();
        keys
    }
}

impl<'a> Locked<'a> {
    #[inline(always)]
    pub(crate) fn new(keyspace: &'a Keyspace, held: Held<'a>, claims: &'a [Claim<'a>]) -> Self {
        Self {
            keyspace,
            held,
            claims,
            db: 0,
            caller: Caller::default(),
            event: Event::DEL,
            missed: Cell::new(None),
            is_hiding: false,
            now: Cell::new(None),
            effects: Effects::new(keyspace.journal.is_active(), keyspace.audience.interest()),
            changes: 0,
            hits: Cell::new(0),
            misses: Cell::new(0),
        }
    }

    /// Gives up the keys that it has, and locks these. One shard that serves both stays locked.
    #[inline(always)]
    pub fn lock(&mut self, claims: &'a [Claim<'a>], access: Access) {
        let keyspace = self.keyspace;
        debug_assert!(self.effects.body.is_none(), "effects are handed over under their locks");
        match (claims, &mut self.held) {
            ([claim], Held::One(held)) => {
                let index = keyspace.index_of(claim.key);
                if !held.as_ref().is_some_and(|it| it.index == index && it.allows(access)) {
                    *held = None;
                    *held = Some(keyspace.lock_shard(index, access));
                }
            }
            ([] | [_, _, ..], Held::Shards(guards)) => {
                guards.clear();
                keyspace.lock_several(claims, access, guards);
            }
            _ => return self.lock_otherwise(claims, access),
        }
        self.start_job(claims);
    }

    /// Changes between one shard and several.
    #[inline(never)]
    fn lock_otherwise(&mut self, claims: &'a [Claim<'a>], access: Access) {
        self.held = if claims.len() == 1 { Held::One(None) } else { Held::Shards(Guards::new()) };
        self.lock(claims, access);
    }

    pub fn lock_all(&mut self) {
        self.unlock();
        self.held = Held::Shards(self.keyspace.lock_every_shard());
        self.start_job(&[]);
    }

    /// Neither the journal nor a listener can start unseen while a shard is held.
    #[inline(always)]
    fn start_job(&mut self, claims: &'a [Claim<'a>]) {
        self.claims = claims;
        self.is_hiding = false;
        self.effects.is_on = self.keyspace.journal.is_active();
        self.effects.interest = self.keyspace.audience.interest();
    }

    /// Hands over what the job has left. Its shards stay locked.
    #[inline(always)]
    pub fn end_job(&mut self) {
        if self.effects.body.is_some() {
            self.hand_over();
        }
    }

    #[inline]
    pub fn unlock(&mut self) {
        self.end_job();
        self.held = Held::One(None);
    }

    /// The argument as a key, hashed again only if it was not claimed.
    #[inline]
    pub fn key<'b>(&self, bytes: &'b [u8]) -> Key<'b> {
        Key::among(self.claims, bytes)
    }

    /// Among several locked shards, `place_of` checks that in every build.
    fn holds(&self, key: Key) -> bool {
        match &self.held {
            Held::One(guard) => {
                guard.as_ref().is_some_and(|it| it.index == self.keyspace.index_of(key))
            }
            // Searching a long list for each key would take too long.
            Held::Private([_]) if self.claims.len() <= 64 => {
                self.claims.iter().any(|claim| claim.key.hash == key.hash)
            }
            Held::Shards(_) | Held::Private(_) => true,
        }
    }

    pub fn claims(&self) -> &'a [Claim<'a>] {
        self.claims
    }

    #[inline(always)]
    pub(crate) fn shard(&self, key: Key) -> &Shard {
        debug_assert!(self.holds(key), "the key's shard is not held");
        match &self.held {
            Held::One(guard) => guard.as_ref().expect(CLAIMED),
            Held::Shards(guards) => &guards[place_of(self.keyspace.index_of(key), guards)],
            Held::Private(shards) => &shards[shard_index(key, shards.len())],
        }
    }

    /// The key's shard, and the effects, which are often needed together.
    #[inline(always)]
    pub(crate) fn shard_mut(&mut self, key: Key) -> (&mut Shard, &mut Effects) {
        debug_assert!(self.holds(key), "the key's shard is not held");
        let shard = match &mut self.held {
            Held::One(guard) => &mut **guard.as_mut().expect(CLAIMED),
            Held::Shards(guards) => {
                let place = place_of(self.keyspace.index_of(key), guards);
                &mut *guards[place]
            }
            Held::Private(shards) => &mut shards[shard_index(key, shards.len())],
        };
        (shard, &mut self.effects)
    }

    /// Whether other readers may have its shards too.
    pub(crate) fn is_shared(&self) -> bool {
        match &self.held {
            Held::One(guard) => guard.as_ref().is_some_and(|it| !it.allows(Access::Exclusive)),
            Held::Shards(guards) => guards.first().is_some_and(|it| !it.allows(Access::Exclusive)),
            Held::Private(_) => false,
        }
    }

    #[inline(always)]
    pub fn add_lookups_to(&self, total: &mut Lookups) {
        total.hits += u64::from(self.hits.get());
        total.misses += u64::from(self.misses.get());
    }

    /// Spares `now` a reading of the clock, if the caller has a recent one.
    #[inline]
    pub fn assume_time(&mut self, now: Option<u64>) {
        self.now.set(now);
    }

    #[inline]
    pub fn time_if_read(&self) -> Option<u64> {
        self.now.get()
    }

    /// Unix milliseconds. Time stands still for a command or a transaction.
    #[inline(always)]
    pub fn now(&self) -> u64 {
        self.now.get().unwrap_or_else(|| self.read_clock())
    }

    #[inline(never)]
    fn read_clock(&self) -> u64 {
        let now = self.keyspace.clock.millis();
        self.now.set(Some(now));
        now
    }

    pub fn has_passed(&self, unix_millis: i64) -> bool {
        !self.caller.is_replaying && unix_millis <= self.now() as i64
    }

    pub fn intset_limit(&self) -> IntsetLimit {
        self.keyspace.intset_limit()
    }

    pub fn databases(&self) -> usize {
        self.keyspace.databases
    }

    /// The value, without counting a hit or a miss.
    #[inline(always)]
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

    #[inline(always)]
    pub fn get(&self, key: Key) -> Option<&Value> {
        self.counted(key, self.touch(key))
    }

    /// Like `get`, for a command that asks about the key and so does not count as its use.
    pub fn inspect(&self, key: Key) -> Option<&Value> {
        self.counted(key, self.peek(key))
    }

    /// Like `peek`, and counts as a use of the key.
    #[inline(always)]
    pub fn touch(&self, key: Key) -> Option<&Value> {
        self.touch_slot(key).map(|(value, ..)| value)
    }

    /// The same, with all else that the one lookup finds.
    #[inline(always)]
    pub(crate) fn touch_slot(&self, key: Key) -> Option<(&Value, &Slot, &Stamp)> {
        let (slot, stamp) = self.shard(key).dbs.get(self.db)?.table.get_stamped(key)?;
        if !self.caller.leaves_no_trace {
            self.keyspace.usage.touch(stamp, Touch::Read);
        }
        let value = if self.is_hiding { self.visible(key, slot) } else { slot.value() };
        Some((value?, slot, stamp))
    }

    #[inline(always)]
    fn counted<'v>(&self, key: Key, value: Option<&'v Value>) -> Option<&'v Value> {
        match value {
            Some(_) => self.hits.set(self.hits.get().wrapping_add(1)),
            None => self.count_miss(key.bytes),
        }
        value
    }

    fn count_miss(&self, key: &[u8]) {
        self.misses.set(self.misses.get().wrapping_add(1));
        if self.effects.interest.wants(Event::MISS) {
            let mut missed = self.missed.take().unwrap_or_default();
            missed.push(key);
            self.missed.set(Some(missed));
        }
    }

    /// Call it when a command has ended.
    #[inline(always)]
    pub fn note_misses(&mut self) {
        if self.missed.get_mut().is_some() {
            self.note_kept_misses();
        }
    }

    #[cold]
    fn note_kept_misses(&mut self) {
        let missed = self.missed.take().unwrap_or_default();
        missed.args().for_each(|key| self.effects.note_event(self.db, key, Event::MISS));
    }

    pub(crate) fn stamp(&self, key: Key) -> Option<&Stamp> {
        Some(self.shard(key).dbs.get(self.db)?.table.get_stamped(key)?.1)
    }

    /// The key's idle seconds, or its counter of uses, whichever the policy keeps.
    pub fn usage_of(&self, key: Key) -> Option<u32> {
        let (usage, stamp) = (&self.keyspace.usage, self.stamp(key)?);
        Some(if usage.counts_frequency() {
            usage.frequency(stamp)
        } else {
            usage.idle_seconds(stamp)
        })
    }

    /// Gives the key whichever of the two the policy keeps.
    pub fn set_usage(&mut self, key: Key, idle_seconds: Option<u32>, frequency: Option<u32>) {
        let usage = &self.keyspace.usage;
        match (self.stamp(key), usage.counts_frequency(), idle_seconds, frequency) {
            (Some(stamp), true, _, Some(count)) => usage.set_frequency(stamp, count),
            (Some(stamp), false, Some(seconds), _) => usage.set_idle_seconds(stamp, seconds),
            _ => {}
        }
    }

    #[inline(always)]
    pub fn set(&self, key: Key) -> Result<Option<&Set>, WrongType> {
        self.get(key).map(Value::as_set).transpose()
    }

    pub fn deadline(&self, key: Key) -> Option<Deadline> {
        let slot = self.shard(key).slot(self.db, key)?;
        slot.deadline().filter(|_| !self.is_hiding || self.visible(key, slot).is_some())
    }

    /// About what the claimed keys hold.
    pub fn claimed_bytes(&self) -> usize {
        let value = |claim: &Claim| self.shard(claim.key).slot(claim.db, claim.key)?.value();
        self.claims.iter().filter_map(value).map(Value::estimated_bytes).sum()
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

    /// Whether a watched key, which is claimed, has changed.
    pub fn has_changed(&self, watch: &Watch) -> bool {
        let version = self.shard(watch.key()).watches.version(watch.db, watch.key().bytes);
        version != Some(watch.version) || watch.deadline.is_some_and(|it| it.0 <= self.now())
    }

    /// Ends a watch whose key is claimed.
    pub fn unwatch(&mut self, watch: &Watch) {
        self.shard_mut(watch.key()).0.unwatch(watch);
    }

    /// Whether a command has more to do than to run: for the journal, a listener or a filtered set.
    #[inline(always)]
    pub fn is_followed(&self) -> bool {
        self.effects.is_on | self.effects.interest.is_any() | self.caller.is_replaying
    }

    /// Whether anyone wants effects. If not, a command need not build them.
    pub fn is_journaled(&self) -> bool {
        self.effects.is_on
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
            push_request(&mut self.effects.body().announced, request);
        }
    }

    /// Whether listeners have yet to hear of something.
    pub fn has_notices(&self) -> bool {
        self.effects.body.as_ref().is_some_and(|body| body.notices.len() > 0)
    }

    /// Publishes a message when the command ends, and not at all if it is taken back.
    pub fn publish_at_end(&mut self, channel: &[u8], message: &[u8], is_sharded: bool) {
        self.effects.notices().push(Notice::Message { is_sharded }, channel, message);
    }

    /// Gives the journal and the listeners the effects so far. A change of role cannot wait for the end.
    #[inline(never)]
    pub fn hand_over(&mut self) {
        let Some(body) = self.effects.body.take() else { return };
        if self.keyspace.alarm.is_raised() {
            return;
        }
        if body.has_commands() {
            let latest = self.shards().map(|shard| shard.ticket).max().unwrap_or_default();
            let ticket = self.keyspace.journal.append(&body, latest);
            self.shards_mut().for_each(|shard| shard.ticket = ticket);
        }
        if body.notices.len() > 0 {
            self.keyspace.audience.tell(&body.notices, self.caller.id);
        }
        body.recycle();
    }

    pub fn set_reach(&mut self, reach: Reach) {
        self.effects.reach = reach;
    }

    /// What is kept until the command ends.
    pub fn pending_bytes(&self) -> usize {
        self.effects.body.as_ref().map_or(0, |body| body.heap_bytes())
    }

    pub fn is_hiding(&self) -> bool {
        self.is_hiding
    }

    pub fn keyspace(&self) -> &'a Keyspace {
        self.keyspace
    }

    /// Changes made and effects emitted so far; a command that adds only changes is its own effect.
    pub fn progress(&self) -> (usize, usize) {
        (self.changes, self.effects.count())
    }
}

impl Drop for Locked<'_> {
    #[inline]
    fn drop(&mut self) {
        if !matches!(self.held, Held::Private(_)) {
            self.end_job();
        }
    }
}
