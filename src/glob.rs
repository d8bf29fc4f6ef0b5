//! Redis's glob patterns: `*`, `?`, `[a-c]`, `[^a]` and `\` escapes.

/// At worst this takes time in proportion to the two lengths multiplied: only the latest `*` is
/// ever retried, since whatever an earlier one could absorb the latest can too.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    let (mut at, mut index) = (0, 0);
    let mut retry = None;
    while index < text.len() {
        if pattern.get(at) == Some(&b'*') {
            at += 1;
            if at == pattern.len() {
                return true;
            }
            retry = Some((at, index));
        } else if let Some(used) = match_one(&pattern[at..], text[index]) {
            (at, index) = (at + used, index + 1);
        } else if let Some((star_at, star_index)) = &mut retry {
            *star_index += 1;
            (at, index) = (*star_at, *star_index);
        } else {
            return false;
        }
    }
    // As in Redis, `**` does not match the empty string, though `*` does.
    pattern[at..].iter().all(|&byte| byte == b'*') && (!text.is_empty() || pattern.len() <= 1)
}

/// An upper bound on the steps that `matches` takes.
pub fn cost(pattern: &[u8], text_len: usize) -> usize {
    let retries = if pattern.contains(&b'*') { text_len } else { 0 };
    pattern.len().saturating_mul(retries + 1)
}

/// The length of the pattern's first element, if that matches `byte`.
fn match_one(pattern: &[u8], byte: u8) -> Option<usize> {
    match pattern {
        [] => None,
        [b'?', ..] => Some(1),
        [b'\\', escaped, ..] => (*escaped == byte).then_some(2),
        [b'[', class @ ..] => {
            let (negated, mut rest) =
                class.strip_prefix(b"^").map_or((false, class), |r| (true, r));
            let mut found = false;
            loop {
                let (hit, used) = match rest {
                    [] | [b']', ..] => break,
                    [b'\\', escaped, ..] => (*escaped == byte, 2),
                    [a, b'-', b, ..] => ((*a.min(b)..=*a.max(b)).contains(&byte), 3),
                    [single, ..] => (*single == byte, 1),
                };
                found |= hit;
                rest = &rest[used..];
            }
            (found != negated).then_some(pattern.len() - rest.len().saturating_sub(1))
        }
        [literal, ..] => (*literal == byte).then_some(1),
    }
}
