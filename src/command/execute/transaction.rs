//! A queued transaction, which runs as one command that claims all its keys.

use super::schedule::{Gains, Needs, Wait};
use super::{Dispatcher, Timing, admission, charge_reply, show_monitors};
use crate::acl::Context;
use crate::command::TABLE;
use crate::command::call::{Call, CommandError};
use crate::command::session::{Session, Transaction};
use crate::command::table::{Claims, Command, Keys, flags};
use crate::keyspace::{Claim, Key, Locked, Watch};
use crate::node::Node;
use crate::resp::{Args, Output};

/// What the estimate of a small command comes to, in nanoseconds.
const STEP_COST: usize = 400;

/// `EXEC`. Says whether a writing command ran.
pub fn execute<'a>(
    dispatcher: &mut Dispatcher<'a>,
    exec: &'static Command,
    request: Args,
    as_replica: bool,
    gains: Option<&mut Gains<'a>>,
) -> Result<bool, Wait> {
    let (node, session) = (dispatcher.node, &mut *dispatcher.session);
    let Some(transaction) = session.transaction.take().filter(|it| !it.doomed) else {
        session.unwatch(node);
        dispatcher.fail(CommandError::ExecAbort);
        return Ok(false);
    };
    let (keyspace, watches) = (&node.keyspace, session.take_watches());
    let mut claims = Claims::new();
    for step in transaction.steps(session.db, keyspace.databases) {
        // A write and its `EXPIRE` name one key.
        let last = claims.last().map(|claim| claim.key);
        let hash = |bytes| match last {
            Some(last) if last.bytes == bytes => Key { bytes, ..last },
            _ => Key::new(bytes),
        };
        step.command.claim_hashing(step.args(), step.db, keyspace.databases, hash, &mut claims);
    }
    claims.extend(watches.iter().map(|it| Claim { db: it.db, key: it.key(), writes: false }));
    let needs =
        Needs { claims: &claims, scope: transaction.scope(), flags: transaction.flags, as_replica };
    let outcome = if transaction.flags.has(flags::SCRIPT) {
        let outcome = dispatcher.rehearse(needs, &watches, gains, |keys, session, out| {
            run_steps(&transaction, keys, node, session, out, None);
        });
        outcome.inspect(|_| watches.iter().for_each(|watch| keyspace.unwatch(watch)))
    } else if transaction.flags.has(flags::CHANGES_ROLE) {
        let _hold = tokio::task::block_in_place(|| node.replication.hold_role());
        dispatcher.session.holds_role = true;
        let outcome = run_once(dispatcher, &transaction, needs, &watches, None);
        dispatcher.session.holds_role = false;
        outcome
    } else {
        run_once(dispatcher, &transaction, needs, &watches, gains)
    };
    let session = &mut *dispatcher.session;
    drop(claims);
    match outcome {
        Ok(Ok(wrote)) => {
            show_monitors(node, session, exec, request);
            session.tally.count(exec.index);
            transaction.recycle();
            Ok(wrote)
        }
        Ok(Err(refusal)) => {
            dispatcher.refuse(exec, refusal);
            Ok(false)
        }
        Err(wait) => {
            watches.into_iter().for_each(|watch| session.add_watch(watch));
            session.transaction = Some(transaction);
            Err(wait)
        }
    }
}

/// For a transaction without a script. It ends the watches, unless it has to wait.
fn run_once<'a>(
    dispatcher: &mut Dispatcher<'a>,
    transaction: &Transaction,
    needs: Needs,
    watches: &[Watch],
    mut gains: Option<&mut Gains<'a>>,
) -> Result<Result<bool, CommandError>, Wait> {
    let (node, session, out) = (dispatcher.node, &mut *dispatcher.session, &mut *dispatcher.out);
    let mut keys = needs.lock(&node.keyspace, session);
    needs.prepare(&node.keyspace, &mut keys, session, &mut gains)?;
    let cost = if needs.may_leave() { transaction.cost(&mut keys, needs.claims) } else { 0 };
    keys.db = session.db;
    let memory = |keys: &mut Locked| transaction.sum(keys, Command::memory_of);
    let leave = needs.leave(&node.keyspace, &mut keys, gains, cost, memory)?;
    let has_changed = watches.iter().any(|watch| keys.has_changed(watch));
    watches.iter().for_each(|watch| keys.unwatch(watch));
    let unshares =
        |command: &Command, keys: &Locked, args: Args| command.would_unshare(keys, args).into();
    if admission::is_short_of_memory(node, session, transaction.flags)
        && transaction.sum(&mut keys, unshares) > 0
    {
        return Ok(Err(CommandError::SharedAndFull));
    }
    if has_changed {
        out.null_array();
        return Ok(Ok(false));
    }
    if session.tracking.is_some() {
        track_reads(transaction, node, session);
    }
    if let Some(leave) = leave {
        let ran = leave.run(keys, Args::default(), |keys| {
            run_steps(transaction, keys, node, session, out, None)
        });
        charge_reply(node, session, out, ran);
    } else {
        run_steps(transaction, &mut keys, node, session, out, needs.may_leave().then_some(cost));
    }
    Ok(Ok(transaction.flags.has(flags::WRITE)))
}

/// Done before the steps, which may run away from the locks. One of them may be `CLIENT CACHING`.
fn track_reads(transaction: &Transaction, node: &Node, session: &mut Session) {
    let databases = node.keyspace.databases;
    for step in transaction.steps(session.db, databases) {
        if let Some(tracked) =
            session.tracking.as_mut().filter(|_| step.command.name == "client|caching")
        {
            tracked.exception = 1;
        } else if step.command.flags.has(flags::READ) {
            let mut claims = Claims::new();
            step.command.claim(step.args(), step.db, databases, &mut claims);
            session.track(node, &claims);
        }
    }
}

/// `cost` is that of the whole, if it is light.
fn run_steps(
    transaction: &Transaction,
    keys: &mut Locked,
    node: &std::sync::Arc<Node>,
    session: &mut Session,
    out: &mut Output,
    cost: Option<usize>,
) {
    let (mut start, limit) = (out.mark(), session.class().output_limit(&session.config).hard);
    let is_rehearsed = transaction.flags.has(flags::SCRIPT);
    let holds_everything = transaction.scope() != Keys::None && !is_rehearsed;
    out.array(transaction.count());
    session.is_executing = true;
    for step in transaction.steps(session.db, keys.databases()) {
        keys.db = step.db;
        if holds_everything {
            // `SWAPDB` may have brought keys that were not prepared.
            let mut claims = Claims::new();
            step.command.claim(step.args(), step.db, keys.databases(), &mut claims);
            keys.prepare_fully(&claims);
            if step.command.flags.has(flags::READ) {
                session.track(node, &claims);
            }
        }
        let rights = session.authorize(node, step.command, step.args(), Context::Transaction);
        let each =
            cost.map_or(usize::MAX, |cost| cost.saturating_sub(transaction.count() * STEP_COST));
        let timing = Timing::start(node, session, step.command.is_brief, each);
        let mut call = Call::new(keys, session, node, out, &TABLE, step.command);
        if is_rehearsed && call.admit_to_rehearsal(step.args(), &mut Claims::new()).is_err() {
            break;
        }
        match rights {
            Ok(()) => call.invoke(step.request),
            Err(denial) => session.fail(node, CommandError::rights_changed(&denial), out),
        }
        timing.finish(node, session, step.command, step.request);
        // The rest still runs, for a transaction is whole or nothing; only its replies are dropped.
        if session.replaying {
            out.clear();
        } else if out.held() + out.pinned() > limit || session.client.overflowed() {
            out.rewind(start);
            start = out.mark();
            session.client.overflow();
        }
    }
    session.is_executing = false;
}
