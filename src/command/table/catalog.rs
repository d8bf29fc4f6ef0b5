//! Rows, numbered and found by name. It is given its rows, so it knows no family.

use std::ops::Deref;

use super::{Flags, KeyPositions, Row, Scope, flags};
use crate::acl::{Term, Vocabulary};
use crate::collections::{SHORT, ends};
use crate::command::call::{CommandError, Echo};
use crate::config::EventClasses;
use crate::keyspace::{Access, Event, Locked};
use crate::resp::Args;

/// About what one argument costs a command, in nanoseconds.
const ARGUMENT_COST: usize = 100;

pub struct Command {
    row: Row,
    pub index: usize,
    pub group: &'static str,
    /// The words that name it: two for a subcommand.
    pub words: usize,
    /// What listeners are told of its changes, unless its handler names another event.
    pub event: Event,
    /// It takes about as long as its cost says, which holds for no command on the whole server.
    pub is_brief: bool,
    /// It is brief, its keys come first, and nothing else is special about it.
    pub is_plain: bool,
    /// How it locks its keys.
    pub access: Access,
    spelling: Spelling,
}

/// All that a plain command may be. Any other flag has a bearing on admission or on the connection.
const PLAIN_FLAGS: [Flags; 9] = {
    use flags::*;
    [READ, WRITE, DENY_OOM, FAST, LOOKUP, MEMBERWISE, SHRINKS, BUILDS, SPLIT]
};

/// A name in the form in which it is compared.
struct Spelling {
    lower_case: [u64; 2],
    /// The bit of each letter that tells its case.
    case_bits: [u64; 2],
}

impl Spelling {
    fn of(name: &str) -> Self {
        let lower_case = ends(name.as_bytes());
        let upper_case = ends(name.to_ascii_uppercase().as_bytes());
        Self { lower_case, case_bits: [0, 1].map(|end| lower_case[end] ^ upper_case[end]) }
    }

    /// For the `ends` of a name of the same length.
    #[inline(always)]
    fn matches(&self, [first, last]: [u64; 2]) -> bool {
        first | self.case_bits[0] == self.lower_case[0]
            && last | self.case_bits[1] == self.lower_case[1]
    }
}

impl Deref for Command {
    type Target = Row;

    #[inline]
    fn deref(&self) -> &Row {
        &self.row
    }
}

impl Command {
    #[inline(always)]
    pub fn cost_of(&self, keys: &Locked, args: Args) -> usize {
        match self.cost {
            Some(cost) => cost(keys, args),
            None => args.len() * ARGUMENT_COST + args.extent(),
        }
    }

    #[inline(always)]
    pub fn accepts(&self, words: usize) -> bool {
        let least = self.arity.unsigned_abs();
        words == least || (self.arity < 0 && words > least)
    }
}

/// Several times the number of commands, so that a lookup seldom probes twice.
const SLOTS: usize = 1024;

pub struct Catalog {
    commands: Vec<Command>,
    /// Open addressing: one more than an index into `commands`, or zero.
    slots: [u16; SLOTS],
}

/// For the `ends` of a name. It is the same for both letter cases.
#[inline(always)]
fn first_slot([first, last]: [u64; 2]) -> usize {
    let word = (first ^ last.rotate_left(8)) & 0x1F1F_1F1F_1F1F_1F1F;
    (word.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (u64::BITS - SLOTS.ilog2())) as usize
}

impl Catalog {
    /// Each list of rows comes with its group.
    pub fn new(families: &[(&'static str, &'static [Row])]) -> Self {
        let mut catalog = Self { commands: Vec::new(), slots: [0; SLOTS] };
        for &(group, rows) in families {
            for row in rows {
                catalog.add(group, row);
            }
        }
        catalog
    }

    fn add(&mut self, group: &'static str, row: &'static Row) {
        let index = self.commands.len();
        let words = row.name.split('|').count();
        let class = match group {
            "set" => EventClasses::SET,
            "string" | "bitmap" | "hyperloglog" => EventClasses::STRING,
            _ => EventClasses::GENERIC,
        };
        let is_brief = match row.keys {
            _ if row.scope != Scope::Claims => false,
            KeyPositions::None => row.flags.has(flags::FAST),
            KeyPositions::Sorted => false,
            _ => true,
        };
        let unusual = PLAIN_FLAGS.iter().fold(row.flags.0, |rest, flag| rest & !flag.0);
        let has_first_key = matches!(row.keys, KeyPositions::First | KeyPositions::All);
        let only_reads = row.flags.has(flags::READ) && !row.flags.has(flags::WRITE | flags::SCRIPT);
        self.commands.push(Command {
            row: *row,
            index,
            group,
            words,
            is_brief,
            is_plain: is_brief && words == 1 && has_first_key && unusual == 0,
            access: if only_reads { Access::Shared } else { Access::Exclusive },
            spelling: Spelling::of(row.name),
            event: Event::new(class, row.name),
        });
        if words == 1 {
            assert!(row.name.len() <= SHORT, "a longer name is not compared whole");
            let mut probes = (first_slot(ends(row.name.as_bytes()))..).map(|slot| slot % SLOTS);
            let free = probes.find(|&slot| self.slots[slot] == 0).expect("slots are plenty");
            self.slots[free] = index as u16 + 1;
        }
    }

    pub fn all(&self) -> &[Command] {
        &self.commands
    }

    pub fn vocabulary(&self) -> Vocabulary {
        let term =
            |command: &Command| Term { name: command.name, categories: command.categories() };
        Vocabulary(self.commands.iter().map(term).collect())
    }

    /// Each subcommand of `parent`, with its own name.
    pub fn subcommands<'a>(
        &'a self,
        parent: &Command,
    ) -> impl Iterator<Item = (&'static str, &'a Command)> + use<'a> {
        let parent = parent.name;
        let named =
            move |it: &'a Command| Some((it.name.strip_prefix(parent)?.strip_prefix('|')?, it));
        self.commands.iter().filter_map(named)
    }

    #[inline(always)]
    pub fn find(&self, name: &[u8]) -> Option<&Command> {
        let ends = ends(name);
        let mut slot = first_slot(ends);
        loop {
            let command = self.commands.get(usize::from(self.slots[slot]).wrapping_sub(1))?;
            if name.len() == command.name.len() && command.spelling.matches(ends) {
                return Some(command);
            }
            slot = (slot + 1) % SLOTS;
        }
    }

    /// The command or subcommand that a request names.
    #[inline]
    pub fn resolve(&self, request: Args) -> Result<&Command, CommandError> {
        let name = request.get(0).unwrap_or_default();
        let command = self.find(name).ok_or_else(|| CommandError::unknown_command(request))?;
        let Some(word) = request.get(1).filter(|_| command.flags.has(flags::FAMILY)) else {
            return Ok(command);
        };
        let found =
            self.subcommands(command).find(|(name, _)| word.eq_ignore_ascii_case(name.as_bytes()));
        let unknown = || CommandError::UnknownSubcommand(Echo::of(word), command.name);
        found.map(|(_, subcommand)| subcommand).ok_or_else(unknown)
    }
}
