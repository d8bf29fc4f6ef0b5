//! The command table. Arity errors, locking, admission, statistics and `COMMAND` derive from it.

use std::ops::{BitOr, Deref};
use std::sync::LazyLock;

use super::claims::Keys;
use super::error::Echo;
use super::{Call, CommandError, family};
use crate::keyspace::Locked;
use crate::resp::Args;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Flags(pub u32);

impl Flags {
    #[inline]
    pub fn has(self, flags: Flags) -> bool {
        self.0 & flags.0 != 0
    }
}

impl BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

pub mod flags {
    use super::Flags;

    pub const READ: Flags = Flags(1);
    pub const WRITE: Flags = Flags(1 << 1);
    /// May take memory, so `maxmemory` refuses it.
    pub const GROWS: Flags = Flags(1 << 2);
    pub const FAST: Flags = Flags(1 << 3);
    /// For operators. `MONITOR` does not show it.
    pub const ADMIN: Flags = Flags(1 << 4);
    pub const PUBSUB: Flags = Flags(1 << 5);
    /// Runs on a replica that may not serve its data.
    pub const STALE: Flags = Flags(1 << 14);
    /// Its arguments are a key and members, which it looks up.
    pub const LOOKUP: Flags = Flags(1 << 15);
    pub const LOADING: Flags = Flags(1 << 6);
    pub const ANYTIME: Flags = Flags(STALE.0 | LOADING.0);
    /// Runs before `AUTH`.
    pub const GUEST: Flags = Flags(1 << 7);
    /// Runs at once inside `MULTI`.
    pub const IMMEDIATE: Flags = Flags(1 << 8);
    pub const NO_MULTI: Flags = Flags(1 << 9);
    /// Runs on a RESP2 connection that has subscribed.
    pub const SUBSCRIBED: Flags = Flags(1 << 10);
    /// Needs `enable-debug-command`.
    pub const DEBUG: Flags = Flags(1 << 11);
    /// Its arguments may hold a password.
    pub const SECRET: Flags = Flags(1 << 12);
    /// Only a name for its subcommands, which are the rows called `name|...`.
    pub const FAMILY: Flags = Flags(1 << 13);
}

/// Takes the arguments after the command's name.
pub type Handler = for<'a> fn(&mut Call<'a, '_>, Args<'a>) -> Result<(), CommandError>;
/// Estimates the nanoseconds that a handler will take; zero if it will fail.
pub type Cost = fn(&Locked, Args) -> usize;

pub struct Row {
    pub name: &'static str,
    /// `[optional]`, `(grouped)`, `one|other`, `repeated...`; keywords in capitals.
    pub syntax: &'static str,
    pub summary: &'static str,
    /// The number of words with the name; if negative, the least number.
    pub arity: isize,
    pub flags: Flags,
    pub keys: Keys,
    pub run: Handler,
    pub cost: Option<Cost>,
}

/// Declares a file's `ROWS`. The doc comment of a row is the command's summary.
macro_rules! commands {
    (@cost) => { None };
    (@cost $cost:expr) => { Some($cost) };
    ($(#[doc = $summary:literal] $name:literal $syntax:literal, $arity:literal, $($flag:ident)|+,
        $keys:ident => $run:expr $(, cost $cost:expr)?;)*) => {
        pub const ROWS: &[$crate::command::table::Row] = &[$($crate::command::table::Row {
            name: $name,
            syntax: $syntax,
            summary: $summary.trim_ascii(),
            arity: $arity,
            flags: $crate::command::table::Flags($($crate::command::table::flags::$flag.0)|+),
            keys: $crate::command::claims::Keys::$keys,
            run: $run,
            cost: commands!(@cost $($cost)?),
        }),*];
    };
}

/// Adapts `fn(&mut Locked, typed arguments, extra...) -> Result<reply>`.
macro_rules! keyed {
    ($handler:expr $(, $extra:expr)*) => {
        |call, args| {
            let parsed = call.parse(args)?;
            $crate::command::reply::Reply::write($handler(call.keys, parsed $(, $extra)*)?, call.out);
            Ok(())
        }
    };
}

/// Adapts a handler that needs the session or the server as well.
macro_rules! direct {
    ($handler:expr $(, $extra:expr)*) => {
        |call, args| {
            let parsed = call.parse(args)?;
            $crate::command::reply::Reply::write($handler(call, parsed $(, $extra)*)?, call.out);
            Ok(())
        }
    };
}
pub(super) use {commands, direct, keyed};

pub struct Command {
    row: &'static Row,
    pub index: usize,
    pub group: &'static str,
    /// The words that name it: two for a subcommand.
    pub words: usize,
}

impl Deref for Command {
    type Target = Row;

    #[inline]
    fn deref(&self) -> &Row {
        self.row
    }
}

impl Command {
    pub fn accepts(&self, words: usize) -> bool {
        let least = self.arity.unsigned_abs();
        words == least || (self.arity < 0 && words > least)
    }

    /// Each subcommand with its own name.
    pub fn subcommands(&self) -> impl Iterator<Item = (&'static str, &'static Command)> + use<> {
        let parent = self.name;
        let named = move |it: &'static Command| {
            Some((it.name.strip_prefix(parent)?.strip_prefix('|')?, it))
        };
        all().iter().filter_map(named)
    }
}

/// Several times the number of commands, so that a lookup seldom probes twice.
const SLOTS: usize = 1024;

struct Table {
    commands: Vec<Command>,
    /// Open addressing: one more than an index into `commands`, or zero.
    slots: [u8; SLOTS],
}

/// The same for both letter cases.
#[inline]
fn first_slot(name: &[u8]) -> usize {
    let ends = name.first_chunk::<3>().zip(name.last());
    let word =
        ends.map_or(0, |(&[a, b, c], &last)| u32::from_le_bytes([a, b, c, last]) | 0x2020_2020);
    ((word.wrapping_mul(0x9E37_79B1) >> 22) as usize + name.len()) % SLOTS
}

static TABLE: LazyLock<Table> = LazyLock::new(|| {
    let mut table = Table { commands: Vec::new(), slots: [0; SLOTS] };
    for &(group, rows) in family::ALL {
        for row in rows {
            let (index, words) = (table.commands.len(), row.name.split('|').count());
            table.commands.push(Command { row, index, group, words });
            if words == 1 {
                let mut probes = (first_slot(row.name.as_bytes())..).map(|slot| slot % SLOTS);
                let free = probes.find(|&slot| table.slots[slot] == 0).expect("slots are plenty");
                table.slots[free] = u8::try_from(index + 1).expect("there are under 255 commands");
            }
        }
    }
    table
});

pub fn all() -> &'static [Command] {
    &TABLE.commands
}

#[inline]
pub fn find(name: &[u8]) -> Option<&'static Command> {
    let (table, mut slot) = (&*TABLE, first_slot(name));
    loop {
        let command = &table.commands[usize::from(table.slots[slot].checked_sub(1)?)];
        // Names are all letters, and only a letter's two cases differ by just this bit.
        let is_same = |(given, own): (&u8, u8)| given | 0x20 == own;
        if name.len() == command.name.len() && name.iter().zip(command.name.bytes()).all(is_same) {
            return Some(command);
        }
        slot = (slot + 1) % SLOTS;
    }
}

/// The command or subcommand that a request names.
#[inline]
pub fn resolve(request: Args) -> Result<&'static Command, CommandError> {
    let name = request.get(0).unwrap_or_default();
    let unknown = || CommandError::UnknownCommand(Echo::of(name), Echo::list(request.from(1)));
    let command = find(name).ok_or_else(unknown)?;
    let Some(word) = request.get(1).filter(|_| command.flags.has(flags::FAMILY)) else {
        return Ok(command);
    };
    let found = command.subcommands().find(|(name, _)| word.eq_ignore_ascii_case(name.as_bytes()));
    let unknown = || CommandError::UnknownSubcommand(Echo::of(word), command.name);
    found.map(|(_, subcommand)| subcommand).ok_or_else(unknown)
}
