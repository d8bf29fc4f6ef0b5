//! Moves a set to a dictionary, or back to text, while clients go on changing it.
//!
//! The set is marked, and from then on leaves a trail of the strings that change. A clone of it is
//! translated away from the locks, and catches up by the trail. The last few changes are made under
//! the lock. A set that was replaced meanwhile has lost its mark, and stays as it is.

use std::sync::{Arc, Weak};

use super::Dictionary;
use crate::collections::{Directory, Hashed, Segment, make_mut};
use crate::set::codebook::Codebook;
use crate::set::large::Large;
use crate::set::large::ints::Ints;
use crate::set::large::sorted::Sorted;
use crate::set::large::text::Text;
use crate::set::{Form, Member, Set};

#[derive(Clone)]
pub struct Trail {
    /// Gone once the move has ended, so that a copy of the set does not keep a trail for ever.
    ticket: Weak<()>,
    changed: Directory<Text>,
}

/// A set as it was when it was marked.
pub struct Mark {
    ticket: Arc<()>,
    set: triomphe::Arc<Large>,
    /// What changed between the mark before and this one.
    changed: Directory<Text>,
}

/// The strings of a marked set, in their new form.
pub struct Move {
    ticket: Arc<()>,
    strings: Large,
    /// What they took in their old form, without any dictionary.
    pub old_bytes: usize,
}

impl Large {
    fn own_string_bytes(&self) -> usize {
        let numbers = self.numbered.as_ref().map(|it| it.numbers.heap_bytes(Ints::heap_bytes));
        self.texts.heap_bytes(Text::heap_bytes) + numbers.unwrap_or(0)
    }

    #[cold]
    pub(in crate::set) fn note_change(&mut self, string: Hashed) {
        self.trail.take_if(|trail| trail.ticket.strong_count() == 0);
        if let Some(trail) = &mut self.trail {
            trail.changed.edit(string.position(), |text, span| text.insert(string, span));
        }
    }
}

impl Mark {
    /// It takes long.
    pub fn translate(self, dictionary: Option<&Arc<Dictionary>>) -> Move {
        let codebook = dictionary.cloned().map(Codebook::Dictionary);
        let Large { numbered, texts, .. } = self.set.translated(codebook.as_ref());
        let strings = Large { numbered, texts, ..Large::default() };
        Move { ticket: self.ticket, strings, old_bytes: self.set.own_string_bytes() }
    }
}

impl Move {
    fn trail_in<'s>(&self, set: &'s Set) -> Option<&'s Trail> {
        let trail = set.large()?.trail.as_deref()?;
        std::ptr::eq(trail.ticket.as_ptr(), Arc::as_ptr(&self.ticket)).then_some(trail)
    }

    /// How many changes of `set` it lacks; `None` if that is not the marked set.
    pub fn lag(&self, set: &Set) -> Option<usize> {
        self.trail_in(set).map(|trail| trail.changed.len())
    }

    fn repeat(&mut self, changed: &Directory<Text>, set: &Large) {
        for (text, _) in changed.walk(0) {
            for string in (0..text.len()).map(|index| text.hashed(index)) {
                if set.contains(Member::Stored(string.bytes)) {
                    self.strings.insert_string(string);
                } else {
                    self.strings.remove_string(string);
                }
            }
        }
    }

    /// `mark` was made when `lag` had an answer.
    pub fn catch_up(&mut self, mark: Mark) {
        self.repeat(&mark.changed, &mark.set);
        self.ticket = mark.ticket;
    }

    /// Swaps its strings with those of `set`, which are then its to free.
    pub fn finish(&mut self, set: &mut Set) {
        let Some(changed) = self.trail_in(set).map(|trail| trail.changed.clone()) else { return };
        let large = set.make_large();
        self.repeat(&changed, large);
        large.trail = None;
        std::mem::swap(&mut large.texts, &mut self.strings.texts);
        std::mem::swap(&mut large.numbered, &mut self.strings.numbered);
    }
}

impl Set {
    /// Starts a new trail. A small set takes no mark.
    pub fn mark(&mut self) -> Option<Mark> {
        let Form::Large(large) = &mut self.0 else { return None };
        let ticket = Arc::new(());
        let trail = Trail { ticket: Arc::downgrade(&ticket), changed: Directory::default() };
        let before = make_mut(large).trail.replace(Box::new(trail));
        let changed = before.map(|trail| trail.changed).unwrap_or_default();
        Some(Mark { ticket, set: large.clone(), changed })
    }
}
