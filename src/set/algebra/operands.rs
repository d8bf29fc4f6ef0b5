//! Brings operands into one form, in which their parts can be streamed side by side.
//!
//! Strings meet as numbers if all the operands have one codebook, or are cheap to translate to it. Or
//! else numbers are spelled out, and meet as text.

use std::borrow::Cow;
use std::ops::RangeInclusive;
use std::sync::LazyLock;

use smallvec::SmallVec;

use super::Op;
use super::plan::{LOOKUP_COST, Plan};
use super::stream::Stream;
use crate::collections::{Directory, Span};
use crate::set::codebook::Codebook;
use crate::set::dictionary::Speller;
use crate::set::large::Large;
use crate::set::large::ints::Ints;
use crate::set::large::line::{Line, NO_INTEGERS};
use crate::set::large::sorted::Sorted;
use crate::set::large::text::Text;
use crate::set::{Form, STRAY_PART, Set, SetBuilder};

/// Merging this many strings from each of two sets is worth noting.
const MANY_STRINGS: usize = 512;
/// Rough nanoseconds to turn a string into a code, and a code into text, with the sorting.
const CODING_COST: usize = 50;
pub const SPELLING_COST: usize = 80;

static EMPTY: LazyLock<Large> = LazyLock::new(Large::default);

/// How numbered strings are read.
#[derive(Clone, Copy)]
pub enum Reading<'a> {
    Text,
    Numbers(&'a Codebook),
}

/// The members that are wanted: integers by position, and strings by hash.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Scope {
    /// On each line.
    ints: [Option<Span>; 2],
    pub strings: Option<Span>,
    /// Where operands meet as codes of a pattern, which have no hashes.
    codes: Option<Span>,
}

impl Scope {
    pub const ALL: Scope =
        Scope { ints: [Some(Span::ALL); 2], strings: Some(Span::ALL), codes: Some(Span::ALL) };
    const NONE: Scope = Scope { ints: [None; 2], strings: None, codes: None };

    /// The integers in a range, which may be empty.
    pub fn between(range: RangeInclusive<i128>) -> Self {
        Self { ints: Line::BOTH.map(|line| line.span_of(range.clone())), ..Self::NONE }
    }

    pub(super) fn of_ints(line: Line, span: Option<Span>) -> Self {
        Self { ints: Line::BOTH.map(|each| span.filter(|_| each == line)), ..Self::NONE }
    }

    pub(super) fn of_strings(strings: Option<Span>) -> Self {
        Self { strings, codes: strings.filter(|&span| span == Span::ALL), ..Self::NONE }
    }

    pub(super) fn of_codes(codes: Span) -> Self {
        Self { codes: Some(codes), ..Self::NONE }
    }

    pub(super) fn has_strings(&self) -> bool {
        self.strings.is_some() || self.codes.is_some()
    }

    pub(super) fn on(&self, line: Line) -> Option<Span> {
        self.ints[line as usize]
    }

    /// What both want.
    pub(super) fn within(self, other: Self) -> Self {
        let both = |own: Option<Span>, other: Option<Span>| own?.within(other?).filled();
        let ints = Line::BOTH.map(|line| both(self.on(line), other.on(line)));
        Self {
            ints,
            strings: both(self.strings, other.strings),
            codes: both(self.codes, other.codes),
        }
    }

    pub(super) fn with_strings(self) -> Self {
        Self { ints: self.ints, ..Self::ALL }
    }
}

/// That of the operand with the most numbers.
pub fn leading_codebook<'a>(sets: impl Iterator<Item = &'a Set>) -> Option<&'a Codebook> {
    let numbered = sets.filter_map(|set| set.large()?.numbered.as_deref());
    Some(&numbered.max_by_key(|numbered| numbered.len())?.codebook)
}

impl Reading<'_> {
    /// Rough nanoseconds to bring the set into it. A dictionary's numbers are spelled as they are read.
    pub fn translation_cost(self, set: &Set) -> usize {
        let spelling = set.code_count() * SPELLING_COST;
        let strings = if let Form::Packed(set) = &set.0 { set.len() } else { set.string_count() };
        match self {
            Reading::Text => spelling,
            Reading::Numbers(codebook) if set.codebook() == Some(codebook) => 0,
            Reading::Numbers(Codebook::Dictionary(_)) => spelling + strings * LOOKUP_COST,
            Reading::Numbers(Codebook::Pattern(_)) => spelling + strings * CODING_COST,
        }
    }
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
        let Reading::Numbers(codebook) = reading else { return None };
        let Some(dictionary) = codebook.dictionary() else { return scope.codes };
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
        let (Some(numbered), Reading::Text) = (large.in_dictionary(), reading) else { return own };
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

/// What lies outside `scope` may be missing, or in another form.
fn enlarged<'a>(set: &'a Set, reading: Reading, scope: Scope) -> Cow<'a, Large> {
    let codebook = if let Reading::Numbers(codebook) = reading { Some(codebook) } else { None };
    let large = match &set.0 {
        Form::Large(large) => Cow::Borrowed(&**large),
        Form::Intset(set) => {
            return Cow::Owned(Large {
                ints: Directory::One(set.to_segment()),
                ..Large::default()
            });
        }
        Form::Packed(packed) => {
            let mut builder = SetBuilder::with_pattern(0, codebook.and_then(Codebook::pattern));
            packed.iter().for_each(|member| builder.push(member));
            Cow::Owned(builder.into_large())
        }
    };
    match (codebook, scope.strings) {
        _ if !scope.has_strings() || large.codebook() == codebook => large,
        (Some(_), _) => Cow::Owned(large.translated(codebook)),
        (None, Some(hashes)) if large.pattern().is_some() => {
            Cow::Owned(large.without_pattern(hashes))
        }
        (None, _) => large,
    }
}

/// The set, in a form that needs no more translating.
pub fn in_reading(set: &Set, reading: Reading) -> Set {
    match reading.translation_cost(set) {
        0 => set.clone(),
        _ => Set(Form::Large(enlarged(set, reading, Scope::ALL).into_owned().into())),
    }
}

/// Notes which operands a dictionary would have served better.
fn note_merges(large_ones: &[&Large], reading: Reading) {
    let is_coded = |large: &Large| match reading {
        Reading::Numbers(codebook @ Codebook::Pattern(_)) => large.codebook() == Some(codebook),
        _ => false,
    };
    let as_text = |it: &&Large| if is_coded(it) { it.texts.len() } else { it.string_count() };
    let text: usize = large_ones.iter().map(as_text).sum();
    for large in large_ones {
        if !is_coded(large) || text > large.code_count() / STRAY_PART {
            large.merges.raise();
        }
    }
}

impl<'a> Operands<'a> {
    pub fn new(
        plan: &'a Plan,
        reading: Reading<'a>,
        scope: Scope,
        given: &[Option<&'a Set>],
    ) -> Self {
        let mut sets = SmallVec::from_elem(Cow::Borrowed(&*EMPTY), given.len());
        if plan.bound == 0 {
            return Self { plan, reading, sets };
        }
        let mut large_ones = SmallVec::<[&Large; 4]>::new();
        plan.for_each_operand(&mut |index| {
            // An operand may be named many times.
            if let Some(set) = given[index].filter(|_| std::ptr::eq(&*sets[index], &*EMPTY)) {
                sets[index] = enlarged(set, reading, scope);
                large_ones.extend(set.large().filter(|it| it.string_count() >= MANY_STRINGS));
            }
        });
        if large_ones.len() > 1 && scope.has_strings() {
            note_merges(&large_ones, reading);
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
