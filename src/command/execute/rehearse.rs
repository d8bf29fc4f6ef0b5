//! Runs a job in an attempt that can be taken back, at the stage that its rehearsal has reached.
//!
//! A job with a script goes through every stage. One without is only watched for its price: if
//! that overruns under the locks, it starts over as an ordinary heavy job.

use super::Dispatcher;
use super::retry::{RetryState, Wait};
use super::run::{Job, Needs, Placement, Stopping};
use crate::command::call::{Call, CommandError};
use crate::command::session::Session;
use crate::command::session::rehearsal::{Setback, Stage, order_of};
use crate::command::table::{Claims, HEAVY, Scope, flags};
use crate::keyspace::{Claim, Key, Locked};
use crate::resp::Args;
use crate::script::Stop;

/// The declared and the learned keys, each once and in order.
fn merge<'a>(declared: &[Claim<'a>], learned: impl Iterator<Item = Claim<'a>>) -> Claims<'a> {
    let mut claims = Claims::from_slice(declared);
    learned.for_each(|claim| claims.push(claim));
    if claims.len() < 2 {
        return claims;
    }
    claims.sort_unstable_by_key(order_of);
    claims.dedup_by(|next, kept| {
        let is_same = order_of(next) == order_of(kept);
        kept.writes |= is_same && next.writes;
        is_same
    });
    claims
}

struct Rehearsed<'j, J> {
    job: &'j mut J,
    has_script: bool,
    placement: Placement,
}

impl<J: Job> Job for Rehearsed<'_, J> {
    fn cost(&self, dispatcher: &Dispatcher, keys: &mut Locked) -> usize {
        match dispatcher.session.rehearsal.as_deref() {
            Some(it) if self.has_script && it.holds_locks() => 0,
            Some(_) if self.has_script => usize::MAX,
            Some(it) if it.setbacks > 0 => it.estimated_nanos.max(2 * HEAVY),
            _ => self.job.cost(dispatcher, keys),
        }
    }

    /// Nobody knows what it will build, so that counts as another copy of its keys.
    fn memory(&self, keys: &mut Locked) -> usize {
        keys.claimed_bytes().saturating_add(self.job.memory(keys))
    }

    fn would_unshare(&self, keys: &mut Locked) -> bool {
        self.job.would_unshare(keys)
    }

    fn stopping(&self, session: &Session) -> Stopping {
        match session.rehearsal.as_deref().filter(|_| self.has_script) {
            Some(rehearsal) if rehearsal.is_read_only => Stopping::Dropped,
            Some(_) => Stopping::Undone,
            None => self.job.stopping(session),
        }
    }

    fn begin(
        &mut self,
        dispatcher: &mut Dispatcher,
        keys: &mut Locked,
        placement: Placement,
    ) -> bool {
        self.placement = placement;
        if self.has_script && placement == Placement::Pool {
            // It reads them later, when a change would go unnoticed.
            let has_keys = keys.claims().iter().any(|claim| !claim.key.bytes.is_empty());
            dispatcher.session.track(dispatcher.node, if has_keys { keys.claims() } else { &[] });
        }
        self.job.begin(dispatcher, keys, placement)
    }

    fn body(&mut self, dispatcher: &mut Dispatcher, keys: &mut Locked) {
        if !self.has_script && self.placement == Placement::Pool {
            return self.job.body(dispatcher, keys);
        }
        let (start, db) = (dispatcher.out.mark(), dispatcher.session.db);
        let rehearsal = dispatcher.session.rehearsal.get_or_insert_default();
        rehearsal.begin(keys);
        let mut draws = std::mem::take(&mut rehearsal.draws);
        draws.repeat(|| self.job.body(dispatcher, keys));
        let rehearsal = dispatcher.session.rehearsal.get_or_insert_default();
        rehearsal.draws = draws;
        rehearsal.end(keys);
        if rehearsal.setback.is_some() {
            dispatcher.out.rewind(start);
            dispatcher.session.db = db;
        }
    }
}

impl<'a> Dispatcher<'a> {
    /// Says whether a script wrote, or why the job was refused or taken back for good.
    pub(super) fn rehearse(
        &mut self,
        job: &mut impl Job,
        mut needs: Needs,
        retry: &mut RetryState<'a>,
    ) -> Result<Result<bool, CommandError>, Wait> {
        let has_script = needs.flags.has(flags::SCRIPT);
        let rehearsal = self.session.rehearsal.get_or_insert_default();
        rehearsal.admitted = needs.flags;
        let stage = if has_script { rehearsal.stage } else { Stage::Declared };
        let clock = rehearsal.clock.filter(|_| stage == Stage::Exclusive);
        let learned = rehearsal.learned.clone();
        let mut claims = merge(needs.claims, learned.iter().map(|key| key.claim()));
        let may_write = needs.flags.has(flags::WRITE | flags::RELAYED) && !rehearsal.is_read_only;
        if stage == Stage::Offloaded && may_write && !needs.term.is_as_replica() {
            claims.iter_mut().for_each(|claim| claim.writes = true);
        }
        // With one shard held, the role, a pause and the journal cannot change unseen.
        if claims.is_empty() {
            let key = Key { bytes: b"", hash: self.session.client.id };
            claims.push(Claim { db: self.session.db, key, writes: false });
        }
        needs.scope = if stage == Stage::Exclusive { Scope::Exclusive } else { Scope::Claims };
        let mut job = Rehearsed { job, has_script, placement: Placement::Pool };
        self.session.timer.now = clock.or(self.session.timer.now);
        let outcome = self.run(&mut job, Needs { claims: &claims, ..needs }, retry)?;

        let rehearsal = self.session.rehearsal.get_or_insert_default();
        let outcome = match rehearsal.setback.take() {
            Some(Setback::StartOver) => return Err(Wait::Moment),
            Some(Setback::GiveUp(error)) => Err(error),
            None => outcome.map(|()| rehearsal.has_written),
        };
        rehearsal.publish(self.node);
        Ok(outcome)
    }
}

impl Call<'_, '_> {
    /// Call it before each step of a rehearsed job. It finds the step's `claims`.
    pub(super) fn claim_for_rehearsal<'r>(
        &mut self,
        args: Args<'r>,
        claims: &mut Claims<'r>,
    ) -> Result<(), Stop> {
        let Some(rehearsal) = self.session.rehearsing() else { return Ok(()) };
        if rehearsal.setback.is_some() {
            return Err(Stop);
        }
        let known = rehearsal.learned.len();
        let declared = self.keys.claims().iter().take(4).map(|claim| claim.key);
        let hash = |bytes: &'r [u8]| match declared.clone().find(|key| key.bytes == bytes) {
            Some(key) if !bytes.is_empty() => Key { bytes, hash: key.hash },
            _ => Key::new(bytes),
        };
        self.command.claim_hashing(args, self.keys.db, self.keys.databases(), hash, claims);
        rehearsal.claim(self.keys, self.command, args, claims)?;
        // Others could use a key that it has only now locked, after they were told of its death.
        if rehearsal.learned.len() > known && self.session.is_killed() {
            let rehearsal = self.session.rehearsal.get_or_insert_default();
            return Err(rehearsal.start_over(Stage::Declared));
        }
        if self.command.flags.has(flags::READ) && !self.command.flags.has(flags::SCRIPT) {
            self.session.track(self.node, claims);
        }
        Ok(())
    }
}
