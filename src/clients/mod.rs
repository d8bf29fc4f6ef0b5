//! What connections know of each other: the registry, channels, tracking, monitors, the slow
//! log and the statistics.

mod activity;
mod announcer;
mod client;
mod counter;
mod monitor;
mod pubsub;
mod slowlog;
mod stats;
mod tracking;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

pub use self::activity::{Cause, Engagement, Patience, Verdict};
pub use self::announcer::Announcer;
pub use self::client::{Class, Client, OUTPUT_CAP, Peer, Unblock};
use self::counter::Counter;
pub use self::monitor::Monitors;
pub use self::pubsub::{PubSub, Topic};
pub use self::slowlog::{SlowCommand, Slowlog, Waited};
pub use self::stats::{Counts, Stats, Tally};
pub use self::tracking::{Mode, Tracker, Tracking};
use crate::config::Config;
use crate::memory::{self, Account};

/// As in Redis, a lower `maxmemory-clients` counts as this, so that one can still connect.
const LEAST_MEMORY_LIMIT: usize = 128 * 1024;

/// Totals for `INFO`.
#[derive(Default)]
pub struct Traffic {
    pub accepted: Counter,
    pub rejected: Counter,
    pub bytes_in: Counter,
    pub bytes_out: Counter,
    pub reads: Counter,
    pub writes: Counter,
    pub input_limit_hits: Counter,
    pub output_limit_hits: Counter,
    pub evicted: Counter,
}

impl Traffic {
    pub fn reset(&self) {
        let Self {
            accepted,
            rejected,
            bytes_in,
            bytes_out,
            reads,
            writes,
            input_limit_hits,
            output_limit_hits,
            evicted,
        } = self;
        [
            accepted,
            rejected,
            bytes_in,
            bytes_out,
            reads,
            writes,
            input_limit_hits,
            output_limit_hits,
            evicted,
        ]
        .into_iter()
        .for_each(Counter::reset);
    }
}

#[derive(Default)]
pub struct Clients {
    connected: Mutex<BTreeMap<u64, Arc<Client>>>,
    last_id: AtomicU64,
    evicting: Mutex<()>,
    pub traffic: Traffic,
}

impl Clients {
    /// A client that is not in the list yet.
    pub fn create(&self, peer: Peer) -> Arc<Client> {
        Arc::new(Client::new(self.last_id.fetch_add(1, Ordering::Relaxed) + 1, peer))
    }

    /// Lists the client, unless `limit` are connected.
    pub fn admit(&self, client: &Arc<Client>, limit: usize) -> bool {
        let mut connected = self.connected.lock();
        let fits = connected.len() < limit;
        if fits {
            connected.insert(client.id, client.clone());
        }
        let counter = if fits { &self.traffic.accepted } else { &self.traffic.rejected };
        counter.add(1);
        fits
    }

    pub fn remove(&self, client: &Client) {
        self.connected.lock().remove(&client.id);
        // Those who still hold it see that it is gone.
        client.kill();
        if client.overflowed() {
            self.traffic.output_limit_hits.add(1);
            let address = &client.peer.address;
            tracing::warn!(
                "Closed client {address}: it passed client-output-buffer-limit, or kept memory of a full server"
            );
        }
    }

    pub fn find(&self, id: u64) -> Option<Arc<Client>> {
        self.connected.lock().get(&id).filter(|client| !client.is_killed()).cloned()
    }

    pub fn is_empty(&self) -> bool {
        self.connected.lock().is_empty()
    }

    /// Those that have not been told to close, oldest first.
    pub fn list(&self) -> Vec<Arc<Client>> {
        self.connected.lock().values().filter(|client| !client.is_killed()).cloned().collect()
    }

    /// Closes the largest clients until the others fit `maxmemory-clients`.
    pub fn enforce_memory_limit(&self, config: &Config) {
        let limit = config.maxmemory_clients.bytes_of(config.maxmemory);
        if limit == 0 || memory::balance(Account::Clients) <= limit {
            return;
        }
        let _alone = self.evicting.lock();
        let sized = |client: Arc<Client>| Some((client.evictable_bytes()?, client));
        let mut clients: Vec<_> = self.list().into_iter().filter_map(sized).collect();
        let mut total: usize = clients.iter().map(|(bytes, _)| bytes).sum();
        clients.sort_unstable_by_key(|(bytes, _)| *bytes);
        while total > limit.max(LEAST_MEMORY_LIMIT)
            && let Some((bytes, client)) = clients.pop()
        {
            let address = &client.peer.address;
            tracing::warn!("Closed client {address}: it took the most of maxmemory-clients");
            self.traffic.evicted.add(1);
            client.kill();
            total -= bytes;
        }
    }

    /// Closes those that have been idle, or behind with their replies, for too long.
    pub fn enforce_timeouts(&self, config: &Config) {
        self.list().iter().for_each(|client| client.enforce_timeouts(config));
    }
}
