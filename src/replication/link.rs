//! The replica's side: one thread that takes the first copy, and then applies the stream.

use std::io::{self, BufRead, ErrorKind, Read};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::handshake::{self, Answer, Heartbeat, Request};
use super::translate::Translator;
use super::{Replayers, Replication};
use crate::clients::{Class, Client};
use crate::config::Endpoint;
use crate::keyspace::Dataset;
use crate::persist::record::{Fault, Kind, ReadError, Records};
use crate::persist::{rdb, snapshot};
use crate::remote::Remote;
use crate::resp::{Limits, Parser};

const REPORT_EVERY: Duration = Duration::from_secs(1);
const PAUSE_POLL: Duration = Duration::from_millis(5);
/// The pause before reconnecting starts here, and doubles up to a second.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
/// After a copy that failed, up to this. Each costs the primary a snapshot, and Redis a fork.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const MARKER_BYTES: usize = 40;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum LinkState {
    #[default]
    Connecting,
    Copying,
    Up,
    /// The primary has something that this server cannot hold. Only `REPLICAOF` tries again.
    Halted,
}

#[derive(Default)]
pub struct LinkStatus {
    pub state: LinkState,
    pub heard: Option<Instant>,
    pub down_since: Option<Instant>,
    pub error: Option<String>,
    /// The primary has accepted a request for its data.
    pub has_been_answered: bool,
    is_stopped: bool,
    client: Option<Arc<Client>>,
}

pub struct Link {
    pub primary: Endpoint,
    pub status: Mutex<LinkStatus>,
    stopped: Condvar,
    thread: Mutex<Option<JoinHandle<()>>>,
}

pub(super) enum Break {
    Retry(String),
    Halt(String),
}

impl From<io::Error> for Break {
    fn from(error: io::Error) -> Self {
        Break::Retry(error.to_string())
    }
}

impl From<ReadError> for Break {
    fn from(error: ReadError) -> Self {
        let is_lasting =
            matches!(error.fault, Fault::Foreign(_) | Fault::Newer(_) | Fault::Database(_));
        let why = format!("cannot load the primary's copy: {error}");
        if is_lasting { Break::Halt(why) } else { Break::Retry(why) }
    }
}

impl Link {
    pub(super) fn new(primary: Endpoint) -> Arc<Self> {
        let (status, stopped, thread) = Default::default();
        Arc::new(Self { primary, status, stopped, thread })
    }

    pub(super) fn has_started(&self) -> bool {
        self.thread.lock().is_some()
    }

    pub(super) fn start(
        replication: Arc<Replication>,
        primary: Endpoint,
        replayers: Replayers,
        failover: Option<Request>,
    ) -> Arc<Self> {
        let link = Self::new(primary);
        let alarm = replication.keyspace.alarm.clone();
        let follower =
            Follower { replication, link: link.clone(), replayers, failover, failed_copies: 0 };
        let follow = move || {
            alarm.watch_thread();
            follower.run();
        };
        match std::thread::Builder::new().name("replica".into()).spawn(follow) {
            Ok(thread) => *link.thread.lock() = Some(thread),
            Err(error) => {
                let mut status = link.status.lock();
                (status.state, status.error) = (LinkState::Halted, Some(error.to_string()));
            }
        }
        link
    }

    pub(super) fn stop(&self) {
        let mut status = self.status.lock();
        status.is_stopped = true;
        status.client.iter().for_each(|client| client.kill());
        self.stopped.notify_all();
    }

    pub(super) fn join(&self) {
        let thread = self.thread.lock().take();
        _ = thread.map(JoinHandle::join);
    }
}

/// How much of the stream is on this replica's disk, for the primary's `WAITAOF`.
#[derive(Default)]
struct Synced {
    offset: Option<u64>,
    /// A later offset, with the log's sequence there.
    awaited: Option<(u64, u64)>,
}

impl Synced {
    /// Says whether it has moved.
    fn advance(&mut self, replication: &Replication) -> bool {
        let log = &replication.persistence.log;
        if !log.is_on() {
            *self = Self::default();
            return false;
        }
        let before = self.offset;
        for _ in 0..2 {
            let awaited =
                self.awaited.get_or_insert_with(|| (replication.offset(), log.sequence()));
            if log.has_synced(awaited.1) {
                self.offset = self.awaited.take().map(|(offset, _)| offset);
            }
        }
        self.offset != before
    }
}

struct Follower {
    replication: Arc<Replication>,
    link: Arc<Link>,
    replayers: Replayers,
    /// What the first attempt asks for, during `FAILOVER`.
    failover: Option<Request>,
    /// Times in a row that the primary was asked for data, and the link did not come up.
    failed_copies: u32,
}

impl Follower {
    fn run(mut self) {
        crate::set::cap_instruction_set(self.replication.settings.get().max_instruction_set);
        let (primary, mut pause) = (self.link.primary.clone(), FIRST_PAUSE);
        loop {
            let Err(cause) = self.follow();
            let mut status = self.link.status.lock();
            if status.is_stopped {
                return crate::memory::report();
            }
            self.replication.is_link_up.store(false, Ordering::Relaxed);
            if status.state == LinkState::Up {
                (status.down_since, pause) = (Some(Instant::now()), FIRST_PAUSE);
            }
            match cause {
                Break::Halt(why) => {
                    tracing::error!("Replication from {primary} has stopped: {why}");
                    (status.state, status.error) = (LinkState::Halted, Some(why));
                    return crate::memory::report();
                }
                Break::Retry(why) => {
                    if status.error.as_ref() != Some(&why) {
                        tracing::warn!("No link to the primary at {primary}: {why}");
                    }
                    (status.state, status.error) = (LinkState::Connecting, Some(why));
                }
            }
            let after_copies = Duration::from_secs(1 << self.failed_copies.min(7)) / 2;
            let longer =
                if self.failed_copies > 1 { after_copies.min(LONGEST_PAUSE) } else { pause };
            self.link.stopped.wait_for(&mut status, longer);
            pause = (pause * 2).min(Duration::from_secs(1));
        }
    }

    /// The link's status, unless it has been stopped.
    fn status(&self) -> Result<MutexGuard<'_, LinkStatus>, Break> {
        Some(self.link.status.lock())
            .filter(|status| !status.is_stopped)
            .ok_or(Break::Retry(String::new()))
    }

    /// The right to change the data, which a link that has been stopped no longer has.
    fn applying(&self) -> Result<MutexGuard<'_, ()>, Break> {
        let guard = self.replication.applying.lock();
        self.status().map(|_| guard)
    }

    fn follow(&mut self) -> Result<std::convert::Infallible, Break> {
        let (replication, failover) = (self.replication.clone(), self.failover.take());
        let config = replication.settings.get();
        drop(self.status()?);
        let mut primary = handshake::connect(&self.link.primary, &config, &replication.clients)?;
        let client = primary.wire().client.clone();
        self.status()?.client = Some(client.clone());
        let history = {
            let _in_step = self.applying()?;
            let id = replication.state.lock().id.clone();
            replication.backlog(|backlog| (id, backlog.end()))
        };
        handshake::introduce(&mut primary, &config)?;
        let request = failover.unwrap_or(Request { history, is_failover: false });
        self.failed_copies += 1;
        let answer = handshake::ask_for_data(&mut primary, request)?
            .inspect_err(|_| self.failed_copies -= 1)?;
        self.status()?.has_been_answered = true;
        let _heartbeat = Heartbeat::start(&mut primary)?;
        match answer {
            Answer::Resume(id) => {
                let (_in_step, mut state) = (self.applying()?, replication.state.lock());
                if let Some(id) = id.filter(|id| *id != state.id) {
                    state.branch(id, Some(replication.offset()));
                }
                tracing::info!("Resumed from the primary at offset {}", replication.offset());
            }
            Answer::Copy { id, offset } => {
                self.status()?.state = LinkState::Copying;
                let (dataset, db) = self.receive_copy(&mut primary)?;
                let (keys, _in_step) = (dataset.key_count(), self.applying()?);
                replication.persistence.replace(dataset, || {
                    let backlog = replication.new_backlog(offset);
                    replication.state.lock().branch(id, None);
                    replication.keyspace.journal.with(|feeds| feeds.backlog = Some(backlog));
                });
                replication.stream_db.store(db, Ordering::Relaxed);
                tracing::info!("Took a full copy of {keys} keys from the primary");
            }
        }
        client.status.lock().class = Class::Primary;
        replication.clients.admit(&client, usize::MAX);
        let mut status = self.status()?;
        (status.state, status.error, status.heard) = (LinkState::Up, None, Some(Instant::now()));
        replication.is_link_up.store(true, Ordering::Relaxed);
        drop(status);
        self.failed_copies = 0;
        self.apply_stream(primary)
    }

    /// Loads the copy aside, so that the old data stays if it breaks.
    fn receive_copy(&self, primary: &mut Remote) -> Result<(Dataset, usize), Break> {
        let line = primary.line()?;
        let senseless = || Break::Retry("the primary's copy is badly framed".into());
        let size = line.trim_ascii().strip_prefix(b"$").ok_or_else(senseless)?;
        let marker = size.strip_prefix(b"EOF:");
        let length =
            marker.map(|_| u64::MAX).or(crate::set::parse_int(size).map(|length| length as u64));
        let (mut input, mut start) =
            (primary.0.by_ref().take(length.ok_or_else(senseless)?), [0; 8]);
        input.read_exact(&mut start)?;
        let (whole, mut dataset) =
            (Read::chain(&start[..], &mut input), Dataset::new(&self.replication.keyspace));
        let db = if start == *Kind::Snapshot.magic() {
            let mut records = Records::live(whole);
            records.header(Kind::Snapshot)?;
            snapshot::read(&mut records, &mut dataset)?
        } else {
            rdb::read(whole, self.replication.settings.get().skip_unsupported_types, &mut dataset)?
        };
        let mut end = Vec::new();
        input.take(MARKER_BYTES as u64).read_to_end(&mut end)?;
        if end == marker.unwrap_or_default() { Ok((dataset, db)) } else { Err(senseless()) }
    }

    fn apply_stream(&self, mut primary: Remote) -> Result<std::convert::Infallible, Break> {
        let (replication, client) = (&self.replication, primary.wire().client.clone());
        let replay = (self.replayers)(&client, replication.stream_db.load(Ordering::Relaxed));
        let mut translator = Translator::new(replay, replication, &self.link.primary);
        // `input` starts at the stream's offset. An open transaction's commands stay in it.
        let (mut input, mut parsed, mut parser) = (BytesMut::new(), 0, Parser::default());
        let mut reported: Option<Instant> = None;
        let mut synced = Synced::default();
        // `input` waits for the end of a `CLIENT PAUSE`. The primary keeps the rest meanwhile.
        let mut is_held = false;
        primary.wire().polls = true;
        loop {
            let config = replication.settings.get();
            if synced.advance(replication) || reported.is_none_or(|at| at.elapsed() >= REPORT_EVERY)
            {
                if config.appendfsync == "always" {
                    replication.persistence.log.sync();
                    synced.advance(replication);
                }
                let applied = replication.offset().to_string();
                let synced = synced.offset.map(|offset| offset.to_string());
                let mut words = vec![&b"REPLCONF"[..], b"ACK", applied.as_bytes()];
                words.extend(synced.iter().flat_map(|offset| [b"FACK", offset.as_bytes()]));
                primary.send(&words)?;
                reported = Some(Instant::now());
            }
            primary.wire().patience = Duration::from_secs(config.repl_timeout);
            if !is_held {
                let arrived = match primary.0.fill_buf() {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
                    Ok([]) => return Err(Break::Retry("the primary closed the connection".into())),
                    outcome => outcome?,
                };
                input.extend_from_slice(arrived);
                let count = arrived.len();
                primary.0.consume(count);
                replication.clients.traffic.bytes_in.add(count as u64);
            }
            self.status()?.heard = Some(Instant::now());
            client.status.lock().active = client.connected.elapsed();
            is_held = replication.keyspace.pause.current().is_some();
            if is_held && client.is_killed() {
                return Err(Break::Retry("its connection was killed".into()));
            } else if is_held {
                std::thread::sleep(PAUSE_POLL);
                continue;
            }

            let (in_step, mut whole) = (self.applying()?, 0);
            let mut apply_all = || {
                let broken = |error| Break::Retry(format!("the stream is malformed: {error}"));
                while let Some(length) =
                    parser.parse(&input[parsed..], Limits::TRUSTED).map_err(broken)?
                {
                    let request = parser.args(&input[parsed..]);
                    if { request }.keyword("replconf") {
                        reported = None;
                    } else {
                        translator.apply(request, config.skip_unsupported_types)?;
                    }
                    parsed += length;
                    if !translator.replay.is_in_transaction() {
                        whole = parsed;
                        replication.stream_db.store(translator.replay.db(), Ordering::Relaxed);
                    }
                }
                Ok::<(), Break>(())
            };
            let outcome = apply_all();
            replication.backlog(|backlog| {
                backlog.write(|feed| feed.bytes.extend_from_slice(&input[..whole]))
            });
            if matches!(outcome, Err(Break::Halt(_))) {
                // Part of a transaction may have run, so only a full copy can follow.
                replication.state.lock().branch(super::random_id(), None);
            }
            drop(in_step);
            replication.keyspace.journal.wake_readers();
            if replication.persistence.log.is_on() {
                replication.persistence.log.write();
            }
            outcome?;
            input.advance(whole);
            parsed -= whole;
            if input.is_empty() {
                input = BytesMut::new();
                parser.trim();
            }
        }
    }
}
