//! Decides when a command runs, and on which thread.
//!
//! - A command sees its keys at one instant, with nothing expired among them.
//! - A command that has to wait has changed nothing, holds no shard and blocks no thread.
//! - Heavy commands overtake a waiting one at most `PATIENCE` times.
//!
//! The gate is taken before any shard, or else only tried. Shards are taken in index order.

use tokio::sync::{RwLockReadGuard, RwLockWriteGuard};

use crate::command::handler::{HEAVY, Keys};
use crate::keyspace::{Claim, Keyspace, Locked, Obstacle, Reserve};
use crate::resp::Args;

/// After finding its keys reserved so often, a command stops heavy ones from overtaking it.
const PATIENCE: usize = 2;

/// Why a command has not run yet. It has changed nothing, and is to be tried again.
#[derive(Clone, Copy)]
pub enum Wait {
    Reserved,
    /// Only for other connections to have a turn.
    Moment,
    Gate,
}

/// The caller's hold on the keyspace's gate.
#[derive(Default)]
pub enum GateHold<'a> {
    #[default]
    None,
    Shared(RwLockReadGuard<'a, ()>),
    Exclusive(RwLockWriteGuard<'a, ()>),
}

/// Repeats `attempt` until it has had its turn, without blocking the thread.
pub async fn retry_until_run<'a>(
    keyspace: &'a Keyspace,
    mut attempt: impl FnMut(&mut GateHold<'a>) -> Result<(), Wait>,
) {
    let (mut hold, mut overtaken) = (GateHold::None, 0);
    loop {
        let released = keyspace.released.notified();
        let Err(wait) = attempt(&mut hold) else { return };
        hold = GateHold::None;
        match wait {
            Wait::Moment => tokio::task::yield_now().await,
            Wait::Gate => hold = GateHold::Shared(keyspace.gate.read().await),
            Wait::Reserved if overtaken < PATIENCE => {
                overtaken += 1;
                released.await;
            }
            Wait::Reserved => hold = GateHold::Exclusive(keyspace.gate.write().await),
        }
    }
}

/// What a command or a transaction needs.
pub struct Needs<'a> {
    pub claims: &'a [Claim<'a>],
    /// `Whole` or `Census` for every shard; anything else for those of the claims.
    pub scope: Keys,
    pub db: usize,
    pub replaying: bool,
    /// The role in which the server admitted it.
    pub as_replica: bool,
}

/// A command's keys: locked, not reserved, and free of anything expired.
pub struct ReadyKeys<'a> {
    pub keys: Locked<'a>,
    keyspace: &'a Keyspace,
    claims: &'a [Claim<'a>],
    pub is_heavy: bool,
}

impl<'a> ReadyKeys<'a> {
    #[inline]
    pub fn take<'k: 'a>(
        keyspace: &'k Keyspace,
        Needs { claims, scope, db, replaying, as_replica }: Needs<'a>,
        hold: &mut GateHold<'k>,
        cost: impl FnOnce(&mut Locked) -> usize,
    ) -> Result<Self, Wait> {
        let everything = matches!(scope, Keys::Whole | Keys::Census);
        let mut keys = if everything { keyspace.lock_all() } else { keyspace.lock(claims) };
        (keys.db, keys.replaying) = (db, replaying);
        if keyspace.follows_primary() != as_replica {
            return Err(Wait::Moment);
        }
        if scope == Keys::Whole && keys.has_reservations() {
            return Err(Wait::Reserved);
        }
        let is_heavy = match keys.prepare(claims) {
            Err(Obstacle::Reserved) => return Err(Wait::Reserved),
            Err(Obstacle::Expiring) => return Err(Wait::Moment),
            _ if everything || claims.is_empty() => false,
            Err(Obstacle::Stale) => true,
            Ok(()) => cost(&mut keys) > HEAVY,
        };
        if is_heavy && matches!(hold, GateHold::None) && claims.iter().any(|claim| claim.writes) {
            *hold = GateHold::Shared(keyspace.gate.try_read().map_err(|_| Wait::Gate)?);
        }
        keys.db = db;
        Ok(Self { keys, keyspace, claims, is_heavy })
    }

    /// `store` is the request, if it is a lone STORE.
    #[inline]
    pub fn run(
        mut self,
        hold: &mut GateHold,
        store: Option<Args>,
        job: impl FnOnce(&mut Locked) + Send,
    ) {
        if self.is_heavy { self.run_detached(hold, store, job) } else { job(&mut self.keys) }
    }

    #[cold]
    fn run_detached(
        self,
        hold: &mut GateHold,
        store: Option<Args>,
        job: impl FnOnce(&mut Locked) + Send,
    ) {
        let Self { mut keys, keyspace, claims, .. } = self;
        let db = keys.db;
        // A STORE's effect is known now. Once it is in the journal, its sources may change again.
        store.into_iter().for_each(|request| keys.emit(&[], request));
        let emits_late = store.is_none() && claims.iter().any(|claim| claim.writes);
        let reserve =
            if emits_late && keys.is_journaled() { Reserve::All } else { Reserve::Written };
        let mut detached = keys.detach(claims, reserve);
        let _shared = match std::mem::take(hold) {
            GateHold::None => None,
            GateHold::Shared(guard) => Some(guard),
            GateHold::Exclusive(guard) => Some(guard.downgrade()),
        };
        if !emits_late {
            detached.mute();
        }
        keyspace.workers.run(move || {
            detached.run(|keys| {
                keys.db = db;
                job(keys);
            });
        });
    }
}
