//! What a connection remembers from one command to the next.

mod interests;
mod login;
mod queue;
pub mod rehearsal;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use self::interests::Interests;
pub use self::interests::Tracked;
use self::login::Login;
pub use self::queue::Transaction;
use self::rehearsal::Rehearsal;
use super::call::CommandError;
use crate::clients::{Cause, Class, Client, Mode, Patience, Tally, Waited};
use crate::config::Config;
use crate::keyspace::Caller;
use crate::memory::{Account, Charge, MemoryGrant};
use crate::node::Node;
use crate::replication::SyncRequest;
use crate::resp::{Limits, Mark, Output, Protocol, Writer};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Open,
    /// The commands come from the log or the primary, and are never refused.
    Replaying,
    /// It closes once the replies are sent.
    Closing,
    /// It goes to replication once the replies are sent.
    Syncing,
}

/// What the running command is part of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Nesting {
    TopLevel,
    /// A transaction or a script.
    Nested,
    /// A transaction that may change the server's role.
    HoldingRole,
}

/// `CLIENT REPLY`.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Replies {
    #[default]
    On,
    Off,
    SkipNext,
    Skip,
}

/// What `CLIENT REPLY`, `CLIENT NO-TOUCH`, `CLIENT NO-EVICT` and `READONLY` have set.
#[derive(Default)]
pub struct Modes {
    pub replies: Replies,
    pub leaves_no_trace: bool,
    pub is_kept: bool,
    pub reads_replicas: bool,
}

/// The replies that acknowledge writes, or follow one that does, and are not sent yet.
#[derive(Clone, Copy)]
pub struct Unconfirmed {
    pub from: Mark,
    pub replies: usize,
}

/// What commands have left for their connection to finish.
#[derive(Default)]
pub struct Pending {
    pub unconfirmed: Option<Unconfirmed>,
    /// That of a large reply under `maxmemory`. The connection runs nothing more until it is sent.
    pub grant: Option<MemoryGrant>,
    /// Ends when a message whose patterns are slow to match has gone. Later ones wait for it.
    pub publishing: Option<oneshot::Receiver<()>>,
    /// The reply being waited for is `WAIT`'s, which is dropped if the client leaves.
    pub waits_for_replicas: bool,
    /// The reply being waited for is whole and concerns no key, so messages may go before it.
    pub lets_mail_pass: bool,
    /// The muted command has written no reply, but what `CLIENT REPLY` does not silence.
    pub has_pushed: bool,
    /// The first error since it was last taken; kept only while replaying.
    pub failure: Option<Box<CommandError>>,
}

pub struct Timer {
    pub tally: Tally,
    /// When the tally was last empty.
    pub clock: Instant,
    /// The time in Unix milliseconds, once a command since then has asked for it. All of these
    /// commands had arrived by then, so none can tell that they share one reading.
    pub now: Option<u64>,
    /// Its turn on the thread is over when `clock` passes this.
    pub turn_ends: Instant,
    /// What the running request has waited, until the slow log has been told.
    pub waited: Option<Waited>,
}

impl Timer {
    /// Reads the clock, and gives the time since the last reading to the commands since then.
    pub fn lap(&mut self, node: &Node) -> u64 {
        let before = self.clock;
        self.restart();
        let nanos = (self.clock - before).as_nanos() as u64;
        node.stats.flush(&mut self.tally, nanos);
        nanos
    }

    /// Starts a reckoning of time, after a wait.
    pub fn restart(&mut self) {
        self.clock = Instant::now();
        self.now = None;
    }
}

pub struct Session {
    pub client: Arc<Client>,
    pub config: Arc<Config>,
    config_version: u64,
    pub db: usize,
    pub state: State,
    pub nesting: Nesting,
    pub login: Login,
    pub modes: Modes,
    pub interests: Interests,
    pub transaction: Option<Box<Transaction>>,
    /// Made at its first use.
    pub rehearsal: Option<Box<Rehearsal>>,
    pub sync_request: Option<Box<SyncRequest>>,
    pub pending: Pending,
    pub timer: Timer,
    /// What its connection has allocated for itself and for input.
    pub connection_bytes: usize,
    charge: Charge,
}

impl Session {
    pub fn new(node: &Node, client: Arc<Client>) -> Self {
        let user = node.acl.default_user();
        client.status.lock().user = user.name.clone();
        let clock = Instant::now();
        Self {
            client,
            config_version: node.settings.version(),
            config: node.settings.get(),
            db: 0,
            state: State::Open,
            nesting: Nesting::TopLevel,
            login: Login::new(user),
            modes: Modes::default(),
            interests: Interests::default(),
            transaction: None,
            rehearsal: None,
            sync_request: None,
            pending: Pending::default(),
            timer: Timer {
                tally: Tally::default(),
                clock,
                now: None,
                turn_ends: clock,
                waited: None,
            },
            connection_bytes: 0,
            charge: Charge::new(Account::Clients),
        }
    }

    #[inline]
    pub fn is_replaying(&self) -> bool {
        self.state == State::Replaying
    }

    /// Whether its commands may no longer start. Those of a primary always do.
    #[inline]
    pub fn is_killed(&self) -> bool {
        self.client.is_killed() && !self.is_replaying()
    }

    /// What may end a request of its. Nothing ends those of a primary.
    pub fn patience(&self, needs_client: bool) -> Patience {
        if self.is_replaying() {
            return Patience::default();
        }
        let millis = Some(self.config.query_timeout).filter(|&millis| millis > 0);
        Patience { timeout: millis.map(Duration::from_millis), needs_client }
    }

    /// Whether it runs no more commands.
    #[inline]
    pub fn is_closing(&self) -> bool {
        matches!(self.state, State::Closing | State::Syncing)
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
        self.login.is_open = node.acl.default_user().is_open();
        match node.acl.find(&self.login.user.name) {
            Some(user) => self.become_user(user),
            None => self.client.kill(),
        }
    }

    #[inline]
    pub fn caller(&self) -> Caller {
        Caller {
            id: self.client.id,
            is_replaying: self.is_replaying(),
            leaves_no_trace: self.modes.leaves_no_trace,
        }
    }

    /// The rehearsal, during an attempt that may be taken back.
    #[inline]
    pub fn rehearsing(&mut self) -> Option<&mut Rehearsal> {
        self.rehearsal.as_deref_mut().filter(|rehearsal| rehearsal.is_on)
    }

    /// Leaves a trace that others can see, once it is sure that the running job will be kept.
    /// Until then it holds about `bytes`.
    pub fn when_final(
        &mut self,
        node: &Node,
        bytes: usize,
        trace: impl FnOnce(&Node) + Send + 'static,
    ) {
        match self.rehearsing() {
            Some(rehearsal) => rehearsal.defer(bytes, Box::new(trace)),
            None => trace(node),
        }
    }

    #[inline]
    pub fn limits(&self) -> Limits {
        let bulk_len = self.config.proto_max_bulk_len.min(Limits::TRUSTED.bulk_len);
        Limits { bulk_len, authenticated: self.login.is_trusted() }
    }

    pub fn class(&self) -> Class {
        match self.interests.subscription_count() {
            _ if self.is_replaying() => Class::Primary,
            _ if self.interests.is_monitoring => Class::Monitor,
            0 => Class::Normal,
            _ => Class::Subscriber,
        }
    }

    /// Charges the client for what it holds now.
    #[inline]
    pub fn update_charge(&mut self, node: &Node, out: &Output) {
        let queued = self.transaction.as_ref().map_or(0, |queued| queued.capacity());
        let bytes = self.connection_bytes + queued + self.interests.bytes + out.heap_bytes();
        let has_grown = bytes > self.charge.bytes();
        self.charge.set(bytes);
        self.client.charged_bytes.store(bytes, Relaxed);
        if has_grown && self.config.maxmemory_clients != Default::default() {
            node.clients.enforce_memory_limit(&self.config);
        }
    }

    /// Answers with an error.
    #[cold]
    pub fn fail(&mut self, node: &Node, error: CommandError, out: &mut Writer) {
        let text = error.to_string();
        self.when_final(node, text.len(), move |node| node.stats.count_errors(&text, 1));
        error.write(out);
        if self.is_replaying() {
            self.pending.failure.get_or_insert(Box::new(error));
        }
    }

    /// Tells other connections what this one is doing.
    pub fn publish(&mut self, protocol: Protocol, input_bytes: usize) {
        let mut status = self.client.status.lock();
        status.awaits =
            if self.pending.waits_for_replicas { Cause::Replicas } else { Cause::Reply };
        (status.class, status.db, status.protocol) = (self.class(), self.db, protocol);
        status.subscriptions = self.interests.subscriptions.each_ref().map(BTreeSet::len);
        status.redirect = self.interests.tracking.map(|tracked| tracked.redirect);
        let modes = [
            (self.interests.tracking.is_some(), 't'),
            (self.interests.tracking.is_some_and(|tracked| tracked.mode == Mode::Broadcast), 'B'),
            (self.modes.reads_replicas, 'r'),
            (self.modes.is_kept, 'e'),
            (self.modes.leaves_no_trace, 'T'),
        ];
        status.modes.clear();
        status.modes.extend(modes.iter().filter(|mode| mode.0).map(|mode| mode.1));
        status.queued = self.transaction.as_ref().map(|queue| queue.count());
        status.queued_bytes = self.transaction.as_ref().map_or(0, |queue| queue.heap_bytes());
        (status.watches, status.input_bytes) = (self.interests.watches.len(), input_bytes);
        status.command = self.timer.tally.name;
        status.active = self.timer.clock.duration_since(self.client.connected);
    }
}
