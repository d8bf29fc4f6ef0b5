//! Loads into the cache what several lookups will need, so that they wait for memory together.
//!
//! Each stage is a short loop that starts one load for every key: its page, bucket, entry and value, then
//! the member's place in a large set. It changes nothing, and passes over a shard that is taken.

use arrayvec::ArrayVec;
use parking_lot::MutexGuard;

use super::locked::{Claim, Locked};
use super::shard::Shard;
use super::value::{Slot, Value};
use super::{Key, Keyspace, shard_index};
use crate::collections::prefetch;
use crate::set::{Intent, Set, WARM_BATCH, warm_members};

/// With fewer keys than this in each shard, they all stay in the cache by themselves.
const COLD_KEYS: usize = 64;
/// The lines of a value that are loaded. The processor finds the rest by itself.
const VALUE_BYTES: usize = 160;

const MOST_PROBES: usize = 2 * WARM_BATCH;

type Batch<T> = ArrayVec<T, MOST_PROBES>;

/// A lookup that is about to be made.
#[derive(Clone, Copy)]
pub struct Probe<'a> {
    pub key: Key<'a>,
    pub member: Option<&'a [u8]>,
    pub intent: Intent,
}

fn warm_value(value: &Value) {
    match value {
        Value::Set(set) => set.prefetch(VALUE_BYTES),
        Value::Text(text) => text.prefetch(0..VALUE_BYTES / 4),
        Value::Int(_) => {}
    }
}

/// In a large set, the member's place may be out of the cache too.
#[inline]
fn note_member<'s, 'k>(
    value: &'s Value,
    probe: &Probe<'k>,
    members: &mut Batch<(&'s Set, &'k [u8], Intent)>,
) {
    if let (Value::Set(set), Some(member)) = (value, probe.member)
        && set.is_large()
    {
        members.push((set, member, probe.intent));
    }
}

/// Says whether any of it was likely to be out of the cache.
#[inline]
fn warm<'s, 'k>(probes: impl Iterator<Item = (&'s Shard, usize, &'k Probe<'k>)>) -> bool {
    let mut approaches = Batch::new();
    let mut members = Batch::new();
    for (shard, db, probe) in probes {
        let Some(table) = shard.dbs.get(db).map(|db| &db.table) else { continue };
        if table.len() > COLD_KEYS {
            approaches.push((table.approach(probe.key), probe));
        } else if probe.member.is_some()
            && let Some(value) = table.get(probe.key).and_then(Slot::value)
        {
            note_member(value, probe, &mut members);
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
                note_member(value, probe, &mut members);
            }
            Some(Slot::Timed(timed)) => {
                prefetch(std::slice::from_ref(&**timed));
                boxed.push((&timed.0, *probe));
            }
            Some(Slot::Reserved) | None => {}
        }
    }
    for &(value, probe) in &boxed {
        warm_value(value);
        note_member(value, probe, &mut members);
    }
    let has_cold_members = !members.is_empty() && warm_members(members.iter().copied());
    has_cold_members || !approaches.is_empty()
}

impl Keyspace {
    /// For two keys of each request of a batch. False if there was no need.
    pub fn warm(&self, db: usize, probes: &[Probe]) -> bool {
        let mut guards: Batch<(usize, MutexGuard<Shard>)> = Batch::new();
        let mut placed = Batch::new();
        for probe in probes {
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
        warm(placed.iter().map(|&(place, probe)| (&*guards[place].1, db, probe)))
    }
}

impl Locked<'_> {
    /// For a command with many keys. Later ones would only push the first out again.
    #[inline(never)]
    pub fn warm<'k>(&self, claims: &[Claim<'k>]) {
        claims.chunks(MOST_PROBES).take(16).all(|claims| {
            let probe =
                |claim: &Claim<'k>| Probe { key: claim.key, member: None, intent: Intent::Read };
            let probes: Batch<Probe> = claims.iter().map(probe).collect();
            warm(claims.iter().zip(&probes).map(|(claim, it)| (self.shard(it.key), claim.db, it)))
        });
    }
}
