//! A queued transaction, which runs as one command that claims all its keys.

use super::schedule::{GateHold, Needs, ReadyKeys, Wait};
use super::{Dispatcher, account, show_monitors};
use crate::command::handler::{
    Call, Claims, Command, CommandError, Keys, Session, Transaction, flags,
};
use crate::command::table::TABLE;
use crate::keyspace::{Claim, Locked};
use crate::node::Node;
use crate::resp::{Args, Output};

/// `EXEC`. Says whether a writing command ran.
pub fn execute<'a>(
    dispatcher: &mut Dispatcher<'a>,
    exec: &'static Command,
    request: Args,
    as_replica: bool,
    hold: &mut GateHold<'a>,
) -> Result<bool, Wait> {
    let Dispatcher { node, session, out } = dispatcher;
    let Some(transaction) = session.transaction.take().filter(|it| !it.doomed) else {
        session.unwatch(node);
        dispatcher.fail(CommandError::ExecAbort);
        return Ok(false);
    };
    let (keyspace, watches) = (&node.keyspace, session.take_watches());
    let mut claims = Claims::new();
    for step in transaction.steps(session.db, keyspace.databases) {
        step.command.claim(step.args(), step.db, keyspace.databases, &mut claims);
    }
    claims.extend(watches.iter().map(|it| Claim { db: it.db, key: it.key(), writes: false }));
    let (scope, db, replaying) = (transaction.scope(), session.db, session.replaying);
    let needs = Needs { claims: &claims, scope, db, replaying, as_replica };
    let outcome = ReadyKeys::take(keyspace, needs, hold, |keys| transaction.cost(keys, &claims));
    let outcome = outcome.map(|mut ready| {
        if watches.iter().filter(|watch| ready.keys.unwatch(watch)).count() > 0 {
            out.null_array();
            return false;
        }
        ready.run(hold, None, |keys| run_steps(&transaction, keys, node, session, out));
        transaction.flags.has(flags::WRITE)
    });
    drop(claims);
    if outcome.is_ok() {
        show_monitors(node, session, exec, request);
        dispatcher.account(exec, request);
    } else {
        watches.into_iter().for_each(|watch| session.add_watch(watch));
        session.transaction = Some(transaction);
    }
    outcome
}

fn run_steps(
    transaction: &Transaction,
    keys: &mut Locked,
    node: &std::sync::Arc<Node>,
    session: &mut Session,
    out: &mut Output,
) {
    let (start, limit) = (out.mark(), session.class().output_limit(&session.config).hard);
    let holds_everything = transaction.scope() != Keys::None;
    out.array(transaction.count());
    session.is_executing = true;
    for step in transaction.steps(session.db, keys.databases()) {
        keys.db = step.db;
        let mut invoke = |keys: &mut Locked| {
            Call { keys, session, node, out, catalog: &TABLE }.invoke(step.command, step.request);
        };
        if holds_everything {
            // `SWAPDB` may have brought keys that were not prepared.
            let mut claims = Claims::new();
            step.command.claim(step.args(), step.db, keys.databases(), &mut claims);
            keys.prepared(&claims, invoke);
        } else {
            invoke(keys);
        }
        account(node, session, step.command, step.request);
        // The rest still runs, for a transaction is whole or nothing; only its replies are dropped.
        if session.replaying {
            out.clear();
        } else if out.held() + out.pinned() > limit || session.client.overflowed() {
            out.rewind(start);
            session.client.overflow();
        }
    }
    session.is_executing = false;
}
