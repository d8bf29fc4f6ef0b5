//! The commands that a connection has queued since `MULTI`.

use std::cell::Cell;

use super::Session;
use crate::command::call::CommandError;
use crate::command::call::input::database;
use crate::command::table::{Command, Flags, Keys, flags};
use crate::keyspace::{Claim, Locked, Value};
use crate::resp::{Args, OwnedArgs};

/// Nanoseconds a member, for algebra over a key that the transaction has yet to fill.
const UNKNOWN_MEMBER_COST: usize = 10;

/// The buffers of a transaction up to this size are used again.
const KEPT_BYTES: usize = 4096;

thread_local! {
    static SPARE: Cell<Option<Box<Transaction>>> = const { Cell::new(None) };
}

#[derive(Default)]
pub struct Transaction {
    args: OwnedArgs,
    /// Each command with the number of its words.
    commands: Vec<(&'static Command, usize)>,
    /// Those of all its commands.
    pub flags: Flags,
    widest: Option<Keys>,
    /// A command was refused, so `EXEC` will be.
    pub doomed: bool,
}

/// A queued command, with the database that it will run in.
pub struct Step<'a> {
    pub command: &'static Command,
    pub request: Args<'a>,
    pub db: usize,
}

impl<'a> Step<'a> {
    pub fn args(&self) -> Args<'a> {
        self.request.from(self.command.words)
    }
}

impl Transaction {
    pub fn open() -> Box<Self> {
        SPARE.take().unwrap_or_default()
    }

    /// Keeps its buffers for the thread's next transaction.
    pub fn recycle(mut self: Box<Self>) {
        if self.heap_bytes() > KEPT_BYTES {
            return;
        }
        let Self { mut args, mut commands, .. } = std::mem::take(&mut *self);
        args.truncate(0);
        commands.clear();
        *self = Self { args, commands, ..Self::default() };
        SPARE.set(Some(self));
    }

    pub fn count(&self) -> usize {
        self.commands.len()
    }

    pub fn heap_bytes(&self) -> usize {
        self.args.heap_bytes() + size_of_val(&self.commands[..])
    }

    pub fn steps(&self, mut db: usize, databases: usize) -> impl Iterator<Item = Step<'_>> {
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

    /// `Whole` or `Census` if a command needs that, and otherwise `None`.
    pub fn scope(&self) -> Keys {
        self.widest.unwrap_or(Keys::None)
    }

    /// Adds up `measure` over the commands, each in its database.
    pub fn sum(
        &self,
        keys: &mut Locked,
        measure: impl Fn(&Command, &Locked, Args) -> usize,
    ) -> usize {
        let steps = self.steps(keys.db, keys.databases());
        let each =
            steps.map(|step| keys.in_db(step.db, |keys| measure(step.command, keys, step.args())));
        each.fold(0, usize::saturating_add)
    }

    pub fn cost(&self, keys: &mut Locked, claims: &[Claim]) -> usize {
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

impl Session {
    pub fn queue(&mut self, command: &'static Command, request: Args) -> Result<(), CommandError> {
        let Some(transaction) = self.transaction.as_mut().filter(|it| !it.doomed) else {
            return Ok(());
        };
        let bytes = transaction.heap_bytes() + request.extent();
        if bytes > self.config.query_buffer_limit && !self.replaying {
            return Err(CommandError::TransactionLimit);
        }
        transaction.args.append(request);
        transaction.commands.push((command, request.len()));
        transaction.flags = transaction.flags | command.flags;
        match command.scope(request.from(command.words)) {
            _ if command.flags.has(flags::CHANGES_ROLE) => transaction.widest = Some(Keys::Whole),
            Keys::Whole => transaction.widest = Some(Keys::Whole),
            Keys::Census => _ = transaction.widest.get_or_insert(Keys::Census),
            _ => {}
        }
        Ok(())
    }

    /// Makes the open transaction, if there is one, fail at `EXEC`.
    pub fn doom_transaction(&mut self) {
        if let Some(transaction) = &mut self.transaction {
            **transaction = Transaction { doomed: true, ..Transaction::default() };
        }
    }
}
