//! Where a command's keys are among its arguments.

use smallvec::SmallVec;

use super::{Command, flags};
use crate::command::call::input::{at_least, database};
use crate::keyspace::{Claim, Key};
use crate::resp::Args;

pub type Claims<'a> = SmallVec<[Claim<'a>; 4]>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keys {
    None,
    First,
    FirstTwo,
    All,
    /// Every other argument.
    Pairs,
    /// A number, and that many keys.
    Counted,
    /// A number, and that many keys, each with a value.
    CountedPairs,
    /// A script, a number, and that many keys.
    Scripted,
    /// The third argument, or those after `KEYS`.
    Migrated,
    /// One key, and with `BY` or `GET` patterns any others.
    Sorted,
    /// A destination, and sources that are only read.
    Store,
    /// A destination, a number, and that many sources.
    CountedStore,
    /// One key, here and in the database that follows it.
    Move,
    /// A source, and a destination in the database that `DB` names.
    Copy,
    /// Every shard, with no key away in a heavy command.
    Whole,
    /// Every shard, only to count.
    Census,
}

fn counted(mut args: Args) -> Args {
    let count = args.next().and_then(|count| at_least(0, count));
    count.and_then(|count| args.split_off(count)).unwrap_or_default()
}

pub fn migrated(args: Args) -> Args {
    let mut options = args.from(5);
    while !options.is_empty() && args.get(2) == Some(b"") {
        if options.keyword("keys") {
            return options;
        }
        let length = if options.keyword("auth2") {
            2
        } else {
            options.keyword("auth");
            1
        };
        options = options.from(length);
    }
    args.from(2).split_off(1).unwrap_or_default()
}

impl Keys {
    /// Visits each key, and says whether it is a source that even a writing command only reads.
    #[inline]
    pub fn visit<'a>(self, args: Args<'a>, mut visit: impl FnMut(&'a [u8], bool)) {
        match self {
            Keys::None | Keys::Whole | Keys::Census => {}
            Keys::First | Keys::Move | Keys::Sorted => {
                args.take(1).for_each(|key| visit(key, false))
            }
            Keys::FirstTwo => args.take(2).for_each(|key| visit(key, false)),
            Keys::Copy => {
                args.take(2).zip([true, false]).for_each(|(key, reads)| visit(key, reads))
            }
            Keys::All => args.for_each(|key| visit(key, false)),
            Keys::Pairs => args.step_by(2).for_each(|key| visit(key, false)),
            Keys::Counted => counted(args).for_each(|key| visit(key, false)),
            Keys::Migrated => migrated(args).for_each(|key| visit(key, false)),
            Keys::Scripted => counted(args.from(1)).for_each(|key| visit(key, false)),
            Keys::CountedPairs => {
                let count = args.get(0).and_then(|count| at_least(0, count));
                let pairs = count.and_then(|count| args.from(1).split_off(count.checked_mul(2)?));
                pairs.unwrap_or_default().step_by(2).for_each(|key| visit(key, false));
            }
            Keys::Store | Keys::CountedStore => {
                args.take(1).for_each(|key| visit(key, false));
                let sources =
                    if self == Keys::Store { args.from(1) } else { counted(args.from(1)) };
                sources.for_each(|key| visit(key, true));
            }
        }
    }

    /// The arguments that are keys, if they stand together and are quick to find.
    #[inline]
    pub fn leading(self, mut args: Args) -> Args {
        match self {
            Keys::First | Keys::Pairs => args.split_off(1).unwrap_or_default(),
            Keys::FirstTwo | Keys::All | Keys::Store => args,
            Keys::Counted => counted(args),
            Keys::Scripted => counted(args.from(1)),
            _ => Args::default(),
        }
    }

    pub fn is_store(self) -> bool {
        matches!(self, Keys::Store | Keys::CountedStore)
    }
}

impl Command {
    /// `Whole` if this request needs every key, and otherwise what the row says.
    #[inline]
    pub fn scope(&self, args: Args) -> Keys {
        let has_pattern = || args.from(1).any(|arg| arg.contains(&b'*'));
        if self.keys == Keys::Sorted && has_pattern() { Keys::Whole } else { self.keys }
    }

    /// Whether all that it does can be taken back, and done again.
    pub fn is_repeatable(&self, args: Args) -> bool {
        match self.scope(args) {
            Keys::Whole | Keys::Census => false,
            Keys::None => self.flags.has(flags::REPEATABLE),
            _ => !self.flags.has(flags::CALLS_OUT),
        }
    }

    /// Adds what the command will use when it runs in `db`.
    pub fn claim<'a>(&self, args: Args<'a>, db: usize, databases: usize, claims: &mut Claims<'a>) {
        self.claim_hashing(args, db, databases, Key::new, claims);
    }

    /// The same, for a caller that knows some of the hashes.
    #[inline]
    pub fn claim_hashing<'a>(
        &self,
        args: Args<'a>,
        db: usize,
        databases: usize,
        hash: impl Fn(&'a [u8]) -> Key<'a>,
        claims: &mut Claims<'a>,
    ) {
        let writes = self.flags.has(flags::WRITE);
        self.keys.visit(args, |key, is_source| {
            claims.push(Claim { db, key: hash(key), writes: writes && !is_source });
        });
        let other = match self.keys {
            Keys::Move => args.get(1),
            Keys::Copy => {
                let options = args.from(2).zip(args.from(3));
                options.filter(|(name, _)| name.eq_ignore_ascii_case(b"db")).last().map(|it| it.1)
            }
            _ => return,
        };
        if let Some(db) = other.and_then(|arg| database(arg, databases).ok())
            && let Some(&last) = claims.last()
        {
            if self.keys == Keys::Copy {
                claims.pop();
            }
            claims.push(Claim { db, ..last });
        }
    }
}
