//! Incremental iteration with no state but a cursor.

use super::codebook::CHOOSES_AT;
use super::cursor::{HashCursors, LONG_CODES, LOWEST, SHORT_CODES, Stage};
use super::large::Large;
use super::large::ints::Ints;
use super::large::line::Line;
use super::pattern::Pattern;
use super::{Cursor, Form, Member, Set};
use crate::collections::Directory;

/// A page takes this many more members, if it can then end at a short cursor.
const SLACK: usize = 512;

#[derive(Clone, Copy)]
enum Width {
    Short,
    Long,
}

/// What the positions of a directory stand for.
trait Positions<'a>: Copy {
    fn member(self, position: u64) -> Member<'a>;

    fn cursor(self, width: Width, position: u64) -> Cursor;

    fn share_a_cursor(self, width: Width, left: u64, right: u64) -> bool {
        self.cursor(width, left) == self.cursor(width, right)
    }
}

impl<'a> Positions<'a> for Line {
    fn member(self, position: u64) -> Member<'a> {
        Line::member(self, position)
    }

    fn cursor(self, width: Width, position: u64) -> Cursor {
        match width {
            Width::Short => Cursor::short(self.value(position)),
            Width::Long => Cursor::long(self.value(position)),
        }
    }
}

impl<'a> Positions<'a> for Pattern<'a> {
    fn member(self, code: u64) -> Member<'a> {
        Member::Coded(self, code)
    }

    fn cursor(self, width: Width, code: u64) -> Cursor {
        [SHORT_CODES, LONG_CODES][width as usize].of(self, code)
    }

    fn share_a_cursor(self, width: Width, left: u64, right: u64) -> bool {
        [SHORT_CODES, LONG_CODES][width as usize].are_alike(left, right)
    }
}

/// Whether few positions from `position` on share its short cursor.
fn is_near_short_cursor<'a>(all: &Directory<Ints>, of: impl Positions<'a>, position: u64) -> bool {
    let mut alike = 0;
    all.visit(position, |next| {
        let is_alike = of.share_a_cursor(Width::Short, position, next);
        alike += usize::from(is_alike);
        is_alike && alike <= SLACK
    });
    alike <= SLACK
}

/// One call's members. Those that share a cursor go out together.
struct Page<F> {
    /// How many more it wants.
    room: usize,
    visit: F,
}

impl<'a, F: FnMut(Member<'a>)> Page<F> {
    #[inline(always)]
    fn add(&mut self, member: Member<'a>) {
        self.room = self.room.saturating_sub(1);
        (self.visit)(member);
    }

    /// Gives where to go on, unless that was all of them.
    fn add_hashed(&mut self, large: &'a Large, start: u64) -> Option<Cursor> {
        let cursors = HashCursors::beside(large.pattern());
        // So few go out at once, since the set may yet choose a pattern.
        let is_whole = large.string_count() < CHOOSES_AT;
        let mut last = Cursor(0);
        let mut offer = |hash: u64, stored: &'a [u8]| {
            let before = std::mem::replace(&mut last, cursors.of(hash));
            let is_wanted = self.room > 0 || last == before || is_whole;
            if is_wanted {
                self.add(Member::Stored(stored));
            }
            is_wanted
        };
        let is_done = if large.in_dictionary().is_some() {
            large.strings_from(start).all(|string| offer(string.position(), string.bytes))
        } else {
            let mut segments = large.texts.walk(start);
            segments.all(|(segment, span)| segment.visit(segment.rank(start, span), &mut offer))
        };
        (!is_done).then_some(last)
    }

    /// The same.
    fn add_positions(
        &mut self,
        all: &Directory<Ints>,
        of: impl Positions<'a>,
        start: u64,
    ) -> Option<Cursor> {
        let (mut last, mut next, mut ends_short) = (None, None, None);
        all.visit(start, |at| {
            if self.room == 0 {
                let differs = |width| last.is_none_or(|last| !of.share_a_cursor(width, last, at));
                if differs(Width::Short) {
                    next = Some(of.cursor(Width::Short, at));
                } else if !*ends_short.get_or_insert_with(|| is_near_short_cursor(all, of, at)) {
                    next = differs(Width::Long).then(|| of.cursor(Width::Long, at));
                }
            }
            if next.is_none() {
                self.add(of.member(at));
                last = Some(at);
            }
            next.is_none()
        });
        next
    }

    /// The same, for this stage and the later ones.
    fn add_from(&mut self, large: &'a Large, stage: Stage) -> Option<Cursor> {
        match stage {
            Stage::Codes(start) => {
                let codes = &large.numbered.as_ref()?.numbers;
                let next = self.add_positions(codes, large.pattern()?, start);
                next.or_else(|| self.add_from(large, Stage::Hashes(0)))
            }
            Stage::Hashes(start) => {
                let next = self.add_hashed(large, start);
                next.or_else(|| self.add_from(large, Stage::Integers(LOWEST)))
            }
            Stage::Integers(first) => Line::BOTH.into_iter().find_map(|line| {
                self.add_positions(large.line(line), line, line.span_of(first..=i128::MAX)?.start)
            }),
        }
    }
}

impl Set {
    /// Visits about `count` members from `from` on. Returns where to go on, or zero at the end.
    pub fn scan<'a>(&'a self, from: Cursor, count: usize, visit: impl FnMut(Member<'a>)) -> Cursor {
        let Form::Large(large) = &self.0 else {
            self.for_each(visit);
            return Cursor(0);
        };
        let mut page = Page { room: count.max(1), visit };
        page.add_from(large, from.stage_or_first(large.pattern())).unwrap_or(Cursor(0))
    }
}
