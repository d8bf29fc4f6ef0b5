//! Decides when a command runs, and on which thread.
//!
//! - A command sees its keys at one instant, with nothing expired among them.
//! - A command that has to wait has changed nothing, holds no shard and blocks no thread.
//! - What admitted it still holds at that instant: the role, no pause, and a client that lives.
//! - Nobody waits for ever. After `PATIENCE` tries, heavy commands no longer overtake it.
//!
//! It takes a seat at the gate, then a turn at the memory budget, then the shards in index order.
//! With shards in hand it only tries for the first two.

use crate::command::handler::{Flags, HEAVY, Keys, Session, flags};
use crate::keyspace::{
    Claim, Closed, Journaled, Keyspace, Lane, Locked, Obstacle, Paused, Place, Seat,
};
use crate::memory::{Alone, Grant};
use crate::resp::Args;
use tokio::sync::futures::Notified;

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
    Memory,
    /// For other clients to read their large results.
    Sending,
    Pause,
}

/// What a command has gained by waiting, for its next try.
#[derive(Default)]
pub struct Gains<'a> {
    seat: Option<Seat<'a>>,
    alone: Option<Alone<'a>>,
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
            Wait::Memory => self.alone = Some(keyspace.budget.alone().await),
            Wait::Sending => {
                self.place = None;
                keyspace.budget.wait_for_sending().await;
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
        (gains.alone, gains.closed) = (None, None);
        gains.seat.take_if(|_| !matches!(wait, Wait::Memory));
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
struct Leave<'a> {
    seat: Seat<'a>,
    grant: Option<Grant<'a>>,
    journaled: Journaled,
}

/// A command's keys: locked, not reserved, and free of anything expired.
pub struct ReadyKeys<'a> {
    pub keys: Locked<'a>,
    leave: Option<Box<Leave<'a>>>,
}

/// What a heavy command leaves with its connection, until that has counted its reply.
pub type Ran<'a> = Option<Box<Grant<'a>>>;

impl<'a> ReadyKeys<'a> {
    /// `cost` estimates nanoseconds, and `memory` bytes. A first try has no `gains`.
    #[inline]
    pub fn take<'k: 'a>(
        keyspace: &'k Keyspace,
        session: &Session,
        needs: Needs<'a>,
        gains: Option<&mut Gains<'k>>,
        cost: impl FnOnce(&mut Locked) -> usize,
        memory: impl FnOnce(&mut Locked) -> usize,
    ) -> Result<Self, Wait> {
        let everything = matches!(needs.scope, Keys::Whole | Keys::Census);
        let mut keys = if everything { keyspace.lock_all() } else { keyspace.lock(needs.claims) };
        keys.db = session.db;
        keys.caller = session.caller();
        let is_killed = session.client.is_killed() && !session.replaying;
        if is_killed || keyspace.follows_primary() != needs.as_replica {
            return Err(Wait::Moment);
        }
        if is_paused(keyspace, session, needs.flags) {
            return Err(Wait::Pause);
        }
        if needs.scope == Keys::Whole && keys.has_reservations() {
            return Err(Wait::Keyspace);
        }
        match keys.prepare(needs.claims) {
            Err(Obstacle::Reserved) => return Err(wait_for_keys(keyspace, needs, gains)),
            Err(Obstacle::Expiring) => return Err(Wait::Moment),
            Ok(()) if everything || needs.claims.is_empty() => {
                return Ok(Self { keys, leave: None });
            }
            Ok(()) => {}
        }
        let (cost, heavy) = (cost(&mut keys), keyspace.threshold(HEAVY));
        keys.db = session.db;
        // A watch belongs in the key's real shard, never in a private copy.
        if cost <= heavy || needs.flags.has(flags::IMMEDIATE) {
            return Ok(Self { keys, leave: None });
        }
        let is_limited = keyspace.budget.has_limit() && !session.replaying;
        let bytes = is_limited.then(|| memory(&mut keys));
        let leave = get_leave(keyspace, &keys, needs, gains, cost / heavy, bytes)?;
        Ok(Self { keys, leave: Some(Box::new(leave)) })
    }

    /// `request` is the command, or `EXEC`.
    #[inline]
    pub fn run(mut self, request: Args, job: impl FnOnce(&mut Locked) + Send) -> Ran<'a> {
        let Some(leave) = self.leave else {
            job(&mut self.keys);
            return None;
        };
        run_detached(self.keys, *leave, request, job)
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
    let seat =
        gains.seat.take().or_else(|| keyspace.gate.try_enter(lane)).ok_or(Wait::Seat(lane))?;
    let budget = &keyspace.budget;
    let grant = match (bytes, gains.alone.take()) {
        (None, _) => None,
        (Some(_), _) if !writes && budget.has_too_much_unsent() => return Err(Wait::Sending),
        (Some(bytes), Some(alone)) => Some(budget.grant(alone, bytes)),
        (Some(bytes), None) => match budget.try_grant(bytes) {
            None => {
                gains.seat = Some(seat);
                return Err(Wait::Memory);
            }
            grant => grant,
        },
    };
    gains.place = None;
    Ok(Leave { seat, grant, journaled })
}

#[cold]
fn run_detached<'a>(
    mut keys: Locked<'a>,
    Leave { seat, grant, journaled }: Leave<'a>,
    request: Args,
    job: impl FnOnce(&mut Locked) + Send,
) -> Ran<'a> {
    if journaled == Journaled::Before {
        keys.emit(&[], request);
    }
    let workers = &keys.keyspace().workers;
    let mut detached = keys.detach(journaled);
    workers.run(seat.lane, move || detached.run(job));
    grant.map(Box::new)
}
