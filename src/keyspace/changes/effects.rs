//! What one command or transaction leaves for others: commands that repeat it, and notices.

use std::cell::Cell;
use std::ops::Range;

use super::notices::Interest;
use crate::keyspace::{Event, Key, Notice, Notices, Roll};
use crate::resp::{push_bulk, push_header, push_request};

/// Who gets an effect. Only a script can choose, with `redis.set_repl`.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Reach {
    #[default]
    All,
    Log,
    Replicas,
    Nobody,
}

/// Most commands leave nothing, so this is small, and its body comes with the first effect.
#[derive(Default)]
pub struct Effects {
    /// There is a journal that wants the commands.
    pub(in crate::keyspace) is_on: bool,
    pub(in crate::keyspace) reach: Reach,
    pub(in crate::keyspace) interest: Interest,
    pub(in crate::keyspace) body: Option<Box<Body>>,
}

#[derive(Default)]
pub(crate) struct Body {
    bytes: Vec<u8>,
    pub count: usize,
    /// The database of the first effect, and of the last.
    pub dbs: (usize, usize),
    /// The parts of `bytes` that are not for all.
    limited: Vec<(Range<usize>, Reach)>,
    /// Commands for the replicas alone, which follow the others.
    pub announced: Vec<u8>,
    pub notices: Notices,
}

/// A body that has held no more than this serves the thread's next command.
const KEPT_BYTES: usize = 4096;

thread_local! {
    static SPARE: Cell<Option<Box<Body>>> = const { Cell::new(None) };
}

/// A point to which effects can be taken back.
#[derive(Clone, Copy, Default)]
pub(crate) struct EffectsMark {
    bytes: usize,
    count: usize,
    dbs: (usize, usize),
    limited: usize,
    announced: usize,
    notices: usize,
}

pub(crate) fn push_select(out: &mut Vec<u8>, db: usize) {
    push_request(out, &[b"SELECT", itoa::Buffer::new().format(db).as_bytes()]);
}

impl Body {
    pub fn has_commands(&self) -> bool {
        self.count > 0 || !self.announced.is_empty()
    }

    pub fn heap_bytes(&self) -> usize {
        self.bytes.capacity()
            + self.announced.capacity()
            + size_of_val(&self.limited[..])
            + self.notices.heap_bytes()
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// Whether the log and the replicas get the same.
    pub fn is_for_all(&self) -> bool {
        self.limited.is_empty() && self.announced.is_empty()
    }

    /// Appends the commands that are for `reader`. Several become a transaction.
    pub fn copy_to(&self, out: &mut Vec<u8>, reader: Reach) {
        if self.count > 1 {
            push_request(out, &[b"MULTI"]);
        }
        let mut start = 0;
        for (withheld, _) in self.limited.iter().filter(|(_, reach)| *reach != reader) {
            out.extend_from_slice(&self.bytes[start..withheld.start]);
            start = withheld.end;
        }
        out.extend_from_slice(&self.bytes[start..]);
        if self.count > 1 {
            push_request(out, &[b"EXEC"]);
        }
    }

    pub fn mark(&self) -> EffectsMark {
        EffectsMark {
            bytes: self.bytes.len(),
            count: self.count,
            dbs: self.dbs,
            limited: self.limited.len(),
            announced: self.announced.len(),
            notices: self.notices.len(),
        }
    }

    pub fn rewind(&mut self, mark: EffectsMark) {
        self.bytes.truncate(mark.bytes);
        self.count = mark.count;
        self.dbs = mark.dbs;
        self.limited.truncate(mark.limited);
        self.announced.truncate(mark.announced);
        self.notices.truncate(mark.notices);
    }

    pub fn recycle(mut self: Box<Self>) {
        if self.heap_bytes() <= KEPT_BYTES {
            self.rewind(EffectsMark::default());
            SPARE.set(Some(self));
        }
    }
}

impl Effects {
    #[inline]
    pub(crate) fn new(is_on: bool, interest: Interest) -> Self {
        Self { is_on, interest, ..Self::default() }
    }

    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.body.as_ref().map_or(0, |body| body.count)
    }

    pub(crate) fn body(&mut self) -> &mut Body {
        self.body.get_or_insert_with(|| SPARE.take().unwrap_or_default())
    }

    #[inline]
    pub(crate) fn push<'a>(
        &mut self,
        db: usize,
        head: &[&[u8]],
        rest: impl ExactSizeIterator<Item = &'a [u8]>,
    ) {
        if self.is_on {
            self.record(db, head, rest);
        }
    }

    #[inline(never)]
    fn record<'a>(
        &mut self,
        db: usize,
        head: &[&[u8]],
        rest: impl ExactSizeIterator<Item = &'a [u8]>,
    ) {
        let reach = self.reach;
        let body = self.body();
        if body.count == 0 {
            body.dbs.0 = db;
        } else if body.dbs.1 != db {
            push_select(&mut body.bytes, db);
        }
        body.dbs.1 = db;
        body.count += 1;
        let start = body.bytes.len();
        push_header(&mut body.bytes, b'*', head.len() + rest.len());
        head.iter().for_each(|arg| push_bulk(&mut body.bytes, arg));
        rest.for_each(|arg| push_bulk(&mut body.bytes, arg));
        if reach != Reach::All {
            body.limited.push((start..body.bytes.len(), reach));
        }
    }

    pub(crate) fn notices(&mut self) -> &mut Notices {
        &mut self.body().notices
    }

    #[inline(always)]
    pub(crate) fn note_event(&mut self, db: usize, key: &[u8], event: Event) {
        if self.interest.wants(event) {
            self.keep_event(db, key, event);
        }
    }

    #[inline(never)]
    fn keep_event(&mut self, db: usize, key: &[u8], event: Event) {
        self.notices().push(Notice::Event { db, event }, key, b"");
    }

    #[inline(always)]
    pub(crate) fn roll(&self, key: &[u8]) -> Roll {
        Roll::new(self.interest.wants_members(), key)
    }

    /// An event of some members of a set.
    #[inline(never)]
    pub(crate) fn note_members(&mut self, db: usize, key: &[u8], event: Event, roll: &Roll) {
        self.note_event(db, key, event);
        if let Some(text) = roll.text().filter(|_| self.interest.wants_members()) {
            self.notices().push(Notice::Members { db, event }, key, text);
        }
    }

    #[inline]
    pub(crate) fn note_change(&mut self, key: Key) {
        if self.interest.wants_changes() {
            self.notices().push_changed(key);
        }
    }

    pub(crate) fn note_expiry(&mut self, key: &[u8]) {
        if self.interest.wants_changes() {
            self.notices().push(Notice::Expired { hash: Key::new(key).hash }, key, b"");
        }
    }

    pub(crate) fn note_all_changed(&mut self) {
        if self.interest.wants_changes() {
            self.notices().push(Notice::AllChanged, b"", b"");
        }
    }
}
