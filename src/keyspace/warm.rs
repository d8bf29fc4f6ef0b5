//! Loads into the cache what several lookups will need, so that they wait for memory together.
//!
//! Each stage is a short loop that starts one load for every key: its page, bucket, entry and value, then
//! the member's place in a large set. It changes nothing, and passes over a shard that is taken.

use parking_lot::MutexGuard;
use smallvec::SmallVec;

use super::locked::{Claim, Locked};
use super::shard::Shard;
use super::value::{Slot, Value};
use super::{Key, Keyspace, shard_index};
use crate::collections::prefetch;
use crate::set::{Intent, WARM_BATCH, warm_members};

/// With fewer keys than this in each shard, they all stay in the cache by themselves.
const COLD_KEYS: usize = 64;
/// The lines of a value that are loaded. The processor finds the rest by itself.
const VALUE_BYTES: usize = 160;

type Batch<T> = SmallVec<[T; 2 * WARM_BATCH]>;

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

/// Says whether any of it was likely to be out of the cache.
#[inline]
fn warm<'s, 'k>(probes: impl Iterator<Item = (&'s Shard, usize, &'k Probe<'k>)>) -> bool {
    let mut approaches = Batch::new();
    let mut slots = Batch::new();
    for (shard, db, probe) in probes {
        let Some(table) = shard.dbs.get(db).map(|db| &db.table) else { continue };
        if table.len() > COLD_KEYS {
            approaches.push((table.approach(probe.key), probe));
        } else if probe.member.is_some() {
            slots.extend(table.get(probe.key).map(|slot| (slot, probe)));
        }
    }
    for (approach, _) in &approaches {
        approach.warm_bucket();
    }
    let mut arrivals = Batch::new();
    for (approach, probe) in &approaches {
        arrivals.push((approach.arrive(), *probe));
    }
    for (arrival, probe) in &arrivals {
        let Some(slot) = arrival.likely_value() else { continue };
        match slot {
            Slot::Lasting(value) => warm_value(value),
            Slot::Timed(timed) => prefetch(std::slice::from_ref(&**timed)),
            Slot::Reserved => {}
        }
        slots.push((slot, *probe));
    }
    for (slot, ..) in &slots {
        if let Slot::Timed(timed) = slot {
            warm_value(&timed.0);
        }
    }
    let in_sets = slots.iter().filter_map(|&(slot, probe)| {
        Some((slot.value()?.as_set().ok()?, probe.member?, probe.intent))
    });
    warm_members(in_sets) | !approaches.is_empty()
}

impl Keyspace {
    /// False if there was no need.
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
            placed.extend(place.map(|place| (place, probe)));
        }
        warm(placed.iter().map(|&(place, probe)| (&*guards[place].1, db, probe)))
    }
}

impl Locked<'_> {
    /// For a command with many keys. Later ones would only push the first out again.
    #[inline(never)]
    pub fn warm<'k>(&self, claims: &[Claim<'k>]) {
        claims.chunks(2 * WARM_BATCH).take(16).all(|claims| {
            let probe =
                |claim: &Claim<'k>| Probe { key: claim.key, member: None, intent: Intent::Read };
            let probes: Batch<Probe> = claims.iter().map(probe).collect();
            warm(claims.iter().zip(&probes).map(|(claim, it)| (self.shard(it.key), claim.db, it)))
        });
    }
}
