//! A set's strings in the order of their hashes, be they numbers or text.

use std::iter::Peekable;

use super::Numbered;
use crate::collections::{Directory, Hashed, Segment};
use crate::set::large::Large;
use crate::set::large::text::Text;

/// Numbers are unpacked at first this many at a time, and then more, up to the most.
const FIRST_CHUNK: usize = 4;
const MOST_CHUNK: usize = 256;

fn of_texts(texts: &Directory<Text>, start: u64) -> impl Iterator<Item = Hashed<'_>> {
    texts.walk(start).flat_map(move |(text, span)| {
        let first = if span.start < start { text.rank(start, span) } else { 0 };
        (first..text.len()).map(|index| text.hashed(index))
    })
}

struct OfNumbers<'a> {
    numbered: &'a Numbered,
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
        let numbers = self.numbered.iter().flat_map(move |numbered| {
            let next = Some(numbered.dictionary.rank(start));
            OfNumbers { numbered, next, chunk: Vec::new(), taken: 0 }
        });
        Merged(of_texts(&self.texts, start).peekable(), numbers.peekable())
    }

    /// Those at one position: nearly always one, or none.
    pub(in crate::set) fn strings_at(&self, position: u64) -> impl Iterator<Item = &[u8]> {
        let (text, span) = self.texts.find(position);
        let own = (text.rank(position, span)..text.len()).map(|index| text.hashed(index));
        let numbers = self.numbered.iter().flat_map(move |numbered| {
            let dictionary = &numbered.dictionary;
            let numbers = dictionary.rank(position)..dictionary.rank(position + 1);
            numbers
                .filter(|&number| numbered.numbers.contains(number))
                .map(|it| dictionary.string(it))
        });
        let own = own.take_while(move |string| string.position() == position);
        own.chain(numbers).map(|string| string.bytes)
    }
}
