//! What a request asks of its user, which follows from its row.

use super::{Command, KeyPositions, flags};
use crate::acl::{Demand, Denial, Need, Reason};
use crate::resp::Args;

/// What a command does to a key. Without one in the row, it is `Read`, or `Update` for a write.
#[derive(Clone, Copy)]
pub enum KeyUse {
    /// Tells about the value, and shows none of it.
    Look,
    Read,
    Update,
    Insert,
    /// Adds to the value what it has made of it.
    Extend,
    /// Only reads, where Redis also leaves a cache in the value.
    Consult,
    /// Removes part of the value.
    Trim,
    /// Changes the value, and shows some of it.
    Edit,
    /// Removes, and shows what it removed.
    Take,
    Replace,
    Create,
    Remove,
    /// By the arguments. With none, it gives the most that the command can do.
    Varies(fn(Args) -> KeyUse),
}

impl KeyUse {
    /// As `COMMAND` names it.
    pub fn flags(self, args: Args) -> &'static [&'static str] {
        match self {
            KeyUse::Look => &["RO"],
            KeyUse::Read => &["RO", "access"],
            KeyUse::Update => &["RW", "update"],
            KeyUse::Insert => &["RW", "insert"],
            KeyUse::Extend => &["RW", "access", "insert"],
            KeyUse::Consult => &["RW", "access"],
            KeyUse::Trim => &["RW", "delete"],
            KeyUse::Edit => &["RW", "access", "update"],
            KeyUse::Take => &["RW", "access", "delete"],
            KeyUse::Replace => &["OW", "update"],
            KeyUse::Create => &["OW", "insert"],
            KeyUse::Remove => &["RM", "delete"],
            KeyUse::Varies(choose) => choose(args).flags(args),
        }
    }
}

impl Command {
    /// Of the key at this position among its keys.
    pub fn key_use(&self, position: usize) -> KeyUse {
        match self.uses.get(position).or(self.uses.last()) {
            Some(&stated) => stated,
            None if self.keys.is_store() && position == 0 => KeyUse::Replace,
            None if self.flags.has(flags::WRITE) && !self.keys.is_store() => KeyUse::Update,
            None => KeyUse::Read,
        }
    }

    /// Each key with its flags.
    pub fn flagged_keys<'a>(&self, args: Args<'a>) -> Vec<(&'a [u8], &'static [&'static str])> {
        let mut keys = Vec::new();
        self.keys.visit(args, |key, _| keys.push((key, self.key_use(keys.len()).flags(args))));
        keys
    }

    pub fn categories(&self) -> Vec<&'static str> {
        let has = |flag| self.flags.has(flag);
        let by_family = match self.group {
            _ if has(flags::FAMILY) => None,
            "generic" => Some("keyspace"),
            "transactions" => Some("transaction"),
            group @ ("set" | "string" | "bitmap" | "hyperloglog" | "connection" | "scripting") => {
                Some(group)
            }
            _ => None,
        };
        let belongs = |category: &&str| match *category {
            _ if by_family == Some(category) || self.also_in.contains(category) => true,
            "read" => has(flags::READ) && !has(flags::SCRIPT),
            "write" => has(flags::WRITE),
            "pubsub" => has(flags::PUBSUB),
            "admin" | "dangerous" => has(flags::ADMIN),
            "fast" => has(flags::FAST),
            "slow" => !has(flags::FAST),
            _ => false,
        };
        crate::acl::Vocabulary::CATEGORIES.iter().copied().filter(belongs).collect()
    }

    pub fn demand<'a>(&self, args: Args<'a>) -> Demand<'a> {
        let need = |(name, flags): (_, &[&str])| Need::Key {
            name,
            reads: flags.contains(&"access"),
            writes: ["insert", "update", "delete"].iter().any(|flag| flags.contains(flag)),
        };
        let mut needs = Vec::new();
        if self.flags.has(flags::PATTERNS) {
            needs.extend(args.map(Need::Pattern));
        } else if self.flags.has(flags::CHANNELS) {
            needs.extend(args.map(Need::Channel));
        } else if self.flags.has(flags::CHANNEL) {
            needs.extend(args.take(1).map(Need::Channel));
        } else if self.keys != KeyPositions::None {
            needs.extend(self.flagged_keys(args).into_iter().map(need));
        }
        let command = (!self.flags.has(flags::NO_AUTH)).then_some(self.index);
        Demand { command, first_argument: args.get(0).unwrap_or_default(), needs }
    }

    /// What was denied, and its name.
    pub fn denied<'a>(&self, demand: &Demand<'a>, denial: Denial) -> (Reason, &'a [u8]) {
        let Denial::Need(index) = denial else { return (Reason::Command, self.name.as_bytes()) };
        match demand.needs[index] {
            Need::Key { name, .. } => (Reason::Key, name),
            Need::AnyKey => (Reason::Key, b"*"),
            Need::Channel(name) | Need::Pattern(name) => (Reason::Channel, name),
        }
    }
}
