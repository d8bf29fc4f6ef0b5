//! The members that an event names, as Redis lists the fields of a hash: `3:ann,3:bob`.

use crate::set::{Member, Set, parse_int};

/// A change of more members, or of so many bytes with the key counted for each, names none. Each may
/// become a message of its own while the key is locked.
const MOST_MEMBERS: usize = 1024;
const MOST_BYTES: usize = 1 << 20;

/// `None` if nobody listens, or it has given up.
pub struct Roll(Option<Box<Names>>);

struct Names {
    text: Vec<u8>,
    count: usize,
    key_len: usize,
}

impl Roll {
    #[inline(always)]
    pub(in crate::keyspace) fn new(is_wanted: bool, key: &[u8]) -> Self {
        Self(is_wanted.then(|| Box::new(Names { text: Vec::new(), count: 0, key_len: key.len() })))
    }

    /// Adds the member if it `has_changed`, and gives that back.
    #[inline(always)]
    pub fn note(&mut self, member: &[u8], has_changed: bool) -> bool {
        if has_changed && self.0.is_some() {
            self.add(member);
        }
        has_changed
    }

    /// For a change of members that are too many to look at.
    pub fn skip(&mut self) {
        self.0 = None;
    }

    pub fn note_all(&mut self, members: &Set) {
        members
            .visit(0, |member: Member| self.is_on() && member.with_bytes(|it| self.note(it, true)));
    }

    #[inline(always)]
    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }

    #[inline(never)]
    fn add(&mut self, member: &[u8]) {
        self.0.take_if(|names| {
            names.count += 1;
            let bytes = names.text.len() + member.len() + names.count * names.key_len;
            names.count > MOST_MEMBERS || bytes > MOST_BYTES
        });
        let Some(Names { text, .. }) = self.0.as_deref_mut() else { return };
        if !text.is_empty() {
            text.push(b',');
        }
        text.extend_from_slice(itoa::Buffer::new().format(member.len()).as_bytes());
        text.push(b':');
        text.extend_from_slice(member);
    }

    /// `None` if no member has changed, and empty if too many have.
    pub(in crate::keyspace) fn text(&self) -> Option<&[u8]> {
        match &self.0 {
            Some(names) => (names.count > 0).then_some(&names.text),
            None => Some(b""),
        }
    }

    /// The members in the text of one.
    pub fn members(mut text: &[u8]) -> impl Iterator<Item = &[u8]> {
        std::iter::from_fn(move || {
            let (len, rest) = text.split_at(memchr::memchr(b':', text)?);
            let (member, rest) = rest[1..].split_at_checked(parse_int(len)? as usize)?;
            text = rest.get(1..).unwrap_or_default();
            Some(member)
        })
    }
}
