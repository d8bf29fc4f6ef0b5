//! A result that is computed a piece at a time, from frozen operands, and never held whole.

use super::operands::{Integers, Numbers, Operands, Part, Reading, Texts, Uints, in_reading};
use super::{Expr, Query, Scope};
use crate::collections::{Directory, Span};
use crate::set::codebook::Numbered;
use crate::set::large::Large;
use crate::set::large::line::Line;
use crate::set::large::sorted::directory_of_placed;
use crate::set::{IntsetLimit, Set};

pub struct Pieces {
    expr: Expr,
    sets: Vec<Option<Set>>,
    /// About how many members a piece has.
    size: usize,
    /// Where each part goes on; `None` once it has ended.
    next_int: Option<u64>,
    next_uint: Option<u64>,
    next_number: Option<u64>,
    next_text: Option<u64>,
}

impl Pieces {
    /// `query` is that of `expr`. What it would translate is translated once, for all pieces.
    pub fn new(expr: Expr, query: &Query, size: usize) -> Self {
        let mut sets = vec![None; query.sets.len()];
        expr.for_each_operand(&mut |index| {
            if sets[index].is_none() {
                sets[index] = query.sets[index].map(|set| in_reading(set, query.reading));
            }
        });
        let [next_int, next_uint, next_number, next_text] = [Some(0); 4];
        Self { expr, sets, size, next_int, next_uint, next_number, next_text }
    }

    pub fn operands(&self) -> impl Iterator<Item = &Set> {
        self.sets.iter().flatten()
    }
}

fn piece<P: Part>(
    operands: &Operands,
    size: usize,
    next: &mut Option<u64>,
) -> Directory<P::Segment> {
    let Some(start) = next.take() else { return Directory::default() };
    let Some(stream) = operands.stream::<P>(Span { start, end: u64::MAX }) else {
        return Directory::default();
    };
    let mut count = 0;
    let segments = stream.collect(|more| {
        count += more;
        count < size
    });
    if count >= size {
        *next = segments.last().and_then(|last| last.after());
    }
    directory_of_placed(segments)
}

impl Iterator for Pieces {
    type Item = Set;

    fn next(&mut self) -> Option<Set> {
        let sets: Vec<_> = self.sets.iter().map(Option::as_ref).collect();
        let query = Query::without_translation(&self.expr, &sets, Scope::ALL);
        let operands = query.operands();
        let ints = piece::<Integers>(&operands, self.size, &mut self.next_int);
        let mut large = Large { ints, ..Large::default() };
        if large.len() == 0 {
            let uints = piece::<Uints>(&operands, self.size, &mut self.next_uint);
            large.set_line(Line::Unsigned, uints);
        }
        if let (0, Reading::Numbers(codebook)) = (large.len(), query.reading) {
            let numbers = piece::<Numbers>(&operands, self.size, &mut self.next_number);
            large.numbered = Some(Numbered::boxed(codebook, numbers));
        }
        if large.len() == 0 {
            large.texts = piece::<Texts>(&operands, self.size, &mut self.next_text);
        }
        (large.len() > 0).then(|| Set::from_large(large, IntsetLimit::default()))
    }
}
