//! The append-only log: takes the journal's bytes to a file, and the file to the disk.
//!
//! A connection writes what has gathered before it replies, so a killed process loses nothing that
//! it acknowledged. Syncs run on a thread of their own, and one serves all who wait.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::Notify;

use super::disk::{DataFile, Disk};
use super::files::Files;
use super::record::{FRAME_BYTES, HEADER_BYTES, Header, Kind, seal};
use crate::config::Settings;
use crate::keyspace::{Feed, Keyspace};

/// Disk space is set aside this far ahead, so that a full disk refuses writes before it loses one.
const HEADROOM: u64 = 128 * 1024;
/// Past this much unwritten, the log is given up and a snapshot takes its place.
const MAX_PENDING: usize = 64 << 20;
/// A buffer that a large batch has grown past this is not kept.
const KEPT_BYTES: usize = 1 << 20;
const TICK: Duration = Duration::from_millis(100);
const SYNC_EVERY: Duration = Duration::from_secs(1);
/// A sync waits for company as long as the last one took, but no longer than this.
const MAX_PATIENCE: Duration = Duration::from_millis(2);

pub struct LogFile {
    data: Arc<DataFile>,
    length: u64,
    reserved: u64,
    /// The header of a log that counts only if its snapshot lands.
    provisional: Option<Header>,
}

impl LogFile {
    pub fn create(disk: &dyn Disk, files: &Files, header: Header) -> io::Result<Self> {
        let provisional = Some(header).filter(|header| !header.continues);
        let (path, header) = (files.log(header.generation), header.encode(Kind::Log));
        let create = || {
            let data = DataFile::open(path.clone(), 0)?;
            disk.write(&data, &header, 0)?;
            disk.sync(&data)?;
            disk.sync_folder(&files.folder)?;
            Ok(Self { data: Arc::new(data), length: header.len() as u64, reserved: 0, provisional })
        };
        create().inspect_err(|_: &io::Error| _ = std::fs::remove_file(&path))
    }

    /// From now on a start that finds this log without its snapshot stops, and does not drop it.
    fn confirm(&mut self, disk: &dyn Disk) -> io::Result<()> {
        let Some(header) = self.provisional.take() else { return Ok(()) };
        disk.write(&self.data, &Header { continues: true, ..header }.encode(Kind::Log), 0)?;
        disk.sync(&self.data)
    }

    /// Goes on from `length`, dropping what follows.
    pub fn resume(
        disk: &dyn Disk,
        files: &Files,
        generation: u64,
        length: u64,
    ) -> io::Result<Self> {
        let data = DataFile::open(files.log(generation), length)?;
        disk.sync(&data)?;
        Ok(Self { data: Arc::new(data), length, reserved: 0, provisional: None })
    }
}

impl Drop for LogFile {
    fn drop(&mut self) {
        // Gives back the space that was set aside.
        _ = self.data.file.set_len(self.length);
    }
}

#[derive(Default)]
pub struct Writer {
    /// `None` while the log is off, or beyond repair.
    file: Option<LogFile>,
    /// The next record, with room for its frame; empty if there is nothing to write.
    pending: Vec<u8>,
    /// The journal's sequence at the end of `pending`.
    taken: u64,
    /// The files on disk lead up to this one, so what it holds will be loaded.
    is_anchored: bool,
}

pub struct Log {
    keyspace: Arc<Keyspace>,
    settings: Arc<Settings>,
    disk: Arc<dyn Disk>,
    writer: Mutex<Writer>,
    is_on: AtomicBool,
    has_failed: AtomicBool,
    failure: Mutex<Option<String>>,
    /// The journal's sequence up to which effects are written, and synced.
    written: AtomicU64,
    synced: AtomicU64,
    /// The bytes in the logs since the last snapshot.
    pub size: AtomicU64,
    /// Connections that wait for the next sync; `None` once the server has stopped.
    waiting: Mutex<Option<usize>>,
    /// How many asked for the last sync, or while it ran.
    crowd: AtomicUsize,
    wanted: Condvar,
    settled: Notify,
}

impl Log {
    pub fn new(keyspace: Arc<Keyspace>, settings: Arc<Settings>, disk: Arc<dyn Disk>) -> Self {
        let (writer, is_on, has_failed, failure, written, synced, size, wanted, settled) =
            Default::default();
        let waiting = Mutex::new(Some(0));
        Self {
            keyspace,
            settings,
            disk,
            writer,
            is_on,
            has_failed,
            failure,
            written,
            synced,
            size,
            waiting,
            crowd: AtomicUsize::new(0),
            wanted,
            settled,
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

    fn set_failure(&self, failure: Option<&io::Error>) {
        let mut current = self.failure.lock();
        match (&*current, failure) {
            (None, Some(error)) => tracing::error!("Writes are refused: the log failed: {error}"),
            (Some(_), None) => tracing::info!("The log works again, and writes are accepted"),
            _ => {}
        }
        *current = failure.map(io::Error::to_string);
        self.has_failed.store(current.is_some(), Ordering::Release);
        self.settled.notify_waiters();
    }

    /// Whether only a snapshot can make the log good again.
    pub fn needs_snapshot(&self) -> bool {
        let writer = self.writer.lock();
        self.is_on() && (writer.file.is_none() || !writer.is_anchored)
    }

    /// Lock it after the gate, and before any shard.
    pub fn writer(&self) -> MutexGuard<'_, Writer> {
        self.writer.lock()
    }

    /// Moves what the journal has gathered to the writer.
    fn take(&self, writer: &mut Writer) {
        self.keyspace.journal.with(|feeds| {
            writer.taken = feeds.log_sequence;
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
        });
    }

    /// Whether the current file has no record, and none is on its way.
    pub fn is_blank(&self, writer: &mut Writer) -> bool {
        self.take(writer);
        let is_bare = |file: &LogFile| file.length == HEADER_BYTES as u64;
        writer.pending.is_empty() && writer.file.as_ref().is_some_and(is_bare)
    }

    /// Ends what belongs in the current file. The caller holds the gate and every shard.
    pub fn cut(&self, writer: &mut Writer) {
        self.take(writer);
        let fresh = Feed { bytes: vec![0; FRAME_BYTES], db: None };
        self.keyspace.journal.with(|feeds| feeds.log = Some(fresh));
        self.is_on.store(true, Ordering::Release);
    }

    fn give_up(&self, writer: &mut Writer, error: &io::Error) {
        (writer.file, writer.pending) = (None, Vec::new());
        self.set_failure(Some(error));
    }

    fn write_pending(&self, writer: &mut Writer) {
        let Writer { file: Some(file), pending, .. } = writer else {
            return writer.pending.clear();
        };
        if !pending.is_empty() {
            seal(pending);
            if let Err(error) = self.disk.write(&file.data, pending, file.length) {
                // Whatever part was written must go, or the next try would follow damage.
                file.reserved = 0;
                return match file.data.file.set_len(file.length) {
                    Ok(()) if pending.len() <= MAX_PENDING => self.set_failure(Some(&error)),
                    _ => self.give_up(writer, &error),
                };
            }
            file.length += pending.len() as u64;
            self.size.fetch_add(pending.len() as u64, Ordering::Relaxed);
            pending.clear();
            pending.shrink_to(KEPT_BYTES);
        }
        // What a failed log dropped is safe only once the snapshot that replaces it has landed.
        if writer.is_anchored || !self.has_failed.load(Ordering::Acquire) {
            self.written.store(writer.taken, Ordering::Release);
        }
        if file.reserved < file.length + HEADROOM {
            match self.disk.reserve(&file.data, file.length, 3 * HEADROOM) {
                Ok(()) => file.reserved = file.length + 3 * HEADROOM,
                Err(error) => return self.set_failure(Some(&error)),
            }
        }
        if writer.is_anchored && self.has_failed.load(Ordering::Acquire) {
            self.set_failure(None);
        }
    }

    /// Hands the operating system everything that the journal has.
    pub fn write(&self) {
        let mut writer = self.writer.lock();
        self.take(&mut writer);
        self.write_pending(&mut writer);
    }

    /// Writes and syncs, while other threads go on writing.
    pub fn sync(&self) {
        let mut writer = self.writer.lock();
        self.take(&mut writer);
        self.write_pending(&mut writer);
        let written = self.written.load(Ordering::Acquire);
        let Some(data) = writer.file.as_ref().map(|file| file.data.clone()) else { return };
        drop(writer);
        if written > self.synced.load(Ordering::Acquire) {
            match self.disk.sync(&data) {
                Ok(()) => _ = self.synced.fetch_max(written, Ordering::AcqRel),
                // The system may have dropped the pages, and a second try would not say so.
                Err(error) => self.give_up(&mut self.writer.lock(), &error),
            }
        }
        self.settled.notify_waiters();
    }

    /// Finishes the current file after a `cut`, and goes on in `next`. If `next` claims to continue
    /// a file that cannot be finished, it is not used.
    pub fn switch(&self, writer: &mut Writer, next: LogFile, continues: bool) {
        if continues {
            self.write_pending(writer);
            let file = writer.file.as_ref().filter(|_| writer.pending.is_empty());
            let failure = || io::Error::other(self.failure().unwrap_or_default());
            if let Err(error) = file.ok_or_else(failure).and_then(|file| self.disk.sync(&file.data))
            {
                return self.give_up(writer, &error);
            }
            self.synced.fetch_max(writer.taken, Ordering::AcqRel);
        }
        (writer.file, writer.pending, writer.is_anchored) = (Some(next), Vec::new(), continues);
        self.settled.notify_waiters();
    }

    /// The snapshot that the current file starts from has landed, or failed to.
    pub fn anchor(&self, outcome: Result<(), &io::Error>) {
        let mut writer = self.writer.lock();
        match outcome {
            Ok(()) => {
                if let Some(Err(error)) = writer.file.as_mut().map(|file| file.confirm(&*self.disk))
                {
                    return self.give_up(&mut writer, &error);
                }
                writer.is_anchored = true;
                self.size
                    .store(writer.file.as_ref().map_or(0, |file| file.length), Ordering::Relaxed);
                self.write_pending(&mut writer);
            }
            Err(error) if self.is_on() && !writer.is_anchored => self.give_up(&mut writer, error),
            Err(_) => {}
        }
    }

    /// The data is about to change in a way that leaves no effect. The caller holds every shard.
    pub fn abandon(&self, writer: &mut Writer) {
        if self.is_on() {
            (writer.file, writer.pending, writer.is_anchored) = (None, Vec::new(), false);
        }
    }

    pub fn turn_off(&self) {
        self.sync();
        let mut writer = self.writer.lock();
        self.is_on.store(false, Ordering::Release);
        self.keyspace.journal.with(|feeds| feeds.log = None);
        *writer = Writer::default();
        self.set_failure(None);
    }

    /// Waits until the effects so far are as safe as the policy asks.
    pub async fn commit(&self, must_sync: bool) -> Result<(), String> {
        let sequence = self.keyspace.journal.with(|feeds| feeds.log_sequence);
        let reached = if must_sync { &self.synced } else { &self.written };
        let is_safe = || reached.load(Ordering::Acquire) >= sequence || !self.is_on();
        if !is_safe() {
            // Other connections that are ready add their writes, and one system call serves all.
            tokio::task::yield_now().await;
        }
        while !is_safe() {
            let settled = self.settled.notified();
            if must_sync {
                self.ask_for_sync();
            } else {
                self.write();
            }
            match self.failure() {
                Some(failure) if !is_safe() && !self.can_hold(sequence) => return Err(failure),
                _ if is_safe() => break,
                _ => settled.await,
            }
        }
        Ok(())
    }

    /// Wakes the syncing thread only for the first to ask, and for the last that it expects.
    fn ask_for_sync(&self) {
        if let Some(waiting) = &mut *self.waiting.lock() {
            *waiting += 1;
            if *waiting == 1 || *waiting == self.crowd.load(Ordering::Relaxed) {
                self.wanted.notify_one();
            }
        }
    }

    /// A log that refuses new writes may still have room for those that were admitted.
    fn can_hold(&self, sequence: u64) -> bool {
        self.write();
        self.written.load(Ordering::Acquire) >= sequence && self.writer.lock().file.is_some()
    }

    /// The body of the syncing thread. It also retries after a failure.
    pub fn keep_syncing(&self) {
        let (mut last_sync, mut patience) = (Instant::now(), Duration::ZERO);
        loop {
            let mut waiting = self.waiting.lock();
            if *waiting == Some(0) {
                self.wanted.wait_for(&mut waiting, TICK);
            }
            // Those whom one sync has answered are about to ask again. Waiting a little keeps them
            // in one group, where they would otherwise split in two and each wait twice as long.
            let (deadline, crowd) = (Instant::now() + patience, self.crowd.load(Ordering::Relaxed));
            while waiting.is_some_and(|count| (1..crowd).contains(&count))
                && !self.wanted.wait_until(&mut waiting, deadline).timed_out()
            {}
            let Some(count) = waiting.as_mut().map(std::mem::take) else { return };
            drop(waiting);
            if count > 0
                || (last_sync.elapsed() >= SYNC_EVERY && self.settings.get().appendfsync != "no")
            {
                last_sync = Instant::now();
                self.sync();
                patience = last_sync.elapsed().min(MAX_PATIENCE);
                self.crowd.store(count + self.waiting.lock().unwrap_or(0), Ordering::Relaxed);
            } else if self.is_on() {
                self.write();
            }
        }
    }

    pub fn stop_syncing(&self) {
        *self.waiting.lock() = None;
        self.wanted.notify_one();
    }
}
