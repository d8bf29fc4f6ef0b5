//! The commands that a connection has queued since `MULTI`.

use std::cell::Cell;

use super::{Session, State};
use crate::command::call::CommandError;
use crate::command::call::input::database;
use crate::command::table::{Command, Flags, KeyPositions, Scope, flags};
use crate::keyspace::Locked;
use crate::resp::{Args, OwnedArgs};

/// Costly steps that follow a write are light if their number times the transaction's bytes is less.
const SURELY_LIGHT: usize = 10_000;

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
    /// The widest of theirs.
    pub scope: Scope,
    /// A step may leave far more in a key than its arguments hold.
    builds: bool,
    /// Steps whose cost follows the size of their keys, after a write.
    late_steps: usize,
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

    pub fn capacity(&self) -> usize {
        self.args.capacity() + self.commands.capacity() * size_of::<(&Command, usize)>()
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

    /// Whether its own writes could make later steps much dearer than their keys tell beforehand.
    pub fn may_outgrow_price(&self) -> bool {
        let is_large = || self.builds || self.late_steps * self.heap_bytes() > SURELY_LIGHT;
        self.late_steps > 0 && is_large()
    }

    fn push(&mut self, command: &'static Command, own: Flags, request: Args) {
        if self.flags.has(flags::WRITE) && command.cost.is_some() {
            self.late_steps += usize::from(own.has(flags::READ | flags::BUILDS));
        }
        let moves = matches!(
            command.keys,
            KeyPositions::FirstTwo | KeyPositions::Move | KeyPositions::Copy
        );
        self.builds |= moves || (own.has(flags::DENY_OOM) && own.has(flags::BUILDS));
        self.scope = match own.has(flags::CHANGES_ROLE) {
            true => Scope::Whole,
            false => self.scope.max(command.scope_of(request.from(command.words))),
        };
        self.flags = self.flags | own;
        self.args.append(request);
        self.commands.push((command, request.len()));
    }
}

impl Session {
    /// `EXEC` stands for everything that it will run.
    #[inline]
    pub fn flags_run_by(&self, command: &Command) -> Flags {
        match &self.transaction {
            Some(queued) if command.flags.has(flags::ENDS_TRANSACTION) => {
                command.flags | queued.flags
            }
            _ => command.flags,
        }
    }

    /// `flags` are the command's, or what its script declares.
    pub fn queue(
        &mut self,
        command: &'static Command,
        flags: Flags,
        request: Args,
    ) -> Result<(), CommandError> {
        let Some(transaction) = self.transaction.as_mut().filter(|it| !it.doomed) else {
            return Ok(());
        };
        let bytes = transaction.heap_bytes() + request.extent();
        if bytes > self.config.query_buffer_limit && self.state != State::Replaying {
            return Err(CommandError::TransactionLimit);
        }
        transaction.push(command, flags, request);
        Ok(())
    }

    /// Makes the open transaction, if there is one, fail at `EXEC`.
    pub fn doom_transaction(&mut self) {
        if let Some(transaction) = &mut self.transaction {
            **transaction = Transaction { doomed: true, ..Transaction::default() };
        }
    }
}
