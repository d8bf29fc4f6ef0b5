//! The strings of a large set that it holds as numbers, and what gives them those.

use std::sync::Arc;

use super::dictionary::{Dictionary, InDictionary};
use super::large::Large;
use super::large::ints::{Ints, IntsPacker};
use super::large::sorted::{Sorted, directory_of};
use super::large::text::Text;
use super::pattern::Pattern;
use super::piles::Piles;
use super::{Member, Set, algebra, stop_if_cancelled};
use crate::collections::{Buf, Directory, Hashed, Span};

/// A set without a codebook looks for a pattern when it has this many strings.
pub const CHOOSES_AT: usize = 128;
/// A pattern serves well while at most one string in this many misses it.
pub const STRAY_PART: usize = 32;
/// Strings that stay text are packed when this many have gathered.
const PACKED_AT: usize = 4096;

/// Turns some strings into numbers, and back. Sets with the same one meet as numbers.
#[derive(Clone)]
pub enum Codebook {
    Dictionary(Arc<Dictionary>),
    /// With its prefix.
    Pattern(Buf<u8>),
}

impl PartialEq for Codebook {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Dictionary(own), Self::Dictionary(theirs)) => Arc::ptr_eq(own, theirs),
            (Self::Pattern(own), Self::Pattern(theirs)) => own[..] == theirs[..],
            _ => false,
        }
    }
}

impl Codebook {
    pub fn of_pattern(pattern: Pattern) -> Self {
        Self::Pattern(pattern.prefix().into())
    }

    #[inline(always)]
    pub fn pattern(&self) -> Option<Pattern<'_>> {
        if let Self::Pattern(prefix) = self { Some(Pattern(prefix)) } else { None }
    }

    pub fn member(&self, number: u64) -> Member<'_> {
        match self {
            Self::Dictionary(dictionary) => Member::Stored(dictionary.string(number).bytes),
            Self::Pattern(prefix) => Member::Coded(Pattern(prefix), number),
        }
    }

    #[inline(always)]
    pub fn dictionary(&self) -> Option<&Arc<Dictionary>> {
        if let Self::Dictionary(dictionary) = self { Some(dictionary) } else { None }
    }
}

/// The set's text holds no string that the codebook has.
#[derive(Clone)]
pub struct Numbered {
    pub codebook: Codebook,
    pub numbers: Directory<Ints>,
}

impl Numbered {
    pub fn boxed(codebook: &Codebook, numbers: Directory<Ints>) -> Box<Self> {
        Box::new(Self { codebook: codebook.clone(), numbers })
    }

    pub fn len(&self) -> usize {
        self.numbers.len()
    }

    #[inline]
    pub fn number_at(&self, rank: usize) -> u64 {
        let (segment, index) = self.numbers.select(rank);
        segment.nth(index)
    }

    pub fn nth(&self, rank: usize) -> Member<'_> {
        self.codebook.member(self.number_at(rank))
    }

    /// Visits strings from the number `start` on, until `visit` says false; true if it never did.
    #[inline]
    pub fn visit<'a>(&'a self, start: u64, mut visit: impl FnMut(Member<'a>) -> bool) -> bool {
        match &self.codebook {
            Codebook::Dictionary(dictionary) => {
                InDictionary { dictionary, numbers: &self.numbers }.visit(start, visit)
            }
            Codebook::Pattern(prefix) => {
                self.numbers.visit(start, |code| visit(Member::Coded(Pattern(prefix), code)))
            }
        }
    }

    /// With its share of the dictionary.
    pub fn heap_bytes(&self) -> usize {
        let share = self.codebook.dictionary().map_or(0, |it| it.share_of(self.len()));
        self.numbers.heap_bytes(Ints::heap_bytes) + share
    }
}

/// Parts strings, which come in order, into text and those that `take` takes.
pub fn text_without<'a>(
    strings: impl Iterator<Item = Hashed<'a>>,
    mut take: impl FnMut(Hashed<'a>) -> bool,
) -> Directory<Text> {
    let mut strays: Vec<Hashed> = Vec::new();
    let mut texts = Vec::new();
    for string in strings.inspect(stop_now_and_then).filter(|&string| !take(string)) {
        if strays.len() >= PACKED_AT && strays[strays.len() - 1].position() < string.position() {
            Text::pack(&strays, &mut texts);
            strays.clear();
        }
        strays.push(string);
    }
    Text::pack(&strays, &mut texts);
    directory_of(texts)
}

/// Hashes are random, so they spare a counter.
#[inline]
fn stop_now_and_then(string: &Hashed) {
    if string.position().is_multiple_of(1024) {
        stop_if_cancelled();
    }
}

/// Of positions that come in any order.
pub fn sorted_numbers(mut numbers: Vec<u64>) -> Directory<Ints> {
    numbers.sort_unstable();
    numbers.dedup();
    directory_of(Ints::pack(&numbers))
}

impl Large {
    #[inline(always)]
    pub fn codebook(&self) -> Option<&Codebook> {
        Some(&self.numbered.as_ref()?.codebook)
    }

    #[inline(always)]
    pub fn pattern(&self) -> Option<Pattern<'_>> {
        self.codebook()?.pattern()
    }

    /// How many strings it holds as codes of a pattern. The others have a place by their hashes.
    pub fn code_count(&self) -> usize {
        self.pattern().map_or(0, |_| self.number_count())
    }

    #[inline(always)]
    pub(super) fn in_dictionary(&self) -> Option<InDictionary<'_>> {
        let Numbered { codebook, numbers } = self.numbered.as_deref()?;
        Some(InDictionary { dictionary: codebook.dictionary()?, numbers })
    }

    fn with_strings(&self, numbered: Option<Box<Numbered>>, texts: Directory<Text>) -> Large {
        let (ints, uints) = (self.ints.clone(), self.uints.clone());
        Large { ints, uints, texts, numbered, ..Large::default() }
    }

    /// With its codes as text, but only those that have these hashes.
    pub(super) fn without_pattern(&self, hashes: Span) -> Large {
        let Some(numbered) = self.numbered.as_ref().filter(|_| self.pattern().is_some()) else {
            return self.with_strings(self.numbered.clone(), self.texts.clone());
        };
        let mut piles = Piles::new(numbered.len());
        numbered.visit(0, |member| {
            member.with_hashed(|string| {
                stop_now_and_then(&string);
                if hashes.contains(string.position()) {
                    piles.push_hashed(string, 0);
                }
            });
            true
        });
        let spelled = piles.into_texts(Text::pack);
        self.with_strings(None, algebra::apply(algebra::Op::Or, &spelled, &self.texts))
    }

    /// The same members without their deadlines, as numbers wherever `codebook` has them.
    pub(super) fn translated(&self, codebook: Option<&Codebook>) -> Large {
        if self.codebook() == codebook {
            return self.with_strings(self.numbered.clone(), self.texts.clone());
        }
        if self.pattern().is_some() {
            return self.without_pattern(Span::ALL).translated(codebook);
        }
        let strings = self.strings_from(0);
        let Some(codebook) = codebook else {
            return self.with_strings(None, text_without(strings, |_| false));
        };
        let (texts, numbers) = match codebook {
            Codebook::Dictionary(dictionary) => {
                let mut finder = dictionary.finder();
                let mut numbers = IntsPacker::default();
                let take = |it: Hashed| finder.number_of(it).map(|it| numbers.push(it)).is_some();
                (text_without(strings, take), numbers.finish())
            }
            Codebook::Pattern(prefix) => {
                let code_of =
                    |string: Hashed| Pattern(prefix).code_of(Member::Stored(string.bytes));
                let mut codes = Vec::new();
                let take = |string: Hashed| code_of(string).map(|code| codes.push(code)).is_some();
                (text_without(strings, take), sorted_numbers(codes))
            }
        };
        self.with_strings(Some(Numbered::boxed(codebook, numbers)), texts)
    }

    /// For a set that was large before it had many strings. It keeps its deadlines.
    #[cold]
    pub(super) fn choose_pattern(&mut self) {
        let strings: Vec<_> = self.strings_from(0).map(|it| Member::Stored(it.bytes)).collect();
        let Some(prefix) = Pattern::chosen(&strings) else { return };
        let coded = self.translated(Some(&Codebook::of_pattern(Pattern(&prefix))));
        let before = std::mem::replace(self, coded);
        self.adopt_deadlines(before);
    }
}

impl Set {
    pub(super) fn codebook(&self) -> Option<&Codebook> {
        self.large()?.codebook()
    }

    /// How many strings a large set holds as codes of a pattern.
    pub fn code_count(&self) -> usize {
        self.large().map_or(0, Large::code_count)
    }
}
