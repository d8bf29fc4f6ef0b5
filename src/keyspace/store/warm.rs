//! Loads into the cache what several lookups will need, so that they wait for memory together.
//!
//! Each stage is a short loop that starts one load for every key: its page, bucket, entry and value, then
//! the member's place in a large set. It changes nothing, and passes over a shard that is taken.

use std::ops::Range;

use arrayvec::ArrayVec;
use parking_lot::MutexGuard;

use crate::collections::prefetch;
use crate::keyspace::{Claim, Key, Keyspace, Locked, Shard, Slot, Value, shard_index};
use crate::set::{Intent, Set, WARM_BATCH, warm_members};

/// With fewer keys than this in each shard, they all stay in the cache by themselves.
const COLD_KEYS: usize = 64;
/// The lines of a value that are loaded. The processor finds the rest by itself.
const VALUE_BYTES: usize = 160;

/// The keys of each request that a batch warms: a destination and two sources.
pub const WARMED_KEYS: usize = 3;
const MOST_PROBES: usize = WARMED_KEYS * WARM_BATCH;
/// Of a command with many keys. Later ones would only push the first out again.
const MOST_CLAIMS: usize = 512;

type Batch<T> = ArrayVec<T, MOST_PROBES>;
type Lookup<'a> = (&'a [u8], Intent);

struct Probe<'a> {
    key: Key<'a>,
    may_create: bool,
    /// Among `Probes::members`.
    members: Range<usize>,
}

/// Lookups that are about to be made. Those that it has no room for are left out.
#[derive(Default)]
pub struct Probes<'a> {
    keys: Batch<Probe<'a>>,
    members: ArrayVec<Lookup<'a>, WARM_BATCH>,
}

impl<'a> Probes<'a> {
    /// A key that follows itself is looked up once.
    #[inline]
    pub fn add_key(&mut self, key: Key<'a>, may_create: bool) {
        if self.keys.last().is_none_or(|last| last.key.hash != key.hash) {
            let start = self.members.len();
            _ = self.keys.try_push(Probe { key, may_create, members: start..start });
        }
    }

    /// In the set of the latest key.
    #[inline]
    pub fn add_member(&mut self, member: &'a [u8], intent: Intent) {
        if let Some(last) = self.keys.last_mut()
            && self.members.try_push((member, intent)).is_ok()
        {
            last.members.end += 1;
        }
    }
}

fn warm_value(value: &Value) {
    match value {
        Value::Set(set) => set.prefetch(VALUE_BYTES),
        Value::Text(text) => text.prefetch(0..VALUE_BYTES / 4),
        Value::Int(_) => {}
    }
}

/// Says whether any of it was likely to be out of the cache.
#[inline]
fn warm<'s, 'k>(
    probes: impl Iterator<Item = (&'s Shard, usize, &'k Probe<'k>)>,
    lookups: &[Lookup<'k>],
) -> bool {
    let mut approaches = Batch::new();
    let mut members = ArrayVec::<(&Set, &[u8], Intent), WARM_BATCH>::new();
    // In a large set, the member's place may be out of the cache too.
    let mut note_members = |value: &'s Value, probe: &Probe| {
        if let Value::Set(set) = value
            && set.is_large()
        {
            for &(member, intent) in &lookups[probe.members.clone()] {
                members.push((set, member, intent));
            }
        }
    };
    for (shard, db, probe) in probes {
        let Some(table) = shard.dbs.get(db).map(|db| &db.table) else { continue };
        if table.len() > COLD_KEYS {
            approaches.push((table.approach(probe.key), probe));
        } else if !probe.members.is_empty()
            && let Some(value) = table.get(probe.key).and_then(Slot::value)
        {
            note_members(value, probe);
        }
    }
    for (approach, _) in &approaches {
        approach.warm_bucket();
    }
    let mut arrivals = Batch::new();
    for (approach, probe) in &approaches {
        arrivals.push((approach.arrive(), *probe));
    }
    let mut boxed = Batch::new();
    for (arrival, probe) in &arrivals {
        match arrival.likely_value() {
            Some(Slot::Lasting(value)) => {
                warm_value(value);
                note_members(value, probe);
            }
            Some(Slot::Timed(timed)) => {
                prefetch(std::slice::from_ref(&**timed));
                boxed.push((&timed.0, *probe));
            }
            None if probe.may_create => arrival.warm_insertion(),
            Some(Slot::Reserved) | None => {}
        }
    }
    for &(value, probe) in &boxed {
        warm_value(value);
        note_members(value, probe);
    }
    let has_cold_members = !members.is_empty() && warm_members(members.iter().copied());
    has_cold_members || !approaches.is_empty()
}

impl Keyspace {
    /// False if there was no need.
    pub fn warm(&self, db: usize, probes: &Probes) -> bool {
        let mut guards: Batch<(usize, MutexGuard<Shard>)> = Batch::new();
        let mut placed = Batch::new();
        for probe in &probes.keys {
            let index = shard_index(probe.key, self.shards.len());
            // Looking among its own only after a failure is quicker, since few keys share a shard.
            let place = match self.shards[index].0.try_lock() {
                Some(guard) => {
                    guards.push((index, guard));
                    Some(guards.len() - 1)
                }
                None => guards.iter().position(|guard| guard.0 == index),
            };
            if let Some(place) = place {
                placed.push((place, probe));
            }
        }
        let placed = placed.iter().map(|&(place, probe)| (&*guards[place].1, db, probe));
        warm(placed, &probes.members)
    }
}

impl Locked<'_> {
    /// For a command with many keys.
    #[inline(never)]
    pub fn warm<'k>(&self, claims: &[Claim<'k>]) {
        let probe = |claim: &Claim<'k>| Probe { key: claim.key, may_create: false, members: 0..0 };
        for claims in claims[..claims.len().min(MOST_CLAIMS)].chunks(MOST_PROBES) {
            let probes: Batch<Probe> = claims.iter().map(probe).collect();
            let placed = claims.iter().zip(&probes);
            if !warm(placed.map(|(claim, it)| (self.shard(it.key), claim.db, it)), &[]) {
                return;
            }
        }
    }
}
