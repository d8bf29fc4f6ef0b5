//! The stream for a replica that is Redis or Valkey, in commands that it knows.
//!
//! It keeps the members and drops their deadlines: the primary's `SREM` ends them there too.

use std::collections::VecDeque;
use std::io;

use parking_lot::Mutex;

use super::bitop_steps::BitopSteps;
use super::plain_sets::PlainSets;
use super::steps::Steps;
use crate::persist::rdb;
use crate::resp::{Args, Limits, OwnedArgs, Parser, push_request};
use crate::set::algebra::{self, Expr};
use crate::set::{Format, IntsetLimit, parse_int};

/// An expression can name a long key a thousand times, and a bitmap billions of members.
/// Past this, a new copy is the cheaper way.
const MAX_GROWTH: usize = 64 << 20;

const ADDED_AT_ONCE: usize = 1 << 14;
/// Reports that are kept for a replica that is slow to sync.
const MAX_UNSYNCED: usize = 4096;

/// The replica counts the bytes that it gets, which are not those of our stream.
#[derive(Default)]
pub struct Offsets {
    /// Its offset and ours, at the start and after each command whose length changed.
    meetings: VecDeque<(u64, u64)>,
    /// The same at each report, from the last that it has synced.
    applied: VecDeque<(u64, u64)>,
}

impl Offsets {
    /// Ours for the offsets that the replica has applied and synced.
    pub fn report(&mut self, applied: u64, synced: Option<u64>) -> (u64, Option<u64>) {
        let ours = self.ours(applied);
        if self.applied.back().is_none_or(|last| last.0 != applied)
            && self.applied.len() < MAX_UNSYNCED
        {
            self.applied.push_back((applied, ours));
        }
        let Some(synced) = synced else {
            self.applied.clear();
            return (ours, None);
        };
        if self.meetings.is_empty() {
            self.applied.clear();
            return (ours, Some(synced));
        }
        while self.applied.get(1).is_some_and(|next| next.0 <= synced) {
            self.applied.pop_front();
        }
        (ours, self.applied.front().filter(|first| first.0 <= synced).map(|first| first.1))
    }

    /// Ours for an offset that the replica has applied. Those never go back.
    fn ours(&mut self, theirs: u64) -> u64 {
        while self.meetings.get(1).is_some_and(|next| next.0 <= theirs) {
            self.meetings.pop_front();
        }
        match self.meetings.front() {
            Some(&(from, ours)) if from <= theirs => ours + (theirs - from),
            _ => theirs,
        }
    }

    fn meet(&mut self, theirs: u64, ours: u64) {
        if self.meetings.back().is_some_and(|last| last.0 == theirs) {
            self.meetings.pop_back();
        }
        self.meetings.push_back((theirs, ours));
    }
}

pub struct Downgrade<'a> {
    /// `None` for a replica that reports nothing.
    offsets: Option<&'a Mutex<Offsets>>,
    theirs: u64,
    ours: u64,
    is_in_transaction: bool,
    scratch: String,
}

impl<'a> Downgrade<'a> {
    pub fn new(offset: u64, offsets: Option<&'a Mutex<Offsets>>) -> Self {
        if let Some(offsets) = offsets {
            offsets.lock().meet(offset, offset);
        }
        let scratch = format!("redis-set:scratch:{}", super::random_id());
        Self { offsets, theirs: offset, ours: offset, is_in_transaction: false, scratch }
    }

    /// `input` is whole commands.
    pub fn translate(&mut self, mut input: &[u8]) -> io::Result<Vec<u8>> {
        let mut out = Vec::with_capacity(input.len());
        let mut parser = Parser::default();
        while !input.is_empty() {
            let length = parser.parse(input, Limits::TRUSTED).map_err(io::Error::other)?;
            let length =
                length.ok_or_else(|| io::Error::other("the stream holds half a command"))?;
            let start = out.len();
            if !self.rewrite(parser.args(input), &mut out)? {
                out.extend_from_slice(&input[..length]);
            }
            self.theirs += (out.len() - start) as u64;
            self.ours += length as u64;
            if let Some(offsets) = self.offsets.filter(|_| out.len() - start != length) {
                offsets.lock().meet(self.theirs, self.ours);
            }
            input = &input[length..];
        }
        Ok(out)
    }

    /// Writes what stands for the request, and says so; false if it goes as it is.
    fn rewrite(&mut self, mut request: Args, out: &mut Vec<u8>) -> io::Result<bool> {
        if request.keyword("spexpireat") || request.keyword("spersist") {
            return Ok(true);
        }
        if request.keyword("squerystore") {
            return self.store_expression(request, out).map(|()| true);
        }
        if request.keyword("simport") {
            return tokio::task::block_in_place(|| self.import(request, out)).map(|()| true);
        }
        if let Some(steps) = BitopSteps::of(request) {
            let write = |out: &mut Vec<u8>| {
                steps.write(&self.scratch, out);
                Ok(())
            };
            return self.atomically(out, write).map(|()| true);
        }
        if request.keyword("restore") || request.keyword("restore-asking") {
            return Ok(tokio::task::block_in_place(|| restore(request, out)).is_some());
        }
        // A newer Redis, whose stream this server relays, sends these as its clients did.
        if let Some(sets) = PlainSets::of(request) {
            return self.set(&sets, out).map(|()| true);
        }
        if request.keyword("delex") || request.keyword("delifeq") {
            push_request(out, &[b"DEL", request.get(0).unwrap_or_default()]);
            return Ok(true);
        }
        if request.keyword("multi") {
            self.is_in_transaction = true;
        } else if request.keyword("exec") {
            self.is_in_transaction = false;
        }
        Ok(false)
    }

    fn atomically(
        &self,
        out: &mut Vec<u8>,
        write: impl FnOnce(&mut Vec<u8>) -> io::Result<()>,
    ) -> io::Result<()> {
        if self.is_in_transaction {
            return write(out);
        }
        push_request(out, &[b"MULTI"]);
        write(out)?;
        push_request(out, &[b"EXEC"]);
        Ok(())
    }

    fn set(&self, sets: &PlainSets, out: &mut Vec<u8>) -> io::Result<()> {
        let write = |out: &mut Vec<u8>| {
            sets.pairs().for_each(|(key, value)| push_request(out, &sets.request(key, value)));
            Ok(())
        };
        if sets.pairs().count() > 1 { self.atomically(out, write) } else { write(out) }
    }

    fn store_expression(&self, mut args: Args, out: &mut Vec<u8>) -> io::Result<()> {
        let limit = out.len() + args.extent() + MAX_GROWTH;
        let malformed = || io::Error::other("the stream holds a malformed SQUERYSTORE");
        let (destination, keys, expr) = parse_store(&mut args).ok_or_else(malformed)?;
        let range =
            args.get(1).zip(args.get(2)).and_then(|(min, max)| algebra::parse_range(min, max));
        self.atomically(out, |out| {
            let mut steps = Steps::new(keys, &self.scratch, limit, out);
            steps.store(destination, &expr)?;
            if let Some(range) = range {
                steps.keep_range(destination, range);
            }
            Ok(())
        })
    }

    fn import(&self, args: Args, out: &mut Vec<u8>) -> io::Result<()> {
        let too_large = || io::Error::other("a bitmap is too large to spell out for it");
        let format = args.get(1).and_then(Format::named).ok_or(io::ErrorKind::InvalidData)?;
        let payload = format.survey(args.get(2).unwrap_or_default()).map_err(io::Error::other)?;
        if payload.heap_bytes() > MAX_GROWTH {
            return Err(too_large());
        }
        let members = payload.read(IntsetLimit::default()).map_err(io::Error::other)?;
        let limit = out.len() + MAX_GROWTH;
        self.atomically(out, |out| {
            for start in (0..members.len()).step_by(ADDED_AT_ONCE) {
                let mut words: OwnedArgs =
                    [b"SADD", args.get(0).unwrap_or_default()].into_iter().collect();
                members.visit(start, |member| {
                    member.with_bytes(|bytes| words.push(bytes));
                    words.args().len() < 2 + ADDED_AT_ONCE
                });
                push_request(out, &words.args().collect::<Vec<_>>());
                if out.len() > limit {
                    return Err(too_large());
                }
            }
            Ok(())
        })
    }
}

fn parse_store<'a>(args: &mut Args<'a>) -> Option<(&'a [u8], Args<'a>, Expr)> {
    let destination = args.next()?;
    let count = usize::try_from(parse_int(args.next()?)?).ok()?;
    let keys = args.split_off(count)?;
    Some((destination, keys, algebra::parse(args.next()?, count).ok()?))
}

/// A client's payload may be of a version that the replica refuses, and all of them take ours.
fn restore(args: Args, out: &mut Vec<u8>) -> Option<()> {
    let value = rdb::read_payload(args.get(2)?, IntsetLimit::default(), u64::MAX).ok()?;
    let payload = rdb::payload(&value, usize::MAX)?;
    let head = [b"RESTORE", args.get(0)?, args.get(1)?, &payload];
    push_request(out, &head.into_iter().chain(args.from(3)).collect::<Vec<_>>());
    Some(())
}
