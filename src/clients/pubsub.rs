//! Channels and patterns, and who listens to them.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::RwLock;

use super::Client;
use crate::glob;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
}

type Listeners = HashMap<Box<[u8]>, HashMap<u64, Arc<Client>>>;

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

    /// Returns how many deliveries it made. `limit` is a subscriber's limit of unsent bytes.
    pub fn publish(&self, channel: &[u8], message: &[u8], limit: usize) -> usize {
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
        let matching = patterns.iter().filter(|(pattern, _)| glob::matches(pattern, channel));
        matching.fold(direct, |sum, (pattern, to)| {
            sum + send(to, &[b"pmessage", pattern, channel, message])
        })
    }

    pub fn count(&self, topic: Topic) -> usize {
        self.0.read()[topic as usize].len()
    }

    pub fn channels(&self) -> Vec<Box<[u8]>> {
        self.0.read()[Topic::Channel as usize].keys().cloned().collect()
    }

    pub fn subscribers(&self, channel: &[u8]) -> usize {
        self.0.read()[Topic::Channel as usize].get(channel).map_or(0, HashMap::len)
    }
}
