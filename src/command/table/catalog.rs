//! Rows, numbered and found by name. It is given its rows, so it knows no family.

use std::ops::Deref;

use super::{KeyPositions, Row, Scope, flags};
use crate::acl::{Term, Vocabulary};
use crate::command::call::{CommandError, Echo};
use crate::config::EventClasses;
use crate::keyspace::{Event, Locked};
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
}

impl Deref for Command {
    type Target = Row;

    #[inline]
    fn deref(&self) -> &Row {
        &self.row
    }
}

impl Command {
    #[inline]
    pub fn cost_of(&self, keys: &Locked, args: Args) -> usize {
        match self.cost {
            Some(cost) => cost(keys, args),
            None => args.len() * ARGUMENT_COST + args.extent(),
        }
    }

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

/// The same for both letter cases.
#[inline]
fn first_slot(name: &[u8]) -> usize {
    let ends = name.first_chunk::<3>().zip(name.last());
    let word =
        ends.map_or(0, |(&[a, b, c], &last)| u32::from_le_bytes([a, b, c, last]) | 0x2020_2020);
    ((word.wrapping_mul(0x9E37_79B1) >> 22) as usize + name.len()) % SLOTS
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
            "string" => EventClasses::STRING,
            _ => EventClasses::GENERIC,
        };
        let is_brief = match row.keys {
            _ if row.scope != Scope::Claims => false,
            KeyPositions::None => row.flags.has(flags::FAST),
            KeyPositions::Sorted => false,
            _ => true,
        };
        self.commands.push(Command {
            row: *row,
            index,
            group,
            words,
            is_brief,
            event: Event::new(class, row.name),
        });
        if words == 1 {
            let mut probes = (first_slot(row.name.as_bytes())..).map(|slot| slot % SLOTS);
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

    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<&Command> {
        let mut slot = first_slot(name);
        loop {
            let command = &self.commands[usize::from(self.slots[slot].checked_sub(1)?)];
            let is_same = |(given, own): (&u8, u8)| given.to_ascii_lowercase() == own;
            if name.len() == command.name.len()
                && name.iter().zip(command.name.bytes()).all(is_same)
            {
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
