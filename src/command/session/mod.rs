//! What a connection remembers from one command to the next.

mod queue;
pub mod rehearsal;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::oneshot;

pub use self::queue::Transaction;
use self::rehearsal::Rehearsal;
use crate::acl::User;
use crate::clients::{Class, Client, Mode, Tally, Topic};
use crate::command::call::CommandError;
use crate::config::Config;
use crate::keyspace::{Caller, Claim, Watch};
use crate::memory::MemoryGrant;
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

/// A connection's own part of `CLIENT TRACKING`.
#[derive(Clone, Copy)]
pub struct Tracked {
    pub mode: Mode,
    /// `CLIENT CACHING` holds for so many more commands, itself included.
    pub exception: u8,
    pub redirect: u64,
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
    pub user: Arc<User>,
    /// No right needs checking.
    pub is_all_powerful: bool,
    pub authenticated: bool,
    /// The default user needs no password.
    is_open: bool,
    /// The commands come from the log or the primary, and are never refused.
    pub replaying: bool,
    /// Close once the replies are sent.
    pub closing: bool,
    pub replies: Replies,
    pub transaction: Option<Box<Transaction>>,
    pub watches: Vec<Watch>,
    /// Indexed by `Topic`.
    pub subscriptions: [BTreeSet<Box<[u8]>>; 3],
    interest_bytes: usize,
    pub monitoring: bool,
    /// The reply being waited for is `WAIT`'s, which is dropped if the client leaves.
    pub waits_for_replicas: bool,
    /// Inside `EXEC` or a script.
    pub is_executing: bool,
    /// Inside a transaction that may change the server's role.
    pub holds_role: bool,
    /// Made for its first script.
    pub rehearsal: Option<Box<Rehearsal>>,
    pub tracking: Option<Tracked>,
    /// `CLIENT NO-TOUCH`, `CLIENT NO-EVICT` and `READONLY`.
    pub leaves_no_trace: bool,
    pub is_kept: bool,
    pub reads_replicas: bool,
    pub sync_request: Option<Box<SyncRequest>>,
    /// Once closed to commands, the connection goes to replication.
    pub wants_sync: bool,
    /// The first error since it was last taken; kept only while replaying.
    pub failure: Option<Box<CommandError>>,
    pub unconfirmed: Option<Unconfirmed>,
    /// A large result under `maxmemory`. The connection runs nothing more until it is sent.
    pub unsent: Option<MemoryGrant>,
    /// Ends when a message whose patterns are slow to match has gone. Later ones wait for it.
    pub publishing: Option<oneshot::Receiver<()>>,
    pub tally: Tally,
    /// When the tally was last empty.
    pub clock: Instant,
    /// The time in Unix milliseconds, once a command since then has asked for it. All of these
    /// commands had arrived by then, so none can tell that they share one reading.
    pub now: Option<u64>,
    /// Its turn on the thread is over when `clock` passes this.
    pub turn_ends: Instant,
}

impl Session {
    pub fn new(node: &Node, client: Arc<Client>) -> Self {
        let (config_version, config) = (node.settings.version(), node.settings.get());
        let user = node.acl.default_user();
        client.status.lock().user = user.name.clone();
        Self {
            client,
            is_all_powerful: user.is_all_powerful(),
            authenticated: user.is_open(),
            is_open: user.is_open(),
            user,
            holds_role: false,
            rehearsal: None,
            tracking: None,
            leaves_no_trace: false,
            is_kept: false,
            reads_replicas: false,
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
            now: None,
            turn_ends: Instant::now(),
        }
    }

    #[inline]
    pub fn refresh_config(&mut self, node: &Node) {
        if node.settings.version() != self.config_version {
            self.reload(node);
        }
    }

    #[cold]
    fn reload(&mut self, node: &Node) {
        self.config_version = node.settings.version();
        self.config = node.settings.get();
        self.is_open = node.acl.default_user().is_open();
        match node.acl.find(&self.user.name) {
            Some(user) => self.become_user(user),
            None => self.client.kill(),
        }
    }

    pub fn become_user(&mut self, user: Arc<User>) {
        if !self.replaying {
            self.is_all_powerful = user.is_all_powerful();
            self.client.status.lock().user = user.name.clone();
        }
        self.user = user;
    }

    #[inline]
    pub fn caller(&self) -> Caller {
        Caller {
            id: self.client.id,
            is_replaying: self.replaying,
            leaves_no_trace: self.leaves_no_trace,
        }
    }

    /// The rehearsal, while a script or a transaction with one is running.
    #[inline]
    pub fn rehearsing(&mut self) -> Option<&mut Rehearsal> {
        self.rehearsal.as_deref_mut().filter(|rehearsal| rehearsal.is_on)
    }

    /// Notes that the client may cache these keys. Nobody else can change them meanwhile.
    #[inline]
    pub fn track(&self, node: &Node, claims: &[Claim]) {
        let Some(tracked) = self.tracking else { return };
        let may_cache = match tracked.mode {
            Mode::Reads => true,
            Mode::OptIn => tracked.exception > 0,
            Mode::OptOut => tracked.exception == 0,
            Mode::Broadcast => false,
        };
        for claim in claims.iter().filter(|_| may_cache) {
            node.tracking.remember(self.client.id, claim.key, &self.config);
        }
    }

    pub fn stop_tracking(&mut self, node: &Node) {
        if self.tracking.take().is_some() {
            node.tracking.stop(self.client.id, &node.keyspace);
        }
    }

    #[inline]
    pub fn is_trusted(&self) -> bool {
        self.authenticated || self.is_open
    }

    #[inline]
    pub fn limits(&self) -> Limits {
        let bulk_len = self.config.proto_max_bulk_len.min(Limits::TRUSTED.bulk_len);
        Limits { bulk_len, authenticated: self.is_trusted() }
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

    /// A session that takes commands from the log or the primary.
    pub fn replaying(node: &Node, client: Arc<Client>, db: usize) -> Self {
        Self { replaying: true, is_all_powerful: true, db, ..Self::new(node, client) }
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
            self.client.set_subscriber(true);
            node.pubsub.subscribe(topic, name, &self.client);
        }
    }

    pub fn unsubscribe(&mut self, node: &Node, topic: Topic, name: &[u8]) {
        if self.subscriptions[topic as usize].remove(name) {
            self.interest_bytes -= name.len() + INTEREST_OVERHEAD;
            node.pubsub.unsubscribe(topic, name, &self.client);
            self.client.set_subscriber(self.subscription_count() > 0);
        }
    }

    /// Lets go of everything that the server holds for the connection.
    pub fn release(&mut self, node: &Node) {
        self.transaction = None;
        self.unwatch(node);
        self.stop_tracking(node);
        for topic in Topic::ALL {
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
        match self.rehearsing() {
            Some(rehearsal) => rehearsal.defer_error(&error),
            None => node.stats.count_error(&error.to_string()),
        }
        error.write(out);
        if self.replaying {
            self.failure.get_or_insert(Box::new(error));
        }
    }

    /// Reads the clock, and gives the time since the last reading to the commands since then.
    pub fn lap(&mut self, node: &Node) -> u64 {
        let now = Instant::now();
        let nanos = (now - std::mem::replace(&mut self.clock, now)).as_nanos() as u64;
        self.now = None;
        node.stats.flush(&mut self.tally, nanos);
        nanos
    }

    /// Starts a reckoning of time, after a wait.
    pub fn restart_clock(&mut self) {
        self.clock = Instant::now();
        self.now = None;
    }

    /// Tells other connections what this one is doing.
    pub fn publish(&mut self, protocol: Protocol, input_bytes: usize) {
        let mut status = self.client.status.lock();
        (status.class, status.db, status.protocol) = (self.class(), self.db, protocol);
        status.subscriptions = self.subscriptions.each_ref().map(BTreeSet::len);
        status.redirect = self.tracking.map(|tracked| tracked.redirect);
        let modes = [
            (self.tracking.is_some(), 't'),
            (self.tracking.is_some_and(|tracked| tracked.mode == Mode::Broadcast), 'B'),
            (self.reads_replicas, 'r'),
            (self.is_kept, 'e'),
            (self.leaves_no_trace, 'T'),
        ];
        status.modes.clear();
        status.modes.extend(modes.iter().filter(|mode| mode.0).map(|mode| mode.1));
        status.queued = self.transaction.as_ref().map(|queue| queue.count());
        status.queued_bytes = self.transaction.as_ref().map_or(0, |queue| queue.heap_bytes());
        (status.watches, status.input_bytes) = (self.watches.len(), input_bytes);
        status.command = self.tally.name;
        status.active = self.clock.duration_since(self.client.connected);
    }
}
