//! A large set: integers and strings in separate directories.

pub mod deadline;
pub mod ints;
pub mod sorted;
pub mod text;
pub mod warm;

use self::deadline::Deadline;
use self::ints::{Ints, position_of, value_at};
use self::sorted::Sorted;
use self::text::Text;
use super::member::Member;
use crate::collections::{Directory, Hashed, Table};

#[derive(Clone, Default)]
pub struct Large {
    pub ints: Directory<Ints>,
    pub texts: Directory<Text>,
    /// Only for members that expire, so algebra and other sets never see it.
    pub deadlines: Option<Box<Table<Deadline>>>,
}

impl Large {
    pub fn len(&self) -> usize {
        self.ints.len() + self.texts.len()
    }

    pub fn contains(&self, member: Member) -> bool {
        match member.classified() {
            Member::Int(value) => {
                let (segment, span) = self.ints.find(position_of(value));
                segment.contains(position_of(value), span)
            }
            Member::Bytes(bytes) => {
                let member = Hashed::new(bytes);
                let (segment, span) = self.texts.find(member.position());
                segment.contains(member, span)
            }
        }
    }

    pub fn insert(&mut self, member: Member) -> bool {
        match member.classified() {
            Member::Int(value) => {
                let position = position_of(value);
                self.ints.edit(position, |segment, span| segment.insert(position, span))
            }
            Member::Bytes(bytes) => {
                let member = Hashed::new(bytes);
                self.texts.edit(member.position(), |segment, span| segment.insert(member, span))
            }
        }
    }

    /// Removes the member, but not its deadline.
    pub fn remove(&mut self, member: Member) -> bool {
        match member.classified() {
            Member::Int(value) => {
                let position = position_of(value);
                self.ints.edit(position, |segment, span| (segment.remove(position, span), None))
            }
            Member::Bytes(bytes) => {
                let member = Hashed::new(bytes);
                let remove = |segment: &mut Text, span| (segment.remove(member, span), None);
                self.texts.edit(member.position(), remove)
            }
        }
    }

    /// Ranks count the integers first.
    pub fn nth(&self, rank: usize) -> Member<'_> {
        match rank.checked_sub(self.ints.len()) {
            None => {
                let (segment, index) = self.ints.select(rank);
                Member::Int(value_at(segment.nth(index)))
            }
            Some(rank) => {
                let (segment, index) = self.texts.select(rank);
                Member::Bytes(segment.nth(index))
            }
        }
    }

    pub fn visit<'a>(&'a self, rank: usize, mut visit: impl FnMut(Member<'a>) -> bool) -> bool {
        if rank < self.ints.len() {
            let (segment, index) = self.ints.select(rank);
            let start = segment.nth(index);
            let mut each = |position| visit(Member::Int(value_at(position)));
            if !self.ints.walk(start).all(|(segment, _)| segment.visit(start, &mut each)) {
                return false;
            }
        }
        let (mut walk, mut index) = self.texts.walk_from_rank(rank.saturating_sub(self.ints.len()));
        walk.all(|(segment, _)| {
            segment.visit(std::mem::take(&mut index), |_, bytes| visit(Member::Bytes(bytes)))
        })
    }

    pub fn heap_bytes(&self) -> usize {
        size_of::<Self>()
            + self.ints.heap_bytes(Ints::heap_bytes)
            + self.texts.heap_bytes(Text::heap_bytes)
            + self.deadlines.as_ref().map_or(0, |table| table.heap_bytes())
    }
}
