//! Reads a payload. Its headers say what it will take before any of that is allocated.

use super::{ARRAY_LIMIT, OFFSETS_FROM, PLAIN_COOKIE, RUN_COOKIE, RoaringError, Width};
use crate::set::algebra::{Expr, Op, evaluate_integers};
use crate::set::large::Large;
use crate::set::large::ints::bitmap::{Bitmap, Words};
use crate::set::large::ints::runs::Run;
use crate::set::large::ints::{Ints, IntsPacker, position_of};
use crate::set::large::line::Line;
use crate::set::small::packed;
use crate::set::{IntsetLimit, Set};

/// A container with fewer members shares a segment with its neighbours.
const FEW: usize = 256;
/// What a segment takes beside its members.
const SEGMENT_BYTES: usize = 64;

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

    /// Adds its members in a block at `start`; `None` if it is not what its header says.
    fn pack(&self, start: u64, packer: &mut IntsPacker) -> Option<()> {
        match self.layout {
            Layout::Array => {
                let values: Vec<u16> = halves(self.bytes).collect();
                values.is_sorted_by(|a, b| a < b).then_some(())?;
                if values.len() < FEW {
                    values.into_iter().for_each(|value| packer.push(start + u64::from(value)));
                } else {
                    packer.push_block(Ints::from_array(start, &values));
                }
            }
            Layout::Runs => {
                for (first, last) in self.runs()? {
                    packer.push_run(start + first as u64, start + last as u64);
                }
            }
            Layout::Bits => {
                let words = self.bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes);
                let bitmap = Bitmap::new(words.collect::<Box<[u64]>>().try_into().ok()?);
                (bitmap.count() == self.len).then_some(())?;
                packer.push_block(Ints::from_bitmap(start, bitmap, self.len));
            }
        }
        Some(())
    }

    fn heap_bytes(&self) -> usize {
        let plain = (2 * self.len).min(size_of::<Words>());
        match self.layout {
            Layout::Array if self.len < FEW => self.len * size_of::<u64>(),
            Layout::Runs if self.bytes.len() < FEW => {
                self.bytes.len() / 4 * size_of::<Run>() + SEGMENT_BYTES
            }
            _ => plain + SEGMENT_BYTES,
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
        let mut packers: [IntsPacker; 2] = Default::default();
        Reader { bytes: self.bytes, at: 0 }.all(self.width, &mut |container| {
            let (line, start) = match i64::try_from(container.base) {
                Ok(base) => (Line::Signed, position_of(base)),
                Err(_) => (Line::Unsigned, container.base),
            };
            let damaged =
                RoaringError::Invalid(container.at, "a container is not what its header says");
            container.pack(start, &mut packers[line as usize]).ok_or(damaged)
        })?;
        let mut large = Large::default();
        for (line, packer) in Line::BOTH.into_iter().zip(packers) {
            large.set_line(line, packer.finish());
        }
        Ok(Set::from_large(large, limit))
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
        let is_worth_merging = |it: &&Large| it.integer_count() > limit.0.max(packed::MAX_MEMBERS);
        if let Some(large) = other.large().filter(is_worth_merging) {
            let own = self.make_large();
            for line in Line::BOTH.into_iter().filter(|&line| large.line(line).len() > 0) {
                let both = [own.line(line), large.line(line)];
                let union = evaluate_integers(&Expr::over(Op::Or, 2), &both);
                own.set_line(line, union);
            }
            merged = large.integer_count();
        }
        other.visit(merged, |member| {
            self.insert(member, limit);
            true
        });
        self.len() - before
    }
}
