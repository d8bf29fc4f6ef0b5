//! What a job waits for between two attempts. Each wait names what ends it, and none blocks a thread.

use std::time::Duration;

use tokio::sync::futures::Notified;
use tokio::time::Instant;

use crate::clients::{Cause, Engagement, Patience, Waited};
use crate::keyspace::{Claim, Closed, Keyspace, Lane, Place, Seat};
use crate::latency::Event;
use crate::memory::MemoryGrant;
use crate::node::Node;

/// After finding its keys reserved so often, a job stops heavy ones from overtaking it.
const PATIENCE: usize = 2;
/// A split that takes longer than this to hand its slots over has been cut off.
const HANDOVER_TIME: Duration = Duration::from_secs(2);

/// Why an attempt has ended. It has changed nothing, and is to be made again.
#[derive(Clone, Copy)]
pub enum Wait {
    /// It has made progress, and lets other connections have a turn.
    Moment,
    /// Until a checkout comes back.
    Keys,
    /// The same, for a job that needs no key at all to be reserved.
    Keyspace,
    /// Until it has closed the gate.
    Gate,
    Seat(Lane),
    Overdraft {
        writes: bool,
    },
    /// Until the values that are being freed are gone.
    Freed,
    /// Until a pass of the dictionary ends.
    Dictionary,
    /// Until a split gives this node its slots, or the time has come.
    Slots(Instant),
    /// The connection waits for the end of this one.
    Pause,
}

impl Wait {
    fn cause(self) -> Option<Cause> {
        match self {
            Wait::Moment | Wait::Pause => None,
            Wait::Keys => Some(Cause::Key),
            Wait::Keyspace | Wait::Gate => Some(Cause::Keyspace),
            Wait::Seat(_) => Some(Cause::Seat),
            Wait::Overdraft { .. } | Wait::Freed | Wait::Dictionary => Some(Cause::Memory),
            Wait::Slots(_) => Some(Cause::Slots),
        }
    }
}

/// What a job has gained by waiting, for its next attempt.
#[derive(Default)]
pub struct RetryState<'a> {
    /// The overdraft that it waited for. After a heavy job, the grant that this ran with.
    pub grant: Option<MemoryGrant>,
    pub seat: Option<Seat<'a>>,
    pub closed: Option<Closed<'a>>,
    pub place: Option<Place<'a>>,
    times_blocked: usize,
    slots_due: Option<Instant>,
    /// By `Cause`.
    waited: [Duration; Cause::OF_JOBS.len()],
}

impl<'a> RetryState<'a> {
    #[cold]
    pub fn wait_for_keys(&mut self, keyspace: &'a Keyspace, claims: &[Claim]) -> Wait {
        if self.times_blocked >= PATIENCE {
            self.place.get_or_insert_with(|| keyspace.waiters.join(claims));
        }
        Wait::Keys
    }

    /// It is `Ok` once the job has waited long enough.
    #[cold]
    pub fn wait_for_slots(&mut self) -> Result<(), Wait> {
        let now = Instant::now();
        let due = *self.slots_due.get_or_insert(now + HANDOVER_TIME);
        if now < due { Err(Wait::Slots(due)) } else { Ok(()) }
    }

    pub fn waited(&self) -> Option<Waited> {
        let longest =
            Cause::OF_JOBS.into_iter().max_by_key(|&cause| self.waited[cause as usize])?;
        Some(Waited(self.waited.iter().sum(), longest)).filter(|it| !it.0.is_zero())
    }

    /// Gives up all that would hold others back during `wait`.
    fn release_for(&mut self, wait: Wait) {
        self.seat = None;
        self.closed = None;
        self.grant.take_if(|_| !matches!(wait, Wait::Seat(_)));
        match wait {
            Wait::Keys | Wait::Keyspace => self.times_blocked += 1,
            Wait::Moment | Wait::Seat(_) => {}
            _ => self.place = None,
        }
    }

    async fn wait(&mut self, keyspace: &'a Keyspace, wait: Wait, moved: Notified<'_>) {
        match wait {
            Wait::Moment | Wait::Pause => {}
            Wait::Keys | Wait::Dictionary => moved.await,
            Wait::Slots(due) => tokio::time::sleep_until(due).await,
            Wait::Freed => keyspace.workers.freed().await,
            Wait::Keyspace if self.times_blocked <= PATIENCE => moved.await,
            Wait::Keyspace | Wait::Gate => self.closed = Some(keyspace.gate.close().await),
            Wait::Seat(lane) => self.seat = Some(keyspace.gate.enter(lane).await),
            Wait::Overdraft { writes } => {
                self.grant = Some(keyspace.budget.overdraft(writes).await);
            }
        }
    }
}

/// Resolves once the request may have to end.
async fn overdue(engagement: &Engagement<'_>, patience: Patience) {
    while let Ok(pause) = engagement.look(patience) {
        tokio::time::sleep(pause).await;
    }
}

/// Repeats `attempt` until it has run. False if it meets a pause.
pub async fn retry_until_run<'a>(
    node: &'a Node,
    engagement: &Engagement<'_>,
    patience: Patience,
    mut attempt: impl FnMut(&mut RetryState<'a>) -> Result<(), Wait>,
) -> bool {
    let keyspace = &*node.keyspace;
    let mut retry = RetryState::default();
    // The next attempt decides. If that goes on waiting, it is not disturbed again.
    let mut is_overdue = false;
    loop {
        // Before the attempt, so that no signal falls between it and the wait.
        let moved = keyspace.waiters.moved.notified();
        let interrupted = keyspace.waiters.interrupted.notified();
        let wait = match attempt(&mut retry) {
            Ok(()) => return true,
            Err(Wait::Pause) => return false,
            Err(wait) => wait,
        };
        retry.release_for(wait);
        let Some(cause) = wait.cause() else {
            tokio::task::yield_now().await;
            continue;
        };
        engagement.start_waiting(cause);
        tokio::select! {
            biased;
            () = retry.wait(keyspace, wait, moved) => {}
            () = interrupted => {}
            () = overdue(engagement, patience), if !is_overdue => is_overdue = true,
        }
        let waited = engagement.stop_waiting();
        retry.waited[cause as usize] += waited;
        node.stats.heavy.lock().waits[cause as usize].add(waited);
        keyspace.spikes.note(Event::Wait, waited);
    }
}
