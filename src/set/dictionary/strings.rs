//! A set's strings in the order of their hashes, be they in a dictionary or text. Codes of a
//! pattern have no such order, and are left out.

use std::iter::Peekable;
use std::sync::Arc;

use super::{Dictionary, Volume};
use crate::collections::{Directory, Hashed, Segment, search_from};
use crate::set::Member;
use crate::set::large::Large;
use crate::set::large::ints::Ints;
use crate::set::large::sorted::Sorted;
use crate::set::large::text::Text;

/// Numbers are unpacked at first this many at a time, and then more, up to the most.
const FIRST_CHUNK: usize = 4;
const MOST_CHUNK: usize = 256;

/// The numbers that a set has in a dictionary.
#[derive(Clone, Copy)]
pub struct InDictionary<'a> {
    pub dictionary: &'a Arc<Dictionary>,
    pub numbers: &'a Directory<Ints>,
}

impl<'a> InDictionary<'a> {
    /// Visits strings from the number `start` on, until `visit` says false; true if it never did.
    #[inline]
    pub fn visit(self, start: u64, mut visit: impl FnMut(Member<'a>) -> bool) -> bool {
        let mut volume = &self.dictionary.volumes[0];
        self.numbers.visit(start, |number| {
            if number >= volume.numbers().end {
                volume = self.dictionary.volume_of(number);
            }
            visit(Member::Stored(volume.text.nth((number - u64::from(volume.first)) as usize)))
        })
    }
}

/// Looks up strings that come in order.
pub struct Finder<'a> {
    dictionary: &'a Dictionary,
    volume: &'a Volume,
    index: usize,
}

impl Finder<'_> {
    #[inline]
    pub fn number_of(&mut self, string: Hashed) -> Option<u64> {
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

impl Dictionary {
    pub(in crate::set) fn finder(&self) -> Finder<'_> {
        Finder { dictionary: self, volume: &self.volumes[0], index: 0 }
    }
}

fn of_texts(texts: &Directory<Text>, start: u64) -> impl Iterator<Item = Hashed<'_>> {
    texts.walk(start).flat_map(move |(text, span)| {
        let first = if span.start < start { text.rank(start, span) } else { 0 };
        (first..text.len()).map(|index| text.hashed(index))
    })
}

struct OfNumbers<'a> {
    numbered: InDictionary<'a>,
    /// The number at which the next chunk starts; `None` after the last.
    next: Option<u64>,
    chunk: Vec<Hashed<'a>>,
    taken: usize,
}

impl<'a> Iterator for OfNumbers<'a> {
    type Item = Hashed<'a>;

    #[inline]
    fn next(&mut self) -> Option<Hashed<'a>> {
        if self.taken == self.chunk.len() {
            let start = self.next.take()?;
            let wanted = (2 * self.chunk.len()).clamp(FIRST_CHUNK, MOST_CHUNK);
            self.chunk.clear();
            self.taken = 0;
            self.numbered.numbers.visit(start, |number| {
                if self.chunk.len() == wanted {
                    self.next = Some(number);
                    return false;
                }
                self.chunk.push(self.numbered.dictionary.string(number));
                true
            });
        }
        let string = *self.chunk.get(self.taken)?;
        self.taken += 1;
        Some(string)
    }
}

struct Merged<A: Iterator, B: Iterator>(Peekable<A>, Peekable<B>);

impl<'a, A, B> Iterator for Merged<A, B>
where
    A: Iterator<Item = Hashed<'a>>,
    B: Iterator<Item = Hashed<'a>>,
{
    type Item = Hashed<'a>;

    #[inline]
    fn next(&mut self) -> Option<Hashed<'a>> {
        match (self.0.peek(), self.1.peek()) {
            (Some(a), Some(b)) if (a.position(), a.bytes) > (b.position(), b.bytes) => {
                self.1.next()
            }
            (Some(_), _) => self.0.next(),
            (None, _) => self.1.next(),
        }
    }
}

impl Large {
    /// By position from `start` on, and then by bytes.
    pub(in crate::set) fn strings_from(&self, start: u64) -> impl Iterator<Item = Hashed<'_>> {
        let numbers = self.in_dictionary().into_iter().flat_map(move |numbered| {
            let next = Some(numbered.dictionary.rank(start));
            OfNumbers { numbered, next, chunk: Vec::new(), taken: 0 }
        });
        Merged(of_texts(&self.texts, start).peekable(), numbers.peekable())
    }

    /// Those at one position: nearly always one, or none.
    pub(in crate::set) fn strings_at(&self, position: u64) -> impl Iterator<Item = &[u8]> {
        let (text, span) = self.texts.find(position);
        let own = (text.rank(position, span)..text.len()).map(|index| text.hashed(index));
        let numbers = self.in_dictionary().into_iter().flat_map(move |numbered| {
            let dictionary = numbered.dictionary;
            let numbers = dictionary.rank(position)..dictionary.rank(position + 1);
            numbers
                .filter(move |&number| numbered.numbers.contains(number))
                .map(|it| dictionary.string(it))
        });
        let own = own.take_while(move |string| string.position() == position);
        own.chain(numbers).map(|string| string.bytes)
    }
}
