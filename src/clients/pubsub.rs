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
}

type Listeners = HashMap<Arc<[u8]>, HashMap<u64, Arc<Client>>>;

/// Indexed by `Topic`.
#[derive(Default)]
pub struct PubSub(RwLock<[Listeners; 2]>);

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
        let [channels, patterns] = &*self.0.write();
        let send = |clients: &HashMap<u64, Arc<Client>>, parts: &[&[u8]]| {
            for client in clients.values() {
                client.deliver(limit, |out| {
                    out.push(parts.len());
                    parts.iter().for_each(|part| out.bulk(part));
                });
            }
            clients.len()
        };
        let direct =
            channels.get(channel).map_or(0, |to| send(to, &[b"message", channel, message]));
        let matching = matching.iter().filter_map(|pattern| patterns.get_key_value(pattern));
        matching.fold(direct, |sum, (pattern, to)| {
            sum + send(to, &[b"pmessage", pattern, channel, message])
        })
    }

    pub fn count(&self, topic: Topic) -> usize {
        self.0.read()[topic as usize].len()
    }

    pub fn names(&self, topic: Topic) -> Vec<Arc<[u8]>> {
        self.0.read()[topic as usize].keys().cloned().collect()
    }

    pub fn subscribers(&self, channel: &[u8]) -> usize {
        self.0.read()[Topic::Channel as usize].get(channel).map_or(0, HashMap::len)
    }
}
