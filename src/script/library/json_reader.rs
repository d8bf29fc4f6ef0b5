//! `cjson.decode`, which takes a little more than JSON, and names tokens in its errors.

use mlua::{Lua, Table, Value};

use super::native::{Outcome, refuse};
use crate::float::leading_double;
use crate::script::current;
use crate::script::json_options::{ARRAY_MARK, NULL, Options, Setting};

enum Token {
    /// A value that holds no others.
    Plain(Value),
    Symbol(u8),
    End,
    Invalid(&'static str),
}

impl Token {
    fn name(&self) -> &'static str {
        match self {
            Token::Plain(Value::String(_)) => "T_STRING",
            Token::Plain(Value::Number(_)) => "T_NUMBER",
            Token::Plain(Value::Boolean(_)) => "T_BOOLEAN",
            Token::Plain(_) => "T_NULL",
            Token::Symbol(b'{') => "T_OBJ_BEGIN",
            Token::Symbol(b'}') => "T_OBJ_END",
            Token::Symbol(b'[') => "T_ARR_BEGIN",
            Token::Symbol(b']') => "T_ARR_END",
            Token::Symbol(b':') => "T_COLON",
            Token::Symbol(_) => "T_COMMA",
            Token::End => "T_END",
            Token::Invalid(why) => why,
        }
    }
}

struct Reader<'a> {
    lua: &'a Lua,
    options: Options,
    text: &'a [u8],
    at: usize,
    /// Where the last token started, or went wrong.
    blamed: usize,
}

pub fn read(lua: &Lua, text: &[u8], options: Options) -> Outcome<Value> {
    if text.len() >= 2 && text[..2].contains(&0) {
        return refuse("JSON parser does not support UTF-16 or UTF-32");
    }
    let mut reader = Reader { lua, options, text, at: 0, blamed: 0 };
    let first = reader.token()?;
    let value = reader.value(first, 0)?;
    match reader.token()? {
        Token::End => Ok(value),
        other => reader.unexpected("the end", &other),
    }
}

/// The character of `\uXXXX`, or of two such, and their length.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let unit = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix(b"\\u")?;
        digits
            .iter()
            .try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
    };
    let units = [unit(0)?].into_iter().chain(unit(6));
    let letter = char::decode_utf16(units).next()?.ok()?;
    Some((letter, 6 * letter.len_utf16()))
}

impl Reader<'_> {
    #[cold]
    fn unexpected<T>(&self, expected: &str, found: &Token) -> Outcome<T> {
        refuse(format!(
            "Expected {expected} but found {} at character {}",
            found.name(),
            self.blamed + 1
        ))
    }

    #[inline(never)]
    fn token(&mut self) -> Outcome<Token> {
        current::tick()?;
        let is_space = |byte: &&u8| b" \t\r\n".contains(byte);
        self.at += self.text[self.at..].iter().take_while(is_space).count();
        self.blamed = self.at;
        let rest = &self.text[self.at..];
        let starts_with =
            |word: &[u8]| rest.get(..3).is_some_and(|it| it.eq_ignore_ascii_case(word));
        let (token, len) = match *rest {
            [] | [0, ..] => (Token::End, 0),
            [symbol @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Symbol(symbol), 1),
            [b'"', ..] => return self.string(),
            [b'-' | b'+' | b'0'..=b'9', ..] => self.number(rest),
            _ if rest.starts_with(b"true") => (Token::Plain(Value::Boolean(true)), 4),
            _ if rest.starts_with(b"false") => (Token::Plain(Value::Boolean(false)), 5),
            _ if rest.starts_with(b"null") => (Token::Plain(NULL), 4),
            _ if starts_with(b"inf") || starts_with(b"nan") => self.number(rest),
            _ => (Token::Invalid("invalid token"), 0),
        };
        self.at += len;
        Ok(token)
    }

    fn number(&self, text: &[u8]) -> (Token, usize) {
        let is_json = match text.strip_prefix(b"-").unwrap_or(text) {
            [b'0', b'0'..=b'9' | b'x' | b'X', ..] => false,
            digits => digits.first().is_some_and(u8::is_ascii_digit),
        };
        match leading_double(text) {
            Some((number, len)) if is_json || self.options.get(Setting::DecodesInvalid) == 1 => {
                (Token::Plain(Value::Number(number)), len)
            }
            _ if matches!(text[0], b'-' | b'0'..=b'9') => (Token::Invalid("invalid number"), 0),
            _ => (Token::Invalid("invalid token"), 0),
        }
    }

    fn string(&mut self) -> Outcome<Token> {
        let mut bytes = Vec::new();
        self.at += 1;
        let problem = loop {
            let rest = &self.text[self.at..];
            let (byte, len) = match *rest {
                [] | [0, ..] => break "unexpected end of string",
                [b'"', ..] => {
                    self.at += 1;
                    return Ok(Token::Plain(Value::String(self.lua.create_string(bytes)?)));
                }
                [b'\\', b'u', ..] => {
                    let Some((letter, len)) = unicode_escape(rest) else {
                        break "invalid unicode escape code";
                    };
                    bytes.extend(letter.encode_utf8(&mut [0; 4]).bytes());
                    self.at += len;
                    continue;
                }
                [b'\\', same @ (b'"' | b'\\' | b'/'), ..] => (same, 2),
                [b'\\', b'b', ..] => (8, 2),
                [b'\\', b't', ..] => (b'\t', 2),
                [b'\\', b'n', ..] => (b'\n', 2),
                [b'\\', b'f', ..] => (12, 2),
                [b'\\', b'r', ..] => (b'\r', 2),
                [b'\\', ..] => break "invalid escape code",
                [byte, ..] => (byte, 1),
            };
            bytes.push(byte);
            self.at += len;
        };
        self.blamed = self.at;
        Ok(Token::Invalid(problem))
    }

    fn value(&mut self, token: Token, depth: i64) -> Outcome<Value> {
        match token {
            Token::Plain(value) => Ok(value),
            Token::Symbol(b'{') => self.object(depth + 1).map(Value::Table),
            Token::Symbol(b'[') => self.array(depth + 1).map(Value::Table),
            other => self.unexpected("value", &other),
        }
    }

    #[inline(never)]
    fn open(&self, depth: i64, is_array: bool) -> Outcome<Table> {
        if !self.options.allows_depth(Setting::DecodeDepth, depth) {
            let at = self.at;
            return refuse(format!(
                "Found too many nested data structures ({depth}) at character {at}"
            ));
        }
        let table = self.lua.create_table()?;
        if is_array && self.options.get(Setting::MarksArrays) == 1 {
            table.set_metatable(Some(self.lua.create_table_from([(ARRAY_MARK, true)])?))?;
        }
        Ok(table)
    }

    /// The first token of the next item, or `None` at the `closer`.
    fn next_item(&mut self, closer: u8, is_first: bool) -> Outcome<Option<Token>> {
        match self.token()? {
            Token::Symbol(symbol) if symbol == closer => Ok(None),
            token if is_first => Ok(Some(token)),
            Token::Symbol(b',') => self.token().map(Some),
            other if closer == b']' => self.unexpected("comma or array end", &other),
            other => self.unexpected("comma or object end", &other),
        }
    }

    fn array(&mut self, depth: i64) -> Outcome<Table> {
        let items = self.open(depth, true)?;
        let mut len = 0;
        while let Some(token) = self.next_item(b']', len == 0)? {
            len += 1;
            items.raw_seti(len, self.value(token, depth)?)?;
        }
        Ok(items)
    }

    fn object(&mut self, depth: i64) -> Outcome<Table> {
        let entries = self.open(depth, false)?;
        let mut is_first = true;
        while let Some(token) = self.next_item(b'}', std::mem::take(&mut is_first))? {
            let Token::Plain(key @ Value::String(_)) = token else {
                return self.unexpected("object key string", &token);
            };
            let colon = self.token()?;
            if !matches!(colon, Token::Symbol(b':')) {
                return self.unexpected("colon", &colon);
            }
            let token = self.token()?;
            entries.raw_set(key, self.value(token, depth)?)?;
        }
        Ok(entries)
    }
}
