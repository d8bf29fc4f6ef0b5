//! Turns the keyspace's notices into messages: keyspace events, and invalidations.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::{Class, PubSub, Topic, Tracking};
use crate::config::{Config, EventClasses, Settings};
use crate::glob::Matcher;
use crate::keyspace::{Key, Listener, Notice, Notices, Roll};

/// Past this much, those who listen to patterns are closed, as for their own unsent output.
const MAX_BACKLOG: usize = 32 << 20;
const MESSAGE_OVERHEAD: usize = 96;

/// Channels and messages whose patterns are too slow to match while keys are locked. Later ones
/// join them, to keep the order. The first stays until it is delivered.
#[derive(Default)]
struct Backlog {
    messages: VecDeque<Arc<(Vec<u8>, Vec<u8>)>>,
    bytes: usize,
}

fn weight((channel, message): &(Vec<u8>, Vec<u8>)) -> usize {
    channel.len() + message.len() + MESSAGE_OVERHEAD
}

#[derive(Clone)]
pub struct Announcer {
    settings: Arc<Settings>,
    pubsub: Arc<PubSub>,
    tracking: Arc<Tracking>,
    backlog: Arc<Mutex<Backlog>>,
    runtime: Handle,
}

impl Announcer {
    pub fn new(settings: Arc<Settings>, pubsub: Arc<PubSub>, tracking: Arc<Tracking>) -> Self {
        Self { settings, pubsub, tracking, backlog: Arc::default(), runtime: Handle::current() }
    }

    fn publish(&self, channel: &[u8], message: &[u8], config: &Config) {
        let limit = Class::Subscriber.output_limit(config).hard;
        let mut backlog = self.backlog.lock();
        if backlog.messages.is_empty()
            && let Ok(matching) = self.pubsub.matching(channel, &mut Matcher::quick())
        {
            self.pubsub.publish(channel, &matching, message, limit);
            return;
        }
        self.pubsub.publish(channel, &[], message, limit);
        if backlog.bytes > MAX_BACKLOG {
            return self
                .pubsub
                .listeners(Topic::Pattern)
                .iter()
                .for_each(|(_, client)| client.overflow());
        }
        let waiting = Arc::new((channel.to_vec(), message.to_vec()));
        backlog.bytes += weight(&waiting);
        backlog.messages.push_back(waiting.clone());
        if backlog.messages.len() == 1 {
            let announcer = self.clone();
            self.runtime.spawn_blocking(move || announcer.work_off(waiting));
        }
    }

    fn work_off(&self, mut first: Arc<(Vec<u8>, Vec<u8>)>) {
        loop {
            let (channel, message) = &*first;
            let is_unwanted = || self.pubsub.count(Topic::Pattern) == 0;
            let matching = self.pubsub.matching(channel, &mut Matcher::Patient(&is_unwanted));
            let limit = Class::Subscriber.output_limit(&self.settings.get()).hard;
            self.pubsub.publish_to_patterns(channel, &matching.unwrap_or_default(), message, limit);
            let mut backlog = self.backlog.lock();
            backlog.bytes -= weight(&first);
            backlog.messages.pop_front();
            let Some(next) = backlog.messages.front() else { return };
            first = next.clone();
        }
    }

    fn invalidate(&self, notices: &Notices, author: u64, config: &Config) {
        let (mut expired, mut changed) = (Vec::new(), Vec::new());
        for (notice, bytes, _) in notices.iter() {
            match notice {
                Notice::Expired { hash } => expired.push(Key { bytes, hash }),
                Notice::Changed { hash } => changed.push(Key { bytes, hash }),
                Notice::AllChanged => self.tracking.all_changed(config),
                Notice::Event { .. } | Notice::Members { .. } | Notice::Message { .. } => {}
            }
        }
        for (keys, author) in [(expired, 0), (changed, author)] {
            if !keys.is_empty() {
                self.tracking.keys_changed(keys, author, config);
            }
        }
    }

    fn publish_event(&self, db: usize, key: &[u8], event: &str, config: &Config) {
        let channel =
            |kind: &str, name: &[u8]| [format!("__key{kind}@{db}__:").as_bytes(), name].concat();
        if config.events.has(EventClasses::BY_KEY) {
            self.publish(&channel("space", key), event.as_bytes(), config);
        }
        if config.events.has(EventClasses::BY_EVENT) {
            self.publish(&channel("event", event.as_bytes()), key, config);
        }
    }

    fn publish_members(&self, db: usize, key: &[u8], event: &str, roll: &[u8], config: &Config) {
        let event = event.as_bytes();
        let publish = |kind: &str, name: &[&[u8]], message: &[&[u8]]| {
            let channel = [format!("__subkey{kind}@{db}__:").as_bytes(), &name.concat()].concat();
            self.publish(&channel, &message.concat(), config);
        };
        if config.events.has(EventClasses::MEMBERS_BY_KEY) {
            publish("space", &[key], &[event, b"|", roll]);
        }
        if config.events.has(EventClasses::MEMBERS_BY_EVENT) {
            publish("event", &[event], &[format!("{}:", key.len()).as_bytes(), key, b"|", roll]);
        }
        // A line break parts the key from the member.
        if config.events.has(EventClasses::BY_MEMBER) && !key.contains(&b'\n') {
            Roll::members(roll)
                .for_each(|member| publish("spaceitem", &[key, b"\n", member], &[event]));
        }
        if config.events.has(EventClasses::MEMBERS_BY_BOTH) {
            publish("spaceevent", &[event, b"|", key], &[roll]);
        }
    }
}

impl Listener for Announcer {
    fn hear(&self, notices: &Notices, author: u64) {
        let config = &self.settings.get();
        // First, so that the handler of a message finds no stale cache.
        self.invalidate(notices, author, config);
        for (notice, name, text) in notices.iter() {
            match notice {
                Notice::Changed { .. } | Notice::Expired { .. } | Notice::AllChanged => {}
                Notice::Event { db, event } => self.publish_event(db, name, event.name, config),
                Notice::Members { db, event } => {
                    self.publish_members(db, name, event.name, text, config)
                }
                Notice::Message { is_sharded: false } => self.publish(name, text, config),
                Notice::Message { is_sharded: true } => {
                    self.pubsub.publish_to_shard(
                        name,
                        text,
                        Class::Subscriber.output_limit(config).hard,
                    );
                }
            }
        }
    }
}
