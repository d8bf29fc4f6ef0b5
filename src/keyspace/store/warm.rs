//! Loads into the cache what several lookups will need, so that they wait for memory together.
//!
//! Each stage is a short loop that starts one load for every key: its page, its entry, its value, and
//! the member's place in a large set. It changes nothing and waits for no shard. It shares one at a
//! time with other readers, so all that a stage passes on is a hint.

use std::ops::Deref;

use arrayvec::ArrayVec;

use crate::collections::{Spot, Table, prefetch, prefetch_to_write};
use crate::keyspace::{
    Claim, Key, Keyspace, Locked, SHARDS_PER_THREAD, Shard, Slot, Value, shard_index,
};
use crate::set::{Intent, warm_members};

/// Fewer keys than this stay in the cache by themselves.
const COLD_KEYS: usize = 4096;
/// With more than this, even the pages that lead to them do not.
const COLD_PAGES: usize = 100_000;
/// The lines of a value that are loaded. The processor finds the rest by itself.
const SET_BYTES: usize = 120;
const TEXT_BYTES: usize = 40;
/// The way to a member is too long to find again for each stage, so the shards of this many large
/// sets are shared at once.
const MOST_SETS: usize = 8;

/// A lock is fetched this many keys ahead: long enough for it to come from another core, and too
/// short for that core to want it back.
const LOCKS_AHEAD: usize = 2;

const MOST_KEYS: usize = 96;
/// Of a command with many keys. Later ones would only push the first out again.
const MOST_CLAIMS: usize = 512;

/// Indexes among the claims.
type Chosen = ArrayVec<usize, MOST_KEYS>;

struct Warming<'a, F> {
    keyspace: &'a Keyspace,
    claims: &'a [Claim<'a>],
    /// Gives a key's shard, unless a writer has it.
    shard_of: F,
}

/// Starts loading the value, and says whether it is a large set.
#[inline(always)]
fn warm_value(value: &Value) -> bool {
    match value {
        Value::Set(set) => set.prefetch(SET_BYTES),
        Value::Text(text) => text.prefetch_start(TEXT_BYTES),
        Value::Sparse(bits) => bits.prefetch(),
        Value::Int(_) => {}
    }
    matches!(value, Value::Set(set) if set.is_large())
}

impl<G: Deref<Target = Shard>, F: Fn(Key) -> Option<G>> Warming<'_, F> {
    #[inline(always)]
    fn with_table<R>(&self, claim: &Claim, act: impl FnOnce(&Table<Slot>) -> R) -> Option<R> {
        let shard = (self.shard_of)(claim.key)?;
        Some(act(&shard.dbs.get(claim.db)?.table))
    }

    /// The claims with their indexes. A key that follows itself comes once.
    #[inline(always)]
    fn distinct(&self) -> impl Iterator<Item = (usize, &Claim<'_>)> {
        let mut last = None;
        let mut is_new = move |claim: &Claim| last.replace(claim.key.hash) != Some(claim.key.hash);
        self.claims.iter().enumerate().filter(move |(_, claim)| is_new(claim))
    }

    /// Adds those that hold a large set to `large`. False, with nothing done, if there is no need.
    #[inline(always)]
    fn warm_keys(&self, large: &mut Chosen) -> bool {
        // The shards are of much the same size.
        let in_shard = self.claims.first().and_then(|first| self.with_table(first, Table::len));
        let keys = in_shard.unwrap_or(0) * self.keyspace.shards.len();
        if keys < COLD_KEYS {
            return false;
        }
        if keys > COLD_PAGES {
            for (index, claim) in self.distinct() {
                self.keyspace.warm_lock_after(self.claims, index);
                self.with_table(claim, |table| table.warm_page(claim.key.position()));
            }
        }
        let mut spots = ArrayVec::<(usize, Spot), MOST_KEYS>::new();
        for (index, claim) in self.distinct() {
            self.keyspace.warm_lock_after(self.claims, index);
            self.with_table(claim, |table| {
                spots.push((index, table.approach(claim.key.position())))
            });
        }
        let mut boxed = Chosen::new();
        for &(index, spot) in &spots {
            self.keyspace.warm_lock_after(self.claims, index);
            let claim = &self.claims[index];
            self.with_table(claim, |table| match table.arrive(claim.key.position(), spot) {
                Some(Slot::Lasting(value)) if warm_value(value) => large.push(index),
                Some(Slot::Timed(timed)) => {
                    prefetch(std::slice::from_ref(&**timed));
                    boxed.push(index);
                }
                None if claim.writes => table.warm_insertion(spot),
                _ => {}
            });
        }
        if !boxed.is_empty() {
            self.warm_values(boxed.iter().copied(), large);
            large.sort_unstable();
        }
        true
    }

    /// For keys whose entries are in the cache.
    #[inline(never)]
    fn warm_values(&self, indexes: impl Iterator<Item = usize>, large: &mut Chosen) {
        for index in indexes {
            let claim = &self.claims[index];
            self.with_table(claim, |table| {
                if table.get(claim.key).and_then(Slot::value).is_some_and(warm_value) {
                    large.push(index);
                }
            });
        }
    }

    #[inline(never)]
    fn warm_members<'m>(
        &self,
        large: &[usize],
        member_of: &mut impl FnMut(usize) -> Option<(&'m [u8], Intent)>,
    ) -> bool {
        let shard_of = |&index: &usize| (self.shard_of)(self.claims[index].key);
        let shards: ArrayVec<_, MOST_SETS> = large.iter().map(shard_of).collect();
        let mut lookups = ArrayVec::<_, MOST_KEYS>::new();
        for (shard, &first) in shards.iter().zip(large) {
            let Claim { db, key, .. } = self.claims[first];
            let slot = shard.as_ref().and_then(|shard| shard.slot(db, key));
            let Some(Value::Set(set)) = slot.and_then(Slot::value) else { continue };
            let repeats = self.claims[first..].iter().take_while(|it| it.key.hash == key.hash);
            for (member, intent) in (first..first + repeats.count()).filter_map(&mut *member_of) {
                lookups.push((set, member, intent));
            }
        }
        warm_members(lookups.iter().map(|&(set, member, intent)| (set, member.into(), intent)))
    }
}

impl Keyspace {
    /// For one who goes through `claims`, and is at `index`. One thread has every lock already.
    #[inline(always)]
    pub fn warm_lock_after(&self, claims: &[Claim], index: usize) {
        if self.shards.len() > SHARDS_PER_THREAD
            && let Some(ahead) = claims.get(index + LOCKS_AHEAD)
            && ahead.key.hash != claims[index].key.hash
        {
            prefetch_to_write(&self.shards[self.index_of(ahead.key)]);
        }
    }

    /// For up to 96 claims. `member_of` gives the member that a claim's command looks up, and is
    /// asked in the order of the claims. False if there was no need.
    #[inline(always)]
    pub fn warm<'m>(
        &self,
        claims: &[Claim],
        member_of: Option<impl FnMut(usize) -> Option<(&'m [u8], Intent)>>,
    ) -> bool {
        let shards = &self.shards[..];
        let shard_of = |key: Key| shards[shard_index(key, shards.len())].0.try_read();
        let warming = Warming { keyspace: self, claims, shard_of };
        let mut large = Chosen::new();
        let mut is_cold = warming.warm_keys(&mut large);
        let Some(mut member_of) = member_of else { return is_cold };
        if !is_cold {
            warming.warm_values(warming.distinct().map(|(index, _)| index), &mut large);
        }
        for large in large.chunks(MOST_SETS) {
            is_cold |= warming.warm_members(large, &mut member_of);
        }
        is_cold
    }
}

impl Locked<'_> {
    /// For a command with many keys.
    #[inline(never)]
    pub fn warm_claims(&self) {
        let (all, keyspace) = (self.claims(), self.keyspace);
        for claims in all[..all.len().min(MOST_CLAIMS)].chunks(MOST_KEYS / 2) {
            let warming = Warming { keyspace, claims, shard_of: |key: Key| Some(self.shard(key)) };
            if !warming.warm_keys(&mut Chosen::new()) {
                return;
            }
        }
    }
}
