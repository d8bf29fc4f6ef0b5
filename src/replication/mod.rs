//! Replication, in Redis's protocol: a first copy, and then the journal as a stream of commands.

mod bitop_steps;
mod downgrade;
mod failover;
mod feed;
mod handshake;
mod link;
mod older_replica;
mod oracle;
mod plain_sets;
mod steps;
mod translate;
mod verdict;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

pub use self::failover::{FailoverError, Plan};
pub use self::feed::{Replica, Safety, SyncRequest};
use self::handshake::Request;
pub use self::link::{Link, LinkState};
use crate::clients::{Class, Clients};
use crate::cluster::Cluster;
use crate::config::{Endpoint, Settings};
use crate::keyspace::{Backlog, Closed, Keyspace, ReaderId};
use crate::persist::record::VERSION;
use crate::persist::{Bookmark, Persistence, Replay};

/// What a replica tells its primary of each format that it reads, from 1 on.
pub const OWN_FORMATS: [&str; VERSION as usize] = ["redis-set", "redis-set-2", "redis-set-3"];

/// What a node that a split is filling tells its primary.
pub const SPARE: &str = "redis-set-spare";

/// Forty random hex digits, as Redis names a run or a history.
pub fn random_id() -> String {
    rand::random::<[u8; 20]>().iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Makes something that runs a primary's commands, starting in a database.
pub type Replayers = Box<dyn Fn(&Arc<crate::clients::Client>, usize) -> Box<dyn Replay> + Send>;

pub struct State {
    /// Names the history that the stream's offsets count.
    pub id: String,
    /// The history that this one branched from, and the offset at which it did.
    pub previous: Option<(String, u64)>,
    pub link: Option<Arc<Link>>,
    pub replicas: Vec<Arc<Replica>>,
    pub failover: Option<failover::Failover>,
    last_ping: Instant,
    /// When it last had a replica or a primary.
    last_linked: Instant,
    /// The history and the offset before which a replica of an older release may not resume.
    older_replica_limit: Option<(String, u64)>,
}

/// Full copies served, and requests to resume that were granted and refused.
#[derive(Default)]
pub struct Syncs {
    pub full: AtomicU64,
    pub resumed: AtomicU64,
    pub not_resumed: AtomicU64,
}

pub struct Replication {
    keyspace: Arc<Keyspace>,
    settings: Arc<Settings>,
    clients: Arc<Clients>,
    persistence: Arc<Persistence>,
    cluster: Arc<Cluster>,
    /// Lock it last, but before the journal.
    pub state: Mutex<State>,
    /// Held while the data and the stream are out of step, and first of all locks.
    applying: Mutex<()>,
    /// The database that a primary's stream has selected. It changes only under `applying`.
    stream_db: AtomicUsize,
    pub syncs: Syncs,
    acknowledged: Notify,
    good_replicas: AtomicUsize,
    is_link_up: AtomicBool,
}

pub struct RoleHold<'a> {
    _closed: Closed<'a>,
    _applying: MutexGuard<'a, ()>,
}

impl Replication {
    pub fn new(
        keyspace: Arc<Keyspace>,
        settings: Arc<Settings>,
        clients: Arc<Clients>,
        persistence: Arc<Persistence>,
        cluster: Arc<Cluster>,
    ) -> Self {
        let (previous, replicas) = Default::default();
        // It starts once the data is loaded, but gives the role from the first.
        let link = settings.get().replicaof.clone().map(Link::new);
        let state = Mutex::new(State {
            id: random_id(),
            previous,
            link,
            replicas,
            failover: None,
            last_ping: Instant::now(),
            last_linked: Instant::now(),
            older_replica_limit: None,
        });
        let (applying, stream_db, syncs, acknowledged, good_replicas, is_link_up) =
            Default::default();
        Self {
            keyspace,
            settings,
            clients,
            persistence,
            cluster,
            state,
            applying,
            stream_db,
            syncs,
            acknowledged,
            good_replicas,
            is_link_up,
        }
    }

    pub fn is_link_up(&self) -> bool {
        self.is_link_up.load(Ordering::Relaxed)
    }

    /// Replicas that have answered within `min-replicas-max-lag`.
    pub fn good_replicas(&self) -> usize {
        self.good_replicas.load(Ordering::Relaxed)
    }

    /// `None` until there has been a replica or a primary.
    pub fn backlog<R>(&self, act: impl FnOnce(&mut Backlog) -> R) -> Option<R> {
        self.keyspace.journal.with(|feeds| feeds.backlog.as_mut().map(act))
    }

    pub fn offset(&self) -> u64 {
        self.backlog(|backlog| backlog.end()).unwrap_or(0)
    }

    fn new_backlog(&self, offset: u64) -> Backlog {
        let config = self.settings.get();
        let limit = Class::Replica.output_limit(&config).hard as u64;
        Backlog::new(
            offset,
            config.repl_backlog_size as u64,
            limit,
            self.keyspace.follows_primary(),
        )
    }

    /// Keeps the stream and heavy writes out, so that the role can change. It blocks.
    pub fn hold_role(&self) -> RoleHold<'_> {
        let applying = self.applying.lock();
        RoleHold { _closed: self.keyspace.gate.blocking_close(), _applying: applying }
    }

    /// Follows `primary`, or nobody. False if that was so already. It blocks.
    pub fn follow(self: &Arc<Self>, primary: Option<Endpoint>, replayers: Replayers) -> bool {
        let _hold = self.hold_role();
        let _keys = self.keyspace.lock_all();
        self.switch(primary, replayers, None)
    }

    /// The same, for one who has a `RoleHold` and every shard.
    pub fn switch(
        self: &Arc<Self>,
        primary: Option<Endpoint>,
        replayers: Replayers,
        failover: Option<Request>,
    ) -> bool {
        let mut state = self.state.lock();
        let is_halted =
            state.link.as_ref().is_some_and(|link| link.status.lock().state == LinkState::Halted);
        let is_running = state.link.as_ref().is_none_or(|link| link.has_started()) && !is_halted;
        if state.link.as_ref().map(|link| &link.primary) == primary.as_ref() && is_running {
            return false;
        }
        let old = state.link.take().inspect(|link| link.stop());
        self.is_link_up.store(false, Ordering::Relaxed);
        self.cluster.note_change_of_role();
        self.keyspace.set_follows_primary(primary.is_some());
        let selected = self.backlog(|backlog| {
            backlog.relays = primary.is_some();
            backlog.forget_db()
        });
        if old.is_none() {
            self.stream_db.store(selected.flatten().unwrap_or(0), Ordering::Relaxed);
        }
        self.settings.change(|config| config.replicaof.clone_from(&primary));
        match primary {
            Some(primary) => {
                tracing::info!("Following the primary at {primary}");
                state.link = Some(Link::start(self.clone(), primary, replayers, failover));
            }
            None => {
                tracing::info!("This server is now a primary");
                // A copy that stopped at a write it could not apply is no part of that history.
                state.branch(random_id(), (!is_halted).then(|| self.offset()));
            }
        }
        self.acknowledged.notify_waiters();
        true
    }

    /// The replicas that have the stream up to `offset`. `None` unless this server is a primary.
    pub fn count(&self, safety: Safety, offset: u64) -> Option<usize> {
        let has_it =
            |replica: &&Arc<Replica>| replica.reached(safety).is_some_and(|at| at >= offset);
        let count = self.state.lock().heirs().filter(has_it).count();
        (!self.keyspace.follows_primary()).then_some(count)
    }

    /// Waits until `count` gives `wanted`, or nothing.
    pub async fn wait(&self, safety: Safety, offset: u64, wanted: usize) {
        let mut has_asked = false;
        loop {
            let acknowledged = self.acknowledged.notified();
            if self.count(safety, offset).is_none_or(|count| count >= wanted) {
                return;
            }
            if !std::mem::replace(&mut has_asked, true) {
                self.keyspace.journal.announce(&[b"REPLCONF", b"GETACK", b"*"]);
            }
            acknowledged.await;
        }
    }

    /// Call it a few times a second, and when a replica or a setting has changed.
    pub fn tick(&self) {
        let (config, mut state) = (self.settings.get(), self.state.lock());
        self.backlog(|backlog| {
            backlog.size = config.repl_backlog_size as u64;
            backlog.lag_limit = Class::Replica.output_limit(&config).hard as u64;
        });
        let mut good = 0;
        for replica in &state.replicas {
            match self.backlog(|backlog| backlog.lag(ReaderId(replica.client.id))).flatten() {
                Some(lag) => replica.client.output_bytes.store(lag as usize, Ordering::Relaxed),
                None if replica.client.is_killed() => {}
                None => replica.client.overflow(),
            }
            let Some((_, silence)) = replica.acknowledged() else { continue };
            let is_recent = silence.as_secs() <= config.min_replicas_max_lag;
            good += usize::from(is_recent && !replica.request.is_spare);
            if replica.client.idle().as_secs() > config.repl_timeout && replica.request.acknowledges
            {
                tracing::warn!("Replica {} has been silent for repl-timeout", replica.name());
                replica.client.kill();
            }
        }
        self.good_replicas.store(good, Ordering::Relaxed);
        self.free_idle_backlog(&mut state, config.repl_backlog_ttl);
        let may_ping = !state.replicas.is_empty() && state.failover.is_none();
        if may_ping && state.last_ping.elapsed().as_secs() >= config.repl_ping_period {
            state.last_ping = Instant::now();
            self.keyspace.journal.announce(&[b"PING"]);
        }
        self.keyspace.journal.wake_readers();
    }

    fn free_idle_backlog(&self, state: &mut State, seconds: u64) {
        if !state.replicas.is_empty() || self.keyspace.follows_primary() {
            state.last_linked = Instant::now();
        }
        let is_due = seconds > 0 && state.last_linked.elapsed().as_secs() >= seconds;
        if is_due && self.keyspace.journal.with(|feeds| feeds.backlog.take()).is_some() {
            // Writes go uncounted from now on, so nobody may resume this history.
            state.branch(random_id(), None);
        }
    }

    /// Makes the files final. A replica stops applying, so that they stay whole. It blocks.
    pub fn close_files(&self, save: Option<bool>) -> io::Result<()> {
        let Some(link) = self.state.lock().link.clone() else {
            return self.persistence.close(save);
        };
        let _in_step = self.applying.lock();
        self.persistence.close(save)?;
        link.stop();
        Ok(())
    }

    /// How far a replica that has been closed has come.
    pub fn reached(&self) -> Option<Bookmark> {
        let id = self.state.lock().id.clone();
        let offset = self.backlog(|backlog| backlog.end())?;
        let db = self.stream_db.load(Ordering::Relaxed);
        let is_sound = self.keyspace.follows_primary() && !self.keyspace.alarm.is_raised();
        is_sound.then_some(Bookmark { id, offset, db })
    }

    /// For a replica that has loaded the files which reach so far, and has yet to connect.
    pub fn resume_at(&self, Bookmark { id, offset, db }: Bookmark) {
        let backlog = self.new_backlog(offset);
        self.state.lock().id = id;
        self.stream_db.store(db, Ordering::Relaxed);
        self.keyspace.journal.with(|feeds| feeds.backlog = Some(backlog));
    }

    /// Ends the link to the primary, and waits for its thread.
    pub fn close(&self) {
        let link = self.state.lock().link.clone();
        link.inspect(|link| link.stop()).inspect(|link| link.join());
    }
}

impl State {
    /// The replicas that could take over.
    pub fn heirs(&self) -> impl DoubleEndedIterator<Item = &Arc<Replica>> {
        self.replicas.iter().filter(|replica| !replica.request.is_spare)
    }

    /// Goes on under a new id. Replicas reconnect to learn it, and resume if `offset` is given.
    fn branch(&mut self, id: String, offset: Option<u64>) {
        let old = std::mem::replace(&mut self.id, id);
        self.previous = offset.map(|offset| (old, offset));
        self.replicas.iter().for_each(|replica| replica.client.kill());
    }
}
