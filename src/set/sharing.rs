//! What a set costs, given that it may share its segments with copies, results and frozen views.

use super::large::Large;
use super::large::ints::position_of;
use super::large::line::Line;
use super::large::sorted::{Sorted, directory_of};
use super::{Form, IntsetLimit, Member, Set, SetBuilder};
use crate::collections::{Directory, Hashed};

/// Segments that an estimate of size looks at, and that a search for a shared one does.
const SIZE_SAMPLES: usize = 8;
const SHARING_SAMPLES: usize = 256;

fn shares_at<S: Sorted>(directory: &Directory<S>, position: u64) -> bool {
    directory.shares_page(position) || directory.find(position).0.is_shared()
}

/// Segments at even steps of rank.
fn sample<S: Sorted>(directory: &Directory<S>, most: usize) -> impl ExactSizeIterator<Item = &S> {
    let count = directory.segment_count().min(most);
    (0..count).map(move |index| directory.select(directory.len() / count * index).0)
}

pub(super) fn estimate<S: Sorted>(directory: &Directory<S>) -> usize {
    let samples = sample(directory, SIZE_SAMPLES);
    let count = samples.len().max(1);
    samples.map(S::heap_bytes).sum::<usize>() / count * directory.segment_count()
}

pub(super) fn shares_any<S: Sorted>(directory: &Directory<S>) -> bool {
    sample(directory, SHARING_SAMPLES).any(|segment| shares_at(directory, segment.position(0)))
}

fn unshared_bytes<S: Sorted>(directory: &Directory<S>) -> usize {
    let in_own_pages = directory.walk(0).filter(|(_, span)| !directory.shares_page(span.start));
    let own = |segment: &S| if segment.is_shared() { 0 } else { segment.heap_bytes() };
    in_own_pages.map(|(segment, _)| size_of::<S>() + own(segment)).sum()
}

impl Large {
    fn estimated_integer_bytes(&self) -> usize {
        estimate(&self.ints) + self.uints.as_deref().map_or(0, estimate)
    }
}

impl Set {
    /// About what its members take, or would as text, in the same short time for any size.
    pub fn estimated_bytes(&self) -> usize {
        match &self.0 {
            Form::Large(large) => {
                let spelled = self.dictionary().map_or(0, |it| it.bytes_of(large.number_count()));
                large.estimated_integer_bytes() + estimate(&large.texts) + spelled
            }
            _ => self.heap_bytes(),
        }
    }

    /// The same, but of its numbered strings only the numbers.
    pub fn estimated_own_bytes(&self) -> usize {
        let Some(large) = self.large() else { return self.heap_bytes() };
        let numbers = large.numbered.as_ref().map_or(0, |numbered| estimate(&numbered.numbers));
        large.estimated_integer_bytes() + estimate(&large.texts) + numbers
    }

    fn is_shared_whole(&self) -> bool {
        match &self.0 {
            Form::Intset(set) => set.is_shared(),
            Form::Packed(set) => set.is_shared(),
            Form::Large(large) => !large.is_unique(),
        }
    }

    /// Whether removing the member would copy shared memory.
    pub fn shares(&self, member: Member) -> bool {
        match (&self.0, member.classified()) {
            _ if self.is_shared_whole() => true,
            (Form::Large(large), Member::Int(value)) => shares_at(&large.ints, position_of(value)),
            (Form::Large(large), Member::Uint(value)) => {
                shares_at(large.line(Line::Unsigned), value)
            }
            (Form::Large(large), Member::Bytes(bytes)) => {
                let string = Hashed::new(bytes);
                if let Some(numbered) = &large.numbered
                    && let Some(number) = numbered.dictionary.number_of(string)
                {
                    return shares_at(&numbered.numbers, number);
                }
                shares_at(&large.texts, string.position())
            }
            _ => false,
        }
    }

    /// The same for some member. In a huge set it may miss a small share.
    pub fn shares_any(&self) -> bool {
        match &self.0 {
            _ if self.is_shared_whole() => true,
            Form::Large(large) => {
                shares_any(&large.ints)
                    || large.uints.as_deref().is_some_and(shares_any)
                    || shares_any(&large.texts)
                    || large.numbered.as_ref().is_some_and(|it| shares_any(&it.numbers))
            }
            _ => false,
        }
    }

    /// About what dropping the set would free, without any dictionary.
    pub fn unshared_bytes(&self) -> usize {
        match &self.0 {
            _ if self.is_shared_whole() => 0,
            Form::Large(large) => {
                let numbers = large.numbered.as_ref().map_or(0, |it| unshared_bytes(&it.numbers));
                let uints = large.uints.as_deref().map_or(0, unshared_bytes);
                unshared_bytes(&large.ints) + uints + unshared_bytes(&large.texts) + numbers
            }
            _ => self.heap_bytes(),
        }
    }

    /// What its dictionary takes, if the keys have moved on to another.
    pub fn retired_bytes(&self) -> usize {
        self.dictionary().filter(|it| it.is_retired()).map_or(0, |it| it.heap_bytes())
    }

    /// A copy that shares nothing.
    pub fn duplicate(&self, limit: IntsetLimit) -> Set {
        let integers = self.large().map_or(0, Large::integer_count);
        let mut builder = SetBuilder::new(self.len() - integers);
        self.visit(integers, |member| {
            builder.push(member);
            true
        });
        let mut large = builder.into_large();
        for (own, line) in self.large().into_iter().flat_map(|own| Line::BOTH.map(|it| (own, it))) {
            let segments = own.line(line).walk(0).map(|(segment, _)| segment.duplicate());
            large.set_line(line, directory_of(segments.collect()));
        }
        let mut copy = Set::from_large(large, limit);
        for (member, deadline) in self.deadlines() {
            copy.set_deadline(member, deadline);
        }
        copy
    }
}
