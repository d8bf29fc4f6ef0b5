//! What happens to the log at a snapshot's instant.
//!
//! The next file is made beforehand, since that is slow. So a plan is checked again at the instant
//! itself, when the state cannot change.

use std::io;
use std::sync::atomic::Ordering;

use parking_lot::MutexGuard;

use super::state::{Event, State};
use super::{Log, LogFile, Writer};
use crate::keyspace::Feed;
use crate::persist::record::FRAME_BYTES;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Plan {
    /// The current file is empty, and stays.
    Keep,
    /// The next file follows the current one, so it counts whether or not the snapshot lands.
    Continue,
    /// The next file counts only with its snapshot.
    StartAfresh,
}

/// While this lives, nobody else writes or syncs the log.
pub struct Handover<'a> {
    log: &'a Log,
    writer: MutexGuard<'a, Writer>,
    _syncing: MutexGuard<'a, ()>,
}

impl Log {
    pub fn plan(&self, may_keep: bool) -> Plan {
        match self.writer.lock().state {
            State::Live(_) if may_keep => Plan::Keep,
            State::Live(_) => Plan::Continue,
            _ => Plan::StartAfresh,
        }
    }

    /// Call it after closing the gate, and before locking the shards.
    pub fn handover(&self) -> Handover<'_> {
        let syncing = self.syncing.lock();
        Handover { log: self, writer: self.writer.lock(), _syncing: syncing }
    }

    /// Goes on in the file that a start has loaded, or made.
    pub fn open(&self, file: LogFile) {
        let mut handover = self.handover();
        handover.cut();
        self.size.store(file.length, Ordering::Relaxed);
        self.handle(&mut handover.writer, Event::Continued(file));
        self.write_pending(&mut handover.writer);
    }

    /// The snapshot of the last handover has landed, or failed to.
    pub fn finish_handover(&self, outcome: Result<(), &io::Error>) {
        let Handover { writer, .. } = &mut self.handover();
        if let Err(error) = outcome {
            return self.handle(writer, Event::SnapshotFailed(error));
        }
        let Some(file) = writer.state.file() else { return };
        if let Err(error) = file.confirm(&*self.disk) {
            return self.handle(writer, Event::FileLost(&error));
        }
        self.size.store(file.length, Ordering::Relaxed);
        self.handle(writer, Event::SnapshotLanded);
        self.write_pending(writer);
        self.progressed.notify_waiters();
    }
}

impl Handover<'_> {
    /// The caller holds every shard.
    pub fn suits(&mut self, plan: Plan) -> bool {
        self.log.take(&mut self.writer);
        match (plan, &self.writer.state) {
            (Plan::Keep, State::Live(file)) => file.is_blank() && self.writer.pending.is_empty(),
            (Plan::Keep, _) => false,
            // `switch` finds out whether the current file can be finished.
            (Plan::Continue, _) => true,
            // It has recovered, and a provisional file would hold up writes for nothing.
            (Plan::StartAfresh, state) => !matches!(state, State::Live(_)),
        }
    }

    /// Ends what belongs in the current file. The caller holds every shard.
    pub fn cut(&mut self) {
        self.log.take(&mut self.writer);
        let fresh = Feed { bytes: vec![0; FRAME_BYTES], db: None };
        self.log.keyspace.journal.with(|feeds| feeds.log = Some(fresh));
        self.log.is_on.store(true, Ordering::Release);
    }

    /// Goes on in `next`, after a `cut`.
    pub fn switch(mut self, plan: Plan, next: LogFile) {
        let (log, writer) = (self.log, &mut *self.writer);
        if plan == Plan::StartAfresh {
            // What it has acknowledged must last until the snapshot does, if the disk allows.
            if let Some(file) = writer.state.file() {
                _ = log.disk.sync(&file.data);
            }
            writer.pending = Vec::new();
            return log.handle(writer, Event::StartedAfresh(next));
        }
        log.write_pending(writer);
        let why = writer.state.failure().unwrap_or_default().to_owned();
        let finished = match writer.state.file() {
            Some(file) if writer.pending.is_empty() => log.disk.sync(&file.data),
            _ => Err(io::Error::other(why)),
        };
        match finished {
            Ok(()) => {
                log.synced.fetch_max(writer.taken, Ordering::AcqRel);
                log.handle(writer, Event::Continued(next));
            }
            Err(error) => log.handle(writer, Event::FileLost(&error)),
        }
    }

    /// The data is about to change in a way that leaves no effect. The caller holds every shard.
    pub fn supersede(&mut self) {
        self.log.handle(&mut self.writer, Event::DataReplaced);
    }
}
