//! The set and its algebra. No I/O, no lock and no clock; cloning a set freezes it for free.

pub mod algebra;
mod builder;
mod codebook;
mod cursor;
mod describe;
mod dictionary;
mod draw;
mod exchange;
mod hex;
mod interner;
mod kernels;
mod large;
mod member;
mod op;
mod parts;
mod pattern;
mod piles;
pub mod roaring;
mod scan;
mod sharing;
mod small;
mod sparse_bits;
mod supervision;
#[cfg(test)]
mod tests;

use smallvec::SmallVec;
use triomphe::Arc;

pub use self::builder::SetBuilder;
pub use self::codebook::STRAY_PART;
pub use self::cursor::Cursor;
pub use self::dictionary::{Dictionary, Loaded, Loader, MOST_STRINGS, Overlap, Ranked, Usage};
pub use self::draw::{Deck, Draws, random_rank};
pub use self::exchange::Format;
pub use self::interner::Interner;
pub use self::kernels::{
    INSTRUCTION_SETS, cap_instruction_set, count_ones, instruction_set, vectorised,
};
use self::large::Large;
pub use self::large::deadline::Deadline;
use self::large::ints::{Ints, value_at};
use self::large::line::Line;
pub use self::large::warm::{Intent, WARM_BATCH, warm_members};
pub use self::member::{Member, parse_int};
pub use self::parts::{Assembly, BLOCK_WORDS, Part, Parts};
use self::small::{Intset, Packed, packed};
pub use self::sparse_bits::SparseBits;
pub use self::supervision::{Supervision, stop_if_cancelled};
use crate::collections::{Directory, make_mut};
use crate::memory;

/// A large set packs again only this far below the packed limit, so that it cannot flip to and fro.
const REPACK_AT: usize = 16;

/// Fewer integers than this are quicker to insert one by one.
const LEAST_MERGED: usize = 4;

/// `set-max-intset-entries`.
#[derive(Clone, Copy, Debug)]
pub struct IntsetLimit(pub usize);

impl Default for IntsetLimit {
    fn default() -> Self {
        Self(512)
    }
}

#[derive(Clone)]
pub struct Set(Form);

#[derive(Clone)]
enum Form {
    Intset(Intset),
    Packed(Packed),
    Large(Arc<Large>),
}

impl Default for Set {
    fn default() -> Self {
        Self(Form::Intset(Intset::default()))
    }
}

impl Set {
    /// In the smallest form that holds the members.
    fn from_large(mut large: Large, limit: IntsetLimit) -> Self {
        large.numbered.take_if(|numbered| numbered.len() == 0);
        if large.in_dictionary().is_some_and(|it| large.string_count() < it.dictionary.fewest()) {
            large = large.translated(None);
        }
        if large.len() == large.ints.len() && large.len() <= limit.0 {
            let mut values = Vec::with_capacity(large.ints.len());
            for (segment, _) in large.ints.walk(0) {
                segment.visit(0, |position| {
                    values.push(value_at(position));
                    true
                });
            }
            return Self(Form::Intset(Intset::from_sorted(&values)));
        }
        let mut set = Self(Form::Large(Arc::new(large)));
        set.pack_if_within(packed::MAX_MEMBERS);
        set
    }

    /// In segments, however few they are.
    fn of_integers(ints: Directory<Ints>) -> Self {
        Self(Form::Large(Arc::new(Large { ints, ..Large::default() })))
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Intset(set) => set.len(),
            Form::Packed(set) => set.len(),
            Form::Large(set) => set.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn contains(&self, member: Member) -> bool {
        match &self.0 {
            Form::Intset(set) => {
                matches!(member.classified(), Member::Int(value) if set.contains(value))
            }
            Form::Packed(set) => set.contains(member),
            Form::Large(set) => set.contains(member),
        }
    }

    /// Whether the member is new.
    pub fn insert(&mut self, member: Member, limit: IntsetLimit) -> bool {
        if let Form::Intset(set) = &mut self.0 {
            match member.classified() {
                Member::Int(value) if set.len() < limit.0 => return set.insert(value),
                Member::Int(value) if set.contains(value) => return false,
                _ => self.pack_if_within(packed::MAX_MEMBERS - 1),
            }
        }
        if let Form::Packed(set) = &mut self.0
            && let Some(new) = set.insert(member)
        {
            return new;
        }
        self.make_large().insert(member)
    }

    /// Adds many integers to an intset in one merge, and counts those that are new. `None`, with
    /// nothing changed, if they are few, or the result might be no intset.
    pub fn merge_integers<'a>(
        &mut self,
        members: impl ExactSizeIterator<Item = &'a [u8]>,
        limit: IntsetLimit,
    ) -> Option<usize> {
        let Form::Intset(set) = &mut self.0 else { return None };
        let before = set.len();
        if members.len() < LEAST_MERGED + before / 8 || before + members.len() > limit.0 {
            return None;
        }
        let mut values = SmallVec::<[i64; 128]>::with_capacity(members.len());
        for member in members {
            values.push(parse_int(member)?);
        }
        values.sort_unstable();
        values.dedup();
        let added = Intset::from_sorted(&values);
        let merged = if before == 0 { added } else { set.combine(op::Op::Or, &added) };
        // Otherwise it stays as it is, and so shared with its copies.
        if merged.len() > before {
            if set.is_shared() {
                memory::note_retained(set.heap_bytes());
            }
            *set = merged;
        }
        Some(set.len() - before)
    }

    /// Whether the member was there. Its deadline goes with it.
    pub fn remove(&mut self, member: Member) -> bool {
        match &mut self.0 {
            Form::Intset(set) => {
                matches!(member.classified(), Member::Int(value) if set.remove(value))
            }
            Form::Packed(set) => set.remove(member),
            Form::Large(set) => {
                let set = make_mut(set);
                if !set.remove(member) {
                    return false;
                }
                if set.deadlines.is_some() {
                    member.with_bytes(|bytes| set.forget_deadline(bytes));
                }
                self.shrink();
                true
            }
        }
    }

    /// The member at `rank`, which is below `len`. Ranks hold until the set changes.
    pub fn nth(&self, rank: usize) -> Member<'_> {
        match &self.0 {
            Form::Intset(set) => Member::Int(set.nth(rank)),
            Form::Packed(set) => set.nth(rank),
            Form::Large(set) => set.nth(rank),
        }
    }

    /// Visits the members from `rank` on until `visit` says false; true if it never did.
    pub fn visit<'a>(&'a self, rank: usize, mut visit: impl FnMut(Member<'a>) -> bool) -> bool {
        match &self.0 {
            Form::Intset(set) => set.visit(
                rank,
                #[inline(always)]
                |value| visit(Member::Int(value)),
            ),
            Form::Packed(set) => set.iter().skip(rank).all(visit),
            Form::Large(set) => set.visit(rank, visit),
        }
    }

    pub fn for_each<'a>(&'a self, mut visit: impl FnMut(Member<'a>)) {
        self.visit(
            0,
            #[inline(always)]
            |member| {
                visit(member);
                true
            },
        );
    }

    #[inline]
    fn large(&self) -> Option<&Large> {
        if let Form::Large(large) = &self.0 { Some(large) } else { None }
    }

    fn into_large(self) -> Large {
        self.large().cloned().unwrap_or_else(|| self.to_large())
    }

    fn to_large(&self) -> Large {
        let mut builder = SetBuilder::new(0);
        self.for_each(|member| builder.push(member));
        builder.into_large()
    }

    fn make_large(&mut self) -> &mut Large {
        if !matches!(self.0, Form::Large(_)) {
            self.0 = Form::Large(Arc::new(self.to_large()));
        }
        match &mut self.0 {
            Form::Large(large) => make_mut(large),
            _ => unreachable!("it was just converted"),
        }
    }

    fn shrink(&mut self) {
        self.pack_if_within(REPACK_AT);
    }

    fn pack_if_within(&mut self, members: usize) {
        if self.len() > members || self.deadline_table().is_some() {
            return;
        }
        let mut all = Vec::new();
        self.for_each(|member| all.push(member));
        if let Some(packed) = Packed::from_distinct(&all) {
            self.0 = Form::Packed(packed);
        }
    }

    /// Whether it is in segments. The other forms are one small allocation.
    pub fn is_large(&self) -> bool {
        matches!(self.0, Form::Large(_))
    }

    pub fn is_intset(&self) -> bool {
        matches!(self.0, Form::Intset(_))
    }

    /// Counts shared segments in full, and the dictionary by its share.
    pub fn heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Intset(set) => set.heap_bytes(),
            Form::Packed(set) => set.heap_bytes(),
            Form::Large(set) => set.heap_bytes(),
        }
    }

    /// About how many allocations dropping the set frees.
    pub fn allocations(&self) -> usize {
        match &self.0 {
            Form::Large(set) => {
                // It may be the last to hold its dictionary.
                let volumes = self.dictionary().map_or(0, |it| it.volume_count());
                set.ints.segment_count()
                    + set.numbered.as_ref().map_or(0, |it| it.numbers.segment_count())
                    + set.line(Line::Unsigned).segment_count()
                    + 3 * volumes
                    + set.texts.len() / 16
                    + self.deadline_count() / 16
            }
            _ => 1,
        }
    }
}
