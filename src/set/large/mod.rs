//! A large set: integers, numbered strings and text, in separate directories.

pub mod deadline;
pub mod ints;
pub mod line;
mod nameless;
mod ranks;
pub mod sorted;
pub mod text;
pub mod warm;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use self::deadline::Deadlines;
use self::ints::{Ints, position_of};
use self::line::Line;
use self::sorted::Sorted;
use self::text::Text;
use super::dictionary::{Numbered, Trail};
use super::member::Member;
use crate::collections::{Directory, Hashed};

/// A flag that a reader may set, and that a clone keeps.
#[derive(Default)]
pub struct AtomicFlag(AtomicBool);

impl AtomicFlag {
    pub fn get(&self) -> bool {
        self.0.load(Relaxed)
    }

    pub fn set(&self) {
        // Readers on other cores keep their copy of the line.
        if !self.get() {
            self.0.store(true, Relaxed);
        }
    }
}

impl Clone for AtomicFlag {
    fn clone(&self) -> Self {
        Self(self.get().into())
    }
}

#[derive(Clone, Default)]
pub struct Large {
    pub ints: Directory<Ints>,
    /// The integers above `i64::MAX`.
    pub uints: Option<Box<Directory<Ints>>>,
    pub numbered: Option<Box<Numbered>>,
    pub texts: Directory<Text>,
    /// Only for members that expire, so algebra and other sets never see it.
    pub deadlines: Option<Box<Deadlines>>,
    /// While it moves to a dictionary.
    pub trail: Option<Box<Trail>>,
    pub was_merged: AtomicFlag,
}

impl Large {
    pub fn len(&self) -> usize {
        self.integer_count() + self.string_count()
    }

    pub fn string_count(&self) -> usize {
        self.number_count() + self.texts.len()
    }

    pub fn number_count(&self) -> usize {
        self.numbered.as_ref().map_or(0, |numbered| numbered.len())
    }

    pub fn contains(&self, member: Member) -> bool {
        match member.classified() {
            Member::Int(value) => self.ints.contains(position_of(value)),
            Member::Uint(value) => self.line(Line::Unsigned).contains(value),
            Member::Bytes(bytes) => self.has_string(Hashed::new(bytes)),
        }
    }

    #[inline]
    pub fn has_string(&self, string: Hashed) -> bool {
        if let Some(numbered) = &self.numbered
            && let Some(number) = numbered.dictionary.number_of(string)
        {
            return numbered.numbers.contains(number);
        }
        let (segment, span) = self.texts.find(string.position());
        segment.contains(string, span)
    }

    pub fn insert(&mut self, member: Member) -> bool {
        match member.classified() {
            Member::Int(value) => self.ints.insert(position_of(value)),
            Member::Uint(value) => self.uints.get_or_insert_default().insert(value),
            Member::Bytes(bytes) => self.insert_string(Hashed::new(bytes)),
        }
    }

    #[inline]
    pub fn insert_string(&mut self, string: Hashed) -> bool {
        if self.deadlines.is_some() {
            self.make_way_for(string);
        }
        let is_new = if let Some(numbered) = &mut self.numbered
            && let Some(number) = numbered.dictionary.number_of(string)
        {
            numbered.numbers.insert(number)
        } else {
            self.texts.edit(string.position(), |segment, span| segment.insert(string, span))
        };
        if is_new && self.trail.is_some() {
            self.note_change(string);
        }
        is_new
    }

    /// Removes the member, but not its deadline.
    pub fn remove(&mut self, member: Member) -> bool {
        match member.classified() {
            Member::Int(value) => self.ints.remove(position_of(value)),
            Member::Uint(value) => self.uints.as_mut().is_some_and(|uints| uints.remove(value)),
            Member::Bytes(bytes) => self.remove_string(Hashed::new(bytes)),
        }
    }

    #[inline]
    pub fn remove_string(&mut self, string: Hashed) -> bool {
        let was_there = if let Some(numbered) = &mut self.numbered
            && let Some(number) = numbered.dictionary.number_of(string)
        {
            numbered.numbers.remove(number)
        } else {
            self.texts.edit(string.position(), |segment, span| (segment.remove(string, span), None))
        };
        if was_there && self.trail.is_some() {
            self.note_change(string);
        }
        was_there
    }

    /// Ranks count the integers first, then the numbered strings, then the text.
    pub fn nth(&self, mut rank: usize) -> Member<'_> {
        for line in Line::BOTH {
            let integers = self.line(line);
            if rank < integers.len() {
                let (segment, index) = integers.select(rank);
                return line.member(segment.nth(index));
            }
            rank -= integers.len();
        }
        if let Some(numbered) = self.numbered.as_ref().filter(|numbered| rank < numbered.len()) {
            return Member::Bytes(numbered.dictionary.string(numbered.number_at(rank)).bytes);
        }
        let (segment, index) = self.texts.select(rank - self.number_count());
        Member::Bytes(segment.nth(index))
    }

    pub fn visit<'a>(&'a self, mut rank: usize, mut visit: impl FnMut(Member<'a>) -> bool) -> bool {
        for line in Line::BOTH {
            let integers = self.line(line);
            if rank < integers.len() {
                let (segment, index) = integers.select(rank);
                if !integers.visit(segment.nth(index), |position| visit(line.member(position))) {
                    return false;
                }
            }
            rank = rank.saturating_sub(integers.len());
        }
        if let Some(numbered) = self.numbered.as_ref().filter(|numbered| rank < numbered.len())
            && !numbered
                .visit(numbered.number_at(rank), |string| visit(Member::Bytes(string.bytes)))
        {
            return false;
        }
        let (mut walk, mut index) =
            self.texts.walk_from_rank(rank.saturating_sub(self.number_count()));
        walk.all(|(segment, _)| {
            segment.visit(std::mem::take(&mut index), |_, bytes| visit(Member::Bytes(bytes)))
        })
    }

    pub fn heap_bytes(&self) -> usize {
        size_of::<Self>()
            + self.ints.heap_bytes(Ints::heap_bytes)
            + self.uints.as_ref().map_or(0, |uints| uints.heap_bytes(Ints::heap_bytes))
            + self.numbered.as_ref().map_or(0, |numbered| numbered.heap_bytes())
            + self.texts.heap_bytes(Text::heap_bytes)
            + self.deadlines.as_ref().map_or(0, |deadlines| deadlines.heap_bytes())
    }
}
