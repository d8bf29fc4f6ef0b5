//! Takes back what a script has done, so that it can start over with more keys or more time.
//!
//! Under the locks, each key is noted before it is written. Away from them, the private shards are
//! cloned once, so that a long script needs no long log.

use smallvec::SmallVec;

use super::effects::EffectsMark;
use crate::collections::{Expiring, NEVER};
use crate::keyspace::{Claim, Counters, Entry, Held, Key, Locked, Shard, Slot, Touch, Value};
use crate::memory;
use crate::resp::Args;
use crate::set::{Deadline, IntsetLimit, Set};

enum Before {
    Slot(Option<Slot>),
    /// Some members of a large set, and the key's deadline. A clone of the set would make the
    /// write copy its directory.
    Members(Vec<MemberBefore>, Option<Deadline>),
}

struct MemberBefore {
    member: SmallVec<[u8; 40]>,
    was_there: bool,
    deadline: Option<Deadline>,
}

struct Record {
    db: usize,
    name: SmallVec<[u8; 40]>,
    hash: u64,
    counters: Counters,
    watch_version: Option<u64>,
    before: Before,
}

#[derive(Default)]
pub struct Undo {
    effects: EffectsMark,
    records: Vec<Record>,
    shards: Vec<Shard>,
}

impl Before {
    fn of(slot: Option<&Slot>, members: Option<Args>) -> Self {
        let large = slot.and_then(Slot::value).and_then(|value| value.as_set().ok());
        let Some((set, members)) = large.filter(|set| set.is_large()).zip(members) else {
            return Before::Slot(slot.cloned());
        };
        let note = |member: &[u8]| MemberBefore {
            member: member.into(),
            was_there: set.contains(member.into()),
            deadline: set.deadline(member),
        };
        Before::Members(members.map(note).collect(), slot.and_then(Slot::deadline))
    }

    fn restore(self, now: Option<Slot>, limit: IntsetLimit) -> Option<Slot> {
        let (members, deadline) = match self {
            Before::Slot(slot) => return slot,
            Before::Members(members, deadline) => (members, deadline),
        };
        let mut set = match now.and_then(Slot::into_entry) {
            Some(Entry { value: Value::Set(set), .. }) => set,
            _ => Set::default(),
        };
        for MemberBefore { member, was_there, deadline } in members {
            set.remove(member[..].into());
            if was_there {
                set.insert(member[..].into(), limit);
            }
            if let Some(deadline) = deadline {
                set.set_deadline(&member, deadline);
            }
        }
        Some(Entry { value: Value::Set(set), deadline }.into())
    }
}

impl Locked<'_> {
    /// Takes one more shard if that needs no waiting, which out of order could deadlock.
    pub fn try_also_lock(&mut self, key: Key) -> bool {
        let index = self.keyspace.index_of(key);
        if let Held::One(own) = &mut self.held
            && let Some(own) = own.take_if(|own| own.index != index)
        {
            self.held = Held::Shards([own].into_iter().collect());
        }
        let Held::Shards(guards) = &mut self.held else { return true };
        let Err(place) = guards.binary_search_by_key(&index, |it| it.index) else { return true };
        let Some(guard) = self.keyspace.try_lock_shard(index) else { return false };
        guards.insert(place, guard);
        // A client may have started to track keys of this shard since the command began.
        self.effects.interest = self.keyspace.audience.interest();
        true
    }

    /// Ends with `keep` or `roll_back`.
    pub fn begin(&mut self, undo: &mut Undo) {
        undo.effects = self.effects.body.as_ref().map(|body| body.mark()).unwrap_or_default();
        if let Held::Private(shards) = &self.held {
            undo.shards = shards.to_vec();
        }
    }

    /// Call it before the key is prepared. `members`, if known, are all that will change in it.
    pub fn remember(&self, undo: &mut Undo, claim: Claim, members: Option<Args>) {
        let Claim { db, key, writes } = claim;
        let shard = self.shard(key);
        if !writes && shard.dbs.get(db).is_none_or(|db| db.table.due() == NEVER) {
            return;
        }
        let slot = shard.slot(db, key);
        let is_due = slot.is_some_and(|slot| slot.due() != NEVER && slot.due() <= self.now());
        if writes || is_due {
            undo.records.push(Record {
                db,
                name: key.bytes.into(),
                hash: key.hash,
                counters: shard.counters,
                watch_version: shard.watches.version(db, key.bytes),
                before: Before::of(slot, members.filter(|_| !is_due)),
            });
        }
    }

    pub fn keep(&mut self, undo: &mut Undo) {
        let keyspace = self.keyspace;
        let mut drop_old_values = || {
            for record in undo.records.drain(..) {
                if let Before::Slot(slot) = record.before {
                    keyspace.free(slot.and_then(Slot::into_entry));
                }
            }
        };
        // They were noted as retained when the writes copied or dropped them.
        if memory::has_retainers() {
            memory::unsharing(drop_old_values)
        } else {
            drop_old_values()
        }
        undo.records.shrink_to(4);
        if !undo.shards.is_empty() {
            keyspace.workers.free_later(Box::new(std::mem::take(&mut undo.shards)));
        }
    }

    pub fn roll_back(&mut self, undo: &mut Undo) {
        let (keyspace, limit) = (self.keyspace, self.intset_limit());
        self.effects.body().rewind(undo.effects);
        self.hits.take();
        self.misses.take();
        self.missed.take();
        if let Held::Private(shards) = &mut self.held {
            shards.swap_with_slice(&mut undo.shards);
        }
        while let Some(record) = undo.records.pop() {
            let key = Key { bytes: &record.name, hash: record.hash };
            let (shard, _) = self.shard_mut(key);
            shard.dbs.entry(record.db).update_stamped(key, |slot, stamp| {
                if slot.is_none() {
                    keyspace.usage.touch(stamp, Touch::Created);
                }
                *slot = record.before.restore(slot.take(), limit);
            });
            shard.counters = record.counters;
            if let Some(version) = record.watch_version {
                shard.watches.set_version(record.db, key.bytes, version);
            }
        }
        self.keep(undo);
    }
}
