//! Runs a heavy job away from the locks. The connection's thread watches the time and the socket meanwhile.

use std::time::{Duration, Instant};

use super::Dispatcher;
use super::retry::{RetryState, Wait};
use super::run::{Job, Needs, Outcome, Placement, Stopping};
use crate::clients::{Counts, Patience, Verdict};
use crate::command::session::Nesting;
use crate::command::table::{HEAVY, Scope, flags};
use crate::keyspace::{Closed, Journaled, Lane, Locked, Seat, Undo};
use crate::set::Supervision;

/// The right to run away from the locks.
enum OffloadPermit<'a> {
    Keys { _seat: Seat<'a>, journaled: Journaled },
    Everything { _closed: Closed<'a> },
}

impl<'a> Dispatcher<'a> {
    fn permit(
        &self,
        job: &dyn Job,
        needs: Needs,
        keys: &mut Locked,
        cost: usize,
        patience: Patience,
        retry: &mut RetryState<'a>,
    ) -> Result<OffloadPermit<'a>, Wait> {
        let keyspace = &*self.node.keyspace;
        if let Some(closed) = retry.closed.take().filter(|_| needs.scope == Scope::Exclusive) {
            return Ok(OffloadPermit::Everything { _closed: closed });
        }
        let writes = needs.claims.iter().any(|claim| claim.writes);
        // An effect cannot be called back.
        let may_time_out =
            patience.timeout.is_some_and(|it| Duration::from_nanos(cost as u64) > it);
        let journaled = match job.known_effect() {
            _ if !writes || !keys.is_journaled() => Journaled::Never,
            Some(_) if !keys.is_hiding() && !may_time_out => Journaled::Before,
            _ => Journaled::After,
        };
        let held = needs.claims.iter().filter(|it| it.writes || journaled == Journaled::After);
        if writes && keyspace.waiters.would_overtake(held, retry.place.as_ref()) {
            return Err(retry.wait_for_keys(keyspace, needs.claims));
        }
        let mut promise = None;
        if keyspace.budget.has_limit() && !keys.caller.is_replaying {
            promise = keyspace.budget.promise(job.memory(keys), writes);
            if promise.is_none() && retry.grant.is_none() {
                let overdraft = keyspace.budget.try_overdraft(writes);
                retry.grant = Some(overdraft.ok_or(Wait::Overdraft { writes })?);
            }
        }
        let lane = match needs.flags {
            own if own.has(flags::SCRIPT) => Lane::of_scripts(writes),
            own if own.has(flags::CALLS_OUT) => Lane::OF_MIGRATE,
            _ => Lane::new(cost / keyspace.threshold(HEAVY), writes),
        };
        let seat = retry.seat.take().or_else(|| keyspace.gate.try_enter(lane));
        let seat = seat.ok_or(Wait::Seat(lane))?;
        retry.place = None;
        retry.grant = promise.or(retry.grant.take());
        Ok(OffloadPermit::Keys { _seat: seat, journaled })
    }

    #[cold]
    pub(super) fn run_on_pool(
        &mut self,
        job: &mut dyn Job,
        needs: Needs,
        keys: &mut Locked,
        cost: usize,
        retry: &mut RetryState<'a>,
    ) -> Result<Outcome, Wait> {
        let (node, client) = (self.node, self.session.client.clone());
        let keyspace = &*node.keyspace;
        let engagement = client.engage(self.session.timer.tally.name);
        let stopping = job.stopping(self.session);
        let mut patience = self.session.patience(stopping == Stopping::Dropped);
        if let Err(verdict) = engagement.look(patience) {
            node.stats.count_stop(verdict);
            return Ok(Err(verdict.into()));
        }
        let permit = self.permit(job, needs, keys, cost, patience, retry)?;
        if !job.begin(self, keys, Placement::Pool) {
            return Ok(Ok(()));
        }
        // Without a limit, it is not worth looking at each value.
        if keyspace.budget.has_limit() {
            self.out.retain(keys.claimed_bytes());
        }
        let mut checkout = match permit {
            OffloadPermit::Keys { journaled, .. } => {
                if let Some(effect) = job.known_effect().filter(|_| journaled == Journaled::Before)
                {
                    keys.emit(&[], effect);
                    patience = Patience::default();
                }
                keys.check_out(journaled)
            }
            OffloadPermit::Everything { .. } => keys.check_out_everything(),
        };
        if stopping == Stopping::Never {
            patience = Patience::default();
        }
        // Nothing may unwind through a script, which sees to this itself.
        let unwinds = !needs.flags.has(flags::SCRIPT);
        let supervision = Supervision {
            cancelled: unwinds.then(|| engagement.stop.clone()),
            task_cost: keyspace.threshold(Supervision::TASK_COST),
        };
        let needs_undo = unwinds && stopping == Stopping::Undone && patience.timeout.is_some();
        let (start, db, started) = (self.out.mark(), self.session.db, Instant::now());
        let work = || {
            let is_whole = checkout.run(|keys| {
                let mut undo = needs_undo.then(Undo::default);
                undo.iter_mut().for_each(|undo| keys.begin(undo));
                let is_whole = supervision.completes(|| job.body(self, keys));
                match &mut undo {
                    Some(undo) if is_whole => keys.keep(undo),
                    Some(undo) => keys.roll_back(undo),
                    None => {}
                }
                keys.add_lookups_to(&mut self.session.timer.tally.lookups);
                is_whole
            });
            drop(checkout);
            is_whole
        };
        let is_whole = keyspace.workers.run(work, || engagement.enforce(patience));
        node.stats.heavy.lock().runs.add(started.elapsed());
        if let Some(verdict) = client.verdict().filter(|_| !is_whole) {
            self.out.rewind(start);
            self.session.db = db;
            self.session.nesting = Nesting::TopLevel;
            self.fail_stopped(verdict);
        }
        self.out.release_views();
        Ok(Ok(()))
    }

    /// It has run, so this is a failure and no refusal.
    fn fail_stopped(&mut self, verdict: Verdict) {
        let (stats, name) = (&self.node.stats, self.session.timer.tally.name);
        stats.count_stop(verdict);
        if let Some(command) = self.catalog.all().iter().find(|it| Some(it.name) == name) {
            stats.add(command.index, Counts::FAILURE);
        }
        if !self.session.is_killed() {
            self.fail(verdict.into());
        }
    }
}
