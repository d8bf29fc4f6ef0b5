//! The text of an expression: `$n`, parentheses, and `-`, `&`, `^`, `|`, tightest first.

use super::{Expr, Op};

/// Bytes in an expression: room for several hundred operands.
pub const MAX_LENGTH: usize = 4096;
/// Nested parentheses. This bounds every recursion over an expression.
pub const MAX_DEPTH: usize = 32;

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
}

/// Parses an expression over `keys` operands.
pub fn parse(text: &[u8], keys: usize) -> Result<Expr, ParseError> {
    if text.len() > MAX_LENGTH {
        return Err(ParseError::TooLong);
    }
    let mut parser = Parser { text, at: 0, keys };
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

    fn operand(&mut self, depth: usize) -> Result<Expr, ParseError> {
        if self.eat(b'(') {
            if depth == MAX_DEPTH {
                return Err(ParseError::TooDeep(self.at));
            }
            let inner = self.chain(0, depth + 1)?;
            return if self.eat(b')') {
                Ok(inner)
            } else {
                Err(self.expected("an operator or ')'"))
            };
        }
        if !self.eat(b'$') {
            return Err(self.expected("'$' or '('"));
        }
        let (start, mut number) = (self.at, 0usize);
        while let Some(digit @ b'0'..=b'9') = self.text.get(self.at) {
            number = number.saturating_mul(10).saturating_add(usize::from(digit - b'0'));
            self.at += 1;
        }
        if !(1..=self.keys).contains(&number) {
            return Err(ParseError::NoSuchKey(start + 1, self.keys));
        }
        Ok(Expr::Set(number - 1))
    }
}
