//! The primary's side: serves one replica, or one `redis-cli --rdb`.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::{Notify, mpsc};

use super::downgrade::{Downgrade, Offsets};
use super::{Replication, older_replica, random_id};
use crate::clients::{Class, Client};
use crate::keyspace::{Frozen, ReaderId};
use crate::memory::{self, Account, Charge};
use crate::persist::record::{Header, VERSION};
use crate::persist::{rdb, snapshot};
use crate::resp::{Limits, Parser};
use crate::set::parse_int;

/// Pieces of the first copy that may wait between its encoder and the socket.
const PIECES_IN_FLIGHT: usize = 4;

/// What a connection has said with `REPLCONF`, `PSYNC` and `SYNC`.
#[derive(Clone, Default)]
pub struct SyncRequest {
    pub host: Option<String>,
    pub port: u16,
    /// The newest of our formats that it reads; `None` if it takes Redis's.
    pub format: Option<u32>,
    /// The copy may end with a marker, so its length need not be known.
    pub takes_marker: bool,
    pub wants_only_copy: bool,
    /// It said `PSYNC`, not `SYNC`.
    pub acknowledges: bool,
    /// The history that it has, and how much of it.
    pub resume: Option<(String, u64)>,
    /// A split is filling it, so it counts for nothing, and Sentinel must not hear of it.
    pub is_spare: bool,
    /// It was the primary until now.
    pub is_failover: bool,
}

impl SyncRequest {
    pub fn takes_own_format(&self) -> bool {
        self.format.is_some()
    }

    fn is_older_release(&self) -> bool {
        self.format.is_some_and(|format| format < VERSION)
    }
}

/// How far a write has come on a replica.
#[derive(Clone, Copy)]
pub enum Safety {
    Applied,
    /// To its own log.
    Synced,
}

pub struct Replica {
    pub client: Arc<Client>,
    pub request: SyncRequest,
    /// The offset that it last reported, and when; `None` until it has its copy.
    report: Mutex<Option<(u64, Instant)>>,
    synced: Mutex<Option<u64>>,
    /// The id of the history, as it was told.
    pub(super) history: Mutex<String>,
    reported: Notify,
    offsets: Mutex<Offsets>,
}

impl Replica {
    /// The offset that it has applied, and how long ago it said so.
    pub fn acknowledged(&self) -> Option<(u64, Duration)> {
        self.report.lock().map(|(offset, at)| (offset, at.elapsed()))
    }

    pub fn reached(&self, safety: Safety) -> Option<u64> {
        match safety {
            Safety::Applied => self.acknowledged().map(|(offset, _)| offset),
            Safety::Synced => *self.synced.lock(),
        }
    }

    pub fn host(&self) -> &str {
        let address = &self.client.peer.address;
        let seen = address.rsplit_once(':').map_or(&**address, |(host, _)| host);
        self.request.host.as_deref().unwrap_or(seen.trim_matches(['[', ']']))
    }

    pub fn name(&self) -> String {
        format!("{}:{}", self.host(), self.request.port)
    }
}

struct Copy {
    frozen: Frozen,
    stream_db: usize,
    /// Where the stream goes on.
    offset: u64,
    /// Members due by then are left out of an RDB, which cannot make them expire.
    now: u64,
}

impl Copy {
    fn encode(&self, request: &SyncRequest, out: impl Write) -> io::Result<usize> {
        let Some(format) = request.format else {
            return rdb::write(out, &self.frozen, self.stream_db, self.now);
        };
        snapshot::write(out, &self.frozen, Header::default(), self.stream_db, format).map(|()| 0)
    }

    fn send(&self, request: &SyncRequest, mut out: impl Write) -> io::Result<()> {
        let marker = if request.takes_marker { random_id() } else { String::new() };
        let mut length = Length(0);
        let size = match request.takes_marker {
            true => format!("EOF:{marker}"),
            false => self.encode(request, &mut length).map(|_| length.0.to_string())?,
        };
        out.write_all(format!("${size}\r\n").as_bytes())?;
        if let count @ 1.. = self.encode(request, &mut out)? {
            tracing::warn!("RDB has no place for member deadlines: {count} were left out");
        }
        out.write_all(marker.as_bytes())
    }
}

/// Counts what is written to it.
struct Length(u64);

impl Write for Length {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0 += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Pipe(mpsc::Sender<(Vec<u8>, Charge)>);

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut charge = Charge::new(Account::Streams);
        let piece = bytes.to_vec();
        charge.set(piece.len());
        self.0.blocking_send((piece, charge)).map_err(|_| io::Error::other("channel closed"))?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Takes a replica off the list, however its task ends.
struct Attached(Arc<Replication>, Arc<Replica>);

impl Drop for Attached {
    fn drop(&mut self) {
        let Attached(replication, replica) = self;
        replication.state.lock().replicas.retain(|other| !Arc::ptr_eq(other, replica));
        replication.backlog(|backlog| backlog.detach(ReaderId(replica.client.id)));
        replication.tick();
    }
}

impl Replication {
    /// Takes over a connection that has asked for the data, until it ends.
    pub async fn serve(
        self: Arc<Self>,
        socket: impl AsyncRead + AsyncWrite,
        client: Arc<Client>,
        request: SyncRequest,
    ) {
        client.status.lock().class = Class::Replica;
        let (report, synced, history, reported, offsets) = Default::default();
        let replica =
            Arc::new(Replica { client, request, report, synced, history, reported, offsets });
        let (reader, writer) = tokio::io::split(socket);
        let outcome = tokio::select! {
            outcome = self.send_all(writer, &replica) => outcome,
            outcome = self.receive_reports(reader, &replica) => outcome,
            () = replica.client.killed() => Ok(()),
        };
        match outcome {
            _ if replica.request.wants_only_copy => {}
            Ok(()) => tracing::info!("Replica {} is gone", replica.name()),
            Err(error) => tracing::warn!("Replica {} is gone: {error}", replica.name()),
        }
    }

    /// Fixes the replica's place in the stream. Returns the reply to `PSYNC`, and a copy if the
    /// backlog is not enough. It blocks.
    fn attach(&self, replica: &Arc<Replica>) -> (String, Option<Copy>) {
        let (request, reader) = (&replica.request, ReaderId(replica.client.id));
        let _hold = self.hold_role();
        let keys = self.keyspace.lock_all();
        let mut state = self.state.lock();
        let is_ours = |(id, offset): &&(String, u64)| {
            *id == state.id
                || state.previous.as_ref().is_some_and(|old| old.0 == *id && *offset <= old.1)
        };
        let resume = request
            .resume
            .as_ref()
            .filter(is_ours)
            .filter(|_| request.takes_own_format() || request.is_failover)
            .filter(|(_, from)| {
                let is_too_early = |(id, limit): &(String, u64)| *id == state.id && from < limit;
                !(request.is_older_release()
                    && state.older_replica_limit.as_ref().is_some_and(is_too_early))
            });
        // Redis gets another stream, so if it is promoted nobody may resume from it at our offsets.
        let id = if request.takes_own_format() { state.id.clone() } else { random_id() };
        replica.history.lock().clone_from(&id);
        let mut offset = self.offset();
        if !request.wants_only_copy {
            state.replicas.push(replica.clone());
            state.last_linked = Instant::now();
            if let Some(&(_, from)) = resume
                && self.backlog(|backlog| backlog.attach(reader, from)) == Some(true)
            {
                self.syncs.resumed.fetch_add(1, Ordering::Relaxed);
                *replica.report.lock() = Some((from, Instant::now()));
                tracing::info!("Replica {} resumes from offset {from}", replica.name());
                replica.client.status.lock().active = replica.client.connected.elapsed();
                return (format!("+CONTINUE {id}\r\n"), None);
            }
            let fresh = self.new_backlog(0);
            self.keyspace.journal.with(|feeds| {
                let backlog = feeds.backlog.get_or_insert(fresh);
                backlog.forget_db();
                offset = backlog.end();
                backlog.attach(reader, offset);
            });
            tracing::info!("Replica {} gets a full copy", replica.name());
        }
        self.syncs.full.fetch_add(1, Ordering::Relaxed);
        self.syncs.not_resumed.fetch_add(request.resume.is_some().into(), Ordering::Relaxed);
        let stream_db = if self.keyspace.follows_primary() {
            self.stream_db.load(Ordering::Relaxed)
        } else {
            0
        };
        let now = if request.wants_only_copy { keys.now() } else { 0 };
        if self.keyspace.alarm.is_raised() {
            replica.client.kill();
            return (String::new(), None);
        }
        let copy = Copy { frozen: keys.freeze_all(), stream_db, offset, now };
        (format!("+FULLRESYNC {id} {offset}\r\n"), Some(copy))
    }

    async fn send(
        &self,
        writer: &mut (impl AsyncWrite + Unpin),
        mut bytes: &[u8],
    ) -> io::Result<()> {
        let patience = Duration::from_secs(self.settings.get().repl_timeout);
        while !bytes.is_empty() {
            let count = tokio::time::timeout(patience, writer.write_buf(&mut bytes)).await??;
            self.clients.traffic.bytes_out.add(count as u64);
            (count > 0).then_some(()).ok_or(io::ErrorKind::WriteZero)?;
        }
        tokio::time::timeout(patience, writer.flush()).await?
    }

    async fn send_all(
        self: &Arc<Self>,
        mut writer: impl AsyncWrite + Unpin,
        replica: &Arc<Replica>,
    ) -> io::Result<()> {
        let (request, attached) = (&replica.request, Attached(self.clone(), replica.clone()));
        let attach = move || (attached.0.attach(&attached.1), attached);
        let ((reply, copy), _attached) = tokio::task::spawn_blocking(attach).await?;
        if request.acknowledges {
            self.send(&mut writer, reply.as_bytes()).await?;
        }
        let start =
            copy.as_ref().map(|copy| copy.offset).or(request.resume.as_ref().map(|it| it.1));
        let offsets = request.acknowledges.then_some(&replica.offsets);
        let mut downgrade =
            (!request.takes_own_format()).then(|| Downgrade::new(start.unwrap_or(0), offsets));
        if let Some(copy) = copy {
            let ((pipe, mut pieces), asked) = (mpsc::channel(PIECES_IN_FLIGHT), request.clone());
            let encode = move || memory::metered(|| copy.send(&asked, Pipe(pipe)));
            let encoder = tokio::task::spawn_blocking(encode);
            while let Some((piece, _charge)) = pieces.recv().await {
                self.send(&mut writer, &piece).await?;
            }
            encoder.await??;
            if request.wants_only_copy {
                return writer.shutdown().await;
            }
            // Redis finds the marker only if nothing follows it until it has answered.
            if request.takes_marker && !request.takes_own_format() {
                replica.reported.notified().await;
            }
            if !request.acknowledges {
                *replica.report.lock() = Some((0, Instant::now()));
            }
        }
        loop {
            let grown = self.keyspace.journal.grown();
            match self.backlog(|backlog| backlog.read(ReaderId(replica.client.id))).flatten() {
                None => {
                    return Err(io::Error::other("it fell behind by client-output-buffer-limit"));
                }
                Some(bytes) if bytes.is_empty() => {
                    grown.await;
                    // Connections that are ready add their writes, and one system call serves all.
                    tokio::task::yield_now().await;
                }
                Some(bytes)
                    if !request.format.is_none_or(|it| older_replica::can_follow(it, &bytes)) =>
                {
                    let mut state = self.state.lock();
                    state.older_replica_limit = Some((state.id.clone(), self.offset()));
                    return Err(io::Error::other(
                        "its release lacks a command, so it needs a new copy",
                    ));
                }
                Some(bytes) => match &mut downgrade {
                    None => self.send(&mut writer, &bytes).await?,
                    Some(downgrade) => {
                        self.send(&mut writer, &downgrade.translate(&bytes)?).await?
                    }
                },
            }
        }
    }

    async fn receive_reports(
        &self,
        mut reader: impl AsyncRead + Unpin,
        replica: &Replica,
    ) -> io::Result<()> {
        let (mut input, mut parser) = (BytesMut::new(), Parser::default());
        // Reports are tiny, so the limits for strangers fit them.
        let limits = Limits { authenticated: false, ..Limits::TRUSTED };
        while reader.read_buf(&mut input).await? > 0 {
            replica.client.status.lock().active = replica.client.connected.elapsed();
            while let Some(length) = parser.parse(&input, limits).map_err(io::Error::other)? {
                let mut words = parser.args(&input);
                if words.keyword("replconf")
                    && words.keyword("ack")
                    && let Some(offset @ 0..) = words.next().and_then(parse_int)
                {
                    let synced = words
                        .keyword("fack")
                        .then(|| u64::try_from(parse_int(words.next()?)?).ok())
                        .flatten();
                    let (offset, synced) = replica.offsets.lock().report(offset as u64, synced);
                    *replica.synced.lock() = synced;
                    let before = replica.report.lock().replace((offset, Instant::now()));
                    if before.is_none() {
                        self.tick();
                    }
                    replica.reported.notify_one();
                    self.acknowledged.notify_waiters();
                }
                input.advance(length);
            }
            input.reserve(256);
        }
        Ok(())
    }
}
