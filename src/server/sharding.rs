//! What a sharded node does by itself: it follows Sentinel, and its primary's map.

use std::sync::Arc;
use std::time::Duration;

use crate::cluster::{self, sentinels::Lookout};
use crate::node::Node;

/// Well within the time that a client library goes on retrying.
const LOOK_EVERY: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Watcher {
    lookout: Lookout,
    /// Why it could not take the primary's map, so that the log has it once.
    refusal: Option<String>,
}

impl Watcher {
    /// Before any client is served, so that a primary which was replaced while it was down knows it.
    /// It blocks.
    pub fn start(node: &Arc<Node>) -> Result<Self, String> {
        let config = node.settings.get();
        if config.replicaof.is_none() && !config.is_spare() {
            let frozen = node.keyspace.lock_all().freeze_all();
            cluster::check_data(&config, &frozen)?;
        }
        let mut watcher = Self::default();
        watcher.look(node);
        Ok(watcher)
    }

    fn look(&mut self, node: &Arc<Node>) {
        let config = node.settings.get();
        if self.lookout.look(&node.cluster, &config, &node.clients, &node.run_id) {
            node.keyspace.end_term();
        }
        // It may have been away during a split, and could be promoted.
        if !config.is_spare()
            && node.replication.is_link_up()
            && let Some((map, partner)) = self.lookout.primarys_map(&config, &node.clients)
            && (&map, &partner) != (&config.shards, &config.split_partner)
        {
            let refusal = node.assign(map, &config.shard, &partner).err();
            if let Some(why) = refusal.as_ref().filter(|_| refusal != self.refusal) {
                tracing::warn!("Cannot take the primary's map: {why}");
            }
            self.refusal = refusal;
        }
    }

    pub async fn keep_looking(mut self, node: Arc<Node>) {
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            let node = node.clone();
            let once = move || {
                self.look(&node);
                self
            };
            self = tokio::task::spawn_blocking(once).await.unwrap_or_default();
        }
    }
}
