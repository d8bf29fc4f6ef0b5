//! A queued transaction, which runs as one command that claims all its keys.

use super::schedule::{Gains, Needs, ReadyKeys, Wait};
use super::{Dispatcher, account, admission, charge_reply, show_monitors};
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
    gains: Option<&mut Gains<'a>>,
) -> Result<bool, Wait> {
    let (node, session, out) = (dispatcher.node, &mut *dispatcher.session, &mut *dispatcher.out);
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
    let needs =
        Needs { claims: &claims, scope: transaction.scope(), flags: transaction.flags, as_replica };
    let cost = |keys: &mut Locked| transaction.cost(keys, &claims);
    let memory = |keys: &mut Locked| transaction.sum(keys, Command::memory_of);
    let outcome =
        ReadyKeys::take(keyspace, session, needs, gains, cost, memory).map(|mut ready| {
            let changed = watches.iter().filter(|watch| ready.keys.unwatch(watch)).count();
            let unshares = |command: &Command, keys: &Locked, args: Args| {
                command.would_unshare(keys, args).into()
            };
            if admission::is_short_of_memory(node, session, transaction.flags)
                && transaction.sum(&mut ready.keys, unshares) > 0
            {
                return Err(CommandError::SharedAndFull);
            }
            if changed > 0 {
                out.null_array();
                return Ok(false);
            }
            let ran = ready.run(request, |keys| run_steps(&transaction, keys, node, session, out));
            charge_reply(node, session, out, ran);
            Ok(transaction.flags.has(flags::WRITE))
        });
    drop(claims);
    match outcome {
        Ok(Ok(wrote)) => {
            show_monitors(node, session, exec, request);
            dispatcher.account(exec, request);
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

fn run_steps(
    transaction: &Transaction,
    keys: &mut Locked,
    node: &std::sync::Arc<Node>,
    session: &mut Session,
    out: &mut Output,
) {
    let (mut start, limit) = (out.mark(), session.class().output_limit(&session.config).hard);
    let holds_everything = transaction.scope() != Keys::None;
    out.array(transaction.count());
    session.is_executing = true;
    for step in transaction.steps(session.db, keys.databases()) {
        keys.db = step.db;
        if holds_everything {
            // `SWAPDB` may have brought keys that were not prepared.
            let mut claims = Claims::new();
            step.command.claim(step.args(), step.db, keys.databases(), &mut claims);
            keys.prepare_fully(&claims);
        }
        Call { keys, session, node, out, catalog: &TABLE, command: step.command }
            .invoke(step.request);
        account(node, session, step.command, step.request);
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
