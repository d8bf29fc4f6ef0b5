//! An operator of `BITOP` that Valkey lacks, and Redis before 8.2, as `AND`, `OR` and `XOR` over
//! scratch keys. Each of those is as long as its longest source, so the result's length is right.

use crate::bits::operator::Operator;
use crate::resp::{Args, push_request};

pub struct BitopSteps<'a> {
    operator: Operator,
    destination: &'a [u8],
    sources: Args<'a>,
}

impl<'a> BitopSteps<'a> {
    /// `None` for any other request.
    pub fn of(mut request: Args<'a>) -> Option<Self> {
        request.keyword("bitop").then_some(())?;
        let operator = Operator::named(request.next()?)?;
        let is_new = operator.needs_two_sources() || operator == Operator::One;
        is_new.then_some(Self { operator, destination: request.next()?, sources: request })
    }

    /// Only the last step writes the destination, which may be a source too.
    pub fn write(&self, scratch: &str, out: &mut Vec<u8>) {
        let names = [1, 2, 3].map(|number| format!("{scratch}:{number}"));
        let [any, both, several] = names.each_ref().map(|name| name.as_bytes());
        let mut bitop = |operator: &str, destination: &[u8], sources: &[&[u8]]| {
            push_request(out, &[&[b"BITOP", operator.as_bytes(), destination], sources].concat());
        };
        let sources: Vec<&[u8]> = self.sources.collect();
        if self.operator == Operator::One {
            for &source in &sources {
                bitop("AND", both, &[any, source]);
                bitop("OR", several, &[several, both]);
                bitop("OR", any, &[any, source]);
            }
        } else {
            bitop("OR", any, &sources[1..]);
            bitop("AND", both, &[any, sources[0]]);
        }
        match self.operator {
            Operator::One => bitop("XOR", self.destination, &[any, several]),
            Operator::Diff => bitop("XOR", self.destination, &[sources[0], both]),
            Operator::Diff1 => bitop("XOR", self.destination, &[any, both]),
            _ => bitop("OR", self.destination, &[both]),
        }
        push_request(out, &[b"UNLINK", any, both, several]);
    }
}
