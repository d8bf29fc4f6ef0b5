//! A request that takes a while: what others see of it, and when it has to stop.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::{Client, Peer};

/// The socket is looked at about so often, and first after the shorter time. A client that only
/// shuts its sending side, and waits for the reply, has done so by then.
const SHORTEST_LOOK: Duration = Duration::from_millis(20);
const LONGEST_LOOK: Duration = Duration::from_millis(100);
/// No more than this is the farewell of TLS.
const FAREWELL_BYTES: i32 = 32;

/// What a request waits for.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Cause {
    /// One that a heavy job has reserved.
    Key,
    /// For all heavy writes to end.
    Keyspace,
    Seat,
    Memory,
    Slots,
    Pause,
    Replicas,
    /// One that is made in the background, such as `SAVE`'s.
    #[default]
    Reply,
}

impl Cause {
    /// Those that the executor waits for. They come first.
    pub const OF_JOBS: [Self; 5] =
        [Self::Key, Self::Keyspace, Self::Seat, Self::Memory, Self::Slots];

    pub fn name(self) -> &'static str {
        match self {
            Self::Key => "key",
            Self::Keyspace => "keyspace",
            Self::Seat => "seat",
            Self::Memory => "memory",
            Self::Slots => "slots",
            Self::Pause => "pause",
            Self::Replicas => "replicas",
            Self::Reply => "reply",
        }
    }
}

/// Why heavy work ends early.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    TimedOut,
    /// Its client has gone, or been killed.
    Abandoned,
}

/// What may end a request.
#[derive(Clone, Copy, Default)]
pub struct Patience {
    pub timeout: Option<Duration>,
    /// It leaves nothing but its reply.
    pub needs_client: bool,
}

pub struct Activity {
    started: Instant,
    /// Before the present wait.
    waited: Duration,
    pub wait: Option<(Cause, Instant)>,
    /// At a look, the client could still send.
    was_open: bool,
    verdict: Option<Verdict>,
    /// Set with `verdict`, for work that knows no client.
    stop: Arc<AtomicBool>,
}

impl Activity {
    /// How long it has run, and how long it has waited.
    pub fn times(&self) -> (Duration, Duration) {
        let waited = self.waited + self.wait.map_or(Duration::ZERO, |(_, since)| since.elapsed());
        (self.started.elapsed().saturating_sub(waited), waited)
    }
}

/// A client has an activity while this lives. The socket stays open for as long.
pub struct Engagement<'a> {
    client: &'a Client,
    is_outermost: bool,
    pub stop: Arc<AtomicBool>,
}

impl Drop for Engagement<'_> {
    fn drop(&mut self) {
        if self.is_outermost {
            self.client.status.lock().activity = None;
        }
    }
}

enum Line {
    Open,
    /// The client sends no more. Over TCP nothing tells whether it still reads.
    Silent {
        has_unread: bool,
    },
    Broken,
}

impl Peer {
    fn line(&self) -> Line {
        #[cfg(target_os = "linux")]
        let events = libc::POLLRDHUP;
        #[cfg(not(target_os = "linux"))]
        let events = 0;
        let mut polled = libc::pollfd { fd: self.fd, events, revents: 0 };
        let mut unread: libc::c_int = 0;
        // SAFETY: each writes only to the one value that it is given.
        unsafe {
            libc::poll(&mut polled, 1, 0);
            libc::ioctl(self.fd, libc::FIONREAD, &mut unread);
        }
        match polled.revents {
            all if all & (libc::POLLHUP | libc::POLLERR) != 0 => Line::Broken,
            all if all & events == 0 => Line::Open,
            _ => Line::Silent { has_unread: unread > if self.is_tls { FAREWELL_BYTES } else { 0 } },
        }
    }
}

impl Client {
    /// Starts an activity, unless the request has one.
    pub fn engage(&self, command: Option<&'static str>) -> Engagement<'_> {
        let mut status = self.status.lock();
        let is_outermost = status.activity.is_none();
        let started = Instant::now();
        if is_outermost {
            status.command = command.or(status.command);
            status.active = started - self.connected;
        }
        let activity = status.activity.get_or_insert_with(|| {
            let (waited, wait, was_open, verdict, stop) = Default::default();
            Box::new(Activity { started, waited, wait, was_open, verdict, stop })
        });
        Engagement { client: self, is_outermost, stop: activity.stop.clone() }
    }

    pub fn verdict(&self) -> Option<Verdict> {
        self.status.lock().activity.as_ref()?.verdict
    }
}

impl Engagement<'_> {
    fn with<R>(&self, work: impl FnOnce(&mut Activity, &mut bool) -> R) -> R {
        let status = &mut *self.client.status.lock();
        work(status.activity.as_mut().expect("it lasts as long as this"), &mut status.has_left)
    }

    pub fn start_waiting(&self, cause: Cause) {
        self.with(|activity, _| activity.wait = Some((cause, Instant::now())));
    }

    /// Says how long it has waited this time.
    pub fn stop_waiting(&self) -> Duration {
        self.with(|activity, _| {
            let waited = activity.wait.take().map_or(Duration::ZERO, |(_, since)| since.elapsed());
            activity.waited += waited;
            waited
        })
    }

    /// Why `patience` would end the request now, or else when to look again.
    pub fn look(&self, patience: Patience) -> Result<Duration, Verdict> {
        self.with(|activity, has_left| {
            let elapsed = activity.started.elapsed();
            if patience.needs_client && elapsed >= SHORTEST_LOOK {
                match self.client.peer.line() {
                    Line::Open => activity.was_open = true,
                    Line::Silent { has_unread } => *has_left |= activity.was_open && !has_unread,
                    Line::Broken => *has_left = true,
                }
            }
            if patience.needs_client && (*has_left || self.client.is_killed()) {
                return Err(Verdict::Abandoned);
            }
            let left = patience.timeout.map_or(Some(Duration::MAX), |it| it.checked_sub(elapsed));
            Ok(left.ok_or(Verdict::TimedOut)?.min((elapsed / 8).clamp(SHORTEST_LOOK, LONGEST_LOOK)))
        })
    }

    /// Looks, and tells the work to stop if it is time. Says when to do so again.
    pub fn enforce(&self, patience: Patience) -> Duration {
        self.look(patience).unwrap_or_else(|verdict| {
            self.with(|activity, _| _ = activity.verdict.get_or_insert(verdict));
            self.stop.store(true, Relaxed);
            LONGEST_LOOK
        })
    }
}
