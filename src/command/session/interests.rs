//! What a connection has asked to hear of: watches, subscriptions, `MONITOR` and invalidations.

use std::collections::BTreeSet;

use super::Session;
use crate::clients::{Mode, Topic};
use crate::command::call::CommandError;
use crate::keyspace::{Claim, Watch};
use crate::node::Node;

/// What keeping a watch or a subscription takes beside its name.
const INTEREST_OVERHEAD: usize = 128;

/// A connection's own part of `CLIENT TRACKING`.
#[derive(Clone, Copy)]
pub struct Tracked {
    pub mode: Mode,
    /// `CLIENT CACHING` holds, until a command other than `CLIENT` has run.
    pub has_exception: bool,
    pub redirect: u64,
}

#[derive(Default)]
pub struct Interests {
    pub watches: Vec<Watch>,
    /// Indexed by `Topic`.
    pub subscriptions: [BTreeSet<Box<[u8]>>; 3],
    /// What those two take.
    pub(super) bytes: usize,
    pub is_monitoring: bool,
    pub tracking: Option<Tracked>,
}

impl Interests {
    #[inline]
    pub fn subscription_count(&self) -> usize {
        if self.bytes == 0 { 0 } else { self.subscriptions.iter().map(BTreeSet::len).sum() }
    }
}

impl Session {
    /// Notes that the client may cache these keys. Nobody else can change them meanwhile.
    #[inline(always)]
    pub fn track(&self, node: &Node, claims: &[Claim]) {
        if let Some(tracked) = &self.interests.tracking {
            self.remember(node, tracked, claims);
        }
    }

    #[cold]
    fn remember(&self, node: &Node, tracked: &Tracked, claims: &[Claim]) {
        let may_cache = match tracked.mode {
            Mode::Reads => true,
            Mode::OptIn => tracked.has_exception,
            Mode::OptOut => !tracked.has_exception,
            Mode::Broadcast => false,
        };
        for claim in claims.iter().filter(|_| may_cache) {
            node.tracking.remember(self.client.id, claim.key, &self.config);
        }
    }

    pub fn stop_tracking(&mut self, node: &Node) {
        if self.interests.tracking.take().is_some() {
            node.tracking.stop(self.client.id, &node.keyspace);
        }
    }

    /// Checks that the names can be watched or subscribed to within the connection's limit.
    pub fn afford<'a>(&self, names: impl Iterator<Item = &'a [u8]>) -> Result<(), CommandError> {
        let bytes: usize = names.map(|name| name.len() + INTEREST_OVERHEAD).sum();
        let fits = self.interests.bytes + bytes <= self.config.query_buffer_limit;
        fits.then_some(()).ok_or(CommandError::InterestLimit)
    }

    pub fn add_watch(&mut self, watch: Watch) {
        self.interests.bytes += watch.key().bytes.len() + INTEREST_OVERHEAD;
        self.interests.watches.push(watch);
    }

    /// The caller holds no shard, unless there is no watch.
    pub fn unwatch(&mut self, node: &Node) {
        for watch in std::mem::take(&mut self.interests.watches) {
            self.interests.bytes -= watch.key().bytes.len() + INTEREST_OVERHEAD;
            node.keyspace.unwatch(&watch);
        }
    }

    pub fn subscribe(&mut self, node: &Node, topic: Topic, name: &[u8]) {
        if self.interests.subscriptions[topic as usize].insert(name.into()) {
            self.interests.bytes += name.len() + INTEREST_OVERHEAD;
            self.client.set_subscriber(true);
            node.pubsub.subscribe(topic, name, &self.client);
        }
    }

    pub fn unsubscribe(&mut self, node: &Node, topic: Topic, name: &[u8]) {
        if self.interests.subscriptions[topic as usize].remove(name) {
            self.interests.bytes -= name.len() + INTEREST_OVERHEAD;
            node.pubsub.unsubscribe(topic, name, &self.client);
            self.client.set_subscriber(self.interests.subscription_count() > 0);
        }
    }

    /// Lets go of everything that the server holds for the connection.
    pub fn release(&mut self, node: &Node) {
        self.transaction = None;
        self.unwatch(node);
        self.stop_tracking(node);
        for topic in Topic::ALL {
            while let Some(name) = self.interests.subscriptions[topic as usize].first().cloned() {
                self.unsubscribe(node, topic, &name);
            }
        }
        if std::mem::take(&mut self.interests.is_monitoring) {
            node.monitors.remove(&self.client);
        }
    }
}
