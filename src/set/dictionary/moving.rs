//! Moves a set to a dictionary, or back to text, while clients go on changing it.
//!
//! The set is marked, and from then on leaves a trail of the strings that change. A clone of it is
//! translated away from the locks, and catches up by the trail. The last few changes are made under
//! the lock. A set that was replaced meanwhile has lost its mark, and stays as it is.

use std::sync::{Arc, Weak};

use super::{Dictionary, Numbered};
use crate::collections::{Directory, Hashed, Segment, make_mut, search_from};
use crate::set::large::Large;
use crate::set::large::ints::IntsPacker;
use crate::set::large::sorted::{Sorted, directory_of};
use crate::set::large::text::Text;
use crate::set::{Form, Set};

/// Strings that stay text are packed when this many have gathered.
const PACKED_AT: usize = 4096;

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
}

/// Looks up strings that come in order.
struct Finder<'a> {
    dictionary: &'a Dictionary,
    volume: &'a super::Volume,
    index: usize,
}

impl Finder<'_> {
    #[inline]
    fn number_of(&mut self, string: Hashed) -> Option<u64> {
        let position = string.position();
        if position > self.volume.end.into() {
            self.volume = self.dictionary.volume_at(position);
            self.index = self.volume.text.rank(position, self.volume.span());
        }
        let (text, passed) = (&self.volume.text, self.index);
        let is_below = |index| text.position(passed + index) < position;
        self.index += search_from(0, text.len() - passed, is_below);
        let index = text.search_from(self.index, string).ok()?;
        Some(u64::from(self.volume.first) + index as u64)
    }
}

impl Large {
    #[cold]
    pub(in crate::set) fn note_change(&mut self, string: Hashed) {
        self.trail.take_if(|trail| trail.ticket.strong_count() == 0);
        if let Some(trail) = &mut self.trail {
            trail.changed.edit(string.position(), |text, span| text.insert(string, span));
        }
    }

    /// The same members without their deadlines, as numbers wherever `dictionary` has them.
    pub(in crate::set) fn translated(&self, dictionary: Option<&Arc<Dictionary>>) -> Large {
        let mut finder =
            dictionary.map(|it| Finder { dictionary: it, volume: &it.volumes[0], index: 0 });
        let mut numbers = IntsPacker::default();
        let mut strays: Vec<Hashed> = Vec::new();
        let mut texts = Vec::new();
        for string in self.strings_from(0) {
            if let Some(number) = finder.as_mut().and_then(|finder| finder.number_of(string)) {
                numbers.push(number);
                continue;
            }
            if strays.len() >= PACKED_AT && strays[strays.len() - 1].position() < string.position()
            {
                Text::pack(&strays, &mut texts);
                strays.clear();
            }
            strays.push(string);
        }
        Text::pack(&strays, &mut texts);
        let numbers = numbers.finish();
        let numbered = dictionary.map(|it| Box::new(Numbered { dictionary: it.clone(), numbers }));
        let (ints, uints) = (self.ints.clone(), self.uints.clone());
        Large { ints, uints, texts: directory_of(texts), numbered, ..Large::default() }
    }
}

impl Mark {
    /// It takes long.
    pub fn translate(self, dictionary: Option<&Arc<Dictionary>>) -> Move {
        let Large { numbered, texts, .. } = self.set.translated(dictionary);
        let strings = Large { numbered, texts, ..Large::default() };
        Move { ticket: self.ticket, strings }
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
                if set.has_string(string) {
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
