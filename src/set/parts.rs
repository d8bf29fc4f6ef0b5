//! Takes a set apart for storage, and puts it together again, without unpacking dense integers.

use super::codebook::Numbered;
use super::dictionary::{Loaded, Ranked};
use super::large::Large;
use super::large::ints::bitmap::{Bitmap, Words};
use super::large::ints::runs::Run;
use super::large::ints::{Ints, Store, position_of, value_at};
use super::large::line::Line;
use super::large::sorted::{Placed, Sorted, directory_of_placed, push_segment};
use super::pattern::{LAST_CODE, Pattern};
use super::small::packed;
use super::{Form, IntsetLimit, Member, Set, SetBuilder};
use crate::collections::{Directory, Segment};

pub use super::large::ints::bitmap::WORDS as BLOCK_WORDS;

/// Some of a set's members. Parts of integers ascend, and no two share a block of 65,536.
pub enum Part<'a> {
    /// The block that starts at this multiple of 65,536, with a bit for each integer.
    Block(i64, &'a Words),
    /// Ascending.
    Ints(&'a [i64]),
    /// The first and the last integer of each. A run stays in its block, and all in one of 2^32.
    Runs(&'a [[i64; 2]]),
    /// The integers that follow stand for 2^63 more, and ascend anew.
    Unsigned,
    /// The integers that follow are 2^63 less than codes of the pattern with this prefix, and ascend anew.
    Pattern(&'a [u8]),
    String(&'a [u8]),
    /// Ascending numbers in the dictionary, where only the strings that some set has are counted.
    Numbers(&'a [u32]),
}

/// Which parts the taker knows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Parts {
    All,
    /// Nor `Pattern`.
    WithoutRuns,
    /// Nor `Unsigned`, so those integers come as strings.
    Basic,
}

/// With fewer members, a block of runs is spelled out as integers.
const WORTH_A_BLOCK: usize = 4096;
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

fn take_segment<E>(
    segment: &Ints,
    parts: Parts,
    take: &mut impl FnMut(Part) -> Result<(), E>,
) -> Result<(), E> {
    let base = segment.window().start;
    let value = |low: u32| value_at(base | u64::from(low));
    match segment.store() {
        Store::Bitmap(bitmap) => take(Part::Block(value_at(base), bitmap.words())),
        Store::Runs(runs) if parts == Parts::All => {
            let ends = runs.iter().map(|run| [value(run.first()), value(run.last())]);
            take(Part::Runs(&ends.collect::<Vec<_>>()))
        }
        Store::Runs(runs) => {
            runs.chunk_by(|a, b| a.first() >> 16 == b.first() >> 16).try_for_each(|block| {
                if block.iter().map(|run| run.len()).sum::<usize>() > WORTH_A_BLOCK {
                    let start = value(block[0].first() >> 16 << 16);
                    return take(Part::Block(start, Bitmap::from_runs(block).words()));
                }
                let values = block.iter().flat_map(|run| run.first()..=run.last()).map(value);
                take(Part::Ints(&values.collect::<Vec<_>>()))
            })
        }
        _ => {
            let mut values = Vec::with_capacity(segment.len());
            segment.visit(0, |position| {
                values.push(value_at(position));
                true
            });
            take(Part::Ints(&values))
        }
    }
}

pub(super) fn take_integers<E>(
    integers: &Directory<Ints>,
    parts: Parts,
    take: &mut impl FnMut(Part) -> Result<(), E>,
) -> Result<(), E> {
    integers.walk(0).try_for_each(|(segment, _)| take_segment(segment, parts, take))
}

impl Large {
    fn take_apart<E>(
        &self,
        ranked: Option<&Ranked>,
        parts: Parts,
        take: &mut impl FnMut(Part) -> Result<(), E>,
    ) -> Result<(), E> {
        take_integers(&self.ints, parts, take)?;
        let (uints, mut outcome) = (self.line(Line::Unsigned), Ok(()));
        if parts == Parts::Basic {
            uints.visit(0, |value| {
                outcome = Member::Uint(value).with_bytes(|bytes| take(Part::String(bytes)));
                outcome.is_ok()
            });
        } else if uints.len() > 0 {
            take(Part::Unsigned)?;
            take_integers(uints, parts, take)?;
        }
        outcome?;
        let (mut taken, mut outcome) = (self.integer_count(), Ok(()));
        if let Some((ranked, numbered)) = ranked.zip(self.numbered.as_ref()) {
            ranked.take_apart(numbered, take)?;
            taken += numbered.len();
        }
        if let Some((pattern, codes)) = self.pattern().zip(self.numbered.as_ref())
            && parts == Parts::All
        {
            take(Part::Pattern(pattern.prefix()))?;
            take_integers(&codes.numbers, parts, take)?;
            taken += codes.len();
        }
        self.visit(taken, |member| {
            outcome = member.with_bytes(|bytes| take(Part::String(bytes)));
            outcome.is_ok()
        });
        outcome
    }
}

impl Set {
    /// With `ranked`, which is of its dictionary, numbered strings stay numbers.
    pub fn take_apart<E>(
        &self,
        ranked: Option<&Ranked>,
        parts: Parts,
        mut take: impl FnMut(Part) -> Result<(), E>,
    ) -> Result<(), E> {
        match &self.0 {
            Form::Packed(set) => {
                set.iter().try_for_each(|it| it.with_bytes(|bytes| take(Part::String(bytes))))
            }
            Form::Intset(set) => {
                take(Part::Ints(&(0..set.len()).map(|index| set.nth(index)).collect::<Vec<_>>()))
            }
            Form::Large(set) => set.take_apart(ranked, parts, &mut take),
        }
    }

    /// Whether `Parts::Basic` would spell it out as `Parts::All` does.
    pub fn has_only_basic_parts(&self) -> bool {
        let is_basic = |large: &Large| {
            large.uint_count() == 0
                && large.pattern().is_none()
                && !large.integer_segments().any(Ints::has_runs)
        };
        self.large().is_none_or(is_basic)
    }
}

/// Parts that break the rules of `Part`.
#[derive(Debug)]
pub struct Disordered;

/// Few members go straight into a set, which is quicker than sorting them.
enum Strings {
    Few(Set),
    Many(Box<SetBuilder>),
}

/// What the integers that come stand for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Signed,
    Unsigned,
    Codes,
}

pub struct Assembly {
    /// For each `Stage`.
    segments: [Vec<Placed<Ints>>; 3],
    stage: Stage,
    expected: usize,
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
            false => Strings::Many(SetBuilder::new(expected).into()),
        };
        Self {
            segments: Default::default(),
            stage: Stage::Signed,
            expected,
            last_block: None,
            strings,
            limit,
        }
    }

    fn advance(&mut self, first: i64, last: i64) -> Result<(), Disordered> {
        let follows = self.last_block.replace(last >> 16).is_none_or(|block| block < first >> 16);
        let is_on_line = self.stage != Stage::Unsigned || first >= 0;
        (follows && is_on_line).then_some(()).ok_or(Disordered)
    }

    fn push(&mut self, segment: Ints) {
        push_segment(&mut self.segments[self.stage as usize], segment);
    }

    pub fn start_unsigned(&mut self) -> Result<(), Disordered> {
        self.last_block = None;
        let before = std::mem::replace(&mut self.stage, Stage::Unsigned);
        (before == Stage::Signed).then_some(()).ok_or(Disordered)
    }

    /// It comes before any `add`, whose members would be dropped, and then missed in the count.
    pub fn start_codes(&mut self, prefix: &[u8]) -> Result<(), Disordered> {
        let pattern = Pattern::new(prefix).ok_or(Disordered)?;
        self.strings = Strings::Many(SetBuilder::with_pattern(self.expected, Some(pattern)).into());
        self.last_block = None;
        let before = std::mem::replace(&mut self.stage, Stage::Codes);
        (before != Stage::Codes).then_some(()).ok_or(Disordered)
    }

    pub fn add_runs(&mut self, ends: &[[i64; 2]]) -> Result<(), Disordered> {
        let (Some(&[first, _]), Some(&[_, last])) = (ends.first(), ends.last()) else {
            return Ok(());
        };
        let is_run = |&[first, last]: &[i64; 2]| first <= last && first >> 16 == last >> 16;
        let are_apart = |&[_, last]: &[i64; 2], &[next, _]: &[i64; 2]| {
            last < next && (last + 1 < next || last >> 16 < next >> 16)
        };
        if first >> 32 != last >> 32 || !ends.iter().all(is_run) || !ends.is_sorted_by(are_apart) {
            return Err(Disordered);
        }
        let runs: Vec<Run> =
            ends.iter().map(|&[first, last]| Run::new(first as u32, last as u32)).collect();
        self.push(Ints::from_runs(position_of(first), &runs).compacted());
        self.advance(first, last)
    }

    pub fn add_block(&mut self, start: i64, words: Box<Words>) -> Result<(), Disordered> {
        let bitmap = Bitmap::new(words);
        let len = bitmap.count();
        if len == 0 || start as u16 != 0 {
            return Err(Disordered);
        }
        self.push(Ints::from_bitmap(position_of(start), bitmap, len).compacted());
        self.advance(start, start)
    }

    pub fn add_ints(&mut self, values: &[i64]) -> Result<(), Disordered> {
        let (Some(&first), Some(&last)) = (values.first(), values.last()) else { return Ok(()) };
        if !values.is_sorted_by(|a, b| a < b) {
            return Err(Disordered);
        }
        let positions: Vec<u64> = values.iter().copied().map(position_of).collect();
        Ints::pack(&positions).into_iter().for_each(|segment| self.push(segment));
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
        Ok(Set::from_large(loaded.add(self.finish()?.into_large(), numbers)?, limit))
    }

    pub fn finish(self) -> Result<Set, Disordered> {
        let mut large = match self.strings {
            Strings::Few(set) if self.segments.iter().all(Vec::is_empty) => return Ok(set),
            Strings::Few(set) => set.to_large(),
            Strings::Many(builder) => builder.into_large(),
        };
        let joined = |segments: Vec<Placed<Ints>>, singles: &Directory<Ints>| {
            if segments.is_empty() {
                return singles.clone();
            }
            let mut all = directory_of_placed(segments);
            singles.visit(0, |position| all.insert(position) | true);
            all
        };
        let [signed, unsigned, codes] = self.segments;
        for (line, segments) in Line::BOTH.into_iter().zip([signed, unsigned]) {
            large.set_line(line, joined(segments, large.line(line)));
        }
        if let Some(numbered) = &mut large.numbered {
            numbered.numbers = joined(codes, &numbered.numbers);
            if !numbered.numbers.visit(LAST_CODE + 1, |_| false) {
                return Err(Disordered);
            }
        }
        Ok(Set::from_large(large, self.limit))
    }
}
