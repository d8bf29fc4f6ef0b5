//! A `SET` or `MSETEX` from a primary, which is known to have worked, as a plain `SET` of each key.

use crate::resp::Args;
use crate::set::parse_int;

pub struct PlainSets<'a> {
    pairs: Args<'a>,
    /// The options that give or keep a deadline.
    pub lifetime: Vec<&'a [u8]>,
}

impl<'a> PlainSets<'a> {
    /// `None` for any other request.
    pub fn of(mut request: Args<'a>) -> Option<Self> {
        let count = if request.keyword("set") {
            1
        } else if request.keyword("msetex") {
            usize::try_from(parse_int(request.next()?)?).ok()?
        } else {
            return None;
        };
        let pairs = request.split_off(count.checked_mul(2)?)?;
        let mut lifetime = Vec::new();
        while !request.is_empty() {
            if ["ifeq", "ifne", "ifdeq", "ifdne"].iter().any(|test| request.keyword(test)) {
                request.next();
            } else if !["nx", "xx", "get"].iter().any(|option| request.keyword(option)) {
                lifetime.extend(request.next());
            }
        }
        Some(Self { pairs, lifetime })
    }

    pub fn keeps_deadline(&self) -> bool {
        self.lifetime.iter().any(|option| option.eq_ignore_ascii_case(b"keepttl"))
    }

    /// Each key with its value.
    pub fn pairs(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + use<'a> {
        self.pairs.step_by(2).zip(self.pairs.from(1).step_by(2))
    }

    pub fn request(&self, key: &'a [u8], value: &'a [u8]) -> Vec<&'a [u8]> {
        [&[b"SET", key, value], &self.lifetime[..]].concat()
    }
}
