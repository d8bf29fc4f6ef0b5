//! Loads into the cache what several lookups will need, so that they wait for memory together.

use arrayvec::ArrayVec;
use smallvec::SmallVec;

use super::Large;
use super::ints::position_of;
use super::line::Line;
use super::sorted::Sorted;
use super::text::Text;
use crate::collections::{Directory, Hashed, Route, Segment, Span, prefetch};
use crate::set::dictionary::start_lookups;
use crate::set::member::Buffer;
use crate::set::{Form, Member, Set};

/// About as many misses as a core can have in flight.
pub const WARM_BATCH: usize = 16;
/// Fewer strings than this stay in the cache by themselves.
const COLD_STRINGS: usize = 30_000;
const COLD_INTEGERS: usize = 100_000;

pub type Batch<T> = SmallVec<[T; 2 * WARM_BATCH]>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Intent {
    Read,
    Insert,
    Remove,
}

/// The segments at the ends of `routes`, whose entries are then being loaded.
#[inline]
fn arrive<'r, 's: 'r>(
    routes: impl Iterator<Item = &'r Route<'s, Text>> + Clone,
) -> Batch<(&'s Text, Span)> {
    routes.clone().for_each(Route::warm_segment);
    let mut found = Batch::new();
    for route in routes {
        let (segment, span, _) = route.arrive();
        segment.warm_entries(route.position(), span);
        found.push((segment, span));
    }
    found
}

/// Loads the directories of several sets, a level at a time.
fn warm_directories<'s>(sets: impl Iterator<Item = &'s Set> + Clone) {
    let sets = sets.filter_map(Set::large);
    for large in sets.clone() {
        prefetch(std::slice::from_ref(large));
    }
    for large in sets.clone() {
        large.ints.warm_root();
        large.texts.warm_root();
    }
    for large in sets {
        large.ints.warm_pages();
        large.texts.warm_pages();
    }
}

/// Prepares for a batch of members, each in its set. False if there was no need.
pub fn warm_members<'s, 'm>(
    lookups: impl Iterator<Item = (&'s Set, Member<'m>, Intent)> + Clone,
) -> bool {
    let sets = lookups.clone().map(|(set, ..)| set);
    let Some(first) = sets.clone().next() else { return false };
    // Sets that would each stay in the cache do not all stay there.
    let are_several = sets.clone().any(|set| !std::ptr::eq(set, first));
    if are_several {
        warm_directories(sets);
    }
    let cold_integers = if are_several { 0 } else { COLD_INTEGERS };
    let cold_strings = if are_several { 0 } else { COLD_STRINGS };
    // Each step is a short loop of its own, so that the processor has many misses in view.
    let (mut texts, mut ints, mut numbers) = (Batch::new(), Batch::new(), Batch::new());
    for (set, member, intent) in lookups {
        let Form::Large(large) = &set.0 else { continue };
        match member.classified() {
            Member::Int(value) if large.ints.len() > cold_integers => {
                ints.push((&large.ints, position_of(value), intent))
            }
            Member::Uint(value) if large.uint_count() > cold_integers => {
                ints.push((large.line(Line::Unsigned), value, intent))
            }
            Member::Int(_) | Member::Uint(_) => {}
            string if large.string_count() > cold_strings => {
                let deadlines = large.deadlines.as_ref().filter(|_| intent != Intent::Read);
                if let Some((codes, code)) = large.code_of(string) {
                    ints.push((codes, code, intent));
                    deadlines.inspect(|deadlines| deadlines.by_code.warm(code));
                    continue;
                }
                let position = string.with_hashed(|string| string.position());
                if let Some(numbered) = large.in_dictionary() {
                    numbers.push((numbered, position));
                }
                if large.texts.len() > cold_strings {
                    texts.push((large.texts.route(position), intent));
                }
                deadlines.inspect(|deadlines| deadlines.by_hash.warm(position));
            }
            _ => {}
        }
    }
    for &(directory, position, intent) in &ints {
        let (segment, span) = directory.find(position);
        segment.warm(position, span, intent != Intent::Read);
    }
    if !numbers.is_empty() {
        start_lookups(&numbers);
    }
    let found = arrive(texts.iter().map(|(route, _)| route));
    for (&(ref route, intent), &(segment, span)) in texts.iter().zip(&found) {
        let position = route.position();
        let index = segment.rank(position, span);
        let is_there = index < segment.len() && segment.position(index) == position;
        if is_there {
            segment.warm_member(index);
        }
        if intent == if is_there { Intent::Remove } else { Intent::Insert } {
            segment.warm_edit(index);
        }
    }
    !texts.is_empty() || !ints.is_empty() || !numbers.is_empty()
}

/// A batch of lookups, in which no step is taken twice.
fn look_up<'a>(
    large: &Large,
    members: impl ExactSizeIterator<Item = &'a [u8]>,
    answer: &mut impl FnMut(bool),
) {
    // An array of them would be cleared whole.
    let mut buffers = ArrayVec::<Buffer, { 2 * WARM_BATCH }>::new();
    (0..members.len()).for_each(|_| buffers.push(Buffer::new()));
    let stored =
        members.zip(&mut buffers).map(|(bytes, buffer)| Member::Bytes(bytes).stored(buffer));
    let members: Batch<Hashed> = stored.map(Hashed::new).collect();
    let Some(numbered) = large.in_dictionary() else {
        return look_up_text(&large.texts, &members, answer);
    };
    let wanted: Batch<_> = members.iter().map(|member| (numbered, member.position())).collect();
    let lookups = start_lookups(&wanted);
    let numbers: Batch<_> =
        lookups.iter().zip(&members).map(|(it, &member)| it.number_of(member)).collect();
    let strays = members.iter().zip(&numbers).filter(|(_, number)| number.is_none());
    let strays: Batch<Hashed> = strays.map(|(&member, _)| member).collect();
    let mut as_text = Batch::new();
    look_up_text(&large.texts, &strays, &mut |is_there| as_text.push(is_there));
    let mut as_text = as_text.into_iter();
    for number in numbers {
        answer(
            number.map_or_else(|| as_text.next() == Some(true), |it| numbered.numbers.contains(it)),
        );
    }
}

fn look_up_text(texts: &Directory<Text>, members: &[Hashed], answer: &mut impl FnMut(bool)) {
    let routes: Batch<_> = members.iter().map(|member| texts.route(member.position())).collect();
    let found = arrive(routes.iter());
    let mut ranks = Batch::new();
    for (member, &(segment, span)) in members.iter().zip(&found) {
        let index = segment.rank(member.position(), span);
        if index < segment.len() && segment.position(index) == member.position() {
            segment.warm_member(index);
        }
        ranks.push(index);
    }
    for ((&member, &(segment, _)), index) in members.iter().zip(&found).zip(ranks) {
        answer(segment.search_from(index, member).is_ok());
    }
}

impl Set {
    pub(super) fn with_cold_strings(&self) -> Option<&Large> {
        self.large()
            .filter(|large| large.string_count() > COLD_STRINGS && large.pattern().is_none())
    }

    /// Starts loading the first `bytes` of what the set owns.
    #[inline]
    pub fn prefetch(&self, bytes: usize) {
        match &self.0 {
            Form::Intset(set) => set.prefetch(bytes),
            Form::Packed(set) => set.prefetch(bytes),
            Form::Large(large) => prefetch(std::slice::from_ref(&**large)),
        }
    }

    /// Prepares to look up, or to change, the first `WARM_BATCH` members.
    #[inline]
    pub fn warm<'a>(&self, members: impl Iterator<Item = &'a [u8]> + Clone, intent: Intent) {
        if self.len() > COLD_STRINGS {
            warm_members(members.take(WARM_BATCH).map(|member| (self, member.into(), intent)));
        }
    }

    /// Tells `answer` of each member in turn whether the set has it.
    pub fn contains_each<'a>(
        &self,
        mut members: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
        mut answer: impl FnMut(bool),
    ) {
        while members.len() > 0 {
            let count = members.len().div_ceil(members.len().div_ceil(2 * WARM_BATCH));
            let is_text = |member: &[u8]| Member::Bytes(member).is_string();
            match self.with_cold_strings() {
                Some(large) if members.clone().take(count).all(is_text) => {
                    look_up(large, members.by_ref().take(count), &mut answer);
                }
                _ => {
                    self.warm(members.clone(), Intent::Read);
                    for member in members.by_ref().take(WARM_BATCH) {
                        answer(self.contains(member.into()));
                    }
                }
            }
        }
    }

    /// Removes the members of `others`, one by one.
    pub fn remove_each(&mut self, others: &Set) {
        let mut strings = Batch::new();
        let remove_strings = |set: &mut Set, strings: &mut Batch<Member>| {
            if set.len() > COLD_STRINGS {
                warm_members(strings.iter().map(|&string| (&*set, string, Intent::Remove)));
            }
            strings.drain(..).for_each(|string| _ = set.remove(string));
        };
        others.for_each(|member| {
            match member {
                Member::Int(_) | Member::Uint(_) => _ = self.remove(member),
                string => strings.push(string),
            }
            if strings.len() == WARM_BATCH {
                remove_strings(self, &mut strings);
            }
        });
        remove_strings(self, &mut strings);
    }
}
