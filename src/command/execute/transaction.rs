//! A queued transaction: one job that claims the keys of all its steps.

use super::Dispatcher;
use super::account::Timing;
use super::admit::{Origin, Resolved, admit};
use super::invoke::show_monitors;
use super::retry::{RetryState, Wait};
use super::run::{Job, Needs, Placement, Stopping};
use crate::clients::Counts;
use crate::command::call::CommandError;
use crate::command::session::{Nesting, Session, Transaction};
use crate::command::table::{Claims, Command, Scope, flags};
use crate::keyspace::{Access, Claim, Key, Locked, Term, Watch};
use crate::node::Node;
use crate::resp::Args;

/// What the estimate of a small command comes to, in nanoseconds.
const STEP_COST: usize = 400;

struct Exec<'t> {
    transaction: &'t Transaction,
    watches: &'t [Watch],
    nesting: Nesting,
    /// The most that one step costs beyond a small command.
    step_cost: usize,
    has_run: bool,
}

impl<'a> Dispatcher<'a> {
    /// `EXEC`. Says whether a writing command ran.
    pub(super) fn execute(
        &mut self,
        exec: &'static Command,
        request: Args,
        term: Term,
        retry: &mut RetryState<'a>,
    ) -> Result<bool, Wait> {
        let Some(transaction) = self.session.transaction.take().filter(|it| !it.doomed) else {
            self.session.unwatch(self.node);
            self.fail(CommandError::ExecAbort);
            show_monitors(self.node, self.session, exec, request);
            self.node.stats.add(exec.index, Counts { calls: 1, ..Counts::FAILURE });
            return Ok(false);
        };
        // An `UNWATCH` among the steps is to find none.
        let watches = std::mem::take(&mut self.session.interests.watches);
        let outcome = self.run_transaction(&transaction, &watches, term, retry);
        self.session.interests.watches = watches;
        match outcome {
            Ok(Ok(wrote)) => {
                self.session.unwatch(self.node);
                show_monitors(self.node, self.session, exec, request);
                self.session.timer.tally.count(exec.index);
                transaction.recycle();
                Ok(wrote)
            }
            Ok(Err(refusal)) => {
                show_monitors(self.node, self.session, exec, request);
                self.refuse(exec, refusal);
                Ok(false)
            }
            Err(wait) => {
                self.session.transaction = Some(transaction);
                Err(wait)
            }
        }
    }

    fn run_transaction(
        &mut self,
        transaction: &Transaction,
        watches: &[Watch],
        term: Term,
        retry: &mut RetryState<'a>,
    ) -> Result<Result<bool, CommandError>, Wait> {
        let node = self.node;
        let mut claims = Claims::new();
        for step in transaction.steps(self.session.db, node.keyspace.databases) {
            // A write and its `EXPIRE` name one key.
            let last = claims.last().map(|claim| claim.key);
            let hash = |bytes| match last {
                Some(last) if last.bytes == bytes => Key { bytes, ..last },
                _ => Key::new(bytes),
            };
            step.command.claim_hashing(
                step.args(),
                step.db,
                node.keyspace.databases,
                hash,
                &mut claims,
            );
        }
        claims.extend(watches.iter().map(|it| Claim { db: it.db, key: it.key(), writes: false }));
        let &Transaction { scope, flags, .. } = transaction;
        let needs = Needs { claims: &claims, scope, flags, access: Access::Exclusive, term };
        let mut job = Exec {
            transaction,
            watches,
            nesting: Nesting::Nested,
            step_cost: usize::MAX,
            has_run: false,
        };
        if flags.has(flags::SCRIPT) {
            return self.rehearse(&mut job, needs, retry);
        }
        let mut role = None;
        if flags.has(flags::CHANGES_ROLE) {
            // That closes the gate too, so it must not have been closed already.
            retry.closed = None;
            role = Some(tokio::task::block_in_place(|| node.replication.hold_role()));
            job.nesting = Nesting::HoldingRole;
        }
        let outcome = match scope == Scope::Claims && transaction.may_outgrow_price() {
            true => self.rehearse(&mut job, needs, retry)?.map(drop),
            false => self.run(&mut job, needs, retry)?,
        };
        drop(role);
        Ok(outcome.map(|()| job.has_run && flags.has(flags::WRITE)))
    }
}

/// Done before the steps, which may run away from the locks. One of them may be `CLIENT CACHING`.
fn track_reads(transaction: &Transaction, node: &Node, session: &mut Session) {
    let databases = node.keyspace.databases;
    for step in transaction.steps(session.db, databases) {
        if let Some(tracked) =
            session.interests.tracking.as_mut().filter(|_| step.command.name == "client|caching")
        {
            tracked.has_exception = true;
        } else if step.command.flags.has(flags::READ) {
            let mut claims = Claims::new();
            step.command.claim(step.args(), step.db, databases, &mut claims);
            session.track(node, &claims);
        }
    }
}

impl Job for Exec<'_> {
    fn cost(&self, _: &Dispatcher, keys: &mut Locked) -> usize {
        self.transaction.sum(keys, Command::cost_of)
    }

    fn memory(&self, keys: &mut Locked) -> usize {
        self.transaction.sum(keys, Command::memory_of)
    }

    fn would_unshare(&self, keys: &mut Locked) -> bool {
        self.transaction.sum(keys, |command, keys, args| command.would_unshare(keys, args).into())
            > 0
    }

    fn stopping(&self, session: &Session) -> Stopping {
        let mut steps = self.transaction.steps(session.db, session.config.databases);
        match steps.all(|step| step.command.leaves_only_reply(step.args())) {
            true => Stopping::Dropped,
            false => Stopping::Never,
        }
    }

    fn begin(
        &mut self,
        dispatcher: &mut Dispatcher,
        keys: &mut Locked,
        placement: Placement,
    ) -> bool {
        let Dispatcher { node, session, out, .. } = dispatcher;
        if self.watches.iter().any(|watch| keys.has_changed(watch)) {
            out.null_array();
            return false;
        }
        let transaction = self.transaction;
        if session.interests.tracking.is_some() && !transaction.flags.has(flags::SCRIPT) {
            track_reads(transaction, node, session);
        }
        if let Placement::Here(cost @ 1..) = placement {
            self.step_cost = cost.saturating_sub(transaction.count() * STEP_COST);
        }
        self.has_run = true;
        true
    }

    fn body(&mut self, dispatcher: &mut Dispatcher, keys: &mut Locked) {
        let Self { transaction, step_cost, .. } = *self;
        let (node, session) = (dispatcher.node, &mut *dispatcher.session);
        let limit = session.class().output_limit(&session.config).hard;
        let is_rehearsed = session.rehearsing().is_some();
        // Only a step that is timed by itself is counted in a way that can be taken back.
        let step_cost = if is_rehearsed { usize::MAX } else { step_cost };
        let mut start = dispatcher.out.mark();
        dispatcher.out.array(transaction.count());
        session.nesting = self.nesting;
        for step in transaction.steps(session.db, keys.databases()) {
            keys.db = step.db;
            if transaction.scope != Scope::Claims && !is_rehearsed {
                // `SWAPDB` may have brought keys that were not prepared.
                let mut claims = Claims::new();
                step.command.claim(step.args(), step.db, keys.databases(), &mut claims);
                keys.prepare_fully(&claims);
                if step.command.flags.has(flags::READ) {
                    dispatcher.session.track(node, &claims);
                }
            }
            let request = Resolved { command: step.command, request: step.request, via: None };
            let admitted = admit(node, dispatcher.session, request, Origin::Queued);
            let timing = Timing::start(node, dispatcher.session, step.command.is_brief, step_cost);
            let mut call = dispatcher.call(keys, step.command);
            if is_rehearsed && call.claim_for_rehearsal(step.args(), &mut Claims::new()).is_err() {
                break;
            }
            match admitted {
                Ok(()) => call.invoke(&step.request, step.args()),
                Err(error) => dispatcher.fail(error),
            }
            let Dispatcher { session, out, .. } = dispatcher;
            timing.finish(node, session, step.command, &step.request);
            // The rest still runs, for a transaction is whole or nothing; only its replies are dropped.
            if session.is_replaying() {
                out.clear();
            } else if out.held() + out.pinned() > limit || session.client.overflowed() {
                out.rewind(start);
                start = out.mark();
                session.client.overflow();
            }
        }
        dispatcher.session.nesting = Nesting::TopLevel;
    }
}
