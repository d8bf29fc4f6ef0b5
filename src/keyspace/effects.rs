//! What one command or transaction leaves for others: commands that repeat it, and notices.

use std::ops::Range;

use super::Key;
use super::notices::{Event, Interest, Notice, Notices};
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

#[derive(Default)]
pub struct Effects {
    /// There is a journal that wants the commands.
    pub(super) is_on: bool,
    pub(super) reach: Reach,
    pub(super) interest: Interest,
    bytes: Vec<u8>,
    pub(super) count: usize,
    /// The database of the first effect, and of the last.
    pub(super) dbs: (usize, usize),
    /// The parts of `bytes` that are not for all.
    limited: Vec<(Range<usize>, Reach)>,
    /// Commands for the replicas alone, which follow the others.
    pub(super) announced: Vec<u8>,
    pub(super) notices: Option<Box<Notices>>,
}

/// A point to which effects can be taken back.
#[derive(Clone, Copy, Default)]
pub(super) struct EffectsMark {
    bytes: usize,
    count: usize,
    dbs: (usize, usize),
    limited: usize,
    announced: usize,
    notices: usize,
}

pub(super) fn push_select(out: &mut Vec<u8>, db: usize) {
    push_request(out, &[b"SELECT", itoa::Buffer::new().format(db).as_bytes()]);
}

impl Effects {
    #[inline]
    pub(super) fn new(is_on: bool, interest: Interest) -> Self {
        Self { is_on, interest, ..Self::default() }
    }

    #[inline]
    pub(super) fn has_commands(&self) -> bool {
        self.count > 0 || !self.announced.is_empty()
    }

    pub(super) fn heap_bytes(&self) -> usize {
        let notices = self.notices.as_deref().map_or(0, Notices::heap_bytes);
        self.bytes.len() + self.announced.len() + size_of_val(&self.limited[..]) + notices
    }

    pub(super) fn push<'a>(
        &mut self,
        db: usize,
        head: &[&[u8]],
        rest: impl ExactSizeIterator<Item = &'a [u8]>,
    ) {
        if !self.is_on {
            return;
        }
        if self.count == 0 {
            self.dbs.0 = db;
            self.bytes.reserve(128);
        } else if self.dbs.1 != db {
            push_select(&mut self.bytes, db);
        }
        self.dbs.1 = db;
        self.count += 1;
        let start = self.bytes.len();
        push_header(&mut self.bytes, b'*', head.len() + rest.len());
        head.iter().for_each(|arg| push_bulk(&mut self.bytes, arg));
        rest.for_each(|arg| push_bulk(&mut self.bytes, arg));
        if self.reach != Reach::All {
            self.limited.push((start..self.bytes.len(), self.reach));
        }
    }

    /// Appends the commands that are for `reader`.
    pub(super) fn copy_to(&self, out: &mut Vec<u8>, reader: Reach) {
        let mut start = 0;
        for (withheld, _) in self.limited.iter().filter(|(_, reach)| *reach != reader) {
            out.extend_from_slice(&self.bytes[start..withheld.start]);
            start = withheld.end;
        }
        out.extend_from_slice(&self.bytes[start..]);
    }

    pub(super) fn notices(&mut self) -> &mut Notices {
        self.notices.get_or_insert_default()
    }

    #[inline]
    pub(super) fn note_event(&mut self, db: usize, key: &[u8], event: Event) {
        if self.interest.wants(event) {
            self.notices().push(Notice::Event { db, event }, key, b"");
        }
    }

    #[inline]
    pub(super) fn note_change(&mut self, key: Key) {
        if self.interest.wants_changes() {
            self.notices().push_changed(key);
        }
    }

    pub(super) fn note_all_changed(&mut self) {
        if self.interest.wants_changes() {
            self.notices().push(Notice::AllChanged, b"", b"");
        }
    }

    pub(super) fn mark(&self) -> EffectsMark {
        EffectsMark {
            bytes: self.bytes.len(),
            count: self.count,
            dbs: self.dbs,
            limited: self.limited.len(),
            announced: self.announced.len(),
            notices: self.notices.as_deref().map_or(0, Notices::len),
        }
    }

    pub(super) fn rewind(&mut self, mark: EffectsMark) {
        self.bytes.truncate(mark.bytes);
        self.count = mark.count;
        self.dbs = mark.dbs;
        self.limited.truncate(mark.limited);
        self.announced.truncate(mark.announced);
        if let Some(notices) = &mut self.notices {
            notices.truncate(mark.notices);
        }
    }
}
