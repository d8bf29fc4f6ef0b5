//! The stream for a replica that is Redis or Valkey, in commands that it knows.
//!
//! It keeps the members and drops their deadlines: the primary's `SREM` ends them there too. An
//! expression becomes Redis's own algebra, over scratch keys that live within one transaction.

use std::collections::VecDeque;
use std::io;

use parking_lot::Mutex;

use crate::persist::rdb;
use crate::resp::{Args, Limits, Parser, push_request};
use crate::set::algebra::{self, Expr, Op};
use crate::set::{IntsetLimit, parse_int};

/// An expression can name a long key a thousand times. Past this, a new copy is the cheaper way.
const MAX_GROWTH: usize = 64 << 20;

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
        if request.keyword("restore") {
            return Ok(tokio::task::block_in_place(|| restore(request, out)).is_some());
        }
        if request.keyword("multi") {
            self.is_in_transaction = true;
        } else if request.keyword("exec") {
            self.is_in_transaction = false;
        }
        Ok(false)
    }

    fn store_expression(&self, args: Args, out: &mut Vec<u8>) -> io::Result<()> {
        let malformed = || io::Error::other("the stream holds a malformed SQUERYSTORE");
        let (destination, keys, expr) = parse_store(args).ok_or_else(malformed)?;
        if !self.is_in_transaction {
            push_request(out, &[b"MULTI"]);
        }
        let limit = out.len() + args.extent() + MAX_GROWTH;
        let mut steps = Steps { keys, scratch: &self.scratch, named: 0, limit, out };
        steps.store(destination, &expr)?;
        if !self.is_in_transaction {
            push_request(out, &[b"EXEC"]);
        }
        Ok(())
    }
}

fn parse_store(mut args: Args<'_>) -> Option<(&[u8], Args<'_>, Expr)> {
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

enum Operand<'a> {
    Key(&'a [u8]),
    Scratch(String),
}

impl Operand<'_> {
    fn name(&self) -> &[u8] {
        match self {
            Operand::Key(name) => name,
            Operand::Scratch(name) => name.as_bytes(),
        }
    }
}

struct Steps<'a> {
    keys: Args<'a>,
    scratch: &'a str,
    named: usize,
    limit: usize,
    out: &'a mut Vec<u8>,
}

impl<'a> Steps<'a> {
    fn fresh(&mut self) -> Operand<'a> {
        self.named += 1;
        Operand::Scratch(format!("{}:{}", self.scratch, self.named))
    }

    fn run(&mut self, command: &str, destination: &[u8], sources: &[Operand]) -> io::Result<()> {
        let mut words = vec![command.as_bytes(), destination];
        words.extend(sources.iter().map(Operand::name));
        if self.out.len() + words.iter().map(|word| word.len()).sum::<usize>() > self.limit {
            return Err(io::Error::other("an expression is too long to spell out for it"));
        }
        push_request(self.out, &words);
        Ok(())
    }

    fn release(&mut self, operands: &[Operand]) {
        for operand in operands.iter().filter(|it| matches!(it, Operand::Scratch(_))) {
            push_request(self.out, &[b"UNLINK", operand.name()]);
        }
    }

    fn operand(&mut self, expr: &Expr) -> io::Result<Operand<'a>> {
        if let Expr::Set(index) = expr {
            return Ok(Operand::Key(self.keys.get(*index).unwrap_or_default()));
        }
        let scratch = self.fresh();
        self.store(scratch.name(), expr)?;
        Ok(scratch)
    }

    /// Only the last step writes `destination`, which may be a source too.
    fn store(&mut self, destination: &[u8], expr: &Expr) -> io::Result<()> {
        let (command, terms) = match expr {
            Expr::Set(_) => ("SUNIONSTORE", std::slice::from_ref(expr)),
            Expr::Apply(Op::Or, terms) => ("SUNIONSTORE", &terms[..]),
            Expr::Apply(Op::And, terms) => ("SINTERSTORE", &terms[..]),
            Expr::Apply(Op::Minus, terms) => ("SDIFFSTORE", &terms[..]),
            Expr::Apply(Op::Xor, terms) => return self.store_odd(destination, terms),
        };
        let sources: Vec<_> = terms.iter().map(|it| self.operand(it)).collect::<io::Result<_>>()?;
        self.run(command, destination, &sources)?;
        self.release(&sources);
        Ok(())
    }

    fn store_odd(&mut self, destination: &[u8], terms: &[Expr]) -> io::Result<()> {
        let mut so_far = self.operand(&terms[0])?;
        for term in &terms[1..] {
            let pair = [so_far, self.operand(term)?];
            let either_and_both = [self.fresh(), self.fresh()];
            self.run("SUNIONSTORE", either_and_both[0].name(), &pair)?;
            self.run("SINTERSTORE", either_and_both[1].name(), &pair)?;
            self.release(&pair);
            so_far = self.fresh();
            self.run("SDIFFSTORE", so_far.name(), &either_and_both)?;
            self.release(&either_and_both);
        }
        let result = [so_far];
        self.run("SUNIONSTORE", destination, &result)?;
        self.release(&result);
        Ok(())
    }
}
