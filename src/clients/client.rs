//! The part of a connection that other connections can see, write to and close.

use std::fmt::Write;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use atomic_waker::AtomicWaker;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::activity::{Activity, Cause};
use crate::config::{Config, OutputLimit};
use crate::memory::{Account, Charge};
use crate::resp::{Protocol, Writer};

/// No connection holds more unsent bytes than this, whatever the settings say.
pub const OUTPUT_CAP: usize = 1 << 30;

/// Where a connection comes from.
#[derive(Clone, Default)]
pub struct Peer {
    pub address: String,
    pub local_address: String,
    pub fd: i32,
    /// Loopback, or a Unix socket.
    pub is_local: bool,
    pub is_unix: bool,
    pub is_tls: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Class {
    #[default]
    Normal,
    Subscriber,
    Monitor,
    Replica,
    Primary,
}

impl Class {
    pub fn output_limit(self, config: &Config) -> OutputLimit {
        let limits = &config.output_limits;
        let limit = match self {
            Class::Normal | Class::Primary => limits.normal,
            Class::Subscriber | Class::Monitor => limits.pubsub,
            Class::Replica => limits.replica,
        };
        let hard = if limit.hard == 0 { OUTPUT_CAP } else { limit.hard.min(OUTPUT_CAP) };
        OutputLimit { hard, ..limit }
    }
}

/// How `CLIENT UNBLOCK` ends a wait.
pub enum Unblock {
    Timeout,
    Error,
}

/// What a connection last said about itself.
#[derive(Default)]
pub struct Status {
    pub name: Box<str>,
    pub library: Box<str>,
    pub library_version: Box<str>,
    pub user: Box<[u8]>,
    pub class: Class,
    pub db: usize,
    pub protocol: Protocol,
    /// By `Topic`.
    pub subscriptions: [usize; 3],
    /// The letters of its modes: tracking, `NO-EVICT` and the like.
    pub modes: String,
    /// Who gets its invalidations: zero for itself, and `None` if it is not tracking.
    pub redirect: Option<u64>,
    pub queued: Option<usize>,
    pub queued_bytes: usize,
    pub watches: usize,
    pub input_bytes: usize,
    pub command: Option<&'static str>,
    /// The time from connecting to its latest activity.
    pub active: Duration,
    /// While a request is heavy, or waits to run.
    pub activity: Option<Box<Activity>>,
    /// What `is_waiting` would mean.
    pub awaits: Cause,
    /// It has closed its socket while a request ran.
    pub(super) has_left: bool,
    over_soft_limit: Option<Instant>,
}

struct Mailbox {
    mail: Writer,
    charge: Charge,
}

pub struct Client {
    pub id: u64,
    pub peer: Peer,
    pub connected: Instant,
    pub status: Mutex<Status>,
    /// Unsent bytes outside the mailbox.
    pub output_bytes: AtomicUsize,
    /// What its connection has charged to the clients' account.
    pub charged_bytes: AtomicUsize,
    /// It waits for the server, so it is not idle.
    pub is_waiting: AtomicBool,
    /// Its commands are running, however long they take.
    pub is_running: AtomicBool,
    is_subscriber: AtomicBool,
    unblock: Mutex<Option<oneshot::Sender<Unblock>>>,
    /// Messages from other connections, encoded for this one.
    mailbox: Mutex<Mailbox>,
    has_mail: AtomicBool,
    /// It is time to measure what its unsent replies keep.
    is_review_due: AtomicBool,
    killed: AtomicBool,
    overflowed: AtomicBool,
    waker: AtomicWaker,
}

impl Client {
    pub(super) fn new(id: u64, peer: Peer) -> Self {
        let mailbox = Mailbox { mail: Writer::default(), charge: Charge::new(Account::Clients) };
        let (status, output_bytes, charged_bytes, has_mail, killed, overflowed, waker) =
            Default::default();
        let connected = Instant::now();
        Self {
            id,
            peer,
            connected,
            status,
            output_bytes,
            charged_bytes,
            is_waiting: AtomicBool::new(false),
            is_running: AtomicBool::new(false),
            is_subscriber: AtomicBool::new(false),
            unblock: Mutex::default(),
            mailbox: Mutex::new(mailbox),
            has_mail,
            is_review_due: AtomicBool::new(false),
            killed,
            overflowed,
            waker,
        }
    }

    pub fn kill(&self) {
        self.killed.store(true, Ordering::Release);
        self.waker.wake();
    }

    pub fn is_killed(&self) -> bool {
        self.killed.load(Ordering::Acquire)
    }

    /// Closes a client that has too much unsent output.
    pub fn overflow(&self) {
        self.overflowed.store(true, Ordering::Relaxed);
        self.kill();
    }

    pub fn overflowed(&self) -> bool {
        self.overflowed.load(Ordering::Relaxed)
    }

    /// Wakes the task at the next message or kill. Look for both after calling it.
    pub fn wake_on_news(&self, cx: &Context) {
        self.waker.register(cx.waker());
    }

    pub async fn killed(&self) {
        std::future::poll_fn(|cx| {
            self.wake_on_news(cx);
            if self.is_killed() { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    /// Resolves if another client ends this one's wait.
    pub async fn unblocked(&self) -> Unblock {
        let (sender, receiver) = oneshot::channel();
        *self.unblock.lock() = Some(sender);
        receiver.await.unwrap_or(Unblock::Timeout)
    }

    /// Says whether it was waiting.
    pub fn unblock(&self, how: Unblock) -> bool {
        self.unblock.lock().take().is_some_and(|sender| sender.send(how).is_ok())
    }

    pub fn is_subscriber(&self) -> bool {
        self.is_subscriber.load(Ordering::Relaxed)
    }

    pub fn set_subscriber(&self, is_subscriber: bool) {
        self.is_subscriber.store(is_subscriber, Ordering::Relaxed);
    }

    pub fn set_protocol(&self, protocol: Protocol) {
        self.mailbox.lock().mail.protocol = protocol;
    }

    /// Queues a message, or closes a client that would then have more than `limit` unsent.
    pub fn deliver(&self, limit: usize, write: impl FnOnce(&mut Writer)) {
        let Mailbox { mail, charge } = &mut *self.mailbox.lock();
        if self.is_killed() {
            return;
        }
        write(mail);
        if mail.bytes.len() + self.output_bytes.load(Ordering::Relaxed) > limit {
            mail.bytes = Vec::new();
            self.overflow();
        }
        charge.set(mail.bytes.capacity());
        self.has_mail.store(true, Ordering::Release);
        self.waker.wake();
    }

    #[inline]
    pub fn has_mail(&self) -> bool {
        self.has_mail.load(Ordering::Acquire)
    }

    pub fn collect_mail(&self, out: &mut Writer) {
        let mut mailbox = self.mailbox.lock();
        self.has_mail.store(false, Ordering::Relaxed);
        out.bytes.extend(std::mem::take(&mut mailbox.mail.bytes));
        mailbox.charge.set(0);
    }

    pub fn idle(&self) -> Duration {
        self.connected.elapsed().saturating_sub(self.status.lock().active)
    }

    pub fn unsent(&self) -> usize {
        self.output_bytes.load(Ordering::Relaxed) + self.mailbox.lock().mail.bytes.len()
    }

    /// What it takes, unless `maxmemory-clients` may not close it.
    pub(super) fn evictable_bytes(&self) -> Option<usize> {
        let bytes = self.charged_bytes.load(Ordering::Relaxed) + self.mailbox.lock().charge.bytes();
        let status = self.status.lock();
        let is_link = matches!(status.class, Class::Replica | Class::Primary);
        (!is_link && !status.modes.contains('e')).then_some(bytes)
    }

    /// True about once a second, while it has unsent replies.
    pub fn take_review(&self) -> bool {
        self.is_review_due.load(Ordering::Relaxed)
            && self.is_review_due.swap(false, Ordering::Relaxed)
    }

    pub(super) fn enforce_timeouts(&self, config: &Config) {
        let (unsent, mut status) = (self.unsent(), self.status.lock());
        if unsent > 0 {
            self.is_review_due.store(true, Ordering::Relaxed);
            self.waker.wake();
        }
        let limit = status.class.output_limit(config);
        if limit.soft == 0 || unsent <= limit.soft {
            status.over_soft_limit = None;
        } else if status.over_soft_limit.get_or_insert_with(Instant::now).elapsed().as_secs()
            >= limit.soft_seconds
        {
            self.overflow();
        }
        let idle = self.connected.elapsed().saturating_sub(status.active);
        let may_idle = config.timeout == 0
            || status.class != Class::Normal
            || self.is_waiting.load(Ordering::Relaxed)
            || self.is_running.load(Ordering::Relaxed);
        if !may_idle && idle > Duration::from_secs(config.timeout) {
            tracing::debug!("Closing idle client {}", self.peer.address);
            self.kill();
        }
    }

    /// Appends the client's line of `CLIENT LIST`.
    pub fn describe(&self, line: &mut String) {
        let (unsent, status, age) = (self.unsent(), self.status.lock(), self.connected.elapsed());
        let flags = [
            (status.class == Class::Monitor, 'O'),
            (status.class == Class::Replica, 'S'),
            (status.class == Class::Primary, 'M'),
            (status.class == Class::Subscriber, 'P'),
            (status.queued.is_some(), 'x'),
            (self.is_waiting.load(Ordering::Relaxed), 'b'),
            (self.peer.is_unix, 'U'),
        ];
        let mut flags: String = flags.iter().filter(|flag| flag.0).map(|flag| flag.1).collect();
        flags.push_str(&status.modes);
        let [channels, patterns, shards] = status.subscriptions;
        let idle = age.saturating_sub(status.active);
        let ((running, waiting), cause) = match &status.activity {
            Some(activity) => (activity.times(), activity.wait.map(|(cause, _)| cause)),
            None if self.is_waiting.load(Ordering::Relaxed) => {
                ((Duration::ZERO, idle), Some(status.awaits))
            }
            None => Default::default(),
        };
        _ = writeln!(
            line,
            "id={} addr={} laddr={} fd={} name={} age={} idle={} flags={} db={} \
             sub={channels} psub={patterns} ssub={shards} \
             multi={} watch={} qbuf={} qbuf-free=0 argv-mem=0 multi-mem={} rbs=0 rbp=0 \
             obl=0 oll=0 omem={unsent} tot-mem={} events={} cmd={} user={} redir={} resp={} \
             lib-name={} lib-ver={} running-ms={} waiting-ms={} waiting-for={}",
            self.id,
            self.peer.address,
            self.peer.local_address,
            self.peer.fd,
            status.name,
            age.as_secs(),
            idle.as_secs(),
            if flags.is_empty() { "N" } else { &flags },
            status.db,
            status.queued.map_or(-1, |queued| queued as i64),
            status.watches,
            status.input_bytes,
            status.queued_bytes,
            size_of::<Self>() + status.input_bytes + status.queued_bytes + unsent,
            if unsent > 0 { "rw" } else { "r" },
            status.command.unwrap_or("NULL"),
            status.user.escape_ascii(),
            status.redirect.map_or(-1, |id| id as i64),
            status.protocol as u8,
            status.library,
            status.library_version,
            running.as_millis(),
            waiting.as_millis(),
            cause.map_or("", Cause::name),
        );
    }
}
