//! A queued transaction, which runs as one command that claims all its keys.

use super::claims::{Claims, Keys};
use super::dispatch::{Dispatcher, account, show_monitors};
use super::input::database;
use super::schedule::{Needs, Pass, Turn, Wait};
use super::table::{Command, Flags, flags};
use super::{Call, CommandError, Node, Session};
use crate::keyspace::{Claim, Locked, Value};
use crate::resp::{Args, Output, OwnedArgs};

/// Nanoseconds a member, for algebra over a key that the transaction has yet to fill.
const UNKNOWN_MEMBER_COST: usize = 10;

#[derive(Default)]
pub struct Transaction {
    args: OwnedArgs,
    /// Each command with the number of its words.
    commands: Vec<(&'static Command, usize)>,
    /// Those of all its commands.
    pub flags: Flags,
    /// A command was refused, so `EXEC` will be.
    doomed: bool,
}

/// A queued command, with the database that it will run in.
struct Step<'a> {
    command: &'static Command,
    request: Args<'a>,
    db: usize,
}

impl<'a> Step<'a> {
    fn args(&self) -> Args<'a> {
        self.request.from(self.command.words)
    }
}

impl Transaction {
    pub fn count(&self) -> usize {
        self.commands.len()
    }

    pub fn heap_bytes(&self) -> usize {
        self.args.heap_bytes() + size_of_val(&self.commands[..])
    }

    fn steps(&self, mut db: usize, databases: usize) -> impl Iterator<Item = Step<'_>> {
        let mut rest = self.args.args();
        self.commands.iter().map(move |&(command, words)| {
            let step = Step { command, request: rest.split_off(words).unwrap_or_default(), db };
            if command.name == "select" {
                db =
                    step.request.get(1).and_then(|arg| database(arg, databases).ok()).unwrap_or(db);
            }
            step
        })
    }

    fn scope(&self) -> Keys {
        let any = |keys| self.commands.iter().any(|(command, _)| command.keys == keys);
        [Keys::Whole, Keys::Census].into_iter().find(|&keys| any(keys)).unwrap_or(Keys::None)
    }

    fn cost(&self, keys: &mut Locked, claims: &[Claim]) -> usize {
        let (mut cost, mut has_moved, mut reads_moved) = (0usize, false, false);
        for step in self.steps(keys.db, keys.databases()) {
            keys.db = step.db;
            cost = cost.saturating_add(step.command.cost_of(keys, step.args()));
            reads_moved |= has_moved && step.command.cost.is_some();
            has_moved |= step.command.keys != Keys::First && step.command.flags.has(flags::WRITE);
        }
        for claim in claims.iter().filter(|_| reads_moved) {
            keys.db = claim.db;
            if let Some(Value::Set(set)) = keys.peek(claim.key) {
                cost = cost.saturating_add(set.len() * UNKNOWN_MEMBER_COST);
            }
        }
        cost
    }
}

pub fn queue(
    session: &mut Session,
    command: &'static Command,
    request: Args,
) -> Result<(), CommandError> {
    let Some(transaction) = session.transaction.as_mut().filter(|it| !it.doomed) else {
        return Ok(());
    };
    let bytes = transaction.heap_bytes() + request.extent();
    if bytes > session.config.query_buffer_limit && !session.replaying {
        return Err(CommandError::TransactionLimit);
    }
    request.for_each(|arg| transaction.args.push(arg));
    transaction.commands.push((command, request.len()));
    transaction.flags = transaction.flags | command.flags;
    Ok(())
}

/// Makes the open transaction, if there is one, fail at `EXEC`.
pub fn doom(session: &mut Session) {
    if let Some(transaction) = &mut session.transaction {
        **transaction = Transaction { doomed: true, ..Transaction::default() };
    }
}

/// `EXEC`. Says whether a writing command ran.
pub fn execute<'a>(
    dispatcher: &mut Dispatcher<'a>,
    exec: &'static Command,
    request: Args,
    as_replica: bool,
    pass: &mut Pass<'a>,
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
    let outcome = Turn::take(keyspace, needs, pass, |keys| transaction.cost(keys, &claims));
    let outcome = outcome.map(|mut turn| {
        if watches.iter().filter(|watch| turn.keys.unwatch(watch)).count() > 0 {
            out.null_array();
            return false;
        }
        turn.run(pass, None, |keys| run_steps(&transaction, keys, node, session, out));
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
            Call { keys, session, node, out }.invoke(step.command, step.request);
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
