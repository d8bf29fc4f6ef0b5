//! Decides when a command runs, and on which thread.
//!
//! - A command sees its keys at one instant, with nothing expired among them.
//! - A command that has to wait has changed nothing, holds no shard and blocks no thread.
//! - What admitted it still holds at that instant: the role, no pause, and a client that lives.
//! - Nobody waits for ever. After `PATIENCE` tries, heavy commands no longer overtake it.
//!
//! It takes a grant of memory, then a seat at the gate, then the shards in index order.
//! With shards in hand it only tries for the first two.

use tokio::sync::futures::Notified;

use crate::command::session::Session;
use crate::command::table::{Flags, HEAVY, Keys, flags};
use crate::keyspace::{
    Claim, Closed, Journaled, Keyspace, Lane, Locked, Obstacle, Paused, Place, Seat, WARMED_KEYS,
};
use crate::memory::MemoryGrant;
use crate::resp::Args;

/// After finding its keys reserved so often, a command stops heavy ones from overtaking it.
const PATIENCE: usize = 2;

/// What a command has to wait for. It has changed nothing, and is to be tried again.
#[derive(Clone, Copy)]
pub enum Wait {
    /// Only for other connections to have a turn.
    Moment,
    Keys,
    /// For no key at all to be reserved.
    Keyspace,
    /// To have the gate closed.
    Gate,
    Seat(Lane),
    Memory {
        writes: bool,
    },
    Pause,
}

/// What a command has gained by waiting, for its next try.
#[derive(Default)]
pub struct Gains<'a> {
    seat: Option<Seat<'a>>,
    overdraft: Option<MemoryGrant>,
    closed: Option<Closed<'a>>,
    place: Option<Place<'a>>,
    times_blocked: usize,
}

impl<'a> Gains<'a> {
    pub fn has_closed_gate(&self) -> bool {
        self.closed.is_some()
    }

    async fn wait(&mut self, keyspace: &'a Keyspace, wait: Wait, moved: Notified<'_>) {
        match wait {
            Wait::Moment => tokio::task::yield_now().await,
            Wait::Keyspace if self.times_blocked <= PATIENCE => moved.await,
            Wait::Keyspace | Wait::Gate => self.closed = Some(keyspace.gate.close().await),
            Wait::Keys => moved.await,
            Wait::Seat(lane) => self.seat = Some(keyspace.gate.enter(lane).await),
            Wait::Memory { writes } => {
                self.place = None;
                self.overdraft = Some(keyspace.budget.overdraft(writes).await);
            }
            Wait::Pause => {
                self.place = None;
                keyspace.pause.wait().await;
            }
        }
    }
}

/// Repeats `attempt` until it has run, without blocking the thread.
pub async fn retry_until_run<'a>(
    keyspace: &'a Keyspace,
    mut attempt: impl FnMut(&mut Gains<'a>) -> Result<(), Wait>,
) {
    let mut gains = Gains::default();
    loop {
        let moved = keyspace.waiters.moved.notified();
        let interrupted = keyspace.waiters.interrupted.notified();
        let Err(wait) = attempt(&mut gains) else { return };
        (gains.seat, gains.closed) = (None, None);
        gains.overdraft.take_if(|_| !matches!(wait, Wait::Seat(_)));
        gains.times_blocked += usize::from(matches!(wait, Wait::Keys | Wait::Keyspace));
        if matches!(wait, Wait::Gate) {
            gains.place = None;
        }
        tokio::select! {
            biased;
            () = gains.wait(keyspace, wait, moved) => {}
            () = interrupted => {}
        }
    }
}

/// What a command or a transaction needs.
#[derive(Clone, Copy)]
pub struct Needs<'a> {
    pub claims: &'a [Claim<'a>],
    /// `Whole` or `Census` for every shard; anything else for those of the claims.
    pub scope: Keys,
    pub flags: Flags,
    /// The role in which the server admitted it.
    pub as_replica: bool,
}

/// Whether `CLIENT PAUSE` holds back a command with these flags.
#[inline]
pub fn is_paused(keyspace: &Keyspace, session: &Session, flags: Flags) -> bool {
    match keyspace.pause.current() {
        None => false,
        Some(_) if session.replaying => false,
        Some(Paused::Writes) => flags.has(flags::WRITE | flags::RELAYED),
        Some(Paused::Everything) => true,
    }
}

/// What a heavy command runs with.
pub struct Leave<'a> {
    _seat: Seat<'a>,
    grant: Option<MemoryGrant>,
    journaled: Journaled,
}

/// What a heavy command leaves with its connection, until that has counted its reply.
pub type Ran = Option<MemoryGrant>;

// A command takes these steps in order. A first try has no `gains`.
impl<'a> Needs<'a> {
    fn wants_all(&self) -> bool {
        matches!(self.scope, Keys::Whole | Keys::Census)
    }

    #[inline(always)]
    pub fn lock(&self, keyspace: &'a Keyspace, session: &Session) -> Locked<'a> {
        let mut keys = keyspace.lock_for(self.claims, self.wants_all());
        keys.db = session.db;
        keys.caller = session.caller();
        keys.assume_time(session.now);
        keys
    }

    /// Afterwards no key is reserved, and none holds anything expired.
    #[inline(always)]
    pub fn prepare<'k>(
        &self,
        keyspace: &'k Keyspace,
        keys: &mut Locked,
        session: &Session,
        gains: &mut Option<&mut Gains<'k>>,
    ) -> Result<(), Wait> {
        let is_killed = session.client.is_killed() && !session.replaying;
        if is_killed || keyspace.follows_primary() != self.as_replica {
            return Err(Wait::Moment);
        }
        if is_paused(keyspace, session, self.flags) {
            return Err(Wait::Pause);
        }
        if self.scope == Keys::Whole && keys.has_reservations() {
            return Err(Wait::Keyspace);
        }
        // The batch has seen to the first keys, and to those of a transaction that came with it.
        if self.claims.len() > WARMED_KEYS && self.scope != Keys::None {
            keys.warm(self.claims);
        }
        keys.prepare(self.claims).map_err(|obstacle| match obstacle {
            Obstacle::Reserved => wait_for_keys(keyspace, *self, gains.as_deref_mut()),
            Obstacle::Expiring => Wait::Moment,
        })
    }

    /// A watch belongs in the key's real shard, never in a private copy.
    #[inline]
    pub fn may_leave(&self) -> bool {
        !self.wants_all() && !self.claims.is_empty() && !self.flags.has(flags::IMMEDIATE)
    }

    /// `None` for work that is light. `cost` estimates nanoseconds, and `memory` bytes.
    #[inline(always)]
    pub fn leave<'k>(
        &self,
        keyspace: &'k Keyspace,
        keys: &mut Locked,
        gains: Option<&mut Gains<'k>>,
        cost: usize,
        memory: impl FnOnce(&mut Locked) -> usize,
    ) -> Result<Option<Box<Leave<'k>>>, Wait> {
        let heavy = keyspace.threshold(HEAVY);
        if cost <= heavy {
            return Ok(None);
        }
        let is_limited = keyspace.budget.has_limit() && !keys.caller.is_replaying;
        let bytes = is_limited.then(|| memory(keys));
        get_leave(keyspace, keys, *self, gains, cost / heavy, bytes)
            .map(|leave| Some(Box::new(leave)))
    }
}

#[cold]
fn wait_for_keys<'k>(keyspace: &'k Keyspace, needs: Needs, gains: Option<&mut Gains<'k>>) -> Wait {
    if let Some(gains) = gains.filter(|gains| gains.times_blocked >= PATIENCE) {
        gains.place.get_or_insert_with(|| keyspace.waiters.join(needs.claims));
    }
    Wait::Keys
}

#[cold]
fn get_leave<'k>(
    keyspace: &'k Keyspace,
    keys: &Locked,
    needs: Needs,
    gains: Option<&mut Gains<'k>>,
    multiple: usize,
    bytes: Option<usize>,
) -> Result<Leave<'k>, Wait> {
    let mut none = Gains::default();
    let gains = gains.unwrap_or(&mut none);
    let writes = needs.claims.iter().any(|claim| claim.writes);
    let journaled = if !writes || !keys.is_journaled() {
        Journaled::Never
    } else if needs.scope.is_store() && !keys.is_hiding() {
        Journaled::Before
    } else {
        Journaled::After
    };
    let held = needs.claims.iter().filter(|claim| claim.writes || journaled == Journaled::After);
    if writes && keyspace.waiters.would_overtake(held, gains.place.as_ref()) {
        return Err(wait_for_keys(keyspace, needs, Some(gains)));
    }
    let is_untimed = needs.flags.has(flags::SCRIPT | flags::CALLS_OUT);
    let lane = if is_untimed { Lane::untimed(writes) } else { Lane::new(multiple, writes) };
    let budget = &keyspace.budget;
    let mut grant = None;
    if let Some(bytes) = bytes {
        grant = budget.promise(bytes);
        if grant.is_none() && gains.overdraft.is_none() {
            gains.overdraft = Some(budget.try_overdraft(writes).ok_or(Wait::Memory { writes })?);
        }
    }
    let seat =
        gains.seat.take().or_else(|| keyspace.gate.try_enter(lane)).ok_or(Wait::Seat(lane))?;
    let grant = grant.or(gains.overdraft.take());
    gains.place = None;
    Ok(Leave { _seat: seat, grant, journaled })
}

impl<'a> Leave<'a> {
    /// `request` is needed only of a command that is journaled before it runs.
    #[cold]
    pub fn run(self, mut keys: Locked, request: Args, job: impl FnOnce(&mut Locked) + Send) -> Ran {
        if self.journaled == Journaled::Before {
            keys.emit(&[], request);
        }
        let workers = &keys.keyspace().workers;
        let mut detached = keys.detach(self.journaled);
        workers.run(move || detached.run(job));
        self.grant
    }
}
