//! The journal: every write as a command that repeats it exactly, in the order of the writes.
//!
//! It feeds the append-only log and the replicas. With neither, it costs one load per command.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::effects::{Body, push_select};
use crate::keyspace::{Backlog, Reach};
use crate::memory::{Account, Charge};
use crate::resp::push_request;

/// Effects on their way to one reader, who needs to be told when the database changes.
#[derive(Default)]
pub struct Feed {
    pub bytes: Vec<u8>,
    pub db: Option<usize>,
}

impl Feed {
    /// `own` is what this feed is: the log, or the replicas.
    fn append(&mut self, effects: &Body, own: Reach) {
        if effects.count == 0 {
            return;
        }
        if self.db != Some(effects.dbs.0) {
            push_select(&mut self.bytes, effects.dbs.0);
        }
        self.db = Some(effects.dbs.1);
        if effects.count == 1 {
            return effects.copy_to(&mut self.bytes, own);
        }
        push_request(&mut self.bytes, &[b"MULTI"]);
        effects.copy_to(&mut self.bytes, own);
        push_request(&mut self.bytes, &[b"EXEC"]);
    }
}

pub struct Feeds {
    /// What the log has not taken yet.
    pub log: Option<Feed>,
    /// How many appends the log has been given, ever.
    pub log_sequence: u64,
    pub backlog: Option<Backlog>,
    charge: Charge,
}

impl Default for Feeds {
    fn default() -> Self {
        Self { log: None, log_sequence: 0, backlog: None, charge: Charge::new(Account::Streams) }
    }
}

impl Feeds {
    #[inline]
    fn update_charge(&mut self) {
        let of_log = self.log.as_ref().map_or(0, |log| log.bytes.capacity());
        self.charge.set(of_log + self.backlog.as_ref().map_or(0, Backlog::heap_bytes));
    }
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

    pub(crate) fn append(&self, effects: &Body) {
        let feeds = &mut *self.feeds.lock();
        if let Some(log) = feeds.log.as_mut().filter(|_| effects.count > 0) {
            log.append(effects, Reach::Log);
            feeds.log_sequence += 1;
        }
        if let Some(backlog) = feeds.backlog.as_mut().filter(|backlog| !backlog.relays) {
            backlog.write(|feed| {
                feed.append(effects, Reach::Replicas);
                feed.bytes.extend_from_slice(&effects.announced);
            });
            if !effects.announced.is_empty() {
                self.grown.notify_waiters();
            }
        }
        feeds.update_charge();
    }

    /// Reads or changes the feeds. To add one, close the gate and hold every shard.
    pub fn with<R>(&self, act: impl FnOnce(&mut Feeds) -> R) -> R {
        let mut feeds = self.feeds.lock();
        let result = act(&mut feeds);
        feeds.update_charge();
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
