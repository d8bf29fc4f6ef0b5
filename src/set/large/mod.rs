//! A large set: integers, numbered strings and text, in separate directories.

pub mod deadline;
pub mod ints;
pub mod line;
mod nameless;
mod ranks;
pub mod sorted;
pub mod text;
pub mod warm;

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use self::deadline::Deadlines;
use self::ints::{Ints, position_of};
use self::line::Line;
use self::sorted::Sorted;
use self::text::Text;
use super::codebook::{CHOOSES_AT, Numbered};
use super::dictionary::Trail;
use super::member::Member;
use crate::collections::{Directory, Hashed};

/// A count that a reader may raise, and that a clone keeps. It stops soon.
#[derive(Default)]
pub struct Tally(AtomicU8);

impl Tally {
    pub const MOST: u8 = 8;

    pub fn get(&self) -> u8 {
        self.0.load(Relaxed)
    }

    pub fn raise(&self) {
        // Readers on other cores keep their copy of the line.
        if let count @ ..Self::MOST = self.get() {
            self.0.store(count + 1, Relaxed);
        }
    }
}

impl Clone for Tally {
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
    /// How often its strings, or those of another operand, have been read as text.
    pub merges: Tally,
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
            string => match self.code_of(string) {
                Some((codes, code)) => codes.contains(code),
                None => string.with_hashed(|string| self.has_string(string)),
            },
        }
    }

    /// With the set's codes, if the string fits its pattern.
    #[inline(always)]
    pub fn code_of(&self, string: Member) -> Option<(&Directory<Ints>, u64)> {
        let Numbered { codebook, numbers } = self.numbered.as_deref()?;
        Some((numbers, codebook.pattern()?.code_of(string)?))
    }

    /// Inserts or removes the string with `change`, if it fits the set's pattern.
    #[inline(always)]
    fn change_code(
        &mut self,
        string: Member,
        change: impl FnOnce(&mut Directory<Ints>, u64) -> bool,
    ) -> Option<bool> {
        let Numbered { codebook, numbers } = self.numbered.as_deref_mut()?;
        let has_changed = change(numbers, codebook.pattern()?.code_of(string)?);
        if has_changed && self.trail.is_some() {
            string.with_hashed(|string| self.note_change(string));
        }
        Some(has_changed)
    }

    /// For a stored form that fits no pattern of the set's, as are the two below.
    #[inline]
    fn has_string(&self, string: Hashed) -> bool {
        if let Some(numbered) = &self.numbered
            && let Some(number) = numbered.codebook.dictionary().and_then(|it| it.number_of(string))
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
            string => self.change_code(string, Directory::insert).unwrap_or_else(|| {
                let is_new = string.with_hashed(|string| self.insert_string(string));
                if is_new && self.texts.len() == CHOOSES_AT && self.numbered.is_none() {
                    self.choose_pattern();
                }
                is_new
            }),
        }
    }

    #[inline]
    pub fn insert_string(&mut self, string: Hashed) -> bool {
        if self.deadlines.is_some() {
            self.make_way_for(string);
        }
        let is_new = if let Some(numbered) = &mut self.numbered
            && let Some(number) = numbered.codebook.dictionary().and_then(|it| it.number_of(string))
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
            string => (self.change_code(string, Directory::remove))
                .unwrap_or_else(|| string.with_hashed(|string| self.remove_string(string))),
        }
    }

    #[inline]
    pub fn remove_string(&mut self, string: Hashed) -> bool {
        let was_there = if let Some(numbered) = &mut self.numbered
            && let Some(number) = numbered.codebook.dictionary().and_then(|it| it.number_of(string))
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
            return numbered.nth(rank);
        }
        let (segment, index) = self.texts.select(rank - self.number_count());
        Member::Stored(segment.nth(index))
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
            && !numbered.visit(numbered.number_at(rank), &mut visit)
        {
            return false;
        }
        let (mut walk, mut index) =
            self.texts.walk_from_rank(rank.saturating_sub(self.number_count()));
        walk.all(|(segment, _)| {
            segment.visit(std::mem::take(&mut index), |_, bytes| visit(Member::Stored(bytes)))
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
