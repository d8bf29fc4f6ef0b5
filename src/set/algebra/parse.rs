//! The text of an expression: `$n`, functions, parentheses, and `-`, `&`, `^`, `|`, tightest first.

use std::ops::RangeInclusive;

use super::{Expr, Op};

/// Bytes in an expression: room to spell out every operand.
pub const MAX_LENGTH: usize = 1 << 20;
/// Nested parentheses. This bounds every recursion over an expression.
pub const MAX_DEPTH: usize = 32;

/// Runs of keys may bring an expression to this many operands, each of which takes some memory.
const MAX_OPERANDS: usize = 65_536;

/// Loosest first.
const OPERATORS: [(u8, Op); 4] =
    [(b'|', Op::Or), (b'^', Op::Xor), (b'&', Op::And), (b'-', Op::Minus)];

/// Positions count bytes from 1.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError {
    #[error("invalid expression at position {0}: expected {1}")]
    Expected(usize, &'static str),
    #[error("invalid expression at position {0}: expected a key number from 1 to {1}")]
    NoSuchKey(usize, usize),
    #[error("invalid expression at position {0}: expected at most {MAX_DEPTH} nested parentheses")]
    TooDeep(usize),
    #[error("invalid expression: expected at most {MAX_LENGTH} bytes")]
    TooLong,
    #[error("invalid expression at position {0}: expected at most {MAX_OPERANDS} operands")]
    TooWide(usize),
}

/// Parses an expression over `keys` operands.
pub fn parse(text: &[u8], keys: usize) -> Result<Expr, ParseError> {
    if text.len() > MAX_LENGTH {
        return Err(ParseError::TooLong);
    }
    let mut parser = Parser { text, at: 0, keys, operands: 0 };
    let expr = parser.chain(0, 0)?;
    match parser.peek() {
        None => Ok(expr),
        Some(_) => Err(parser.expected("an operator or the end")),
    }
}

struct Parser<'a> {
    text: &'a [u8],
    at: usize,
    keys: usize,
    operands: usize,
}

impl Parser<'_> {
    fn peek(&mut self) -> Option<u8> {
        while self.text.get(self.at).is_some_and(u8::is_ascii_whitespace) {
            self.at += 1;
        }
        self.text.get(self.at).copied()
    }

    fn eat(&mut self, symbol: u8) -> bool {
        let found = self.peek() == Some(symbol);
        self.at += usize::from(found);
        found
    }

    fn expected(&self, what: &'static str) -> ParseError {
        ParseError::Expected(self.at + 1, what)
    }

    fn chain(&mut self, level: usize, depth: usize) -> Result<Expr, ParseError> {
        let Some(&(symbol, op)) = OPERATORS.get(level) else { return self.operand(depth) };
        let first = self.chain(level + 1, depth)?;
        if self.peek() != Some(symbol) {
            return Ok(first);
        }
        let mut terms = vec![first];
        while self.eat(symbol) {
            terms.push(self.chain(level + 1, depth)?);
        }
        Ok(Expr::Apply(op, terms))
    }

    fn eat_word(&mut self, word: &str) -> bool {
        self.peek();
        let next = self.text.get(self.at..self.at + word.len());
        let found = next.is_some_and(|next| next.eq_ignore_ascii_case(word.as_bytes()));
        self.at += if found { word.len() } else { 0 };
        found
    }

    fn number(&mut self) -> usize {
        let mut number = 0usize;
        while let Some(digit @ b'0'..=b'9') = self.text.get(self.at) {
            number = number.saturating_mul(10).saturating_add(usize::from(digit - b'0'));
            self.at += 1;
        }
        number
    }

    /// The index that follows a `$`.
    fn key(&mut self) -> Result<usize, ParseError> {
        let start = self.at;
        let number = self.number();
        if !(1..=self.keys).contains(&number) {
            return Err(ParseError::NoSuchKey(start + 1, self.keys));
        }
        Ok(number - 1)
    }

    fn count_operands(&mut self, more: usize) -> Result<(), ParseError> {
        self.operands += more;
        if self.operands > MAX_OPERANDS { Err(ParseError::TooWide(self.at)) } else { Ok(()) }
    }

    /// The depth inside a parenthesis that has just opened.
    fn deeper(&self, depth: usize) -> Result<usize, ParseError> {
        if depth == MAX_DEPTH { Err(ParseError::TooDeep(self.at)) } else { Ok(depth + 1) }
    }

    /// Takes `$first..$last`, if that comes next.
    fn run(&mut self) -> Result<Option<RangeInclusive<usize>>, ParseError> {
        let start = self.at;
        if self.eat(b'$') {
            let first = self.key()?;
            if self.eat_word("..") {
                if !self.eat(b'$') {
                    return Err(self.expected("'$'"));
                }
                let position = self.at + 1;
                let last = self.key()?;
                if last < first {
                    return Err(ParseError::Expected(
                        position,
                        "a key number no less than the first",
                    ));
                }
                self.count_operands(last - first + 1)?;
                return Ok(Some(first..=last));
            }
        }
        self.at = start;
        Ok(None)
    }

    fn open_call(&mut self, depth: usize) -> Result<usize, ParseError> {
        if self.eat(b'(') { self.deeper(depth) } else { Err(self.expected("'('")) }
    }

    /// A function's terms, and the parenthesis after them.
    fn terms(&mut self, depth: usize) -> Result<Vec<Expr>, ParseError> {
        let mut terms = Vec::new();
        loop {
            let run = self.run()?;
            let expected = if run.is_some() { "',' or ')'" } else { "an operator, ',' or ')'" };
            match run {
                Some(run) => terms.extend(run.map(Expr::Set)),
                None => terms.push(self.chain(0, depth)?),
            }
            if self.eat(b')') {
                return Ok(terms);
            }
            if !self.eat(b',') {
                return Err(self.expected(expected));
            }
        }
    }

    fn at_least(&mut self, depth: usize) -> Result<Expr, ParseError> {
        self.peek();
        let position = self.at + 1;
        let least = self.number();
        if least == 0 {
            return Err(ParseError::Expected(position, "a count of 1 or more"));
        }
        if !self.eat(b',') {
            return Err(self.expected("','"));
        }
        let terms = self.terms(depth)?;
        Ok(match least {
            1 => Expr::Apply(Op::Or, terms),
            _ if least == terms.len() => Expr::Apply(Op::And, terms),
            _ => Expr::AtLeast(least.min(terms.len() + 1), terms),
        })
    }

    fn operand(&mut self, depth: usize) -> Result<Expr, ParseError> {
        if self.eat(b'$') {
            self.count_operands(1)?;
            return self.key().map(Expr::Set);
        }
        if self.eat(b'(') {
            let inner = self.chain(0, self.deeper(depth)?)?;
            return if self.eat(b')') {
                Ok(inner)
            } else {
                Err(self.expected("an operator or ')'"))
            };
        }
        for (name, op) in [("any", Op::Or), ("all", Op::And)] {
            if self.eat_word(name) {
                let depth = self.open_call(depth)?;
                return Ok(Expr::Apply(op, self.terms(depth)?));
            }
        }
        if self.eat_word("atleast") {
            let depth = self.open_call(depth)?;
            return self.at_least(depth);
        }
        Err(self.expected("'$' or '('"))
    }
}
