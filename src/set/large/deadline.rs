//! Members that expire. The set has no clock: its owner says what time it is.
//!
//! A string that is the only one at its position has its deadline kept by that position. The others,
//! one in some thousands, and the integers, have theirs in a table by name.

use smallvec::SmallVec;

use super::Large;
use super::nameless::Nameless;
use crate::collections::{Expiring, Hashed, NEVER, Table, make_mut};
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
    pub(super) nameless: Nameless,
}

impl Deadlines {
    fn len(&self) -> usize {
        self.named.len() + self.nameless.len()
    }

    pub fn heap_bytes(&self) -> usize {
        size_of::<Self>() + self.named.heap_bytes() + self.nameless.heap_bytes()
    }
}

impl Large {
    fn only_string_at(&self, position: u64) -> &[u8] {
        self.strings_at(position).next().expect("a nameless deadline has its member")
    }

    /// Before `string` is added: another at its position needs a name for its deadline.
    pub(super) fn make_way_for(&mut self, string: Hashed) {
        let position = string.position();
        let deadline = self.deadlines.as_ref().and_then(|it| it.nameless.get(position));
        if deadline.is_none() || self.only_string_at(position) == string.bytes {
            return;
        }
        let other = self.only_string_at(position).to_vec();
        let deadlines = self.deadlines.get_or_insert_default();
        deadlines.nameless.take(position);
        deadlines.named.update(Hashed::new(&other), |slot| *slot = deadline);
    }

    /// Whether the member had one. It is in the set, or has only just left it.
    pub(in crate::set) fn forget_deadline(&mut self, member: &[u8]) -> bool {
        let Some(deadlines) = &mut self.deadlines else { return false };
        let name = Hashed::new(member);
        let is_string = Member::Bytes(member).is_string();
        let had = (is_string && deadlines.nameless.take(name.position()).is_some())
            || deadlines.named.update(name, Option::take).is_some();
        self.deadlines.take_if(|deadlines| deadlines.len() == 0);
        had
    }
}

impl Set {
    pub(in crate::set) fn deadline_table(&self) -> Option<&Deadlines> {
        self.large()?.deadlines.as_deref()
    }

    pub fn deadline(&self, member: &[u8]) -> Option<Deadline> {
        let (large, deadlines) = (self.large()?, self.deadline_table()?);
        let name = Hashed::new(member);
        let by_position = deadlines.nameless.get(name.position());
        let by_position = by_position.filter(|_| large.only_string_at(name.position()) == member);
        by_position.or_else(|| deadlines.named.get(name).copied())
    }

    /// The members that have a deadline.
    pub fn deadlines(&self) -> impl Iterator<Item = (&[u8], Deadline)> {
        self.large().zip(self.deadline_table()).into_iter().flat_map(|(large, deadlines)| {
            let named = deadlines.named.iter().map(|(member, deadline)| (member, *deadline));
            let nameless = deadlines.nameless.iter();
            named.chain(nameless.map(|(at, deadline)| (large.only_string_at(at), deadline)))
        })
    }

    pub fn deadline_count(&self) -> usize {
        self.deadline_table().map_or(0, Deadlines::len)
    }

    /// Gives a member of the set a deadline.
    pub fn set_deadline(&mut self, member: &[u8], deadline: Deadline) {
        let large = self.make_large();
        let name = Hashed::new(member);
        let is_alone = large.strings_at(name.position()).eq([member]);
        let deadlines = large.deadlines.get_or_insert_default();
        if is_alone && deadlines.named.get(name).is_none() {
            deadlines.nameless.set(name.position(), deadline);
        } else {
            deadlines.named.update(name, |slot| *slot = Some(deadline));
        }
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
        self.deadline_table().map_or(NEVER, |it| it.named.due().min(it.nameless.due()))
    }

    /// Whether every member's deadline has come.
    pub fn is_spent(&self, now: u64) -> bool {
        self.deadline_table().is_some_and(|deadlines| {
            deadlines.len() == self.len()
                && deadlines.named.iter().all(|(_, deadline)| deadline.0 <= now)
                && deadlines.nameless.iter().all(|(_, deadline)| deadline.0 <= now)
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
            more = more
                || deadlines.nameless.sweep(now, |position| {
                    let member = SmallVec::<[u8; 48]>::from_slice(large.only_string_at(position));
                    large.remove_string(Hashed { bytes: &member, hash: position << 32 });
                    gone(&member);
                });
            *budget = budget.saturating_sub(1 + before - deadlines.len());
        }
        large.deadlines = Some(deadlines).filter(|deadlines| deadlines.len() > 0);
        self.shrink();
        self.due() > now
    }
}
