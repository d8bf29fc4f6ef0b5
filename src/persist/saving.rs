//! Takes snapshots, and decides when. Each also compacts the log, by starting a new one.
//!
//! The methods here block, so they run away from the connections' threads.

use std::io::{self, Write};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::bookmark::Bookmark;
use super::load;
use super::load::read_snapshot;
use super::log::{LogFile, Plan};
use super::record::Header;
use super::{Persistence, Progress, Store, disk, snapshot};
use crate::keyspace::{Dataset, Locked};
use crate::latency::Event;

/// A failed snapshot is tried again after this long: soon if writes are refused until it works.
const URGENT_RETRY: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(60);

/// What a snapshot is taken for. They differ only in how `INFO` reports them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Job {
    Save,
    Rewrite,
}

#[derive(Default)]
pub struct Status {
    pub running: Option<(Job, Instant)>,
    pub scheduled: Option<Job>,
    pub last_save: u64,
    pub last_duration: Option<Duration>,
    pub saves: u64,
    pub rewrites: u64,
    /// The keyspace's count of changes at the last snapshot.
    pub saved_changes: u64,
    pub snapshot_bytes: u64,
    /// The data has changed in a way that the count misses: it was imported or copied whole.
    is_unsaved: bool,
    failed_at: Option<Instant>,
}

impl Status {
    pub(super) fn new(unix_seconds: u64) -> Self {
        Self { last_save: unix_seconds, ..Self::default() }
    }

    pub(super) fn loaded(&mut self, saved_changes: u64, snapshot_bytes: u64, is_unsaved: bool) {
        (self.saved_changes, self.snapshot_bytes, self.is_unsaved) =
            (saved_changes, snapshot_bytes, is_unsaved);
    }

    /// Claims the right to run a job, unless one is running.
    pub fn begin(&mut self, job: Job) -> bool {
        let is_free = self.running.is_none();
        if is_free {
            (self.running, self.scheduled) = (Some((job, Instant::now())), None);
        }
        is_free
    }
}

struct Interruptible<'a>(&'a mut dyn Write, &'a Persistence);

impl Write for Interruptible<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.1.is_interrupted.load(Ordering::Relaxed) {
            return Err(io::Error::other("the server is stopping"));
        }
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

type LockedStep<'a> = &'a dyn Fn(&mut Locked) -> io::Result<()>;

/// What the one who asks for a snapshot wants beside it.
#[derive(Default)]
pub(super) struct Extras<'a> {
    /// Dropped at the snapshot's instant, or when it fails before that.
    instant: Option<oneshot::Sender<()>>,
    /// Runs once it has landed, with every shard still locked since its instant.
    while_locked: Option<LockedStep<'a>>,
}

impl Persistence {
    /// The job that the settings, a request or a failure call for now. It does not block.
    pub fn due(&self) -> Option<Job> {
        let config = self.settings.get();
        // Counting takes every shard in turn, so it waits until a save point is old enough.
        let age = self.keyspace.clock.seconds().saturating_sub(self.status.lock().last_save);
        let is_old = config.save.iter().any(|&(seconds, _)| age >= seconds);
        let changes = if is_old { self.keyspace.changes() } else { 0 };
        let needs_snapshot = self.log.needs_snapshot();
        let is_idle = !self.store.is_locked();
        let snapshot_bytes =
            (is_idle && self.log.is_on()).then(|| load::size_of(&self.files.snapshot()));
        let pause = if self.refusal(&config).is_some() { URGENT_RETRY } else { RETRY };
        let status = self.status.lock();
        if status.failed_at.is_some_and(|at| at.elapsed() < pause) {
            return None;
        }
        let changes = changes.saturating_sub(status.saved_changes).max(status.is_unsaved.into());
        let is_reached = |&(seconds, least): &(u64, u64)| age >= seconds && changes >= least;
        let wants_save = config.save.iter().any(is_reached)
            || (self.has_save_failed() && !config.save.is_empty());
        let log_bytes = self.log.size.load(Ordering::Relaxed);
        let has_grown = config.rewrite_percentage > 0
            && log_bytes >= (config.rewrite_min_size as u64).max(1024)
            && log_bytes >= (status.snapshot_bytes / 100).saturating_mul(config.rewrite_percentage);
        // A program that writes to `dbfilename` destroys the snapshot on which the log builds.
        let was_overwritten = snapshot_bytes.is_some_and(|bytes| bytes != status.snapshot_bytes);
        let wants_rewrite = needs_snapshot || was_overwritten || (self.log.is_on() && has_grown);
        status
            .scheduled
            .or(wants_save.then_some(Job::Save))
            .or(wants_rewrite.then_some(Job::Rewrite))
    }

    /// Runs the job that `Status::begin` has claimed, and drops `instant` once its data is fixed.
    pub fn run_job(&self, instant: Option<oneshot::Sender<()>>) -> io::Result<()> {
        let mut store = self.store.lock();
        let outcome =
            self.save_in(&mut store, self.log.is_on(), Extras { instant, while_locked: None });
        let mut status = self.status.lock();
        if let Some((job, started)) = status.running.take() {
            status.last_duration = Some(started.elapsed());
            status.rewrites += u64::from(job == Job::Rewrite);
        }
        outcome
    }

    /// Takes a snapshot, and then replaces the data by what the file holds. Every client waits.
    pub fn reload(&self) -> io::Result<()> {
        let load = |keys: &mut Locked| {
            let mut dataset = Dataset::new(&self.keyspace);
            read_snapshot(&self.files, &Progress::default(), &mut dataset)
                .map_err(io::Error::other)?;
            keys.install(dataset);
            Ok(())
        };
        self.save_in(
            &mut self.store.lock(),
            self.log.is_on(),
            Extras { instant: None, while_locked: Some(&load) },
        )
    }

    /// Turns the log on or off as the settings say. Once it is on, it holds everything.
    pub fn follow_settings(&self) -> io::Result<()> {
        let mut store = self.store.lock();
        match (self.log.is_on(), self.settings.get().appendonly) {
            (false, true) => self
                .save_in(&mut store, true, Extras::default())
                .inspect_err(|_| self.log.turn_off())?,
            (true, false) => self.log.turn_off(),
            _ => {}
        }
        Ok(())
    }

    /// Replaces all the data by a primary's. `in_step` runs at that instant.
    pub fn replace(&self, dataset: Dataset, in_step: impl FnOnce()) {
        let mut store = self.store.lock();
        {
            let _closed = self.keyspace.gate.blocking_close();
            let mut handover = self.log.handover();
            let mut keys = self.keyspace.lock_all();
            handover.supersede();
            keys.install(dataset);
            in_step();
        }
        self.status.lock().is_unsaved = true;
        if self.log.is_on() {
            // A failure is logged, and tried again.
            _ = self.save_in(&mut store, true, Extras::default());
        }
    }

    /// Whether the last snapshot lacks any.
    pub(super) fn has_unsaved_changes(&self) -> bool {
        let changes = self.keyspace.changes();
        let status = self.status.lock();
        status.is_unsaved || changes != status.saved_changes
    }

    /// Makes the files final. `save` overrides whether that takes a snapshot.
    pub fn close(&self, save: Option<bool>) -> io::Result<()> {
        self.progress.cancelled.store(true, Ordering::Relaxed);
        self.is_interrupted.store(true, Ordering::Relaxed);
        let mut store = self.store.lock();
        self.is_interrupted.store(false, Ordering::Relaxed);
        self.progress.cancelled.store(self.is_loading(), Ordering::Relaxed);
        if self.is_loading() {
            return Ok(());
        }
        self.log.sync();
        let has_changed = self.has_unsaved_changes();
        // A log that was turned off would bring back older data, and one that failed lacks some.
        let has_old_log =
            !self.log.is_on() && store.lock.is_some() && !self.files.logs()?.is_empty();
        let is_wanted =
            has_old_log || self.log.failure().is_some() || !self.settings.get().save.is_empty();
        if save.unwrap_or(is_wanted && has_changed) {
            self.save_in(&mut store, self.log.is_on(), Extras::default())?;
        }
        Ok(())
    }

    /// Lets another server have the files. `reached` is how far a replica has come.
    pub fn release(&self, reached: Option<Bookmark>) {
        self.is_interrupted.store(true, Ordering::Relaxed);
        let mut store = self.store.lock();
        self.log.sync();
        let bookmark = reached.filter(|_| store.lock.is_some() && self.has_all_in_files());
        self.log.turn_off();
        if let Some(bookmark) = bookmark {
            self.leave_bookmark(&bookmark);
        }
        store.lock = None;
    }

    pub(super) fn save_in(
        &self,
        store: &mut Store,
        with_log: bool,
        extras: Extras,
    ) -> io::Result<()> {
        let outcome = crate::memory::metered(|| self.write_snapshot(store, with_log, extras));
        self.log.finish_handover(outcome.as_ref().copied());
        if self.is_interrupted.load(Ordering::Relaxed) {
            return outcome;
        }
        let had_failed = self.has_save_failed.swap(outcome.is_err(), Ordering::Relaxed);
        self.status.lock().failed_at = outcome.is_err().then(Instant::now);
        match &outcome {
            Ok(()) => tracing::info!("Saved a snapshot to {}", self.files.snapshot().display()),
            Err(_) if had_failed => {}
            Err(error) => {
                tracing::error!("Cannot save {}: {error}", self.files.snapshot().display())
            }
        }
        outcome
    }

    /// A server that started with persistence off has no claim on the files yet.
    fn claim(&self, store: &mut Store) -> io::Result<()> {
        if self.settings.get().origin.diskless {
            return Err(io::Error::other("this server has no dir"));
        }
        if self.is_interrupted.load(Ordering::Relaxed) {
            return Err(io::Error::other("the server is stopping"));
        }
        if store.lock.is_none() {
            let lock = self.files.lock()?;
            if self.files.exist()? {
                return Err(io::Error::other(
                    "data files that this server did not load have appeared",
                ));
            }
            store.lock = Some(lock);
        }
        Ok(())
    }

    fn write_snapshot(&self, store: &mut Store, with_log: bool, extras: Extras) -> io::Result<()> {
        self.claim(store)?;
        // Retries on a full disk must not leave an empty log each.
        let mut may_keep = self.has_save_failed();
        let (header, plan, frozen, changes, mut held) = loop {
            let plan = with_log.then(|| self.log.plan(std::mem::take(&mut may_keep)));
            let generation = store.generation + u64::from(plan != Some(Plan::Keep));
            let continues = plan == Some(Plan::Continue);
            let header = Header { generation, lineage: store.lineage, continues };
            let next = match plan {
                None | Some(Plan::Keep) => None,
                Some(_) => Some(LogFile::create(&*self.disk, &self.files, header)?),
            };
            if continues {
                // Then the sync that writers must wait for has little to do.
                self.log.sync();
            }
            let closed = self.keyspace.gate.blocking_close();
            let mut handover = self.log.handover();
            let locked_at = Instant::now();
            let keys = self.keyspace.lock_all();
            if self.keyspace.alarm.is_raised() {
                return Err(io::Error::other("the server has had an internal error"));
            }
            if plan.is_some_and(|plan| !handover.suits(plan)) {
                continue;
            }
            store.generation = generation;
            let (frozen, changes) = (keys.freeze_all(), keys.counters().changes);
            if with_log {
                handover.cut();
            }
            let held = Some((keys, closed)).filter(|_| extras.while_locked.is_some());
            let stall = locked_at.elapsed();
            self.keyspace.spikes.note(Event::Freeze, stall);
            self.freeze_micros.store(stall.as_micros() as u64, Ordering::Relaxed);
            if let Some((plan, next)) = plan.zip(next) {
                handover.switch(plan, next);
            }
            break (header, plan, frozen, changes, held);
        };
        drop(extras.instant);

        let header = Header { continues: false, ..header };
        let write = |out: &mut dyn Write| {
            snapshot::write(Interruptible(out, self), &frozen, header, 0, super::record::VERSION)
        };
        let path = self.files.snapshot();
        let bytes = disk::replace(&*self.disk, &path, write)
            .and_then(|bytes| self.files.give_both_names(&path, &*self.disk).map(|()| bytes))
            .inspect_err(|_| {
                let is_provisional = plan == Some(Plan::StartAfresh);
                self.files
                    .remove_logs(|generation| generation == header.generation && is_provisional);
            })?;
        self.files.remove_logs(|generation| generation < header.generation);
        let mut saved_changes = changes;
        if let Some((then, (keys, _))) = extras.while_locked.zip(held.as_mut()) {
            then(keys)?;
            saved_changes = keys.counters().changes;
        }
        drop(held);
        let mut status = self.status.lock();
        status.loaded(saved_changes, bytes, false);
        (status.last_save, status.saves) = (self.keyspace.clock.seconds(), status.saves + 1);
        Ok(())
    }
}
