//! Words and quotes, as typed at a prompt or written in a configuration file.

use std::fmt::Write;

use super::OwnedArgs;

fn is_space(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == 0x0B
}

fn hex_pair(digits: &[u8]) -> Option<u8> {
    let digit = |index: usize| char::from(*digits.get(index)?).to_digit(16);
    Some((digit(0)? * 16 + digit(1)?) as u8)
}

/// Splits a line into words; `None` if a quote is left open or runs into the next word.
pub fn split_words(mut line: &[u8]) -> Option<OwnedArgs> {
    let mut words = OwnedArgs::default();
    while let Some(start) = line.iter().position(|&byte| !is_space(byte)) {
        line = &line[start..];
        let start = words.bytes.len();
        while let [byte, rest @ ..] = line
            && !is_space(*byte)
        {
            line = rest;
            if matches!(byte, b'"' | b'\'') {
                line = quoted(*byte, line, &mut words.bytes)?;
                line.first().is_none_or(|&next| is_space(next)).then_some(())?;
            } else {
                words.bytes.push(*byte);
            }
        }
        words.spans.push(start..words.bytes.len());
    }
    Some(words)
}

/// Reads through the closing `mark`, and returns what follows it.
fn quoted<'a>(mark: u8, mut text: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    loop {
        let (byte, used) = match (mark, text) {
            (_, []) => return None,
            (_, [first, rest @ ..]) if *first == mark => return Some(rest),
            (b'\'', [b'\\', b'\'', ..]) => (b'\'', 2),
            (b'"', [b'\\', escape, rest @ ..]) => match escape {
                b'x' => hex_pair(rest).map_or((b'x', 2), |byte| (byte, 4)),
                b'n' => (b'\n', 2),
                b'r' => (b'\r', 2),
                b't' => (b'\t', 2),
                b'b' => (8, 2),
                b'a' => (7, 2),
                other => (*other, 2),
            },
            (_, [first, ..]) => (*first, 1),
        };
        word.push(byte);
        text = &text[used..];
    }
}

/// Any bytes as one printable word, which `split_words` reads back.
pub fn quote(bytes: &[u8]) -> String {
    let mut text = String::from('"');
    for &byte in bytes {
        match byte {
            b'"' | b'\\' => text.extend(['\\', byte.into()]),
            b'\n' => text.push_str("\\n"),
            b'\r' => text.push_str("\\r"),
            b'\t' => text.push_str("\\t"),
            7 => text.push_str("\\a"),
            8 => text.push_str("\\b"),
            b' '..=b'~' => text.push(byte.into()),
            _ => _ = write!(text, "\\x{byte:02x}"),
        }
    }
    text + "\""
}
