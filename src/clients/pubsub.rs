//! Channels and patterns, and who listens to them.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::RwLock;

use super::Client;
use crate::glob::{GaveUp, Matcher};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
    /// A channel of `SSUBSCRIBE`, which no pattern matches.
    Shard,
}

impl Topic {
    pub const ALL: [Topic; 3] = [Topic::Channel, Topic::Pattern, Topic::Shard];
}

type Listeners = HashMap<Arc<[u8]>, HashMap<u64, Arc<Client>>>;

/// Indexed by `Topic`.
#[derive(Default)]
pub struct PubSub(RwLock<[Listeners; 3]>);

/// Returns how many listen to `name`.
fn send(listeners: &Listeners, name: &[u8], parts: &[&[u8]], limit: usize) -> usize {
    let Some(clients) = listeners.get(name) else { return 0 };
    for client in clients.values() {
        client.deliver(limit, |out| {
            out.push(parts.len());
            parts.iter().for_each(|part| out.bulk(part));
        });
    }
    clients.len()
}

fn send_matching(
    patterns: &Listeners,
    matching: &[Arc<[u8]>],
    channel: &[u8],
    message: &[u8],
    limit: usize,
) -> usize {
    let send_one = |pattern: &Arc<[u8]>| {
        send(patterns, pattern, &[b"pmessage", pattern, channel, message], limit)
    };
    matching.iter().map(send_one).sum()
}

impl PubSub {
    pub fn subscribe(&self, topic: Topic, name: &[u8], client: &Arc<Client>) {
        let listeners = &mut self.0.write()[topic as usize];
        listeners.entry(name.into()).or_default().insert(client.id, client.clone());
    }

    pub fn unsubscribe(&self, topic: Topic, name: &[u8], client: &Client) {
        let listeners = &mut self.0.write()[topic as usize];
        if let Some(clients) = listeners.get_mut(name) {
            clients.remove(&client.id);
            if clients.is_empty() {
                listeners.remove(name);
            }
        }
    }

    /// The patterns that have a listener and match `channel`.
    pub fn matching(
        &self,
        channel: &[u8],
        matcher: &mut Matcher,
    ) -> Result<Vec<Arc<[u8]>>, GaveUp> {
        let holds_lock = matches!(matcher, Matcher::Quick(_));
        let mut found = Vec::new();
        let mut consider = |pattern: &Arc<[u8]>| {
            if matcher.matches_next(pattern, channel)? {
                found.push(pattern.clone());
            }
            Ok(())
        };
        if holds_lock {
            self.0.read()[Topic::Pattern as usize].keys().try_for_each(&mut consider)?;
        } else {
            self.names(Topic::Pattern).iter().try_for_each(&mut consider)?;
        }
        Ok(found)
    }

    /// Returns how many deliveries it made. `limit` is a subscriber's limit of unsent bytes.
    pub fn publish(
        &self,
        channel: &[u8],
        matching: &[Arc<[u8]>],
        message: &[u8],
        limit: usize,
    ) -> usize {
        // Exclusive, so that all subscribers see all messages in one order.
        let [channels, patterns, _] = &*self.0.write();
        send(channels, channel, &[b"message", channel, message], limit)
            + send_matching(patterns, matching, channel, message, limit)
    }

    pub(super) fn publish_to_patterns(
        &self,
        channel: &[u8],
        matching: &[Arc<[u8]>],
        message: &[u8],
        limit: usize,
    ) {
        send_matching(&self.0.write()[Topic::Pattern as usize], matching, channel, message, limit);
    }

    pub fn publish_to_shard(&self, channel: &[u8], message: &[u8], limit: usize) -> usize {
        let channels = &self.0.write()[Topic::Shard as usize];
        send(channels, channel, &[b"smessage", channel, message], limit)
    }

    /// Each name with each of its listeners.
    pub fn listeners(&self, topic: Topic) -> Vec<(Arc<[u8]>, Arc<Client>)> {
        let mut pairs = Vec::new();
        for (name, clients) in &self.0.read()[topic as usize] {
            pairs.extend(clients.values().map(|client| (name.clone(), client.clone())));
        }
        pairs
    }

    pub fn count(&self, topic: Topic) -> usize {
        self.0.read()[topic as usize].len()
    }

    pub fn names(&self, topic: Topic) -> Vec<Arc<[u8]>> {
        self.0.read()[topic as usize].keys().cloned().collect()
    }

    pub fn subscribers(&self, topic: Topic, name: &[u8]) -> usize {
        self.0.read()[topic as usize].get(name).map_or(0, HashMap::len)
    }
}
