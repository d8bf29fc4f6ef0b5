//! The parts of a running server that commands act on.

mod sharding;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::sync::{Mutex, oneshot, watch};
use tokio::task::spawn_blocking;

use crate::acl::{Acl, Need, Vocabulary};
use crate::clients::{
    Announcer, Client, Clients, Monitors, PubSub, Slowlog, Stats, Topic, Tracking,
};
use crate::cluster::{self, Cluster};
use crate::config::{Config, Endpoint, Settings, Stop};
use crate::keyspace::{Clock, Keyspace, Urgency};
use crate::persist::{Disk, Job, Persistence, Replay};
use crate::remote::IdleRemotes;
use crate::replication::{Replayers, Replication, Safety, random_id};
use crate::script;
use crate::set::IntsetLimit;
use crate::tls::Tls;

/// A stopping primary waits this long for its replicas to catch up.
const CATCH_UP_TIME: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Serving,
    /// The last snapshot is being taken, so no later write may be acknowledged.
    Stopping,
    Stopped,
}

/// The server goes on, since its data could not be saved.
pub struct Unsaved;

/// What a node must know of the commands, which lie above it.
#[derive(Clone, Copy)]
pub struct Commands {
    pub vocabulary: fn() -> Vocabulary,
    /// Makes something that runs a primary's commands, starting in a database.
    pub replayer: fn(Arc<Node>, Arc<Client>, usize) -> Box<dyn Replay>,
}

pub struct Node {
    commands: Commands,
    pub keyspace: Arc<Keyspace>,
    pub settings: Arc<Settings>,
    pub clients: Arc<Clients>,
    pub persistence: Arc<Persistence>,
    pub replication: Arc<Replication>,
    pub cluster: Arc<Cluster>,
    pub acl: Acl,
    pub tls: Tls,
    /// Connections that `MIGRATE` may use again.
    pub targets: IdleRemotes,
    pub scripts: script::Cache,
    pub long_scripts: script::Running,
    pub pubsub: Arc<PubSub>,
    pub tracking: Arc<Tracking>,
    pub monitors: Monitors,
    pub slowlog: Slowlog,
    pub stats: Stats,
    pub run_id: String,
    pub started: Instant,
    /// What was in use before any data.
    pub startup_bytes: usize,
    /// The latest answer to `TIME`, in microseconds.
    pub latest_time_told: AtomicU64,
    /// For commands that start a task while they run on the pool.
    pub runtime: Handle,
    pub phase: watch::Sender<Phase>,
    /// `phase` is not `Serving`. Unlike it, this costs connections no lock.
    is_stopping: AtomicBool,
    stopper: Mutex<()>,
    applying: parking_lot::Mutex<()>,
}

fn configure(keyspace: &Keyspace, stats: &Stats, config: &Config) {
    stats.set_tracking(config.tracks_latency);
    keyspace.spikes.set_threshold(config.latency_threshold);
    keyspace.set_intset_limit(IntsetLimit(config.set_max_intset_entries));
    keyspace.budget.set_limit(config.maxmemory);
    keyspace.usage.tick(config, keyspace.clock.seconds());
    keyspace.audience.want_events(config.events);
}

impl Node {
    pub fn new(
        config: Config,
        tls: Tls,
        clock: Clock,
        disk: Arc<dyn Disk>,
        commands: Commands,
    ) -> io::Result<Self> {
        cluster::check_settings(&config, None).map_err(io::Error::other)?;
        let keyspace = Arc::new(Keyspace::new(config.databases, config.thread_count(), clock)?);
        let acl = Acl::new((commands.vocabulary)(), &config).map_err(io::Error::other)?;
        let stats = Stats::default();
        configure(&keyspace, &stats, &config);
        keyspace.set_follows_primary(config.replicaof.is_some());
        let (settings, clients) = (Arc::new(Settings::new(config)), Arc::<Clients>::default());
        let persistence = Arc::new(Persistence::new(keyspace.clone(), settings.clone(), disk));
        let cluster = Arc::<Cluster>::default();
        let replication = Replication::new(
            keyspace.clone(),
            settings.clone(),
            clients.clone(),
            persistence.clone(),
            cluster.clone(),
        );
        let (pubsub, tracking) = (Arc::<PubSub>::default(), Arc::<Tracking>::default());
        let announcer = Announcer::new(settings.clone(), pubsub.clone(), tracking.clone());
        keyspace.audience.install(Arc::new(announcer));
        Ok(Self {
            commands,
            keyspace,
            settings,
            clients,
            persistence,
            replication: Arc::new(replication),
            pubsub,
            tracking,
            scripts: script::Cache::default(),
            long_scripts: script::Running::default(),
            monitors: Monitors::default(),
            slowlog: Slowlog::default(),
            stats,
            startup_bytes: crate::memory::used(),
            cluster,
            acl,
            tls,
            targets: IdleRemotes::default(),
            run_id: random_id(),
            started: Instant::now(),
            latest_time_told: AtomicU64::default(),
            runtime: Handle::current(),
            phase: watch::Sender::new(Phase::Serving),
            is_stopping: AtomicBool::new(false),
            stopper: Mutex::new(()),
            applying: parking_lot::Mutex::new(()),
        })
    }

    /// Hands changed settings to the parts that keep a copy of them.
    pub fn apply_settings(&self) {
        // Or else an older change could be the last to arrive.
        let _alone = self.applying.lock();
        let config = self.settings.get();
        configure(&self.keyspace, &self.stats, &config);
        crate::logging::set_level(config.loglevel);
        self.replication.tick();
    }

    /// Moves the clock by which the use of keys is measured.
    pub fn tick_usage(&self) {
        let _alone = self.applying.lock();
        self.keyspace.usage.tick(&self.settings.get(), self.keyspace.clock.seconds());
    }

    /// Brings changed users to the open connections. It closes those whose user is gone, or may no
    /// longer listen to what it does; all but `caller`, which sees to itself.
    pub fn apply_users(&self, caller: &Client) {
        self.settings.renew();
        let user_of = |client: &Client| {
            let name = client.status.lock().user.clone();
            self.acl.find(&name)
        };
        for client in self.clients.list().iter().filter(|client| client.id != caller.id) {
            let has_user = !client.status.lock().user.is_empty();
            if has_user && user_of(client).is_none() {
                client.kill();
            }
        }
        for topic in Topic::ALL {
            for (name, client) in self.pubsub.listeners(topic) {
                let need = if topic == Topic::Pattern {
                    Need::Pattern(&name)
                } else {
                    Need::Channel(&name)
                };
                if !user_of(&client).is_some_and(|user| user.grants(need)) {
                    client.kill();
                }
            }
        }
        self.keyspace.waiters.interrupted.notify_waiters();
    }

    /// Starts a snapshot in the background, unless one is running. What it returns resolves once
    /// later writes stay out of that snapshot.
    pub fn start_job(&self, job: Job) -> Option<impl Future<Output = ()> + use<>> {
        if !self.persistence.status.lock().begin(job) {
            return None;
        }
        let (instant, has_come) = oneshot::channel();
        let persistence = self.persistence.clone();
        // The job logs its own failure.
        self.runtime.spawn_blocking(move || _ = persistence.run_job(Some(instant)));
        Some(async { _ = has_come.await })
    }

    /// Takes a snapshot. If one is running, it only asks for another after that.
    pub async fn save_soon(&self) {
        let persistence = self.persistence.clone();
        if persistence.status.lock().begin(Job::Save) {
            // The job logs its own failure.
            _ = spawn_blocking(move || persistence.run_job(None)).await;
        } else {
            persistence.status.lock().scheduled = Some(Job::Save);
        }
    }

    /// Follows `primary`, or nobody. False if that was so already.
    pub async fn follow(self: Arc<Self>, primary: Option<Endpoint>) -> bool {
        let (replication, replayers) = (self.replication.clone(), self.replayers());
        spawn_blocking(move || replication.follow(primary, replayers)).await.unwrap_or(false)
    }

    pub fn replayers(self: &Arc<Self>) -> Replayers {
        let node = self.clone();
        Box::new(move |client, db| (node.commands.replayer)(node.clone(), client.clone(), db))
    }

    /// It blocks.
    pub fn tend_dictionary(&self, urgency: Urgency) {
        self.keyspace.tend_dictionary(self.settings.get().dictionary_min_members, urgency);
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Ordering::SeqCst)
    }

    fn enter(&self, phase: Phase) {
        self.is_stopping.store(phase != Phase::Serving, Ordering::SeqCst);
        self.phase.send_replace(phase);
    }

    /// Makes the data safe and ends service, or goes on serving if that fails.
    pub async fn stop(self: Arc<Self>, how: Stop) -> Result<(), Unsaved> {
        let _alone = self.stopper.lock().await;
        if *self.phase.borrow() == Phase::Stopped {
            return Ok(());
        }
        self.enter(Phase::Stopping);
        // Whoever takes a shard after this sees the phase, so all that is acknowledged is counted.
        self.keyspace.quiesce().await;
        let online = self.replication.count(Safety::Applied, 0).filter(|_| !how.now).unwrap_or(0);
        let caught_up = self.replication.wait(Safety::Applied, self.replication.offset(), online);
        _ = tokio::time::timeout(CATCH_UP_TIME, caught_up).await;
        let replication = self.replication.clone();
        let outcome = spawn_blocking(move || replication.close_files(how.save)).await;
        if !how.force && !matches!(outcome, Ok(Ok(()))) {
            tracing::error!("Not stopping, since the data could not be saved");
            self.enter(Phase::Serving);
            return Err(Unsaved);
        }
        self.enter(Phase::Stopped);
        Ok(())
    }
}
