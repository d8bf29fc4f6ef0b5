//! Where a command's keys are among its arguments, and what it locks.

use smallvec::SmallVec;

use super::{Command, flags};
use crate::command::call::input::{at_least, database};
use crate::keyspace::{Claim, Key};
use crate::resp::Args;

pub type Claims<'a> = SmallVec<[Claim<'a>; 4]>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KeyPositions {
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
    /// The same after an operator.
    OperatorStore,
    /// A destination, a number, and that many sources.
    CountedStore,
    /// One key, here and in the database that follows it.
    Move,
    /// A source, and a destination in the database that `DB` names.
    Copy,
}

/// What a job locks.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    /// The shards of its keys.
    #[default]
    Claims,
    /// Every shard, only to count.
    Census,
    /// Every shard, with no key checked out.
    Whole,
    /// The same, to check all of them out.
    Exclusive,
}

#[inline]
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

impl KeyPositions {
    /// Visits each key, and says whether it is a source that even a writing command only reads.
    #[inline(always)]
    pub fn visit<'a>(self, args: Args<'a>, mut visit: impl FnMut(&'a [u8], bool)) {
        match self {
            Self::None => {}
            Self::First | Self::Move | Self::Sorted => {
                args.take(1).for_each(|key| visit(key, false))
            }
            Self::FirstTwo => args.take(2).for_each(|key| visit(key, false)),
            Self::Copy => {
                args.take(2).zip([true, false]).for_each(|(key, reads)| visit(key, reads))
            }
            Self::All => args.for_each(|key| visit(key, false)),
            Self::Pairs => args.step_by(2).for_each(|key| visit(key, false)),
            Self::Counted => counted(args).for_each(|key| visit(key, false)),
            Self::Migrated => migrated(args).for_each(|key| visit(key, false)),
            Self::Scripted => counted(args.from(1)).for_each(|key| visit(key, false)),
            Self::CountedPairs => {
                let count = args.get(0).and_then(|count| at_least(0, count));
                let pairs = count.and_then(|count| args.from(1).split_off(count.checked_mul(2)?));
                pairs.unwrap_or_default().step_by(2).for_each(|key| visit(key, false));
            }
            Self::Store | Self::OperatorStore | Self::CountedStore => {
                let args = args.from(usize::from(self == Self::OperatorStore));
                args.take(1).for_each(|key| visit(key, false));
                let sources =
                    if self == Self::CountedStore { counted(args.from(1)) } else { args.from(1) };
                sources.for_each(|key| visit(key, true));
            }
        }
    }

    /// The arguments that are keys, if they stand together and are quick to find.
    #[inline]
    pub fn leading(self, mut args: Args) -> Args {
        match self {
            Self::First | Self::Pairs => args.split_off(1).unwrap_or_default(),
            Self::FirstTwo | Self::All | Self::Store => args,
            Self::Counted => counted(args),
            Self::Scripted => counted(args.from(1)),
            _ => Args::default(),
        }
    }

    /// Whether at most `BETWEEN` follows the counted keys and the expression in `args`. Such an
    /// `SQUERYSTORE` is its own effect.
    pub fn is_plain_query(args: Args) -> bool {
        let mut options = args.from(counted(args).len() + 2);
        options.is_empty() || (options.keyword("between") && options.len() == 2)
    }

    pub fn is_store(self) -> bool {
        matches!(self, Self::Store | Self::OperatorStore | Self::CountedStore)
    }
}

impl Command {
    #[inline]
    pub fn scope_of(&self, args: Args) -> Scope {
        let has_pattern = || args.from(1).any(|arg| arg.contains(&b'*'));
        if self.keys == KeyPositions::Sorted && has_pattern() { Scope::Whole } else { self.scope }
    }

    /// Whether all that it does can be taken back, and done again.
    pub fn is_repeatable(&self, args: Args) -> bool {
        let is_undone = self.keys != KeyPositions::None || self.flags.has(flags::REPEATABLE);
        is_undone && self.scope_of(args) == Scope::Claims && !self.flags.has(flags::CALLS_OUT)
    }

    pub fn leaves_only_reply(&self, args: Args) -> bool {
        // `SORT` is a write in Redis, but cannot store here.
        let leaves_traces = self.flags.has(flags::WRITE | flags::RELAYED | flags::ADMIN);
        self.is_repeatable(args) && (!leaves_traces || self.keys == KeyPositions::Sorted)
    }

    /// Adds what the command will use when it runs in `db`.
    pub fn claim<'a>(&self, args: Args<'a>, db: usize, databases: usize, claims: &mut Claims<'a>) {
        self.claim_hashing(args, db, databases, Key::new, claims);
    }

    /// The same, for a caller that knows some of the hashes.
    #[inline(always)]
    pub fn claim_hashing<'a>(
        &self,
        args: Args<'a>,
        db: usize,
        databases: usize,
        mut hash: impl FnMut(&'a [u8]) -> Key<'a>,
        claims: &mut Claims<'a>,
    ) {
        let writes = self.flags.has(flags::WRITE);
        self.keys.visit(args, |key, is_source| {
            claims.push(Claim { db, key: hash(key), writes: writes && !is_source });
        });
        let other = match self.keys {
            KeyPositions::Move => args.get(1),
            KeyPositions::Copy => {
                let options = args.from(2).zip(args.from(3));
                options.filter(|(name, _)| name.eq_ignore_ascii_case(b"db")).last().map(|it| it.1)
            }
            _ => return,
        };
        if let Some(db) = other.and_then(|arg| database(arg, databases).ok())
            && let Some(&last) = claims.last()
        {
            if self.keys == KeyPositions::Copy {
                claims.pop();
            }
            claims.push(Claim { db, ..last });
        }
    }
}
