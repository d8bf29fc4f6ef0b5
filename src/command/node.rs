//! The parts of a running server that commands act on.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use tokio::sync::watch;

use super::CommandError;
use super::stats::Stats;
use crate::clients::{Clients, Monitors, PubSub, Slowlog};
use crate::config::{Config, Settings};
use crate::keyspace::{Clock, Keyspace};
use crate::set::IntsetLimit;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Serving,
    /// The last snapshot is being taken, so no later write may be acknowledged.
    Stopping,
    Stopped,
}

/// How to stop.
#[derive(Clone, Copy, Default)]
pub struct Stop {
    /// Whether to take a snapshot; by default, if the settings ask for any.
    pub save: Option<bool>,
    /// Stop even if that fails.
    pub force: bool,
    /// Do not wait for replicas to catch up.
    pub now: bool,
}

pub struct Node {
    pub keyspace: Arc<Keyspace>,
    pub settings: Arc<Settings>,
    pub clients: Arc<Clients>,
    pub pubsub: PubSub,
    pub monitors: Monitors,
    pub slowlog: Slowlog,
    pub stats: Stats,
    pub run_id: String,
    pub started: Instant,
    pub phase: watch::Sender<Phase>,
    /// `phase` is not `Serving`. Unlike it, this costs connections no lock.
    stopping: AtomicBool,
}

impl Node {
    pub fn new(config: Config, clock: Clock) -> io::Result<Self> {
        let keyspace = Arc::new(Keyspace::new(config.databases, config.thread_count(), clock)?);
        keyspace.set_intset_limit(IntsetLimit(config.set_max_intset_entries));
        Ok(Self {
            keyspace,
            settings: Arc::new(Settings::new(config)),
            clients: Arc::default(),
            pubsub: PubSub::default(),
            monitors: Monitors::default(),
            slowlog: Slowlog::default(),
            stats: Stats::default(),
            run_id: rand::random::<[u8; 20]>().iter().map(|byte| format!("{byte:02x}")).collect(),
            started: Instant::now(),
            phase: watch::Sender::new(Phase::Serving),
            stopping: AtomicBool::new(false),
        })
    }

    /// Hands changed settings to the parts that keep a copy of them.
    pub fn apply_settings(&self) {
        let config = self.settings.get();
        self.keyspace.set_intset_limit(IntsetLimit(config.set_max_intset_entries));
        crate::logging::set_level(config.loglevel);
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::SeqCst)
    }

    pub async fn stop(self: Arc<Self>, _how: Stop) -> Result<(), CommandError> {
        self.stopping.store(true, Ordering::SeqCst);
        self.phase.send_replace(Phase::Stopped);
        Ok(())
    }
}
