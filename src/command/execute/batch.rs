//! Takes a pipeline a few requests at a time, so that their cache misses overlap.
//!
//! Each request is parsed once, and its command and first keys are found. Then what they will all
//! look up is loaded, in stages. Only then do they run, one by one and in order.

use std::ops::Range;

use arrayvec::ArrayVec;

use super::retry::RetryState;
use super::{Dispatcher, Request};
use crate::collections::SHORT;
use crate::command::call::CommandError;
use crate::command::session::State;
use crate::command::table::{Catalog, Command, Flags, KeyPositions, flags};
use crate::keyspace::{Claim, Key, Keyspace};
use crate::resp::{Args, Parser, Pipeline, Spans};
use crate::set::Intent;

const MOST_REQUESTS: usize = 32;
/// The keys of each request that a batch warms: a destination and two sources.
pub const WARMED_KEYS: usize = 3;

/// Why a batch has ended.
pub enum Halt {
    /// There may be more to run.
    Done,
    /// The rest of the input is no whole request.
    Incomplete,
    /// The next request has to wait.
    Blocked,
}

/// For one read of input.
pub struct Batches {
    /// The input before this offset has run.
    pub used: usize,
    /// Once a batch has found everything in the cache, the later ones are not warmed.
    is_cold: bool,
}

pub struct Parsed<'a> {
    pub args: Args<'a>,
    command: Option<&'static Command>,
    /// Where it ends in the input.
    end: usize,
    /// Among the batch's.
    claims: Range<u8>,
    /// Its command is plain, its arity is right, and `claims` are all its keys.
    is_plain: bool,
}

impl Parsed<'_> {
    #[inline(always)]
    pub fn plain_command(&self) -> Option<&'static Command> {
        self.command.filter(|_| self.is_plain)
    }
}

/// Requests with their commands and their first keys.
pub struct Batch<'a> {
    requests: ArrayVec<Parsed<'a>, MOST_REQUESTS>,
    claims: ArrayVec<Claim<'a>, { WARMED_KEYS * MOST_REQUESTS }>,
    /// The one that was selected when the batch began.
    db: usize,
    /// Those of all its commands.
    flags: Flags,
}

impl<'a> Batch<'a> {
    #[inline(always)]
    fn new(db: usize) -> Self {
        Self { requests: ArrayVec::new(), claims: ArrayVec::new(), db, flags: Flags::default() }
    }

    #[inline(always)]
    fn push(&mut self, catalog: &'static Catalog, args: Args<'a>, end: usize) {
        let command = args.get(0).and_then(|name| catalog.find(name));
        let command = command.filter(|it| !it.flags.has(flags::FAMILY | flags::WRAPS));
        let start = self.claims.len() as u8;
        let mut is_plain = false;
        if let Some((command, first)) = command.zip(args.get(1)) {
            self.flags = self.flags | command.flags;
            is_plain = command.is_plain && command.accepts(args.len());
            match command.keys {
                KeyPositions::First => self.push_claim(first, command.flags.has(flags::WRITE)),
                _ => is_plain &= self.push_claims(command, args) == args.len() - 1,
            }
        }
        let claims = start..self.claims.len() as u8;
        self.requests.push(Parsed { args, command, end, claims, is_plain });
    }

    /// Counts them.
    #[inline(never)]
    fn push_claims(&mut self, command: &Command, args: Args<'a>) -> usize {
        let names = command.keys.leading(args.from(1));
        for name in names.take(WARMED_KEYS) {
            self.push_claim(name, command.flags.has(flags::WRITE));
        }
        names.len().min(WARMED_KEYS)
    }

    #[inline(always)]
    fn push_claim(&mut self, bytes: &'a [u8], writes: bool) {
        // Only a long name takes longer to hash than to compare.
        let last = if bytes.len() > SHORT { self.claims.last() } else { None };
        let key = match last {
            Some(last) if last.key.bytes == bytes => Key { bytes, ..last.key },
            _ => Key::new(bytes),
        };
        self.claims.push(Claim { db: self.db, key, writes });
    }

    #[inline(always)]
    pub fn claims_of(&self, parsed: &Parsed) -> &[Claim<'a>] {
        &self.claims[parsed.claims.start.into()..parsed.claims.end.into()]
    }

    #[inline(always)]
    pub fn warm_lock_after(&self, keyspace: &Keyspace, parsed: &Parsed) {
        keyspace.warm_lock_after(&self.claims, parsed.claims.start.into());
    }

    /// False if there was no need.
    #[inline(never)]
    fn warm(&self, keyspace: &Keyspace) -> bool {
        let mut requests = self.requests.iter();
        let member_of = |claim: usize| {
            let parsed = requests.find(|it| usize::from(it.claims.end) > claim)?;
            let own = parsed.command?.flags;
            Some((parsed.args.get(2)?, intent_of(own))).filter(|_| own.has(flags::LOOKUP))
        };
        keyspace.warm(&self.claims, self.flags.has(flags::LOOKUP).then_some(member_of))
    }
}

fn intent_of(own: Flags) -> Intent {
    match own {
        _ if own.has(flags::DENY_OOM) => Intent::Insert,
        _ if own.has(flags::WRITE) => Intent::Remove,
        _ => Intent::Read,
    }
}

impl Batches {
    pub fn new() -> Self {
        Self { used: 0, is_cold: true }
    }

    /// Runs the next batch, or as much of it as may run now.
    pub fn run(&mut self, dispatcher: &mut Dispatcher, parser: &mut Parser, input: &[u8]) -> Halt {
        let (catalog, limits) = (dispatcher.catalog, dispatcher.session.limits());
        let mut spans = Spans::default();
        let mut batch = Batch::new(dispatcher.session.db);
        if !parser.is_midway() {
            let mut pipeline = Pipeline::new(input, self.used, limits, &mut spans);
            while !batch.requests.is_full()
                && let Some(args) = pipeline.next()
            {
                batch.push(catalog, args, pipeline.at);
            }
        }
        if batch.requests.is_empty() {
            let (before, rest) = (parser.capacity(), &input[self.used..]);
            let outcome = parser.parse(rest, limits);
            dispatcher.session.connection_bytes += parser.capacity().saturating_sub(before);
            match outcome {
                Ok(Some(length)) => batch.push(catalog, parser.args(rest), self.used + length),
                Ok(None) => return Halt::Incomplete,
                Err(error) => {
                    dispatcher.fail(CommandError::Protocol(error));
                    dispatcher.session.state = State::Closing;
                    return Halt::Done;
                }
            }
        }
        if self.is_cold && batch.requests.len() > 1 {
            self.is_cold = batch.warm(&dispatcher.node.keyspace);
        }
        self.run_each(dispatcher, &batch)
    }

    #[inline(never)]
    fn run_each(&mut self, dispatcher: &mut Dispatcher, batch: &Batch) -> Halt {
        // A request that ran has used up what it took, and one that must wait ends the batch.
        let mut retry = RetryState::default();
        let mut rest = &batch.requests[..];
        while let Some(first) = rest.first() {
            let session = &*dispatcher.session;
            let mut count = 0;
            if first.is_plain && session.db == batch.db && session.transaction.is_none() {
                count = dispatcher.run_streak(batch, rest, &mut retry);
            }
            if count == 0 {
                let (args, command) = (&first.args, first.command);
                let request = Request { args, command, hashed: batch.claims_of(first) };
                if !args.is_empty() && dispatcher.attempt(request, &mut retry).is_err() {
                    return Halt::Blocked;
                }
                count = 1;
            }
            self.used = rest[count - 1].end;
            rest = &rest[count..];
            if !dispatcher.may_go_on() {
                break;
            }
        }
        Halt::Done
    }
}
