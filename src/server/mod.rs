//! Starts a server on threads of its own, and stops it.

mod connection;
mod housekeeping;
mod listener;
mod sharding;
mod write_round;

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Weak, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Notify;
use tokio::task::JoinSet;

use crate::clients::Peer;
use crate::command::{self, Replayer};
use crate::config::{Config, Stop};
use crate::fault::Alarm;
use crate::keyspace::Clock;
use crate::node::{Node, Phase};
use crate::persist::{Disk, RealDisk};
use crate::tls::{Tls, TlsError};
use crate::{memory, set};

/// Connections get this long to close once the server has stopped.
const DRAIN_TIME: Duration = Duration::from_secs(2);

/// Clients wait for a load this short, and are told `LOADING` only after it.
const SHORT_LOAD: Duration = Duration::from_millis(250);

/// Why a server did not start, in one line.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct StartError(String);

impl StartError {
    fn listen(address: String, error: io::Error) -> Self {
        Self(format!("cannot listen on {address}: {error}"))
    }

    fn nowhere() -> Self {
        Self("there is nothing to listen on: set port, tls-port or unixsocket".into())
    }
}

impl From<io::Error> for StartError {
    fn from(error: io::Error) -> Self {
        Self(error.to_string())
    }
}

impl From<TlsError> for StartError {
    fn from(error: TlsError) -> Self {
        Self(error.to_string())
    }
}

/// What a server takes from its process, and tests replace.
#[doc(hidden)]
#[derive(Default)]
pub struct Surroundings {
    pub clock: Clock,
    pub disk: Option<Arc<dyn Disk>>,
    /// Stop on SIGINT and SIGTERM.
    pub handles_signals: bool,
}

/// A running server. Dropping it stops it.
pub struct Server {
    address: Option<SocketAddr>,
    node: Weak<Node>,
    stop: Arc<Notify>,
    thread: Option<JoinHandle<()>>,
}

type Started = Result<(Option<SocketAddr>, Weak<Node>), StartError>;

impl Server {
    /// Starts a server, and returns once it has loaded its data and takes commands. It runs on
    /// threads of its own, so the caller needs no async runtime and may be inside one.
    pub fn start(config: Config) -> Result<Self, StartError> {
        Self::start_in(config, Surroundings::default())
    }

    #[doc(hidden)]
    pub fn start_in(config: Config, surroundings: Surroundings) -> Result<Self, StartError> {
        let (stop, (report, outcome)) = (Arc::new(Notify::new()), mpsc::channel());
        let requested = stop.clone();
        let thread = std::thread::Builder::new().name("server".into()).spawn(move || {
            let cap = config.max_instruction_set;
            set::cap_instruction_set(cap);
            let alarm = Alarm::of_thread();
            let runtime = tokio::runtime::Builder::new_multi_thread()
                .worker_threads(config.thread_count())
                // Each heavy command parks a thread, and connections stall if there is no other.
                .max_blocking_threads(config.maxclients.max(10_000) + 64)
                .thread_name("connections")
                .on_thread_start(move || {
                    set::cap_instruction_set(cap);
                    alarm.watch_thread();
                })
                .on_thread_park(|| {
                    write_round::end_round();
                    memory::release_if_requested();
                })
                .on_thread_stop(memory::report)
                .enable_all()
                .build();
            let serve = run(config, surroundings, &requested, &report);
            if let Err(error) = runtime.map_err(Into::into).and_then(|it| it.block_on(serve)) {
                _ = report.send(Err(error));
            }
        })?;
        let mut server = Self { address: None, node: Weak::new(), stop, thread: Some(thread) };
        let has_panicked = |_| StartError("its thread panicked during the start".into());
        (server.address, server.node) = outcome.recv().map_err(has_panicked)??;
        Ok(server)
    }

    /// The first TCP address that it listens on.
    ///
    /// # Panics
    /// If it listens only on a Unix socket.
    pub fn addr(&self) -> SocketAddr {
        self.address.expect("the server listens on no TCP port")
    }

    /// Serves a client that has no real socket.
    #[doc(hidden)]
    pub fn serve(&self, socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
        let Some(node) = self.node.upgrade() else { return };
        let client = node.clients.create(Peer::default());
        let mut connection = connection::Connection::new(socket, node.clone(), client);
        node.runtime.spawn(async move { connection.serve().await });
    }

    /// Stops as `SHUTDOWN FORCE` does, and returns once the ports and data files are free.
    pub fn stop(self) {}

    /// Blocks until a client or a signal stops the server.
    #[doc(hidden)]
    pub fn wait(mut self) {
        _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop.notify_one();
        _ = self.thread.take().map(JoinHandle::join);
    }
}

async fn run(
    mut config: Config,
    Surroundings { clock, disk, handles_signals }: Surroundings,
    stop: &Notify,
    report: &mpsc::Sender<Started>,
) -> Result<(), StartError> {
    config.dir = config.dir.canonicalize().map_err(|error| {
        StartError(format!("cannot use {} as dir: {error}", config.dir.display()))
    })?;
    config.origin.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    if !config.origin.ignored.is_empty() {
        tracing::info!(
            "These Redis directives have no effect here: {}",
            Vec::from_iter(config.origin.ignored.keys().map(String::as_str)).join(", ")
        );
    }
    let tls = Tls::new(&config)?;
    let listeners = listener::open(&mut config)?;
    let address = listeners.iter().find_map(listener::Listener::tcp_address);
    let names = listeners.iter().map(listener::Listener::name).collect::<Vec<_>>().join(", ");
    let (node, mut tasks) = (
        Arc::new(command::new_node(config, tls, clock, disk.unwrap_or(Arc::new(RealDisk)))?),
        JoinSet::new(),
    );
    for kind in
        [SignalKind::interrupt(), SignalKind::terminate()].into_iter().filter(|_| handles_signals)
    {
        let (mut signals, node) = (signal(kind)?, node.clone());
        tasks.spawn(async move {
            while signals.recv().await.is_some() {
                let config = node.settings.get();
                let how = if kind == SignalKind::interrupt() {
                    config.on_sigint
                } else {
                    config.on_sigterm
                };
                _ = tokio::spawn(node.clone().stop(how)).await;
            }
        });
    }
    let mut listeners = Some(listeners);
    let mut start_accepting = |tasks: &mut JoinSet<()>| {
        for listener in listeners.take().into_iter().flatten() {
            tasks.spawn(listener.accept_all(node.clone()));
        }
    };
    let has_files = node.persistence.has_files();
    let bookmark = node.persistence.take_bookmark();
    let mut loading = std::pin::pin!(load(&node));
    let is_loaded = tokio::select! {
        outcome = &mut loading => outcome?,
        () = tokio::time::sleep(SHORT_LOAD), if has_files => {
            start_accepting(&mut tasks);
            loading.await?
        }
    };
    if is_loaded && node.settings.get().is_sharded() {
        let watcher = tokio::task::block_in_place(|| sharding::Watcher::start(&node));
        tasks.spawn(watcher.map_err(StartError)?.keep_looking(node.clone()));
    }
    let persistence = node.persistence.clone();
    let alarm = node.keyspace.alarm.clone();
    let syncer = std::thread::Builder::new().name("log".into()).spawn(move || {
        alarm.watch_thread();
        persistence.log.keep_syncing();
    })?;
    if is_loaded {
        if let Some(bookmark) = bookmark.filter(|_| node.keyspace.follows_primary()) {
            node.replication.resume_at(bookmark);
        }
        node.clone().follow(node.settings.get().replicaof.clone()).await;
        node.persistence.finish_loading();
        tasks.spawn(housekeeping::sweep_expired(node.clone()));
        tasks.spawn(housekeeping::enforce_limits(node.clone()));
        tasks.spawn(housekeeping::tend_dictionary(node.clone()));
        tasks.spawn(housekeeping::tend_memory(node.clone()));
        tasks.spawn(housekeeping::watch_over(node.clone()));
        tracing::info!(
            "redis-set {} is ready to accept connections on {names}",
            env!("CARGO_PKG_VERSION")
        );
        // Tools that start Redis wait for these very words.
        tracing::info!("Ready to accept connections");
    }
    start_accepting(&mut tasks);
    _ = report.send(Ok((address, Arc::downgrade(&node))));

    let mut phase = node.phase.subscribe();
    let mut how = Stop { force: true, ..Stop::default() };
    tokio::select! {
        _ = phase.wait_for(|&phase| phase == Phase::Stopped) => {}
        () = stop.notified() => {}
        () = node.keyspace.alarm.raised() => {
            tracing::error!("Stopping after an internal error");
            node.clients.list().iter().for_each(|client| client.kill());
            how = Stop { save: Some(false), now: true, force: true };
        }
    }
    _ = node.clone().stop(how).await;
    tasks.shutdown().await;
    drain(&node).await;
    let node = node.clone();
    let close = move || {
        node.replication.close();
        node.persistence.log.stop_syncing();
        _ = syncer.join();
        node.persistence.release(node.replication.reached());
    };
    _ = tokio::task::spawn_blocking(close).await;
    tracing::info!("Stopped");
    Ok(())
}

/// False if a stop cut it short.
async fn load(node: &Arc<Node>) -> Result<bool, StartError> {
    let (persistence, client) = (node.persistence.clone(), node.clients.create(Peer::default()));
    let mut replayer = Replayer::new(node.clone(), client, 0);
    let outcome = tokio::task::spawn_blocking(move || persistence.load(&mut replayer)).await;
    node.stats.reset();
    node.slowlog.clear();
    match outcome.unwrap_or_else(|error| Err(error.into())) {
        Err(error) if !node.is_stopping() => Err(StartError(error.to_string())),
        outcome => Ok(outcome.is_ok()),
    }
}

async fn drain(node: &Node) {
    node.clients.list().iter().for_each(|client| client.kill());
    let drained = async {
        while !node.clients.is_empty() {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    };
    let has_drained = tokio::time::timeout(DRAIN_TIME, drained).await.is_ok();
    let is_quiet = !node.keyspace.follows_primary() && !node.keyspace.numbering.is_running();
    if has_drained && is_quiet && !node.keyspace.alarm.is_raised() {
        node.keyspace.assert_idle();
    }
}
