//! Takes a pipeline a few requests at a time, so that their cache misses overlap.
//!
//! Each request is parsed once, and its command and first keys are found. Then what they will all
//! look up is loaded, in stages. Only then do they run, one by one and in order.

use std::ops::Range;

use arrayvec::ArrayVec;

use super::Dispatcher;
use super::retry::RetryState;
use crate::collections::is_same;
use crate::command::TABLE;
use crate::command::call::CommandError;
use crate::command::session::State;
use crate::command::table::{Command, flags};
use crate::keyspace::{Key, Probes, WARMED_KEYS};
use crate::resp::{Args, Limits, Parser, ProtocolError};
use crate::set::{Intent, WARM_BATCH};

/// A batch ends here, so that a long request that has only partly come is not parsed twice.
const MOST_INPUT: usize = 8192;

/// A request, with what is known of it before it runs.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub args: Args<'a>,
    /// `None` if its name is still to be looked up.
    pub command: Option<&'static Command>,
    /// Some of its keys.
    pub hashed: &'a [Key<'a>],
}

impl<'a> From<Args<'a>> for Request<'a> {
    fn from(args: Args<'a>) -> Self {
        Self { args, command: None, hashed: &[] }
    }
}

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

struct Parsed {
    /// In the input, and among the parser's spans.
    bytes: Range<usize>,
    place: Range<usize>,
}

struct Found<'a> {
    args: Args<'a>,
    command: Option<&'static Command>,
    /// Among `Batch::keys`.
    keys: Range<usize>,
}

/// Requests with their commands and the hashes of their first keys. One that repeats the name or
/// the key before it is spared that work.
#[derive(Default)]
struct Batch<'a> {
    requests: ArrayVec<Found<'a>, WARM_BATCH>,
    keys: ArrayVec<Key<'a>, { WARMED_KEYS * WARM_BATCH }>,
    last_name: &'a [u8],
}

impl<'a> Batch<'a> {
    #[inline]
    fn push(&mut self, args: Args<'a>) {
        let name = args.get(0).unwrap_or_default();
        let command = match self.requests.last() {
            Some(last) if is_same(self.last_name, name) => last.command,
            _ => {
                TABLE.find(name).filter(|command| !command.flags.has(flags::FAMILY | flags::WRAPS))
            }
        };
        self.last_name = name;
        let start = self.keys.len();
        let names = command.map(|it| it.keys.leading(args.from(1))).unwrap_or_default();
        for bytes in names.take(WARMED_KEYS) {
            let key = match self.keys.last() {
                Some(last) if is_same(last.bytes, bytes) => Key { bytes, hash: last.hash },
                _ => Key::new(bytes),
            };
            self.keys.push(key);
        }
        self.requests.push(Found { args, command, keys: start..self.keys.len() });
    }

    #[inline]
    fn add_probes(&self, probes: &mut Probes<'a>) {
        for found in &self.requests {
            let may_create = found.command.is_some_and(|it| it.flags.has(flags::DENY_OOM));
            for &key in &self.keys[found.keys.clone()] {
                probes.add_key(key, may_create);
            }
            if let Some(command) = found.command.filter(|it| it.flags.has(flags::LOOKUP))
                && let Some(member) = found.args.get(2)
            {
                probes.add_member(member, intent_of(command));
            }
        }
    }
}

fn intent_of(command: &Command) -> Intent {
    match command.flags {
        own if own.has(flags::DENY_OOM) => Intent::Insert,
        own if own.has(flags::WRITE) => Intent::Remove,
        _ => Intent::Read,
    }
}

impl Batches {
    pub fn new() -> Self {
        Self { used: 0, is_cold: true }
    }

    fn parse(
        &self,
        parser: &mut Parser,
        input: &[u8],
        limits: Limits,
        parsed: &mut ArrayVec<Parsed, WARM_BATCH>,
    ) -> Result<(), ProtocolError> {
        let Some(mut length) = parser.parse(&input[self.used..], limits)? else { return Ok(()) };
        let (mut start, end) = (self.used, input.len().min(self.used + MOST_INPUT));
        loop {
            parsed.push(Parsed { bytes: start..start + length, place: parser.place() });
            start += length;
            let rest = input.get(start..end).filter(|_| parsed.len() < WARM_BATCH);
            let Some(next) = rest.and_then(|rest| parser.parse_more(rest, limits)) else {
                return Ok(());
            };
            length = next;
        }
    }

    /// Runs the next batch, or as much of it as may run now.
    pub fn run(&mut self, dispatcher: &mut Dispatcher, parser: &mut Parser, input: &[u8]) -> Halt {
        let mut parsed = ArrayVec::new();
        let before = parser.capacity();
        let outcome = self.parse(parser, input, dispatcher.session.limits(), &mut parsed);
        dispatcher.session.connection_bytes += parser.capacity().saturating_sub(before);
        if let Err(error) = outcome {
            dispatcher.fail(CommandError::Protocol(error));
            dispatcher.session.state = State::Closing;
            return Halt::Done;
        }
        let mut batch = Batch::default();
        for Parsed { bytes, place } in &parsed {
            batch.push(parser.args_at(&input[bytes.clone()], place.clone()));
        }
        if self.is_cold && parsed.len() > 1 {
            let mut probes = Probes::default();
            batch.add_probes(&mut probes);
            self.is_cold = dispatcher.node.keyspace.warm(dispatcher.session.db, &probes);
        }
        // A request that ran has used up what it took, and one that must wait ends the batch.
        let mut retry = RetryState::default();
        let mut halt = if parsed.is_empty() { Halt::Incomplete } else { Halt::Done };
        for (found, parsed) in batch.requests.iter().zip(&parsed) {
            let hashed = &batch.keys[found.keys.clone()];
            let request = Request { args: found.args, command: found.command, hashed };
            if !request.args.is_empty() && dispatcher.attempt(request, &mut retry).is_err() {
                halt = Halt::Blocked;
                break;
            }
            self.used = parsed.bytes.end;
            if !dispatcher.may_go_on() {
                break;
            }
        }
        halt
    }
}
