//! The journal: every write as a command that repeats it exactly, in the order of the writes.
//!
//! It feeds the append-only log and the replicas. With neither, it costs one load per command.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Backlog;
use crate::resp::{push_bulk, push_header, push_request};

/// The effects of one command or transaction.
pub struct Effects {
    on: bool,
    bytes: Vec<u8>,
    count: usize,
    /// The database of the first effect, and of the last.
    dbs: (usize, usize),
    /// Commands for the replicas alone, which follow the others.
    announced: Vec<u8>,
}

fn push_select(out: &mut Vec<u8>, db: usize) {
    push_request(out, &[b"SELECT", itoa::Buffer::new().format(db).as_bytes()]);
}

impl Effects {
    pub(super) fn new(on: bool) -> Self {
        Self { on, bytes: Vec::new(), count: 0, dbs: (0, 0), announced: Vec::new() }
    }

    pub(super) fn is_on(&self) -> bool {
        self.on
    }

    pub(super) fn len(&self) -> usize {
        self.count
    }

    pub(super) fn is_empty(&self) -> bool {
        self.count == 0 && self.announced.is_empty()
    }

    pub(super) fn announce(&mut self, request: &[&[u8]]) {
        push_request(&mut self.announced, request);
    }

    pub(super) fn push<'a>(
        &mut self,
        db: usize,
        head: &[&[u8]],
        rest: impl ExactSizeIterator<Item = &'a [u8]>,
    ) {
        if !self.on {
            return;
        }
        if self.count == 0 {
            self.dbs.0 = db;
            self.bytes.reserve(128);
        } else if self.dbs.1 != db {
            push_select(&mut self.bytes, db);
        }
        self.dbs.1 = db;
        self.count += 1;
        push_header(&mut self.bytes, b'*', head.len() + rest.len());
        head.iter().for_each(|arg| push_bulk(&mut self.bytes, arg));
        rest.for_each(|arg| push_bulk(&mut self.bytes, arg));
    }
}

/// Effects on their way to one reader, who needs to be told when the database changes.
#[derive(Default)]
pub struct Feed {
    pub bytes: Vec<u8>,
    pub db: Option<usize>,
}

impl Feed {
    fn append(&mut self, effects: &Effects) {
        if effects.count == 0 {
            return;
        }
        if self.db != Some(effects.dbs.0) {
            push_select(&mut self.bytes, effects.dbs.0);
        }
        self.db = Some(effects.dbs.1);
        if effects.count == 1 {
            return self.bytes.extend_from_slice(&effects.bytes);
        }
        push_request(&mut self.bytes, &[b"MULTI"]);
        self.bytes.extend_from_slice(&effects.bytes);
        push_request(&mut self.bytes, &[b"EXEC"]);
    }
}

#[derive(Default)]
pub struct Feeds {
    /// What the log has not taken yet.
    pub log: Option<Feed>,
    /// How many appends the log has been given, ever.
    pub log_sequence: u64,
    pub backlog: Option<Backlog>,
}

#[derive(Default)]
pub struct Journal {
    /// Turned on only while every shard is locked, so that no command straddles the change.
    active: AtomicBool,
    feeds: Mutex<Feeds>,
    /// Signalled, once for a batch of commands, when the backlog has grown.
    pub grown: Notify,
}

impl Journal {
    #[inline]
    pub fn is_active(&self) -> bool {
        self.active.load(Ordering::Relaxed)
    }

    pub(super) fn append(&self, effects: &Effects) {
        let feeds = &mut *self.feeds.lock();
        if let Some(log) = feeds.log.as_mut().filter(|_| effects.count > 0) {
            log.append(effects);
            feeds.log_sequence += 1;
        }
        if let Some(backlog) = feeds.backlog.as_mut().filter(|backlog| !backlog.relays) {
            backlog.write(|feed| {
                feed.append(effects);
                feed.bytes.extend_from_slice(&effects.announced);
            });
            if !effects.announced.is_empty() {
                self.grown.notify_waiters();
            }
        }
    }

    /// Reads or changes the feeds. To add one, close the gate and hold every shard.
    pub fn with<R>(&self, act: impl FnOnce(&mut Feeds) -> R) -> R {
        let mut feeds = self.feeds.lock();
        let result = act(&mut feeds);
        let active = feeds.log.is_some() || feeds.backlog.is_some();
        if active != self.is_active() {
            self.active.store(active, Ordering::Relaxed);
        }
        result
    }

    /// Sends replicas a command that changes no data.
    pub fn announce(&self, args: &[&[u8]]) {
        if let Some(backlog) = self.feeds.lock().backlog.as_mut().filter(|backlog| !backlog.relays)
        {
            backlog.write(|feed| push_request(&mut feed.bytes, args));
        }
        self.grown.notify_waiters();
    }
}
