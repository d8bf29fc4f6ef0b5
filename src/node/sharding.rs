//! Changes which slots a node serves, and drops the keys of those that it has given away.

use std::sync::Arc;
use std::time::Duration;

use super::Node;
use crate::clients::Topic;
use crate::cluster::{self, slot_of};
use crate::config::{self, Config, ShardMap};
use crate::keyspace::{Claim, Key};

/// Keys that are dropped between two writes to the log.
const DROPPED_AT_ONCE: usize = 1024;
const POLL: Duration = Duration::from_millis(1);

impl Node {
    /// Call it after the settings have changed. Once the keyspace has been quiet for an instant, no
    /// request that the old map admitted still runs.
    pub fn apply_map(&self, before: &Config) {
        let config = self.settings.get();
        if config.own_shard().map(|it| &it.slots) == before.own_shard().map(|it| &it.slots) {
            return;
        }
        self.keyspace.end_term();
        // They would hear of nothing more.
        self.tracking.all_changed(&config);
        for (channel, client) in self.pubsub.listeners(Topic::Shard) {
            if !config.own_shard().is_some_and(|own| own.slots.contains(slot_of(&channel))) {
                client.kill();
            }
        }
    }

    /// Saves a map in the configuration file, and only then serves by it. A spare that gets a shard
    /// becomes its primary. It blocks.
    pub fn assign(
        self: &Arc<Self>,
        map: ShardMap,
        shard: &str,
        partner: &str,
    ) -> Result<(), String> {
        let _alone = self.settings.rewriting();
        let before = self.settings.get();
        let change = |config: &mut Config| {
            config.shards = map.clone();
            config.shard = shard.into();
            config.split_partner = partner.into();
        };
        let mut next = Config::clone(&before);
        change(&mut next);
        cluster::check_settings(&next, Some(&before))?;
        let takes_over = before.is_spare() && !next.is_spare();
        if takes_over {
            next.replicaof = None;
            self.make_durable()?;
        }
        if let Some(path) = &before.origin.file {
            let saved = config::rewrite(path, &next, &self.acl.config_lines(&next));
            saved.map_err(|error| format!("cannot write {}: {error}", path.display()))?;
        }
        if takes_over {
            self.replication.follow(None, self.replayers());
        }
        self.settings.change(change);
        self.apply_map(&before);
        drop(self.keyspace.gate.blocking_close());
        drop(self.keyspace.lock_all());
        Ok(())
    }

    fn make_durable(&self) -> Result<(), String> {
        let log = &self.persistence.log;
        log.sync();
        log.failure().map_or(Ok(()), |why| Err(format!("the log has failed: {why}")))
    }

    /// Whether the key is gone. It may be held for a moment.
    fn try_to_drop(&self, name: &[u8]) -> Result<bool, String> {
        let key = Key::new(name);
        let claims = [Claim { db: 0, key, writes: true }];
        let mut keys = self.keyspace.lock(&claims);
        if self.keyspace.follows_primary() || self.is_stopping() {
            return Err("only a primary that is serving drops keys".into());
        }
        if self.keyspace.pause.current().is_some() || keys.prepare(&claims).is_err() {
            return Ok(false);
        }
        if keys.delete(key) {
            keys.emit(&[b"DEL", name], [].into_iter());
        }
        Ok(true)
    }

    /// Deletes the keys of `cluster-split-partner`, and counts them. It blocks.
    pub fn drop_partners_keys(&self) -> Result<usize, String> {
        let config = self.settings.get();
        let Some(partner) = config.shards.named(&config.split_partner) else { return Ok(0) };
        let frozen = {
            let _closed = self.keyspace.gate.blocking_close();
            self.keyspace.lock_all().freeze_all()
        };
        let mut count = 0usize;
        for (name, ..) in
            frozen.entries(0).filter(|(name, ..)| partner.slots.contains(slot_of(name)))
        {
            while !self.try_to_drop(name)? {
                std::thread::sleep(POLL);
            }
            count += 1;
            if count.is_multiple_of(DROPPED_AT_ONCE) {
                self.persistence.log.write();
                self.keyspace.journal.wake_readers();
            }
        }
        self.keyspace.journal.wake_readers();
        self.make_durable().map(|()| count)
    }
}
