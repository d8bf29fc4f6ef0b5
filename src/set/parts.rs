//! Takes a set apart for storage, and puts it together again, without unpacking dense integers.

use super::dictionary::{Loaded, Numbered, Ranked};
use super::large::ints::bitmap::{Bitmap, Words};
use super::large::ints::{Ints, Store, position_of, value_at};
use super::large::sorted::{Sorted, directory_of};
use super::small::packed;
use super::{Form, IntsetLimit, Member, Set, SetBuilder};

pub use super::large::ints::bitmap::WORDS as BLOCK_WORDS;

/// Some of a set's members. Parts of integers ascend, and no two share a block of 65,536.
pub enum Part<'a> {
    /// The block that starts at this multiple of 65,536, with a bit for each integer.
    Block(i64, &'a Words),
    /// Ascending.
    Ints(&'a [i64]),
    String(&'a [u8]),
    /// Ascending numbers in the dictionary, where only the strings that some set has are counted.
    Numbers(&'a [u32]),
}

/// Numbers in one part.
const NUMBERS: usize = 4096;

impl Ranked {
    /// Takes apart the numbers of a set that was counted in it.
    fn take_apart<E>(
        &self,
        numbered: &Numbered,
        take: &mut impl FnMut(Part) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut numbers = Vec::with_capacity(NUMBERS);
        let mut outcome = Ok(());
        numbered.numbers.visit(0, |number| {
            numbers.push(self.rank_of(number));
            if numbers.len() == NUMBERS {
                outcome = take(Part::Numbers(&numbers));
                numbers.clear();
            }
            outcome.is_ok()
        });
        outcome?;
        if numbers.is_empty() { Ok(()) } else { take(Part::Numbers(&numbers)) }
    }
}

impl Set {
    /// With `ranked`, which is of its dictionary, numbered strings stay numbers.
    pub fn take_apart<E>(
        &self,
        ranked: Option<&Ranked>,
        mut take: impl FnMut(Part) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut values = Vec::new();
        match &self.0 {
            Form::Packed(set) => {
                set.iter().try_for_each(|it| it.with_bytes(|bytes| take(Part::String(bytes))))
            }
            Form::Intset(set) => {
                values.extend((0..set.len()).map(|index| set.nth(index)));
                take(Part::Ints(&values))
            }
            Form::Large(set) => {
                for (segment, _) in set.ints.walk(0) {
                    if let Store::Bitmap(bitmap) = segment.store() {
                        take(Part::Block(value_at(segment.window().start), bitmap.words()))?;
                        continue;
                    }
                    values.clear();
                    segment.visit(0, |position| {
                        values.push(value_at(position));
                        true
                    });
                    if !values.is_empty() {
                        take(Part::Ints(&values))?;
                    }
                }
                let mut taken = set.ints.len();
                if let Some((ranked, numbered)) = ranked.zip(set.numbered.as_ref()) {
                    ranked.take_apart(numbered, &mut take)?;
                    taken += numbered.len();
                }
                let mut outcome = Ok(());
                set.visit(taken, |member| {
                    outcome = member.with_bytes(|bytes| take(Part::String(bytes)));
                    outcome.is_ok()
                });
                outcome
            }
        }
    }
}

/// Parts that break the rules of `Part`.
#[derive(Debug)]
pub struct Disordered;

/// Few members go straight into a set, which is quicker than sorting them.
enum Strings {
    Few(Set),
    Many(SetBuilder),
}

pub struct Assembly {
    segments: Vec<Ints>,
    /// The last block that holds an integer.
    last_block: Option<i64>,
    strings: Strings,
    limit: IntsetLimit,
}

impl Assembly {
    /// `expected` is only a hint, so it may come from untrusted input.
    pub fn new(expected: usize, limit: IntsetLimit) -> Self {
        let strings = match expected <= packed::MAX_MEMBERS {
            true => Strings::Few(Set::default()),
            false => Strings::Many(SetBuilder::new(expected)),
        };
        Self { segments: Vec::new(), last_block: None, strings, limit }
    }

    fn advance(&mut self, first: i64, last: i64) -> Result<(), Disordered> {
        let follows = self.last_block.replace(last >> 16).is_none_or(|block| block < first >> 16);
        follows.then_some(()).ok_or(Disordered)
    }

    pub fn add_block(&mut self, start: i64, words: Box<Words>) -> Result<(), Disordered> {
        let bitmap = Bitmap::new(words);
        let len = bitmap.count();
        if len == 0 || start as u16 != 0 {
            return Err(Disordered);
        }
        self.segments.push(Ints::from_bitmap(position_of(start), bitmap, len));
        self.advance(start, start)
    }

    pub fn add_ints(&mut self, values: &[i64]) -> Result<(), Disordered> {
        let (Some(&first), Some(&last)) = (values.first(), values.last()) else { return Ok(()) };
        if !values.is_sorted_by(|a, b| a < b) {
            return Err(Disordered);
        }
        let positions: Vec<u64> = values.iter().copied().map(position_of).collect();
        self.segments.extend(Ints::pack(&positions));
        self.advance(first, last)
    }

    /// Any member, in any order.
    #[inline]
    pub fn add(&mut self, member: Member) {
        match &mut self.strings {
            Strings::Few(set) => _ = set.insert(member, self.limit),
            Strings::Many(builder) => builder.push(member),
        }
    }

    /// With the strings that have these numbers in the file.
    pub fn finish_with(self, loaded: &Loaded, numbers: &[u32]) -> Result<Set, Disordered> {
        let limit = self.limit;
        Ok(Set::from_large(loaded.add(self.finish().into_large(), numbers)?, limit))
    }

    pub fn finish(self) -> Set {
        let mut large = match self.strings {
            Strings::Few(set) if self.segments.is_empty() => return set,
            Strings::Few(set) => set.to_large(),
            Strings::Many(builder) => builder.into_large(),
        };
        if !self.segments.is_empty() {
            let loose = std::mem::replace(&mut large.ints, directory_of(self.segments));
            for (segment, _) in loose.walk(0) {
                segment.visit(0, |position| large.insert(Member::Int(value_at(position))) | true);
            }
        }
        Set::from_large(large, self.limit)
    }
}
