//! Brings operands into one form, in which their parts can be streamed side by side.
//!
//! Strings meet as numbers if all the operands are in one dictionary, or are cheap to translate to
//! it. Or else numbers are spelled out as they are needed, and meet as text.

use std::borrow::Cow;
use std::ops::RangeInclusive;
use std::sync::{Arc, LazyLock};

use smallvec::SmallVec;

use super::Op;
use super::plan::{LOOKUP_COST, Plan};
use super::stream::Stream;
use crate::collections::{Directory, Span};
use crate::set::dictionary::{Dictionary, Speller};
use crate::set::large::Large;
use crate::set::large::ints::Ints;
use crate::set::large::line::{Line, NO_INTEGERS};
use crate::set::large::sorted::Sorted;
use crate::set::large::text::Text;
use crate::set::{Form, Set};

/// Merging this many strings from each of two sets is worth noting.
const MANY_STRINGS: usize = 4096;

static EMPTY: LazyLock<Large> = LazyLock::new(Large::default);

/// How numbered strings are read.
#[derive(Clone, Copy)]
pub enum Reading<'a> {
    Text,
    Numbers(&'a Arc<Dictionary>),
}

/// The members that are wanted: integers by position, and strings by hash.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Scope {
    /// On each line.
    ints: [Option<Span>; 2],
    pub strings: Option<Span>,
}

impl Scope {
    pub const ALL: Scope = Scope { ints: [Some(Span::ALL); 2], strings: Some(Span::ALL) };

    /// The integers in a range, which may be empty.
    pub fn between(range: RangeInclusive<i128>) -> Self {
        Self { ints: Line::BOTH.map(|line| line.span_of(range.clone())), strings: None }
    }

    pub(super) fn of_ints(line: Line, span: Option<Span>) -> Self {
        Self { ints: Line::BOTH.map(|each| span.filter(|_| each == line)), strings: None }
    }

    pub(super) fn of_strings(strings: Option<Span>) -> Self {
        Self { ints: [None; 2], strings }
    }

    pub(super) fn on(&self, line: Line) -> Option<Span> {
        self.ints[line as usize]
    }

    /// What both want.
    pub(super) fn within(self, other: Self) -> Self {
        let both = |own: Option<Span>, other: Option<Span>| own?.within(other?).filled();
        let ints = Line::BOTH.map(|line| both(self.on(line), other.on(line)));
        Self { ints, strings: both(self.strings, other.strings) }
    }

    pub(super) fn with_strings(self) -> Self {
        Self { strings: Some(Span::ALL), ..self }
    }
}

/// The dictionary of the operand with the most numbers, and the cost of translating the others.
pub fn leading_dictionary<'a>(sets: &[Option<&'a Set>]) -> Option<(&'a Arc<Dictionary>, usize)> {
    let numbered = sets.iter().flatten().filter_map(|set| set.large()?.numbered.as_deref());
    let dictionary = &numbered.max_by_key(|numbered| numbered.len())?.dictionary;
    let strings = |set: &Set| match &set.0 {
        Form::Intset(_) => 0,
        Form::Packed(set) => set.len(),
        Form::Large(large) => large.string_count(),
    };
    let others = sets.iter().flatten().filter(|set| !set.is_in(dictionary));
    Some((dictionary, others.map(|set| strings(set) * LOOKUP_COST).sum()))
}

/// One of the directories of a large set.
pub trait Part: Sync {
    type Segment: Sorted + 'static;

    fn of(large: &Large) -> &Directory<Self::Segment>;

    /// Where its members lie, of those that are wanted.
    fn span(scope: Scope, reading: Reading) -> Option<Span>;

    fn stream<'a>(large: &'a Large, _: Reading, span: Span) -> Option<Stream<'a, Self::Segment>> {
        let directory = Self::of(large);
        (directory.len() > 0).then(|| Stream::of(directory, span))
    }
}

pub struct Integers;
pub struct Uints;
pub struct Numbers;
pub struct Texts;

impl Part for Integers {
    type Segment = Ints;

    fn of(large: &Large) -> &Directory<Ints> {
        &large.ints
    }

    fn span(scope: Scope, _: Reading) -> Option<Span> {
        scope.on(Line::Signed)
    }
}

impl Part for Uints {
    type Segment = Ints;

    fn of(large: &Large) -> &Directory<Ints> {
        large.line(Line::Unsigned)
    }

    fn span(scope: Scope, _: Reading) -> Option<Span> {
        scope.on(Line::Unsigned)
    }
}

impl Part for Numbers {
    type Segment = Ints;

    fn of(large: &Large) -> &Directory<Ints> {
        large.numbered.as_ref().map_or(&NO_INTEGERS, |numbered| &numbered.numbers)
    }

    fn span(scope: Scope, reading: Reading) -> Option<Span> {
        let Reading::Numbers(dictionary) = reading else { return None };
        let hashes = scope.strings?;
        if hashes == Span::ALL {
            return Some(hashes);
        }
        let end = dictionary.rank(hashes.end + 1).checked_sub(1)?;
        Span { start: dictionary.rank(hashes.start), end }.filled()
    }
}

impl Part for Texts {
    type Segment = Text;

    fn of(large: &Large) -> &Directory<Text> {
        &large.texts
    }

    fn span(scope: Scope, _: Reading) -> Option<Span> {
        scope.strings
    }

    fn stream<'a>(large: &'a Large, reading: Reading, span: Span) -> Option<Stream<'a, Text>> {
        let own = (large.texts.len() > 0).then(|| Stream::of(&large.texts, span));
        let (Some(numbered), Reading::Text) = (&large.numbered, reading) else { return own };
        let spelled = Stream::made(Speller::new(numbered), span);
        Some(match own {
            Some(own) => Stream::pair(Op::Or, spelled, own),
            None => spelled,
        })
    }
}

/// Each operand that a plan names, in the large form, which is the one that streams.
pub struct Operands<'a> {
    pub plan: &'a Plan,
    pub reading: Reading<'a>,
    pub sets: SmallVec<[Cow<'a, Large>; 2]>,
}

fn enlarged<'a>(set: &'a Set, reading: Reading) -> Cow<'a, Large> {
    let large = match &set.0 {
        Form::Large(large) => Cow::Borrowed(&**large),
        Form::Intset(set) => {
            Cow::Owned(Large { ints: Directory::One(set.to_segment()), ..Large::default() })
        }
        Form::Packed(_) => Cow::Owned(set.to_large()),
    };
    match reading {
        Reading::Numbers(dictionary) if !set.is_in(dictionary) => {
            Cow::Owned(large.translated(Some(dictionary)))
        }
        _ => large,
    }
}

/// The set, in a form that needs no more translating.
pub fn in_reading(set: &Set, reading: Reading) -> Set {
    match (reading, &set.0) {
        (Reading::Numbers(it), Form::Packed(_) | Form::Large(_)) if !set.is_in(it) => {
            Set(Form::Large(enlarged(set, reading).into_owned().into()))
        }
        _ => set.clone(),
    }
}

impl<'a> Operands<'a> {
    pub fn new(plan: &'a Plan, reading: Reading<'a>, given: &[Option<&'a Set>]) -> Self {
        let mut sets = SmallVec::from_elem(Cow::Borrowed(&*EMPTY), given.len());
        if plan.bound == 0 {
            return Self { plan, reading, sets };
        }
        let mut large_ones = SmallVec::<[&Large; 4]>::new();
        plan.for_each_operand(&mut |index| {
            // An operand may be named many times.
            if let Some(set) = given[index].filter(|_| std::ptr::eq(&*sets[index], &*EMPTY)) {
                sets[index] = enlarged(set, reading);
                large_ones.extend(set.large().filter(|it| it.string_count() >= MANY_STRINGS));
            }
        });
        if large_ones.len() > 1 {
            large_ones.iter().for_each(|large| large.was_merged.set());
        }
        Self { plan, reading, sets }
    }

    pub fn has_uints(&self) -> bool {
        self.sets.iter().any(|set| set.uints.is_some())
    }

    /// `None` if it is sure to be empty.
    pub fn stream<P: Part>(&self, span: Span) -> Option<Stream<'_, P::Segment>> {
        self.plan.stream::<P>(self, span)
    }
}
