//! The journal: every write as a command that repeats it exactly, in the order of the writes.
//!
//! It feeds the append-only log and the replicas. With neither, it costs one load per command.
//!
//! A job puts its effects in its thread's outbox while its shards are locked, with a ticket that is
//! later than any of theirs. Whoever uses the feeds first empties all outboxes at one instant, and
//! merges them by ticket. So the feeds never have an effect without those that came before it.
//!
//! Locks are taken in this order: the shards, the feeds, the outboxes.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use smallvec::SmallVec;
use thread_local::ThreadLocal;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;

use super::effects::{Body, push_select};
use super::outbox::{Outbox, Ticket};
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
    /// Its bytes, ready for effects that start in one database and end in another.
    fn select(&mut self, (first, last): (usize, usize)) -> &mut Vec<u8> {
        if self.db.replace(last) != Some(first) {
            push_select(&mut self.bytes, first);
        }
        &mut self.bytes
    }
}

pub struct Feeds {
    /// What the log has not taken yet.
    pub log: Option<Feed>,
    /// How often it has taken that, ever.
    pub takes: u64,
    /// The number of the take that has, or will have, its latest effect.
    pub log_sequence: u64,
    pub backlog: Option<Backlog>,
    /// Empty ones, which are swapped for the threads' own.
    outboxes: Vec<Outbox>,
    charge: Charge,
}

impl Feeds {
    /// `write` is told which feed it writes to.
    fn append(&mut self, dbs: (usize, usize), write: impl Fn(&mut Vec<u8>, Reach)) {
        if let Some(log) = &mut self.log {
            write(log.select(dbs), Reach::Log);
            self.log_sequence = self.takes + 1;
        }
        self.tell_replicas(|feed| write(feed.select(dbs), Reach::Replicas));
    }

    fn tell_replicas(&mut self, write: impl FnOnce(&mut Feed)) {
        if let Some(backlog) = self.backlog.as_mut().filter(|backlog| !backlog.relays) {
            backlog.write(write);
        }
    }

    fn merge(&mut self, outboxes: &mut [Outbox]) {
        let head = |index: usize, outbox: &Outbox| Some(Reverse((outbox.next_ticket()?, index)));
        let mut heads: BinaryHeap<_> =
            outboxes.iter().enumerate().filter_map(|(index, it)| head(index, it)).collect();
        while let Some(Reverse((_, index))) = heads.pop() {
            let limit = heads.peek().map_or(Ticket(u64::MAX), |Reverse(next)| next.0);
            let (dbs, bytes) = outboxes[index].take_run(limit);
            self.append(dbs, |feed, _| feed.extend_from_slice(bytes));
            heads.extend(head(index, &outboxes[index]));
        }
        outboxes.iter_mut().for_each(Outbox::clear);
    }

    fn update_charge(&mut self) {
        let of_log = self.log.as_ref().map_or(0, |log| log.bytes.capacity());
        self.charge.set(of_log + self.backlog.as_ref().map_or(0, Backlog::heap_bytes));
    }
}

pub struct Journal {
    /// Turned on only while every shard is locked, so that no command straddles the change.
    active: AtomicBool,
    started: Instant,
    /// One is added only under the lock of the feeds.
    outboxes: ThreadLocal<CachePadded<Mutex<Outbox>>>,
    feeds: CachePadded<Mutex<Feeds>>,
    /// The number of the log's first take that has not begun.
    next_take: CachePadded<AtomicU64>,
    /// A replica's sender has nothing to send.
    is_awaited: CachePadded<AtomicBool>,
    grown: Notify,
}

impl Default for Journal {
    fn default() -> Self {
        let (log, takes, log_sequence, backlog, outboxes) = Default::default();
        let charge = Charge::new(Account::Streams);
        let feeds = Feeds { log, takes, log_sequence, backlog, outboxes, charge };
        Self {
            active: AtomicBool::new(false),
            started: Instant::now(),
            outboxes: ThreadLocal::new(),
            feeds: Mutex::new(feeds).into(),
            next_take: AtomicU64::new(1).into(),
            is_awaited: CachePadded::default(),
            grown: Notify::new(),
        }
    }
}

impl Journal {
    #[inline]
    pub fn is_active(&self) -> bool {
        self.active.load(Relaxed)
    }

    /// `latest` is the latest ticket of the job's shards. Gives the one that they have now.
    pub(crate) fn append(&self, effects: &Body, latest: Ticket) -> Ticket {
        let outbox = self.outboxes.get().unwrap_or_else(|| {
            let _feeds = self.feeds.lock();
            self.outboxes.get_or_default()
        });
        // The time orders even the writes that share no shard as clients have seen them.
        let now = self.started.elapsed().as_nanos() as u64;
        if let Some(ticket) = outbox.lock().push(effects, Ticket(now.max(latest.0 + 1))) {
            return ticket;
        }
        self.with(|feeds| {
            if effects.count > 0 {
                feeds.append(effects.dbs, |feed, reader| effects.copy_to(feed, reader));
            }
            feeds.tell_replicas(|feed| feed.bytes.extend_from_slice(&effects.announced));
        });
        self.wake_readers();
        latest
    }

    fn collect(&self, feeds: &mut Feeds) {
        let mut outboxes = std::mem::take(&mut feeds.outboxes);
        let all: SmallVec<[_; 8]> = self.outboxes.iter().map(|outbox| outbox.lock()).collect();
        let mut count = 0;
        for mut filled in all.into_iter().filter(|outbox| outbox.next_ticket().is_some()) {
            if count == outboxes.len() {
                outboxes.push(Outbox::default());
            }
            std::mem::swap(&mut *filled, &mut outboxes[count]);
            count += 1;
        }
        feeds.merge(&mut outboxes[..count]);
        feeds.outboxes = outboxes;
    }

    fn use_feeds<R>(&self, feeds: &mut Feeds, act: impl FnOnce(&mut Feeds) -> R) -> R {
        self.collect(feeds);
        let result = act(feeds);
        feeds.update_charge();
        let active = feeds.log.is_some() || feeds.backlog.is_some();
        if active != self.is_active() {
            self.active.store(active, Relaxed);
        }
        result
    }

    /// Reads or changes the feeds, which then have every effect so far. To add one, close the gate
    /// and hold every shard.
    pub fn with<R>(&self, act: impl FnOnce(&mut Feeds) -> R) -> R {
        self.use_feeds(&mut self.feeds.lock(), act)
    }

    /// The same, for the log to take what is there.
    pub fn take_for_log(&self, take: impl FnOnce(&mut Feeds)) {
        let feeds = &mut *self.feeds.lock();
        self.next_take.store(feeds.takes + 2, SeqCst);
        self.use_feeds(feeds, |feeds| {
            feeds.takes += 1;
            take(feeds);
        });
    }

    /// The number of a take by which the log is sure to have every effect so far. It locks nothing.
    pub fn next_take(&self) -> u64 {
        self.next_take.load(SeqCst)
    }

    /// Sends replicas a command that changes no data.
    pub fn announce(&self, args: &[&[u8]]) {
        self.with(|feeds| feeds.tell_replicas(|feed| push_request(&mut feed.bytes, args)));
        self.wake_readers();
    }

    /// Resolves at the next `wake_readers`. Call it before looking at the backlog.
    pub fn grown(&self) -> Notified<'_> {
        let grown = self.grown.notified();
        self.is_awaited.store(true, SeqCst);
        grown
    }

    /// Call it once for a batch of writes.
    pub fn wake_readers(&self) {
        if self.is_awaited.load(SeqCst) && self.is_awaited.swap(false, SeqCst) {
            self.grown.notify_waiters();
        }
    }
}
