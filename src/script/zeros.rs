//! Zero bytes in a script's text. Lua 5.1 takes them in strings and comments; Luau takes the first
//! for the end.

use std::borrow::Cow;

/// The length of the long string that `code` starts with, such as `[==[ ... ]==]`.
fn long_bracket(code: &[u8]) -> Option<usize> {
    let level = code.strip_prefix(b"[")?.iter().take_while(|&&byte| byte == b'=').count();
    let body = code[1 + level..].strip_prefix(b"[")?;
    let closing = [&b"]"[..], &code[1..=level], b"]"].concat();
    let end = memchr::memmem::find(body, &closing).map_or(body.len(), |at| at + closing.len());
    Some(2 + level + end)
}

/// Copies the quoted string that `code` starts with, and gives its length there.
fn copy_string(code: &[u8], out: &mut Vec<u8>) -> usize {
    let mut is_escaped = false;
    for (index, &byte) in code.iter().enumerate() {
        match byte {
            0 if is_escaped => out.extend(b"000"),
            0 => out.extend(b"\\000"),
            _ => out.push(byte),
        }
        if byte == code[0] && index > 0 && !is_escaped {
            return index + 1;
        }
        is_escaped = byte == b'\\' && !is_escaped;
    }
    code.len()
}

/// The same code without zero bytes, or the line and the text of a syntax error.
pub fn spell_out(code: &[u8]) -> Result<Cow<'_, [u8]>, String> {
    if memchr::memchr(0, code).is_none() {
        return Ok(code.into());
    }
    let (mut out, mut at) = (Vec::with_capacity(code.len()), 0);
    while at < code.len() {
        let rest = &code[at..];
        if let Some(comment) = rest.strip_prefix(b"--") {
            let line_end = || memchr::memchr2(b'\n', b'\r', comment).unwrap_or(comment.len());
            let len = 2 + long_bracket(comment).unwrap_or_else(line_end);
            out.extend(rest[..len].iter().map(|&byte| if byte == 0 { b' ' } else { byte }));
            at += len;
        } else if matches!(rest[0], b'"' | b'\'' | b'`') {
            at += copy_string(rest, &mut out);
        } else {
            let piece = &rest[..long_bracket(rest).unwrap_or(1)];
            if piece.contains(&0) {
                let line = 1 + memchr::memchr_iter(b'\n', &code[..at]).count();
                return Err(format!(
                    "{line}: a zero byte may stand only in quotes or in a comment"
                ));
            }
            out.extend(piece);
            at += piece.len();
        }
    }
    Ok(out.into())
}
