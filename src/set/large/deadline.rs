//! Members that expire. The set has no clock: its owner says what time it is.

use triomphe::Arc;

use crate::collections::{Expiring, Hashed, NEVER, Table};
use crate::set::{Form, Member, Set};

/// The first Unix millisecond at which something is gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deadline(pub u64);

impl Expiring for Deadline {
    fn due(&self) -> u64 {
        self.0
    }
}

impl Set {
    pub(in crate::set) fn deadline_table(&self) -> Option<&Table<Deadline>> {
        match &self.0 {
            Form::Large(large) => large.deadlines.as_deref(),
            _ => None,
        }
    }

    pub fn deadline(&self, member: &[u8]) -> Option<Deadline> {
        self.deadline_table()?.get(Hashed::new(member)).copied()
    }

    /// The members that have a deadline.
    pub fn deadlines(&self) -> impl Iterator<Item = (&[u8], Deadline)> {
        let entries = self.deadline_table().into_iter().flat_map(|table| table.iter());
        entries.map(|(member, deadline)| (member, *deadline))
    }

    pub fn deadline_count(&self) -> usize {
        self.deadline_table().map_or(0, |table| table.len())
    }

    /// Gives a member of the set a deadline.
    pub fn set_deadline(&mut self, member: &[u8], deadline: Deadline) {
        let table = self.make_large().deadlines.get_or_insert_default();
        table.update(Hashed::new(member), |slot| *slot = Some(deadline));
    }

    /// Whether the member had a deadline.
    pub fn clear_deadline(&mut self, member: &[u8]) -> bool {
        let Form::Large(large) = &mut self.0 else { return false };
        let deadlines = &mut Arc::make_mut(large).deadlines;
        let Some(table) = deadlines else { return false };
        let had = table.update(Hashed::new(member), Option::take).is_some();
        deadlines.take_if(|table| table.is_empty());
        had
    }

    /// No member's deadline is earlier than this.
    pub fn due(&self) -> u64 {
        self.deadline_table().map_or(NEVER, |table| table.due())
    }

    /// Whether every member's deadline has come.
    pub fn is_spent(&self, now: u64) -> bool {
        self.deadline_table().is_some_and(|table| {
            table.len() == self.len() && table.iter().all(|(_, deadline)| deadline.0 <= now)
        })
    }

    /// Removes members whose deadline has come, while `budget` lasts, and shows each to `gone`.
    /// True when none is left.
    pub fn expire(&mut self, now: u64, budget: &mut usize, mut gone: impl FnMut(&[u8])) -> bool {
        if self.due() > now {
            return true;
        }
        let large = self.make_large();
        let Some(mut table) = large.deadlines.take() else { return true };
        let mut more = true;
        while more && *budget > 0 {
            *budget -= 1;
            more = table.sweep(now, |member, _| {
                large.remove(Member::Bytes(member));
                *budget = budget.saturating_sub(1);
                gone(member);
                false
            });
        }
        large.deadlines = Some(table).filter(|table| !table.is_empty());
        self.shrink();
        self.due() > now
    }
}
