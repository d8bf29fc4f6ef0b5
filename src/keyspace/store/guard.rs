//! The lock of a shard. Commands that only read share it.
//!
//! Several are taken in index order. A thread that has one already only tries for another.

use std::ops::{Deref, DerefMut};

use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use smallvec::SmallVec;

use super::lock_order;
use crate::keyspace::{Claim, Key, Keyspace, MAX_SHARDS, Shard, shard_index};

/// On cache lines of its own, so that taking one lock does not slow its neighbours.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct ShardLock(pub RwLock<Shard>);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Shared,
    Exclusive,
}

enum Lock<'a> {
    Shared(RwLockReadGuard<'a, Shard>),
    Exclusive(RwLockWriteGuard<'a, Shard>),
}

/// One locked shard.
pub(crate) struct Guard<'a> {
    pub(crate) index: usize,
    lock: Lock<'a>,
    #[cfg(debug_assertions)]
    _hold: lock_order::Hold,
}

impl<'a> Guard<'a> {
    #[inline(always)]
    fn new(index: usize, lock: Lock<'a>) -> Self {
        Self {
            index,
            lock,
            #[cfg(debug_assertions)]
            _hold: lock_order::Hold::new(),
        }
    }

    #[inline(always)]
    pub(crate) fn allows(&self, access: Access) -> bool {
        access == Access::Shared || matches!(self.lock, Lock::Exclusive(_))
    }

    /// Lets whoever waits for the shard have it meanwhile.
    pub(crate) fn unlocked(&mut self, act: impl FnOnce()) {
        match &mut self.lock {
            Lock::Shared(guard) => RwLockReadGuard::unlocked_fair(guard, act),
            Lock::Exclusive(guard) => RwLockWriteGuard::unlocked_fair(guard, act),
        }
    }
}

impl Deref for Guard<'_> {
    type Target = Shard;

    #[inline(always)]
    fn deref(&self) -> &Shard {
        match &self.lock {
            Lock::Shared(guard) => guard,
            Lock::Exclusive(guard) => guard,
        }
    }
}

impl DerefMut for Guard<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Shard {
        match &mut self.lock {
            Lock::Shared(_) => unreachable!("a job that only reads changes no shard"),
            Lock::Exclusive(guard) => guard,
        }
    }
}

/// In index order.
pub(crate) type Guards<'a> = SmallVec<[Guard<'a>; 4]>;

impl Keyspace {
    #[inline(always)]
    pub(crate) fn index_of(&self, key: Key) -> usize {
        shard_index(key, self.shards.len())
    }

    #[inline(always)]
    fn lock_next(&self, index: usize, access: Access) -> Guard<'_> {
        let lock = &self.shards[index].0;
        match access {
            Access::Shared => Guard::new(index, Lock::Shared(lock.read())),
            Access::Exclusive => Guard::new(index, Lock::Exclusive(lock.write())),
        }
    }

    #[inline(always)]
    pub(crate) fn lock_shard(&self, index: usize, access: Access) -> Guard<'_> {
        lock_order::assert_none_held();
        self.lock_next(index, access)
    }

    pub(crate) fn try_lock_shard(&self, index: usize) -> Option<Guard<'_>> {
        Some(Guard::new(index, Lock::Exclusive(self.shards[index].0.try_write()?)))
    }

    #[inline(always)]
    pub(crate) fn lock_several<'a>(
        &'a self,
        claims: &[Claim],
        access: Access,
        all: &mut Guards<'a>,
    ) {
        lock_order::assert_none_held();
        let (first, second) = match claims {
            [] => return,
            [first, ..] if claims.len() <= 2 => (first, &claims[claims.len() - 1]),
            _ => return self.lock_many(claims, access, all),
        };
        let (first, second) = (self.index_of(first.key), self.index_of(second.key));
        all.push(self.lock_next(first.min(second), access));
        if first != second {
            all.push(self.lock_next(first.max(second), access));
        }
    }

    #[inline(never)]
    fn lock_many<'a>(&'a self, claims: &[Claim], access: Access, all: &mut Guards<'a>) {
        let mut wanted = [0u64; MAX_SHARDS / 64];
        for claim in claims {
            let index = self.index_of(claim.key);
            wanted[index / 64] |= 1 << (index % 64);
        }
        for (word, &(mut bits)) in wanted[..self.shards.len() / 64].iter().enumerate() {
            while bits != 0 {
                all.push(self.lock_next(word * 64 + bits.trailing_zeros() as usize, access));
                bits &= bits - 1;
            }
        }
        debug_assert!(all.is_sorted_by_key(|guard| guard.index));
    }

    #[inline(never)]
    pub(crate) fn lock_every_shard(&self) -> Guards<'_> {
        lock_order::assert_none_held();
        (0..self.shards.len()).map(|index| self.lock_next(index, Access::Exclusive)).collect()
    }
}
