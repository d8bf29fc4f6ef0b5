//! For each member, how many of some sets hold it.
//!
//! It takes the sets a window at a time, as a threshold does, and keeps only the best rows so far.

use std::cmp::Reverse;

use super::operands::{Integers, Numbers, Operands, Part, Reading, Texts, Uints};
use super::threshold::take_window;
use super::{Expr, Op, Query};
use crate::collections::Span;
use crate::set::large::ints::Ints;
use crate::set::large::ints::counting::Counter;
use crate::set::large::line::Line;
use crate::set::large::sorted::Slice;
use crate::set::large::text::Text;
use crate::set::{IntsetLimit, Member, Set};

/// Rough nanoseconds to keep and sort a row.
const ROW_COST: usize = 250;

/// A member that outlives its window. Integers come first, by value, and then strings by their bytes.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Name {
    Int(i64),
    Uint(u64),
    Bytes(Box<[u8]>),
}

impl Name {
    fn of(member: Member) -> Self {
        match member {
            Member::Int(value) => Name::Int(value),
            Member::Uint(value) => Name::Uint(value),
            string => Name::Bytes(string.with_bytes(|bytes| bytes.into())),
        }
    }

    fn is_before(&self, member: Member) -> bool {
        match (self, member) {
            (_, Member::Int(_) | Member::Uint(_)) => *self < Self::of(member),
            (Name::Bytes(own), string) => string.with_bytes(|bytes| **own < *bytes),
            _ => true,
        }
    }
}

/// Rows sort as the reply lists them.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Row(Reverse<u32>, Name);

impl Row {
    pub fn count(&self) -> usize {
        self.0.0 as usize
    }

    pub fn member(&self) -> Member<'_> {
        match &self.1 {
            Name::Int(value) => Member::Int(*value),
            Name::Uint(value) => Member::Uint(*value),
            Name::Bytes(bytes) => Member::Bytes(bytes),
        }
    }
}

#[derive(Clone, Copy)]
pub enum Filter<'a> {
    Within(&'a Set),
    Without(&'a Set),
}

/// Which rows are wanted.
#[derive(Clone, Copy)]
pub struct Tally {
    /// Not zero.
    pub least: usize,
    pub top: usize,
}

struct Ranking<'a> {
    rows: Vec<Row>,
    top: usize,
    filter: Option<Filter<'a>>,
    /// No lower count can make it.
    floor: u32,
    /// Once enough are known, a member with just that count has to come before this one.
    bar: Option<Name>,
}

impl Ranking<'_> {
    /// For a count that reaches the floor. Gives the new floor.
    fn offer(&mut self, member: Member, count: u32) -> u32 {
        let is_late =
            count == self.floor && self.bar.as_ref().is_some_and(|it| it.is_before(member));
        let is_wanted = || match self.filter {
            Some(Filter::Within(set)) => set.contains(member),
            Some(Filter::Without(set)) => !set.contains(member),
            None => true,
        };
        if is_late || !is_wanted() {
            return self.floor;
        }
        self.rows.push(Row(Reverse(count), Name::of(member)));
        if self.rows.len() / 2 >= self.top {
            let Row(Reverse(floor), bar) = self.rows.select_nth_unstable(self.top - 1).1.clone();
            self.rows.truncate(self.top);
            self.floor = floor;
            self.bar = Some(bar);
        }
        self.floor
    }

    fn add_positions<'m, P: Part<Segment = Ints>>(
        &mut self,
        operands: &Operands,
        member: impl Fn(u64) -> Member<'m>,
    ) {
        let mut counter = Counter::default();
        for_each_window::<P>(operands, |slices| {
            counter
                .count(slices, self.floor, |position, count| self.offer(member(position), count));
        });
    }

    fn add_text(&mut self, slices: &[Slice<Text>]) {
        let mut strings = Vec::new();
        for slice in slices {
            strings.extend(slice.range.clone().map(|index| slice.segment.hashed(index)));
        }
        strings.sort_unstable_by_key(|string| (string.hash, string.bytes));
        for alike in strings.chunk_by(|a, b| a.hash == b.hash && a.bytes == b.bytes) {
            if alike.len() as u32 >= self.floor {
                self.offer(Member::Stored(alike[0].bytes), alike.len() as u32);
            }
        }
    }
}

fn for_each_window<P: Part>(operands: &Operands, mut take: impl FnMut(&[Slice<P::Segment>])) {
    let streams = operands.sets.iter().filter_map(|it| P::stream(it, operands.reading, Span::ALL));
    let mut terms: Vec<_> = streams.collect();
    while let Some((portions, _)) = take_window(&mut terms) {
        take(&portions.iter().map(|portion| portion.slice()).collect::<Vec<_>>());
    }
}

impl Tally {
    /// The most rows that there can be.
    pub fn bound(self, sets: &[Option<&Set>], filter: Option<Filter>) -> usize {
        let total = sets.iter().flatten().map(|set| set.len()).fold(0, usize::saturating_add);
        let allowed = if let Some(Filter::Within(set)) = filter { set.len() } else { usize::MAX };
        (total / self.least).min(allowed).min(self.top.saturating_mul(2))
    }

    /// Rough nanoseconds.
    pub fn cost(self, sets: &[Option<&Set>]) -> usize {
        let total = sets.iter().flatten().map(|set| set.len()).fold(0, usize::saturating_add);
        let reading = Query::new(&Expr::over(Op::Or, sets.len()), sets).cost();
        let rows = self.bound(sets, None).saturating_mul(ROW_COST);
        reading.saturating_mul(2).saturating_add(total).saturating_add(rows)
    }

    /// There is at least one set.
    pub fn rows(self, sets: &[Option<&Set>], filter: Option<Filter>) -> Vec<Row> {
        // Few members may pass, and then the floor would stay low for all the others.
        let narrowed = |set: &Option<&Set>| match (filter, set.filter(|set| set.is_large())) {
            (Some(Filter::Within(kept)), Some(set)) if kept.len() < set.len() => {
                let both = [Some(set), Some(kept)];
                Some(
                    Query::new(&Expr::over(Op::And, 2), &both)
                        .evaluate(usize::MAX, IntsetLimit::default()),
                )
            }
            _ => None,
        };
        let narrowed: Vec<Option<Set>> = sets.iter().map(narrowed).collect();
        let sets: Vec<_> =
            narrowed.iter().zip(sets).map(|(own, &set)| own.as_ref().or(set)).collect();
        let query = Query::new(&Expr::over(Op::Or, sets.len()), &sets);
        let operands = query.operands();
        let floor = self.least.try_into().unwrap_or(u32::MAX);
        let mut ranking = Ranking { rows: Vec::new(), top: self.top, filter, floor, bar: None };
        ranking.add_positions::<Integers>(&operands, |position| Line::Signed.member(position));
        ranking.add_positions::<Uints>(&operands, Member::Uint);
        if let Reading::Numbers(codebook) = operands.reading {
            ranking.add_positions::<Numbers>(&operands, |number| codebook.member(number));
        }
        for_each_window::<Texts>(&operands, |slices| ranking.add_text(slices));
        ranking.rows.sort_unstable();
        ranking.rows.truncate(self.top);
        ranking.rows
    }
}
