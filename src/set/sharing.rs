//! What a set costs, given that it may share its segments with copies, results and frozen views.

use super::large::Large;
use super::large::ints::{Ints, position_of};
use super::large::line::Line;
use super::large::sorted::{Sorted, directory_of};
use super::large::text::Text;
use super::{Form, IntsetLimit, Member, STRAY_PART, Set, SetBuilder};
use crate::collections::{Directory, Segment};

/// Segments that an estimate of size looks at, and that a search for a shared one does.
const SIZE_SAMPLES: usize = 8;
const SHARING_SAMPLES: usize = 256;

/// What a string takes in a segment beside its bytes.
const TEXT_OVERHEAD: usize = 11;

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

/// By the member, since one segment may have twice as many strings as the next.
fn estimate_text(texts: &Directory<Text>) -> usize {
    let (mut bytes, mut members) = (0, 0);
    for text in sample(texts, SIZE_SAMPLES) {
        bytes += text.heap_bytes();
        members += text.len();
    }
    let slots = texts.segment_count() * size_of::<(u64, Text)>();
    (bytes as f64 / members.max(1) as f64 * texts.len() as f64) as usize + slots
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
    /// About what its members take, those in a dictionary as text. It is as quick for any size.
    pub fn estimated_bytes(&self) -> usize {
        match &self.0 {
            Form::Large(large) => {
                let spelled = self.dictionary().map_or(0, |it| it.bytes_of(large.number_count()));
                let codes = large.numbered.as_ref().filter(|_| large.pattern().is_some());
                let codes = codes.map_or(0, |codes| estimate(&codes.numbers));
                large.estimated_integer_bytes() + estimate_text(&large.texts) + spelled + codes
            }
            _ => self.heap_bytes(),
        }
    }

    /// About what the codes of its pattern would take as text.
    pub fn spelled_code_bytes(&self) -> usize {
        let last = self.large().filter(|large| large.code_count() > 0).map(|large| {
            large.nth(large.integer_count() + large.code_count() - 1).with_bytes(<[u8]>::len)
        });
        last.map_or(0, |len| self.code_count() * (len + TEXT_OVERHEAD))
    }

    /// What algebra on the sets may take to spell out codes. The more numerous strings keep their form.
    pub fn spelling_bytes<'a>(sets: impl Iterator<Item = &'a Set> + Clone) -> usize {
        let Some(coded) = sets.clone().max_by_key(|set| set.code_count()) else { return 0 };
        let others = sets.clone().filter(|set| set.codebook() != coded.codebook());
        if others.clone().map(Set::string_count).sum::<usize>() <= coded.code_count() / STRAY_PART {
            return others.map(Set::spelled_code_bytes).sum();
        }
        sets.map(Set::spelled_code_bytes).sum()
    }

    /// Like `estimated_bytes`, but of its numbered strings only the numbers.
    pub fn estimated_own_bytes(&self) -> usize {
        let Some(large) = self.large() else { return self.heap_bytes() };
        let numbers = large.numbered.as_ref().map_or(0, |numbered| estimate(&numbered.numbers));
        large.estimated_integer_bytes() + estimate_text(&large.texts) + numbers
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
            (Form::Large(large), string) => {
                if let Some((codes, code)) = large.code_of(string) {
                    return shares_at(codes, code);
                }
                string.with_hashed(|string| {
                    if let Some(numbered) = large.in_dictionary()
                        && let Some(number) = numbered.dictionary.number_of(string)
                    {
                        return shares_at(numbered.numbers, number);
                    }
                    shares_at(&large.texts, string.position())
                })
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
        let duplicate = |positions: &Directory<Ints>| {
            directory_of(positions.walk(0).map(|(segment, _)| segment.duplicate()).collect())
        };
        let copied = self.large().map_or(0, |large| large.integer_count() + large.code_count());
        let mut builder = SetBuilder::for_part_of(self, self.len() - copied);
        self.visit(copied, |member| {
            builder.push(member);
            true
        });
        let mut large = builder.into_large();
        if let Some(own) = self.large() {
            Line::BOTH.into_iter().for_each(|line| large.set_line(line, duplicate(own.line(line))));
            if let Some((copy, own)) = large.numbered.as_mut().zip(own.numbered.as_ref()) {
                copy.numbers = duplicate(&own.numbers);
            }
        }
        let mut copy = Set::from_large(large, limit);
        for (member, deadline) in self.deadlines() {
            member.with_bytes(|member| copy.set_deadline(member, deadline));
        }
        copy
    }
}
