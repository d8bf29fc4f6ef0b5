//! What commands did to keys, for those who listen: keyspace events, and clients with a cache.
//!
//! `Locked` notes each change as it makes it, so no handler can forget one. The listener hears them
//! when the command ends, while its keys are still locked, and so in the order of the writes.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use crate::config::EventClasses;
use crate::keyspace::Key;
use crate::resp::OwnedArgs;

#[derive(Clone, Copy)]
pub struct Event {
    pub class: EventClasses,
    pub name: &'static str,
}

impl Event {
    pub const DEL: Self = Self::new(EventClasses::GENERIC, "del");
    pub const EXPIRE: Self = Self::new(EventClasses::GENERIC, "expire");
    pub const PERSIST: Self = Self::new(EventClasses::GENERIC, "persist");
    pub(in crate::keyspace) const EXPIRED: Self = Self::new(EventClasses::EXPIRED, "expired");
    pub const MEMBERS_EXPIRED: Self = Self::new(EventClasses::SET, "sexpired");
    pub(in crate::keyspace) const EVICTED: Self = Self::new(EventClasses::EVICTED, "evicted");
    pub(in crate::keyspace) const NEW: Self = Self::new(EventClasses::NEW, "new");
    pub(in crate::keyspace) const OVERWRITTEN: Self =
        Self::new(EventClasses::OVERWRITTEN, "overwritten");
    pub(in crate::keyspace) const TYPE_CHANGED: Self =
        Self::new(EventClasses::TYPE_CHANGED, "type_changed");
    pub(in crate::keyspace) const MISS: Self = Self::new(EventClasses::MISS, "keymiss");

    pub const fn new(class: EventClasses, name: &'static str) -> Self {
        Self { class, name }
    }
}

/// What is wanted: the classes of event, and in the top bit every change.
#[derive(Clone, Copy, Default)]
pub(crate) struct Interest(u32);

impl Interest {
    const CHANGES: u32 = 1 << 31;

    #[inline]
    pub fn is_any(self) -> bool {
        self.0 != 0
    }

    pub fn wants_changes(self) -> bool {
        self.0 & Self::CHANGES != 0
    }

    #[inline]
    pub fn wants_members(self) -> bool {
        EventClasses(self.0).names_members()
    }

    #[inline]
    pub fn wants(self, event: Event) -> bool {
        EventClasses(self.0).has(event.class)
    }
}

/// Each has one name: a key or a channel.
#[derive(Clone, Copy)]
pub enum Notice {
    Changed {
        hash: u64,
    },
    /// It has changed by the clock, whoever came upon that.
    Expired {
        hash: u64,
    },
    /// Any key may have changed.
    AllChanged,
    Event {
        db: usize,
        event: Event,
    },
    /// The same for members of a set. It has their `Roll` as its text.
    Members {
        db: usize,
        event: Event,
    },
    /// A message that waited for the end of its script or transaction. It has its text as a second name.
    Message {
        is_sharded: bool,
    },
}

#[derive(Default)]
pub struct Notices {
    list: Vec<Notice>,
    names: OwnedArgs,
}

impl Notices {
    pub(crate) fn push(&mut self, notice: Notice, name: &[u8], text: &[u8]) {
        self.list.push(notice);
        self.names.push(name);
        self.names.push(text);
    }

    pub(crate) fn push_changed(&mut self, key: Key) {
        self.push(Notice::Changed { hash: key.hash }, key.bytes, b"");
    }

    pub(crate) fn len(&self) -> usize {
        self.list.len()
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        size_of_val(&self.list[..]) + self.names.heap_bytes()
    }

    pub(crate) fn truncate(&mut self, len: usize) {
        self.list.truncate(len);
        self.names.truncate(2 * len);
    }

    /// Each with its name and its text.
    pub fn iter(&self) -> impl Iterator<Item = (Notice, &[u8], &[u8])> {
        let mut names = self.names.args();
        self.list.iter().filter_map(move |&notice| Some((notice, names.next()?, names.next()?)))
    }
}

pub trait Listener: Send + Sync {
    /// `author` is the client whose command it was, or zero. It must take no shard.
    fn hear(&self, notices: &Notices, author: u64);
}

#[derive(Default)]
pub struct Audience {
    interest: AtomicU32,
    listener: OnceLock<Arc<dyn Listener>>,
}

impl Audience {
    pub fn install(&self, listener: Arc<dyn Listener>) {
        _ = self.listener.set(listener);
    }

    pub fn want_events(&self, classes: EventClasses) {
        let with_classes = |old: u32| Some(old & Interest::CHANGES | classes.published().0);
        _ = self.interest.fetch_update(SeqCst, SeqCst, with_classes);
    }

    pub fn want_changes(&self, is_wanted: bool) {
        if is_wanted {
            self.interest.fetch_or(Interest::CHANGES, SeqCst);
        } else {
            self.interest.fetch_and(!Interest::CHANGES, SeqCst);
        }
    }

    #[inline]
    pub(crate) fn interest(&self) -> Interest {
        Interest(self.interest.load(SeqCst))
    }

    pub(crate) fn tell(&self, notices: &Notices, author: u64) {
        if let Some(listener) = self.listener.get() {
            listener.hear(notices, author);
        }
    }
}
