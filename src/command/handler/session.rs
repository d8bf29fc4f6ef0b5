//! What a connection remembers from one command to the next.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::oneshot;

use super::{CommandError, Transaction};
use crate::clients::{Class, Client, Tally, Topic};
use crate::config::Config;
use crate::keyspace::Watch;
use crate::memory::Unsent;
use crate::node::Node;
use crate::replication::SyncRequest;
use crate::resp::{Limits, Mark, Protocol, Writer};

/// What keeping a watch or a subscription takes beside its name.
const INTEREST_OVERHEAD: usize = 128;

/// `CLIENT REPLY`.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Replies {
    #[default]
    On,
    Off,
    SkipNext,
    Skip,
}

/// The replies that acknowledge writes, or follow one that does, and are not sent yet.
#[derive(Clone, Copy)]
pub struct Unconfirmed {
    pub from: Mark,
    pub replies: usize,
}

pub struct Session {
    pub client: Arc<Client>,
    pub config: Arc<Config>,
    config_version: u64,
    pub db: usize,
    pub authenticated: bool,
    /// The commands come from the log or the primary, and are never refused.
    pub replaying: bool,
    /// Close once the replies are sent.
    pub closing: bool,
    pub replies: Replies,
    pub transaction: Option<Box<Transaction>>,
    pub watches: Vec<Watch>,
    /// Indexed by `Topic`.
    pub subscriptions: [BTreeSet<Box<[u8]>>; 2],
    interest_bytes: usize,
    pub monitoring: bool,
    /// The reply being waited for is `WAIT`'s, which is dropped if the client leaves.
    pub waits_for_replicas: bool,
    /// Inside `EXEC`.
    pub is_executing: bool,
    pub sync_request: Option<Box<SyncRequest>>,
    /// Once closed to commands, the connection goes to replication.
    pub wants_sync: bool,
    /// The first error since it was last taken; kept only while replaying.
    pub failure: Option<Box<CommandError>>,
    pub unconfirmed: Option<Unconfirmed>,
    /// A large result under `maxmemory`. The connection runs nothing more until it is sent.
    pub unsent: Option<Unsent>,
    /// Ends when a message whose patterns are slow to match has gone. Later ones wait for it.
    pub publishing: Option<oneshot::Receiver<()>>,
    pub tally: Tally,
    /// When the last command ended, or the batch began.
    pub clock: Instant,
}

impl Session {
    pub fn new(node: &Node, client: Arc<Client>) -> Self {
        let (config_version, config) = (node.settings.version(), node.settings.get());
        Self {
            client,
            authenticated: config.requirepass.is_empty(),
            config,
            config_version,
            db: 0,
            replaying: false,
            closing: false,
            replies: Replies::On,
            transaction: None,
            watches: Vec::new(),
            subscriptions: Default::default(),
            interest_bytes: 0,
            monitoring: false,
            waits_for_replicas: false,
            is_executing: false,
            sync_request: None,
            wants_sync: false,
            failure: None,
            unconfirmed: None,
            unsent: None,
            publishing: None,
            tally: Tally::default(),
            clock: Instant::now(),
        }
    }

    #[inline]
    pub fn refresh_config(&mut self, node: &Node) {
        let version = node.settings.version();
        if version != self.config_version {
            (self.config_version, self.config) = (version, node.settings.get());
        }
    }

    #[inline]
    pub fn is_trusted(&self) -> bool {
        self.authenticated || self.config.requirepass.is_empty()
    }

    #[inline]
    pub fn limits(&self) -> Limits {
        Limits { bulk_len: self.config.proto_max_bulk_len, authenticated: self.is_trusted() }
    }

    #[inline]
    pub fn subscription_count(&self) -> usize {
        self.subscriptions.iter().map(BTreeSet::len).sum()
    }

    pub fn class(&self) -> Class {
        match self.subscription_count() {
            _ if self.replaying => Class::Primary,
            _ if self.monitoring => Class::Monitor,
            0 => Class::Normal,
            _ => Class::Subscriber,
        }
    }

    /// Checks that the names can be watched or subscribed to within the connection's limit.
    pub fn afford<'a>(&self, names: impl Iterator<Item = &'a [u8]>) -> Result<(), CommandError> {
        let bytes: usize = names.map(|name| name.len() + INTEREST_OVERHEAD).sum();
        let fits = self.interest_bytes + bytes <= self.config.query_buffer_limit;
        fits.then_some(()).ok_or(CommandError::InterestLimit)
    }

    pub fn add_watch(&mut self, watch: Watch) {
        self.interest_bytes += watch.key().bytes.len() + INTEREST_OVERHEAD;
        self.watches.push(watch);
    }

    /// The caller ends each of them.
    pub fn take_watches(&mut self) -> Vec<Watch> {
        let bytes = |watch: &Watch| watch.key().bytes.len() + INTEREST_OVERHEAD;
        self.interest_bytes -= self.watches.iter().map(bytes).sum::<usize>();
        std::mem::take(&mut self.watches)
    }

    /// The caller holds no shard.
    pub fn unwatch(&mut self, node: &Node) {
        self.take_watches().iter().for_each(|watch| node.keyspace.unwatch(watch));
    }

    pub fn subscribe(&mut self, node: &Node, topic: Topic, name: &[u8]) {
        if self.subscriptions[topic as usize].insert(name.into()) {
            self.interest_bytes += name.len() + INTEREST_OVERHEAD;
            node.pubsub.subscribe(topic, name, &self.client);
        }
    }

    pub fn unsubscribe(&mut self, node: &Node, topic: Topic, name: &[u8]) {
        if self.subscriptions[topic as usize].remove(name) {
            self.interest_bytes -= name.len() + INTEREST_OVERHEAD;
            node.pubsub.unsubscribe(topic, name, &self.client);
        }
    }

    /// Lets go of everything that the server holds for the connection.
    pub fn release(&mut self, node: &Node) {
        self.transaction = None;
        self.unwatch(node);
        for topic in [Topic::Channel, Topic::Pattern] {
            while let Some(name) = self.subscriptions[topic as usize].first().cloned() {
                self.unsubscribe(node, topic, &name);
            }
        }
        if std::mem::take(&mut self.monitoring) {
            node.monitors.remove(&self.client);
        }
    }

    /// Answers with an error.
    #[cold]
    pub fn fail(&mut self, node: &Node, error: CommandError, out: &mut Writer) {
        node.stats.count_error(&error.to_string());
        error.write(out);
        if self.replaying {
            self.failure.get_or_insert(Box::new(error));
        }
    }

    /// Tells other connections what this one is doing.
    pub fn publish(&mut self, node: &Node, protocol: Protocol, input_bytes: usize) {
        node.stats.flush(&mut self.tally);
        let mut status = self.client.status.lock();
        (status.class, status.db, status.protocol) = (self.class(), self.db, protocol);
        [status.channels, status.patterns] = self.subscriptions.each_ref().map(BTreeSet::len);
        status.queued = self.transaction.as_ref().map(|queue| queue.count());
        status.queued_bytes = self.transaction.as_ref().map_or(0, |queue| queue.heap_bytes());
        (status.watches, status.input_bytes) = (self.watches.len(), input_bytes);
        status.command = self.tally.name;
        status.active = self.clock.duration_since(self.client.connected);
    }
}
