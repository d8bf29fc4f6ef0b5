//! Keeps some members of a result: those in a range of buckets, or those that a client lists.

use std::ops::RangeInclusive;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::plan::LOOKUP_COST;
use super::{Query, probe};
use crate::collections::Directory;
use crate::set::codebook::{Numbered, text_without};
use crate::set::large::Large;
use crate::set::large::ints::{Ints, IntsPacker};
use crate::set::large::line::Line;
use crate::set::supervision::stop_if_cancelled;
use crate::set::{IntsetLimit, Member, Set, SetBuilder};

/// Members by a hash that any client can work out.
#[derive(Clone)]
pub struct Buckets {
    pub kept: RangeInclusive<u64>,
    /// Not zero.
    pub count: u64,
    pub seed: u64,
}

impl Buckets {
    /// Rough nanoseconds for each member.
    pub const COST: usize = 40;

    pub fn keep(&self, member: Member) -> bool {
        let hash = member.with_bytes(|bytes| xxh3_64_with_seed(bytes, self.seed));
        self.kept.contains(&(hash % self.count))
    }

    fn of_positions<'m>(
        &self,
        all: &Directory<Ints>,
        member: impl Fn(u64) -> Member<'m>,
    ) -> Directory<Ints> {
        let mut kept = IntsPacker::default();
        for (segment, _) in all.walk(0) {
            stop_if_cancelled();
            segment.visit(0, |position| {
                if self.keep(member(position)) {
                    kept.push(position);
                }
                true
            });
        }
        kept.finish()
    }

    /// The members that it keeps, held as they are in `set`.
    pub fn of(&self, set: Set, limit: IntsetLimit) -> Set {
        let mut all = set.into_large();
        let mut kept = Large::default();
        for line in Line::BOTH {
            kept.set_line(line, self.of_positions(all.line(line), |it| line.member(it)));
        }
        if let Some(Numbered { codebook, numbers }) = all.numbered.take().as_deref() {
            let numbers = self.of_positions(numbers, |number| codebook.member(number));
            kept.numbered = Some(Numbered::boxed(codebook, numbers));
        }
        kept.texts = text_without(all.strings_from(0), |it| !self.keep(Member::Stored(it.bytes)));
        Set::from_large(kept, limit)
    }
}

impl Query<'_> {
    /// Rough nanoseconds for `among`.
    pub fn cost_among(&self, members: usize) -> usize {
        members.saturating_mul(self.plan.leaves() + 1).saturating_mul(LOOKUP_COST)
    }

    /// Those of `members` that are in the result, whatever its scope.
    pub fn among<'m>(
        &self,
        members: impl ExactSizeIterator<Item = &'m [u8]>,
        limit: IntsetLimit,
    ) -> Set {
        let mut builder = SetBuilder::new(members.len());
        for member in members.map(|bytes| Member::Bytes(bytes).classified()) {
            stop_if_cancelled();
            if probe::contains(&self.plan, self.sets, member) {
                builder.push(member);
            }
        }
        builder.finish(limit)
    }
}
