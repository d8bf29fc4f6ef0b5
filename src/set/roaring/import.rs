//! Reads a payload. Its headers say what it will take before any of that is allocated.

use super::{ARRAY_LIMIT, OFFSETS_FROM, PLAIN_COOKIE, RUN_COOKIE, RoaringError, Width};
use crate::set::algebra::{Expr, Op, Query};
use crate::set::large::Large;
use crate::set::large::ints::bitmap::{Bitmap, WORDS, Words};
use crate::set::large::ints::{Ints, IntsPacker, position_of};
use crate::set::small::packed;
use crate::set::{Form, IntsetLimit, Set, SetBuilder};

/// A container with fewer members shares a segment with its neighbours.
const FEW: usize = 256;
/// What a segment takes beside its members, and a member past `i64::MAX`, which is text.
const SEGMENT_BYTES: usize = 64;
const TEXT_BYTES: usize = 80;

#[derive(Clone, Copy)]
enum Layout {
    Array,
    Bits,
    Runs,
}

struct Container<'a> {
    /// Its least possible member.
    base: u64,
    len: usize,
    layout: Layout,
    bytes: &'a [u8],
    /// In the payload.
    at: usize,
}

struct Reader<'a> {
    bytes: &'a [u8],
    at: usize,
}

fn halves(bytes: &[u8]) -> impl Iterator<Item = u16> {
    bytes.as_chunks().0.iter().copied().map(u16::from_le_bytes)
}

type Visit<'v, 'a> = &'v mut dyn FnMut(Container<'a>) -> Result<(), RoaringError>;

impl<'a> Reader<'a> {
    fn invalid(&self, why: &'static str) -> RoaringError {
        RoaringError::Invalid(self.at, why)
    }

    fn take(&mut self, len: usize) -> Result<&'a [u8], RoaringError> {
        let taken = self.bytes[self.at..].get(..len).ok_or(self.invalid("it is cut short"))?;
        self.at += len;
        Ok(taken)
    }

    fn number(&mut self, len: usize) -> Result<u64, RoaringError> {
        Ok(self.take(len)?.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    fn bitmap(&mut self, high: u64, visit: Visit<'_, 'a>) -> Result<(), RoaringError> {
        let start = self.at;
        let cookie = self.number(4)?;
        let (count, run_flags) = if cookie as u16 == RUN_COOKIE {
            let count = (cookie >> 16) as usize + 1;
            (count, self.take(count.div_ceil(8))?)
        } else if cookie == u64::from(PLAIN_COOKIE) {
            (self.number(4)? as usize, &[][..])
        } else {
            return Err(RoaringError::Invalid(start, "no bitmap starts there"));
        };
        if count > 1 << 16 {
            return Err(self.invalid("it has too many containers"));
        }
        let headers = self.take(4 * count)?;
        let has_offsets = run_flags.is_empty() || count >= OFFSETS_FROM;
        let offsets = self.take(if has_offsets { 4 * count } else { 0 })?.as_chunks().0;
        let mut last_key = None;
        for (index, &[a, b, c, d]) in headers.as_chunks().0.iter().enumerate() {
            let key = u16::from_le_bytes([a, b]);
            let len = usize::from(u16::from_le_bytes([c, d])) + 1;
            if last_key.replace(key) >= Some(key) {
                return Err(self.invalid("its containers are out of order"));
            }
            let at = self.at;
            if offsets.get(index).is_some_and(|&it| u32::from_le_bytes(it) as usize != at - start) {
                return Err(self.invalid("a container is not where its offset says"));
            }
            let is_runs = run_flags.get(index / 8).is_some_and(|byte| byte >> (index % 8) & 1 == 1);
            let (layout, size) = match len {
                _ if is_runs => (Layout::Runs, 4 * self.number(2)? as usize),
                ..=ARRAY_LIMIT => (Layout::Array, 2 * len),
                _ => (Layout::Bits, size_of::<Words>()),
            };
            let base = high << 32 | u64::from(key) << 16;
            visit(Container { base, len, layout, bytes: self.take(size)?, at })?;
        }
        Ok(())
    }

    fn all(&mut self, width: Width, visit: Visit<'_, 'a>) -> Result<(), RoaringError> {
        if width == Width::Bits32 {
            self.bitmap(0, visit)?;
        } else {
            let mut last_high = None;
            for _ in 0..self.number(8)? {
                let high = self.number(4)?;
                if last_high.replace(high) >= Some(high) {
                    return Err(self.invalid("its bitmaps are out of order"));
                }
                self.bitmap(high, visit)?;
            }
        }
        if self.at == self.bytes.len() {
            Ok(())
        } else {
            Err(self.invalid("something follows its end"))
        }
    }
}

fn fill(words: &mut Words, first: usize, last: usize) {
    for (index, word) in words.iter_mut().enumerate().take(last / 64 + 1).skip(first / 64) {
        let from = if index == first / 64 { first % 64 } else { 0 };
        let to = if index == last / 64 { last % 64 } else { 63 };
        *word |= u64::MAX << from & u64::MAX >> (63 - to);
    }
}

impl Container<'_> {
    /// The first and the last member of each run; `None` unless they ascend and add up to `len`.
    fn runs(&self) -> Option<Vec<(usize, usize)>> {
        let mut numbers = halves(self.bytes).map(usize::from);
        let (mut runs, mut next, mut len) = (Vec::new(), 0, 0);
        while let Some((first, more)) = numbers.next().zip(numbers.next()) {
            if first < next {
                return None;
            }
            next = first + more + 1;
            len += more + 1;
            runs.push((first, first + more));
        }
        (next <= 1 << 16 && len == self.len).then_some(runs)
    }

    /// In a block at `position`; `None` if it is not what its header says.
    fn segment(&self, position: u64) -> Option<Ints> {
        let words = match self.layout {
            Layout::Array => {
                let values: Vec<u16> = halves(self.bytes).collect();
                return values
                    .is_sorted_by(|a, b| a < b)
                    .then(|| Ints::from_array(position, &values));
            }
            Layout::Runs if self.len <= ARRAY_LIMIT => {
                let values =
                    self.runs()?.into_iter().flat_map(|(first, last)| first as u16..=last as u16);
                return Some(Ints::from_array(position, &values.collect::<Vec<_>>()));
            }
            Layout::Runs => {
                let mut words = Box::new([0; WORDS]);
                self.runs()?.into_iter().for_each(|(first, last)| fill(&mut words, first, last));
                words
            }
            Layout::Bits => {
                let words = self.bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes);
                words.collect::<Box<[u64]>>().try_into().ok()?
            }
        };
        let bitmap = Bitmap::new(words);
        (bitmap.count() == self.len).then(|| Ints::from_bitmap(position, bitmap, self.len))
    }

    fn heap_bytes(&self) -> usize {
        match self.len {
            len if i64::try_from(self.base).is_err() => len * TEXT_BYTES,
            len @ ..FEW => len * size_of::<u64>(),
            len => (2 * len).min(size_of::<Words>()) + SEGMENT_BYTES,
        }
    }
}

/// A payload whose headers are sound.
pub struct Payload<'a> {
    bytes: &'a [u8],
    width: Width,
    /// About what its members take as a set.
    pub heap_bytes: usize,
}

impl<'a> Payload<'a> {
    pub fn survey(bytes: &'a [u8], width: Width) -> Result<Self, RoaringError> {
        let mut heap_bytes = 0usize;
        Reader { bytes, at: 0 }.all(width, &mut |container| {
            heap_bytes = heap_bytes.saturating_add(container.heap_bytes());
            Ok(())
        })?;
        Ok(Self { bytes, width, heap_bytes })
    }

    pub fn read(&self, limit: IntsetLimit) -> Result<Set, RoaringError> {
        let mut packer = IntsPacker::default();
        let mut huge = SetBuilder::new(0);
        Reader { bytes: self.bytes, at: 0 }.all(self.width, &mut |container| {
            let position = i64::try_from(container.base).ok().map(position_of);
            let damaged =
                RoaringError::Invalid(container.at, "a container is not what its header says");
            let segment = container.segment(position.unwrap_or(container.base)).ok_or(damaged)?;
            if position.is_some() && container.len >= FEW {
                packer.push_block(segment);
                return Ok(());
            }
            segment.visit(0, |member| {
                match position {
                    Some(_) => packer.push(member),
                    None => huge.push(itoa::Buffer::new().format(member).as_bytes().into()),
                }
                true
            });
            Ok(())
        })?;
        Ok(Set::from_large(Large { ints: packer.finish(), ..huge.into_large() }, limit))
    }
}

impl Set {
    /// Adds the members of `other`, and says how many were new. Deadlines stay as they are.
    pub fn absorb(&mut self, other: Set, limit: IntsetLimit) -> usize {
        let before = self.len();
        if before == 0 {
            *self = other;
            return self.len();
        }
        let mut merged = 0;
        if let Some(large) =
            other.large().filter(|large| large.ints.len() > limit.0.max(packed::MAX_MEMBERS))
        {
            let own = self.make_large();
            let sets = [&own.ints, &large.ints].map(|ints| {
                Set(Form::Large(Large { ints: ints.clone(), ..Large::default() }.into()))
            });
            let operands = sets.each_ref().map(Some);
            own.ints = Query::new(&Expr::over(Op::Or, 2), &operands)
                .evaluate(usize::MAX, limit)
                .into_large()
                .ints;
            merged = large.ints.len();
        }
        other.visit(merged, |member| {
            self.insert(member, limit);
            true
        });
        self.len() - before
    }
}
