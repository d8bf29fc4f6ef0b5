//! Takes a pipeline a few requests at a time, so that their cache misses overlap.
//!
//! Each request is parsed once, and its command and first keys are found. Then what they will all
//! look up is loaded, in stages. Only then do they run, one by one and in order.

use std::ops::Range;

use arrayvec::ArrayVec;

use super::Dispatcher;
use crate::collections::is_same;
use crate::command::handler::{Command, CommandError, flags};
use crate::command::table::TABLE;
use crate::keyspace::{Key, Probe};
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
    name: &'a [u8],
    command: Option<&'static Command>,
    keys: [Key<'a>; 2],
    key_count: usize,
}

impl<'a> Found<'a> {
    #[inline]
    fn new(args: Args<'a>, before: Option<&Found<'a>>) -> Self {
        let name = args.get(0).unwrap_or_default();
        let command = match before {
            Some(before) if is_same(before.name, name) => before.command,
            _ => TABLE.find(name).filter(|command| !command.flags.has(flags::FAMILY)),
        };
        let mut found =
            Self { args, name, command, keys: [Key { bytes: &[], hash: 0 }; 2], key_count: 0 };
        for bytes in command.map(|it| it.keys.leading(args.from(1))).unwrap_or_default().take(2) {
            let same = before
                .map(|before| before.keys[0])
                .filter(|key| is_same(key.bytes, bytes) && !bytes.is_empty());
            found.keys[found.key_count] =
                same.map_or_else(|| Key::new(bytes), |key| Key { bytes, ..key });
            found.key_count += 1;
        }
        found
    }

    fn probes(&self) -> impl Iterator<Item = Probe<'a>> {
        let own = self.command.map(|command| command.flags).unwrap_or_default();
        let intent = match own {
            _ if own.has(flags::GROWS) => Intent::Insert,
            _ if own.has(flags::WRITE) => Intent::Remove,
            _ => Intent::Read,
        };
        let member = self.args.get(2).filter(|_| own.has(flags::LOOKUP));
        self.keys[..self.key_count].iter().map(move |&key| Probe { key, member, intent })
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
        if let Err(error) = self.parse(parser, input, dispatcher.session.limits(), &mut parsed) {
            dispatcher.fail(CommandError::Protocol(error));
            dispatcher.session.closing = true;
            return Halt::Done;
        }
        let mut batch = ArrayVec::<Found, WARM_BATCH>::new();
        for Parsed { bytes, place } in &parsed {
            let found =
                Found::new(parser.args_at(&input[bytes.clone()], place.clone()), batch.last());
            batch.push(found);
        }
        if self.is_cold && batch.len() > 1 {
            let mut probes = ArrayVec::<Probe, { 2 * WARM_BATCH }>::new();
            for found in &batch {
                found.probes().for_each(|probe| probes.push(probe));
            }
            self.is_cold = dispatcher.node.keyspace.warm(dispatcher.session.db, &probes);
        }
        let mut halt = if batch.is_empty() { Halt::Incomplete } else { Halt::Done };
        for (found, parsed) in batch.iter().zip(&parsed) {
            let request = Request {
                args: found.args,
                command: found.command,
                hashed: &found.keys[..found.key_count],
            };
            if !request.args.is_empty() && !dispatcher.try_run(request) {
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
