//! An expression as Redis's own algebra, over scratch keys that live within one transaction.

use std::io;
use std::ops::RangeInclusive;

use crate::resp::{Args, push_request};
use crate::set::algebra::{Expr, Op};

/// Removes all but the integers from `ARGV[1]` to `ARGV[2]`, which no command of Redis's can. They
/// are compared as text, since Lua's numbers have only 53 bits.
const KEEP_RANGE: &str = "\
local function less(a, b)
  local negative = a:byte() == 45
  if negative ~= (b:byte() == 45) then return negative end
  if #a ~= #b then return (#a < #b) ~= negative end
  return a ~= b and (a < b) ~= negative
end
for _, member in ipairs(redis.call('smembers', KEYS[1])) do
  local is_integer = member == '0' or member:find('^%-?[1-9]%d*$')
  if not is_integer or less(member, ARGV[1]) or less(ARGV[2], member) then
    redis.call('srem', KEYS[1], member)
  end
end";

#[derive(Clone)]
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

pub struct Steps<'a> {
    keys: Args<'a>,
    scratch: &'a str,
    named: usize,
    limit: usize,
    out: &'a mut Vec<u8>,
}

impl<'a> Steps<'a> {
    /// It gives up once `out` has grown to `limit`.
    pub fn new(keys: Args<'a>, scratch: &'a str, limit: usize, out: &'a mut Vec<u8>) -> Self {
        Self { keys, scratch, named: 0, limit, out }
    }

    pub fn keep_range(&mut self, key: &[u8], range: RangeInclusive<i128>) {
        let (min, max) = (range.start().to_string(), range.end().to_string());
        push_request(
            self.out,
            &[b"EVAL", KEEP_RANGE.as_bytes(), b"1", key, min.as_bytes(), max.as_bytes()],
        );
    }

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
    pub fn store(&mut self, destination: &[u8], expr: &Expr) -> io::Result<()> {
        let (command, terms) = match expr {
            Expr::Set(_) => ("SUNIONSTORE", std::slice::from_ref(expr)),
            Expr::Apply(Op::Or, terms) => ("SUNIONSTORE", &terms[..]),
            Expr::Apply(Op::And, terms) => ("SINTERSTORE", &terms[..]),
            Expr::Apply(Op::Minus, terms) => ("SDIFFSTORE", &terms[..]),
            Expr::Apply(Op::Xor, terms) => return self.store_odd(destination, terms),
            Expr::AtLeast(least, terms) => return self.store_counted(destination, *least, terms),
        };
        let sources: Vec<_> = terms.iter().map(|it| self.operand(it)).collect::<io::Result<_>>()?;
        self.run(command, destination, &sources)?;
        self.release(&sources);
        Ok(())
    }

    /// Level `n` holds the members that more than `n` of the terms so far have.
    fn store_counted(
        &mut self,
        destination: &[u8],
        least: usize,
        terms: &[Expr],
    ) -> io::Result<()> {
        let levels: Vec<Operand> = (0..least).map(|_| self.fresh()).collect();
        let rising = self.fresh();
        for (seen, term) in terms.iter().enumerate() {
            let term = self.operand(term)?;
            for level in (1..least.min(seen + 1)).rev() {
                self.run("SINTERSTORE", rising.name(), &[levels[level - 1].clone(), term.clone()])?;
                self.run(
                    "SUNIONSTORE",
                    levels[level].name(),
                    &[levels[level].clone(), rising.clone()],
                )?;
            }
            self.run("SUNIONSTORE", levels[0].name(), &[levels[0].clone(), term.clone()])?;
            self.release(&[term]);
        }
        self.run("SUNIONSTORE", destination, &levels[least - 1..])?;
        self.release(&levels);
        self.release(&[rising]);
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
