//! Builds a set from many members at once, several times faster than inserting them.

use smallvec::SmallVec;

use super::codebook::{Codebook, Numbered, sorted_numbers};
use super::large::Large;
use super::large::ints::position_of;
use super::large::line::Line;
use super::large::text::Text;
use super::pattern::{Pattern, Prefix};
use super::piles::Piles;
use super::{IntsetLimit, Member, Set};

/// The first strings choose the pattern: so many, or fewer if they take so many bytes.
const VOTERS: usize = 64;
const VOTERS_BYTES: usize = 8192;

enum Strings {
    /// The first ones, end to end, and their lengths.
    Voting(Vec<u8>, Vec<usize>),
    Coded(Prefix, Vec<u64>),
    Plain,
}

pub struct SetBuilder {
    /// On each line.
    positions: [Vec<u64>; 2],
    strings: Strings,
    piles: Piles,
}

impl SetBuilder {
    /// `expected` is only a hint, so it may come from untrusted input.
    pub fn new(expected: usize) -> Self {
        let strings = Strings::Voting(Vec::new(), Vec::new());
        Self { positions: Default::default(), strings, piles: Piles::new(expected) }
    }

    pub(super) fn with_pattern(expected: usize, pattern: Option<Pattern>) -> Self {
        let coded = |it: Pattern| Strings::Coded(it.prefix().iter().copied().collect(), Vec::new());
        Self { strings: pattern.map_or(Strings::Plain, coded), ..Self::new(expected) }
    }

    /// For members of `set`, which are then held as they are there.
    pub fn for_part_of(set: &Set, expected: usize) -> Self {
        match set.large() {
            Some(large) => Self::with_pattern(expected, large.pattern()),
            None => Self::new(expected),
        }
    }

    pub fn push(&mut self, member: Member) {
        match member.classified() {
            Member::Int(value) => self.positions[0].push(position_of(value)),
            Member::Uint(value) => self.positions[1].push(value),
            string => self.push_string(string),
        }
    }

    fn push_string(&mut self, string: Member) {
        match &mut self.strings {
            Strings::Voting(bytes, lens) => {
                let len = string.with_bytes(<[u8]>::len);
                if lens.len() < VOTERS && bytes.len() + len <= VOTERS_BYTES {
                    string.with_bytes(|string| bytes.extend_from_slice(string));
                    return lens.push(len);
                }
                self.vote();
                return self.push_string(string);
            }
            Strings::Coded(prefix, codes) => {
                if let Some(code) = Pattern(prefix).code_of(string) {
                    return codes.push(code);
                }
            }
            Strings::Plain => {}
        }
        string.with_hashed(|string| self.piles.push_hashed(string, 0));
    }

    fn vote(&mut self) {
        let Strings::Voting(bytes, lens) = &mut self.strings else { return };
        let (bytes, lens) = (std::mem::take(bytes), std::mem::take(lens));
        let mut rest = &bytes[..];
        let next = |len: usize| rest.split_off(..len).map(Member::Bytes);
        let voters: SmallVec<[Member; VOTERS]> = lens.into_iter().filter_map(next).collect();
        let chosen = Pattern::chosen(&voters);
        self.strings = chosen.map_or(Strings::Plain, |prefix| Strings::Coded(prefix, Vec::new()));
        voters.into_iter().for_each(|voter| self.push_string(voter));
    }

    pub(super) fn into_large(mut self) -> Large {
        self.vote();
        let mut large = Large { texts: self.piles.into_texts(Text::pack), ..Large::default() };
        for (line, positions) in Line::BOTH.into_iter().zip(self.positions) {
            large.set_line(line, sorted_numbers(positions));
        }
        if let Strings::Coded(prefix, codes) = self.strings {
            let codebook = Codebook::of_pattern(Pattern(&prefix));
            large.numbered = Some(Box::new(Numbered { codebook, numbers: sorted_numbers(codes) }));
        }
        large
    }

    pub fn finish(self, limit: IntsetLimit) -> Set {
        Set::from_large(self.into_large(), limit)
    }
}
