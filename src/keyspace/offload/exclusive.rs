//! Gives one script every key, for as long as it takes, while it holds no lock.
//!
//! It works on private clones of the shards. The real ones are marked as away, which others meet
//! as a reservation on every key, so their threads stay free to answer `BUSY` and `SCRIPT KILL`.

use crate::keyspace::store::locked::{Held, Locked};
use crate::keyspace::store::shard::Shard;

impl Locked<'_> {
    /// The caller holds every shard, and has closed the gate.
    pub fn run_exclusively(mut self, job: impl FnOnce(&mut Locked) + Send) {
        let keyspace = self.keyspace;
        let mut private: Vec<Shard> = self.shards().cloned().collect();
        for shard in self.shards_mut() {
            shard.is_away = true;
            shard.reserved += 1;
        }
        let mut context = self.context(self.is_journaled());
        drop(self);

        keyspace.workers.run(|| {
            context.run(keyspace, Held::Private(&mut private), &[], job);
        });

        let mut locked = keyspace.lock_all();
        context.hand_effects(&mut locked);
        for (shard, result) in locked.shards_mut().zip(&mut private) {
            std::mem::swap(&mut shard.dbs, &mut result.dbs);
            std::mem::swap(&mut shard.filtered, &mut result.filtered);
            std::mem::swap(&mut shard.own, &mut result.own);
            shard.watches.take_versions(&result.watches);
            shard.counters = result.counters;
            shard.is_away = false;
            shard.reserved -= 1;
        }
        drop(locked);
        keyspace.workers.free_later(Box::new(private));
        keyspace.waiters.moved.notify_waiters();
    }
}
