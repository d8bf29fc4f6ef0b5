//! Redis's glob patterns: `*`, `?`, `[a-c]`, `[^a]` and `\` escapes.

/// A match stopped before it knew the answer.
pub struct GaveUp;

/// Steps that a reply may spend on matching while it holds a lock: about 100 µs.
const QUICK_STEPS: usize = 50_000;
/// And for each further text, so that many ordinary ones count as the work of listing them does.
const STEPS_A_TEXT: usize = 200;

/// A match can take as long as the two lengths multiplied, so each is made under one of these.
pub enum Matcher<'a> {
    /// For whoever holds a lock or a connection's thread: it has this many steps left.
    Quick(usize),
    /// For a thread that may block: it goes on until this says that nobody wants the answer.
    Patient(&'a dyn Fn() -> bool),
}

impl Matcher<'_> {
    pub fn quick() -> Self {
        Matcher::Quick(QUICK_STEPS)
    }

    /// For one of a number of texts that the client has chosen, as by `COUNT`.
    pub fn matches_next(&mut self, pattern: &[u8], text: &[u8]) -> Result<bool, GaveUp> {
        if let Matcher::Quick(steps) = self {
            *steps = (*steps + STEPS_A_TEXT).min(QUICK_STEPS);
        }
        self.matches(pattern, text)
    }

    pub fn matches(&mut self, pattern: &[u8], text: &[u8]) -> Result<bool, GaveUp> {
        match self {
            // One step can read the whole pattern.
            Matcher::Quick(steps) if pattern.len() >= *steps => Err(GaveUp),
            Matcher::Quick(steps) => {
                *steps -= 1;
                run(pattern, text, |cost| {
                    steps.checked_sub(cost).map(|left| *steps = left).is_some()
                })
            }
            Matcher::Patient(is_unwanted) => {
                let mut steps = 0;
                run(pattern, text, |cost| {
                    steps += cost;
                    steps < QUICK_STEPS || (std::mem::take(&mut steps) > 0 && !is_unwanted())
                })
            }
        }
    }
}

/// For a pattern and a text that no client has chosen.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    run(pattern, text, |_| true).unwrap_or(false)
}

/// Only the latest `*` is ever retried, since whatever an earlier one could absorb the latest can.
#[inline]
fn run(
    pattern: &[u8],
    text: &[u8],
    mut may_spend: impl FnMut(usize) -> bool,
) -> Result<bool, GaveUp> {
    let (mut at, mut index) = (0, 0);
    let mut retry = None;
    while index < text.len() {
        let mut cost = 1;
        if pattern.get(at) == Some(&b'*') {
            at += 1;
            if at == pattern.len() {
                return Ok(true);
            }
            retry = Some((at, index));
        } else {
            let (is_match, used) = match_one(&pattern[at..], text[index]);
            cost = used.max(1);
            if is_match {
                (at, index) = (at + used, index + 1);
            } else if let Some((star_at, star_index)) = &mut retry {
                *star_index += 1;
                (at, index) = (*star_at, *star_index);
            } else {
                return if may_spend(cost) { Ok(false) } else { Err(GaveUp) };
            }
        }
        if !may_spend(cost) {
            return Err(GaveUp);
        }
    }
    let stars = pattern[at..].iter().take_while(|&&byte| byte == b'*').count();
    if !may_spend(stars) {
        return Err(GaveUp);
    }
    // As in Redis, `**` does not match the empty string, though `*` does.
    Ok(at + stars == pattern.len() && (!text.is_empty() || pattern.len() <= 1))
}

/// Whether the pattern's first element matches `byte`, and that element's length.
fn match_one(pattern: &[u8], byte: u8) -> (bool, usize) {
    match pattern {
        [] => (false, 0),
        [b'?', ..] => (true, 1),
        [b'\\', escaped, ..] => (*escaped == byte, 2),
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
            (found != negated, pattern.len() - rest.len().saturating_sub(1))
        }
        [literal, ..] => (*literal == byte, 1),
    }
}
