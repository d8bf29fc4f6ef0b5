//! Reads the small, whole requests of a pipeline in one pass, and allocates nothing.

use std::mem::MaybeUninit;
use std::ops::Range;

use super::request::{argument, count_line};
use super::{Args, Limits};

/// Where the arguments of some requests lie.
pub struct Spans([MaybeUninit<Range<usize>>; 512]);

impl Default for Spans {
    #[inline(always)]
    fn default() -> Self {
        Self([const { MaybeUninit::uninit() }; _])
    }
}

/// It ends at anything but a whole array that it has room for. `Parser` can tell what that is.
pub struct Pipeline<'a> {
    input: &'a [u8],
    /// Where the next request starts.
    pub at: usize,
    limits: Limits,
    room: &'a mut [MaybeUninit<Range<usize>>],
}

impl<'a> Pipeline<'a> {
    #[inline]
    pub fn new(input: &'a [u8], at: usize, limits: Limits, spans: &'a mut Spans) -> Self {
        Self { input, at, limits, room: &mut spans.0 }
    }
}

impl<'a> Iterator for Pipeline<'a> {
    type Item = Args<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Args<'a>> {
        let rest = self.input.get(self.at..).filter(|rest| rest.first() == Some(&b'*'))?;
        let (count, used) = count_line(rest, self.limits).ok()??;
        let spans = self.room.split_off_mut(..count)?;
        let mut at = self.at + used;
        for span in spans.iter_mut() {
            at = span.write(argument(self.input, at, self.limits).ok()??).end + 2;
        }
        self.at = at;
        // SAFETY: the loop has written each of them.
        let spans = unsafe { std::slice::from_raw_parts(spans.as_ptr().cast(), count) };
        Some(Args::new(self.input, spans))
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::{Limits, Pipeline, Spans};
    use crate::resp::{Parser, push_request};

    #[test]
    fn it_gives_what_the_parser_does_and_ends_only_where_that_must_decide() {
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..500 {
            let mut input = Vec::new();
            for _ in 0..4 {
                let word = [b'w'; 120];
                let words = (0..rng.random_range(0..12)).map(|_| &word[..rng.random_range(0..120)]);
                push_request(&mut input, &words.collect::<Vec<_>>());
            }
            let place = rng.random_range(0..input.len());
            match rng.random_range(0..3) {
                0 => input[place] = rng.random(),
                1 => input.truncate(place),
                _ => {}
            }
            let mut spans = Spans::default();
            let mut pipeline = Pipeline::new(&input, 0, Limits::TRUSTED, &mut spans);
            loop {
                let (mut parser, rest) = (Parser::default(), &input[pipeline.at..]);
                let length = parser.parse(rest, Limits::TRUSTED).ok().flatten();
                let Some(args) = pipeline.next() else {
                    assert!(length.is_none() || rest[0] != b'*');
                    break;
                };
                assert_eq!(length, Some(rest.len() + pipeline.at - input.len()));
                assert!(args.eq(parser.args(rest)));
            }
        }
    }
}
