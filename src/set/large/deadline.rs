//! Members that expire. The set has no clock: its owner says what time it is.
//!
//! A string that fits the set's pattern has its deadline kept by its code. Any other that is the only
//! one at its position has it kept by that position. The rest, one in some thousands, and the
//! integers, have theirs in a table by name.

use smallvec::SmallVec;

use super::Large;
use super::nameless::Nameless;
use crate::collections::{Buf, Expiring, Hashed, NEVER, Table, make_mut};
use crate::set::pattern::Pattern;
use crate::set::{Form, Member, Set};

/// The first Unix millisecond at which something is gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deadline(pub u64);

impl Expiring for Deadline {
    fn due(&self) -> u64 {
        self.0
    }
}

/// Never empty.
#[derive(Clone, Default)]
pub struct Deadlines {
    named: Table<Deadline>,
    pub(super) by_hash: Nameless<u32>,
    /// Of the set's pattern when it got its first deadline, or empty. It outlasts a move to a dictionary.
    prefix: Buf<u8>,
    pub(super) by_code: Nameless<u64>,
}

impl Deadlines {
    fn len(&self) -> usize {
        self.named.len() + self.by_hash.len() + self.by_code.len()
    }

    pub fn heap_bytes(&self) -> usize {
        let nameless = self.by_hash.heap_bytes() + self.by_code.heap_bytes();
        size_of::<Self>() + self.named.heap_bytes() + nameless
    }

    fn code_of(&self, member: Member) -> Option<u64> {
        Some(Pattern(&self.prefix)).filter(|it| !it.0.is_empty())?.code_of(member)
    }

    fn by_name(&self, member: &[u8]) -> Option<Deadline> {
        (!self.named.is_empty()).then(|| self.named.get(Hashed::new(member)).copied())?
    }

    /// The stored strings of `large` at `position` whose deadlines it could stand for.
    fn strings_at<'a>(&'a self, large: &'a Large, position: u64) -> impl Iterator<Item = &'a [u8]> {
        large.strings_at(position).filter(|stored| self.code_of(Member::Stored(stored)).is_none())
    }

    fn only_string_at<'a>(&'a self, large: &'a Large, position: u64) -> &'a [u8] {
        self.strings_at(large, position).next().expect("a nameless deadline has its member")
    }
}

impl Large {
    /// Before `string` is added: another at its position needs a name for its deadline.
    pub(super) fn make_way_for(&mut self, string: Hashed) {
        let Some(deadlines) = &self.deadlines else { return };
        let position = string.position();
        let Some(deadline) = deadlines.by_hash.get(position) else { return };
        let other = deadlines.only_string_at(self, position);
        if other == string.bytes {
            return;
        }
        let other = Member::Stored(other).to_vec();
        let deadlines = self.deadlines.get_or_insert_default();
        deadlines.by_hash.take(position);
        deadlines.named.update(Hashed::new(&other), |slot| *slot = Some(deadline));
    }

    /// Whether the member had one. It is in the set, or has only just left it.
    pub(in crate::set) fn forget_deadline(&mut self, name: &[u8]) -> bool {
        let Some(deadlines) = &mut self.deadlines else { return false };
        let member = Member::Bytes(name);
        let had = if let Some(code) = deadlines.code_of(member) {
            deadlines.by_code.take(code).is_some()
        } else {
            let by_hash = |string: Hashed| deadlines.by_hash.take(string.position()).is_some();
            (member.is_string() && member.with_hashed(by_hash))
                || deadlines.named.update(Hashed::new(name), Option::take).is_some()
        };
        self.deadlines.take_if(|deadlines| deadlines.len() == 0);
        had
    }

    fn set_deadline(&mut self, name: &[u8], deadline: Deadline) {
        let member = Member::Bytes(name);
        let mut deadlines = self.deadlines.take().unwrap_or_else(|| {
            let prefix = self.pattern().map_or(Buf::default(), |it| it.prefix().into());
            Box::new(Deadlines { prefix, ..Deadlines::default() })
        });
        let alone_at = |string: Hashed| {
            let is_alone = deadlines.strings_at(self, string.position()).eq([string.bytes]);
            is_alone.then_some(string.position())
        };
        if let Some(code) = deadlines.code_of(member) {
            deadlines.by_code.set(code, deadline);
        } else if member.is_string()
            && let Some(position) = member.with_hashed(alone_at)
            && deadlines.by_name(name).is_none()
        {
            deadlines.by_hash.set(position, deadline);
        } else {
            deadlines.named.update(Hashed::new(name), |slot| *slot = Some(deadline));
        }
        self.deadlines = Some(deadlines);
    }

    /// Takes those of the same members as they were before the set had its pattern.
    pub(in crate::set) fn adopt_deadlines(&mut self, mut before: Large) {
        let Some(old) = before.deadlines.take() else { return };
        let prefix = self.pattern().map_or(Buf::default(), |it| it.prefix().into());
        // Integers may be many, and keep their table.
        let mut named = old.named.clone();
        let mut moved = Vec::new();
        for string in before.strings_from(0) {
            let name = Member::Stored(string.bytes).to_vec();
            let Some(deadline) = old.of(&before, &name) else { continue };
            named.update(Hashed::new(&name), Option::take);
            moved.push((name, deadline));
        }
        self.deadlines = Some(Box::new(Deadlines { named, prefix, ..Deadlines::default() }));
        moved.into_iter().for_each(|(name, deadline)| self.set_deadline(&name, deadline));
    }
}

impl Deadlines {
    fn of(&self, large: &Large, name: &[u8]) -> Option<Deadline> {
        let member = Member::Bytes(name);
        if let Some(code) = self.code_of(member) {
            return self.by_code.get(code);
        }
        let by_hash = |string: Hashed| {
            let deadline = self.by_hash.get(string.position());
            deadline.filter(|_| self.only_string_at(large, string.position()) == string.bytes)
        };
        let nameless = member.is_string().then(|| member.with_hashed(by_hash)).flatten();
        nameless.or_else(|| self.by_name(name))
    }
}

impl Set {
    pub(in crate::set) fn deadline_table(&self) -> Option<&Deadlines> {
        self.large()?.deadlines.as_deref()
    }

    pub fn deadline(&self, member: &[u8]) -> Option<Deadline> {
        self.deadline_table()?.of(self.large()?, member)
    }

    /// The members that have a deadline.
    pub fn deadlines(&self) -> impl Iterator<Item = (Member<'_>, Deadline)> {
        self.large().zip(self.deadline_table()).into_iter().flat_map(|(large, deadlines)| {
            let named = deadlines.named.iter().map(|(name, at)| (Member::Bytes(name), *at));
            let stored = |position: u64| Member::Stored(deadlines.only_string_at(large, position));
            let by_hash =
                deadlines.by_hash.iter().map(move |(position, at)| (stored(position), at));
            let pattern = Pattern(&deadlines.prefix);
            let by_code =
                deadlines.by_code.iter().map(move |(it, at)| (Member::Coded(pattern, it), at));
            named.chain(by_hash).chain(by_code)
        })
    }

    pub fn deadline_count(&self) -> usize {
        self.deadline_table().map_or(0, Deadlines::len)
    }

    /// Gives a member of the set a deadline.
    pub fn set_deadline(&mut self, member: &[u8], deadline: Deadline) {
        self.make_large().set_deadline(member, deadline);
    }

    /// Whether the member had a deadline.
    pub fn clear_deadline(&mut self, member: &[u8]) -> bool {
        if self.deadline(member).is_none() {
            return false;
        }
        let Form::Large(large) = &mut self.0 else { return false };
        make_mut(large).forget_deadline(member)
    }

    /// No member's deadline is earlier than this.
    #[inline]
    pub fn due(&self) -> u64 {
        let due = |it: &Deadlines| it.named.due().min(it.by_hash.due()).min(it.by_code.due());
        self.deadline_table().map_or(NEVER, due)
    }

    /// Whether every member's deadline has come.
    pub fn is_spent(&self, now: u64) -> bool {
        self.deadline_table().is_some_and(|deadlines| {
            deadlines.len() == self.len()
                && deadlines.named.iter().all(|(_, deadline)| deadline.0 <= now)
                && deadlines
                    .by_hash
                    .iter()
                    .chain(deadlines.by_code.iter())
                    .all(|(_, at)| at.0 <= now)
        })
    }

    /// Removes members whose deadline has come, while `budget` lasts, and shows each to `gone`.
    /// True when none is left.
    pub fn expire(&mut self, now: u64, budget: &mut usize, mut gone: impl FnMut(&[u8])) -> bool {
        if self.due() > now {
            return true;
        }
        let large = self.make_large();
        let Some(mut deadlines) = large.deadlines.take() else { return true };
        let mut more = true;
        while more && *budget > 0 {
            let before = deadlines.len();
            more = deadlines.named.sweep(now, |member, _| {
                large.remove(Member::Bytes(member));
                gone(member);
                false
            });
            // While it is swept, the others still say whose its deadlines are.
            let mut by_hash = std::mem::take(&mut deadlines.by_hash);
            more = more
                || by_hash.sweep(now, |position| {
                    let stored =
                        SmallVec::<[u8; 48]>::from_slice(deadlines.only_string_at(large, position));
                    large.remove_string(Hashed { bytes: &stored, hash: position << 32 });
                    Member::Stored(&stored).with_bytes(&mut gone);
                });
            deadlines.by_hash = by_hash;
            let Deadlines { prefix, by_code, .. } = &mut *deadlines;
            more = more
                || by_code.sweep(now, |code| {
                    let member = Member::Coded(Pattern(prefix), code);
                    large.remove(member);
                    member.with_bytes(&mut gone);
                });
            *budget = budget.saturating_sub(1 + before - deadlines.len());
        }
        large.deadlines = Some(deadlines).filter(|deadlines| deadlines.len() > 0);
        self.shrink();
        self.due() > now
    }
}
