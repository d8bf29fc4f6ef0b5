//! The append-only log: takes the journal's bytes to a file, and the file to the disk.
//!
//! A write is acknowledged only once a restart would load it: after a killed process, and with
//! `appendfsync always` after a power cut. `state` says when that is, and it alone decides.
//!
//! Locks are taken in this order: the gate, `syncing`, `writer`, the shards, the journal.

mod file;
mod handover;
mod state;
mod syncer;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

pub use self::file::LogFile;
pub use self::handover::Plan;
use self::state::{Event, State};
use super::disk::Disk;
use super::record::{FRAME_BYTES, seal};
use crate::config::Settings;
use crate::keyspace::Keyspace;
use crate::latency;
use crate::memory::{Account, Charge};

/// Past this much unwritten, the log is given up and a snapshot takes its place.
const MAX_PENDING: usize = 64 << 20;
/// A buffer that a large batch has grown past this is not kept.
const KEPT_BYTES: usize = 1 << 20;

/// After a sync of this length, `everysec` has not kept its promise.
const LATE_SYNC: Duration = Duration::from_secs(2);

struct Writer {
    state: State,
    /// The next record, with room for its frame; empty if there is nothing to write.
    pending: Vec<u8>,
    /// The number of the last take from the journal, and of the last that had an effect.
    taken: u64,
    last_effect: u64,
    /// For `pending`.
    charge: Charge,
}

impl Default for Writer {
    fn default() -> Self {
        let charge = Charge::new(Account::Streams);
        Self { state: State::default(), pending: Vec::new(), taken: 0, last_effect: 0, charge }
    }
}

pub struct Log {
    keyspace: Arc<Keyspace>,
    settings: Arc<Settings>,
    disk: Arc<dyn Disk>,
    /// The system reports a failed sync to only one of those who sync at the same time.
    syncing: Mutex<()>,
    writer: Mutex<Writer>,
    /// These five repeat the state, for those who must not wait for the disk.
    is_on: AtomicBool,
    is_loadable: AtomicBool,
    needs_snapshot: AtomicBool,
    has_failed: AtomicBool,
    failure: Mutex<Option<String>>,
    /// The take up to which effects are written, and synced.
    written: AtomicU64,
    synced: AtomicU64,
    /// The bytes in the logs since the last snapshot.
    pub size: AtomicU64,
    pub late_syncs: AtomicU64,
    requests: syncer::Requests,
    progressed: Notify,
}

impl Log {
    pub fn new(keyspace: Arc<Keyspace>, settings: Arc<Settings>, disk: Arc<dyn Disk>) -> Self {
        Self {
            keyspace,
            settings,
            disk,
            syncing: Mutex::default(),
            writer: Mutex::default(),
            is_on: AtomicBool::new(false),
            needs_snapshot: AtomicBool::new(false),
            is_loadable: AtomicBool::new(false),
            has_failed: AtomicBool::new(false),
            failure: Mutex::default(),
            written: AtomicU64::new(0),
            synced: AtomicU64::new(0),
            size: AtomicU64::new(0),
            late_syncs: AtomicU64::new(0),
            requests: syncer::Requests::default(),
            progressed: Notify::new(),
        }
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Ordering::Acquire)
    }

    #[inline]
    pub fn failure(&self) -> Option<String> {
        self.has_failed.load(Ordering::Acquire).then(|| self.failure.lock().clone()).flatten()
    }

    /// Whether only a snapshot can make the log good again.
    pub fn needs_snapshot(&self) -> bool {
        self.needs_snapshot.load(Ordering::Acquire)
    }

    /// The one place where the state changes.
    fn handle(&self, writer: &mut Writer, event: Event) {
        writer.state = std::mem::take(&mut writer.state).after(event);
        if writer.state.file().is_none() {
            writer.pending = Vec::new();
            writer.charge.set(0);
        }
        let state = &writer.state;
        let mut failure = self.failure.lock();
        match (&*failure, state.failure()) {
            (None, Some(why)) => tracing::error!("Writes are refused: the log failed: {why}"),
            (Some(_), None) => tracing::info!("The log works again, and writes are accepted"),
            _ => {}
        }
        *failure = state.failure().map(str::to_owned);
        self.has_failed.store(failure.is_some(), Ordering::Release);
        self.is_on.store(!matches!(state, State::Off), Ordering::Release);
        self.is_loadable
            .store(matches!(state, State::Live(_) | State::Stuck(..)), Ordering::Release);
        let needs_snapshot = matches!(state, State::Broken(_) | State::Superseded);
        self.needs_snapshot.store(needs_snapshot, Ordering::Release);
        self.progressed.notify_waiters();
    }

    /// Moves what the journal has gathered to the writer.
    fn take(&self, writer: &mut Writer) {
        self.keyspace.journal.take_for_log(|feeds| {
            writer.taken = feeds.takes;
            writer.last_effect = feeds.log_sequence;
            let Some(feed) = feeds.log.as_mut().filter(|feed| feed.bytes.len() > FRAME_BYTES)
            else {
                return;
            };
            if writer.pending.is_empty() {
                std::mem::swap(&mut writer.pending, &mut feed.bytes);
            } else {
                writer.pending.extend_from_slice(&feed.bytes[FRAME_BYTES..]);
            }
            feed.bytes.resize(FRAME_BYTES, 0);
            writer.charge.set(writer.pending.capacity());
        });
    }

    fn write_pending(&self, writer: &mut Writer) {
        let acknowledges = writer.state.acknowledges();
        let Some(file) = writer.state.file() else { return writer.pending.clear() };
        let pending = &mut writer.pending;
        if !pending.is_empty() {
            seal(pending);
            let append = || file.append(&*self.disk, pending);
            if let Err(error) = self.keyspace.spikes.time(latency::Event::LogWrite, append) {
                let may_retry = file.undo_append().is_ok() && pending.len() <= MAX_PENDING;
                let event = if may_retry { Event::WriteFailed } else { Event::FileLost };
                return self.handle(writer, event(&error));
            }
            self.size.fetch_add(pending.len() as u64, Ordering::Relaxed);
            pending.clear();
            pending.shrink_to(KEPT_BYTES);
            writer.charge.set(pending.capacity());
        }
        if !acknowledges {
            return;
        }
        self.written.store(writer.taken, Ordering::Release);
        match file.keep_headroom(&*self.disk) {
            Err(error) => self.handle(writer, Event::WriteFailed(&error)),
            Ok(()) if writer.state.failure().is_some() => self.handle(writer, Event::Wrote),
            Ok(()) => {}
        }
    }

    /// Hands the operating system everything that the journal has.
    pub fn write(&self) {
        self.write_up_to(u64::MAX);
    }

    /// The same, unless the thread that had the file meanwhile has written that take.
    fn write_up_to(&self, sequence: u64) {
        let mut writer = self.writer.lock();
        if self.written.load(Ordering::Acquire) < sequence {
            self.take(&mut writer);
            self.write_pending(&mut writer);
        }
    }

    /// Writes and syncs, while other threads go on writing.
    pub fn sync(&self) {
        let _alone = self.syncing.lock();
        let mut writer = self.writer.lock();
        self.take(&mut writer);
        self.write_pending(&mut writer);
        let written = self.written.load(Ordering::Acquire);
        let acknowledges = writer.state.acknowledges();
        let Some(file) = writer.state.file().filter(|_| acknowledges) else { return };
        let data = file.data.clone();
        let has_news = writer.last_effect > self.synced.load(Ordering::Acquire);
        drop(writer);
        let started = Instant::now();
        let outcome = if has_news { self.disk.sync(&data) } else { Ok(()) };
        let took = started.elapsed();
        self.keyspace.spikes.note(latency::Event::LogSync, took);
        self.late_syncs.fetch_add(u64::from(took > LATE_SYNC), Ordering::Relaxed);
        match outcome {
            Ok(()) => _ = self.synced.fetch_max(written, Ordering::AcqRel),
            Err(error) => self.handle(&mut self.writer.lock(), Event::FileLost(&error)),
        }
        self.progressed.notify_waiters();
    }

    pub fn is_syncing(&self) -> bool {
        self.syncing.is_locked()
    }

    /// The effects that no write has taken yet.
    pub fn waiting_bytes(&self) -> usize {
        let bytes = self.keyspace.journal.with(|feeds| Some(feeds.log.as_ref()?.bytes.len()));
        bytes.map_or(0, |bytes| bytes.saturating_sub(FRAME_BYTES))
    }

    pub fn turn_off(&self) {
        self.sync();
        let mut writer = self.writer.lock();
        self.keyspace.journal.with(|feeds| feeds.log = None);
        self.handle(&mut writer, Event::TurnedOff);
    }

    /// The number of the take that has, or will have, the latest effect.
    pub fn sequence(&self) -> u64 {
        self.keyspace.journal.with(|feeds| feeds.log_sequence)
    }

    /// Whether a restart after a power cut would have the effects up to `sequence`.
    pub fn has_synced(&self, sequence: u64) -> bool {
        self.is_loadable.load(Ordering::Acquire) && self.synced.load(Ordering::Acquire) >= sequence
    }

    /// Returns early if the log is turned off.
    pub async fn wait_until_synced(&self, sequence: u64) {
        loop {
            let progressed = self.progressed.notified();
            if self.has_synced(sequence) || !self.is_on() {
                return;
            }
            if self.is_loadable.load(Ordering::Acquire) && self.failure().is_none() {
                self.ask_for_sync();
            }
            progressed.await;
        }
    }

    /// Waits until the effects so far are as safe as the policy asks.
    pub async fn commit(&self, must_sync: bool) -> Result<(), String> {
        let sequence = self.keyspace.journal.next_take();
        let reached = if must_sync { &self.synced } else { &self.written };
        let is_safe = || reached.load(Ordering::Acquire) >= sequence || !self.is_on();
        // Other connections that are ready add their writes, and one system call serves all.
        tokio::task::yield_now().await;
        while !is_safe() {
            let progressed = self.progressed.notified();
            if must_sync {
                self.ask_for_sync();
            } else {
                self.write_up_to(sequence);
            }
            match self.failure() {
                Some(failure) if !is_safe() && !self.can_hold(sequence) => return Err(failure),
                _ if is_safe() => break,
                _ => progressed.await,
            }
        }
        Ok(())
    }

    /// A log that refuses new writes may still have room for those that were admitted.
    fn can_hold(&self, sequence: u64) -> bool {
        self.write();
        self.written.load(Ordering::Acquire) >= sequence && self.writer.lock().state.acknowledges()
    }
}
