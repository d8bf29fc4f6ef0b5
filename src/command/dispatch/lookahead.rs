//! Looks down a pipeline, so that the cache misses of its lookups overlap.
//!
//! A lookup in a large set of strings waits twice for memory, which is most of its cost. This only
//! warms the cache; the requests then run one by one as ever.

use smallvec::SmallVec;

use crate::command::handler::{Session, flags};
use crate::command::table::TABLE;
use crate::keyspace::{Claim, Key, Value};
use crate::node::Node;
use crate::resp::Parser;
use crate::set::{Intent, WARM_BATCH};

/// Less input than this holds too few requests to overlap.
const LEAST_INPUT: usize = 200;
/// A window ends here, so that a request with many arguments is not parsed twice.
const MOST_INPUT: usize = 2048;

/// For one batch of input.
#[derive(Default)]
pub struct Lookahead {
    parser: Parser,
    /// The input before this offset has been looked at.
    seen: usize,
}

impl Lookahead {
    /// Call it before the request at `input[at..]` runs.
    #[inline]
    pub fn advance(&mut self, node: &Node, session: &Session, input: &[u8], at: usize) {
        if at >= self.seen && input.len() - at >= LEAST_INPUT {
            let window = &input[at..input.len().min(at + MOST_INPUT)];
            // After a window that gains nothing, the rest of the batch is left alone.
            self.seen = self.warm(node, session, window).map_or(usize::MAX, |length| at + length);
        }
    }

    /// Warms the members of the first requests that share a key, and returns their length.
    fn warm(&mut self, node: &Node, session: &Session, window: &[u8]) -> Option<usize> {
        let (mut first, mut members, mut length) =
            (None, SmallVec::<[&[u8]; WARM_BATCH]>::new(), 0);
        self.parser.reset();
        while members.len() < WARM_BATCH
            && let Ok(Some(more)) = self.parser.parse(&window[length..], session.limits())
            && let Some([name, key, member]) = self.parser.exactly(&window[length..])
        {
            let is_lookup = || TABLE.find(name).is_some_and(|it| it.flags.has(flags::LOOKUP));
            match first {
                Some(same) if same == (name, key) => {}
                _ if is_lookup() && first.is_none_or(|(_, first)| first == key) => {
                    first = Some((name, key))
                }
                _ => break,
            }
            members.push(member);
            length += more;
        }
        let (name, key) = first.filter(|_| members.len() > 1 && session.transaction.is_none())?;
        let intent = match TABLE.find(name)?.flags {
            it if it.has(flags::GROWS) => Intent::Insert,
            it if it.has(flags::WRITE) => Intent::Remove,
            _ => Intent::Read,
        };
        let key = Key::new(key);
        let claims = [Claim { db: session.db, key, writes: false }];
        let mut keys = node.keyspace.lock(&claims);
        keys.db = session.db;
        let Some(Value::Set(set)) = keys.peek(key) else { return None };
        set.warm(members.into_iter(), intent).then_some(length)
    }
}
