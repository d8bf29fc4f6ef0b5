//! The commands and categories that a rule may name.

use super::foreign;

/// A command or a subcommand, at its index in the command table.
pub struct Term {
    /// A subcommand is `parent|name`.
    pub name: &'static str,
    pub categories: Vec<&'static str>,
}

pub struct Vocabulary(pub Vec<Term>);

impl Vocabulary {
    /// Redis's, in its order. Some hold no command here.
    pub const CATEGORIES: &[&str] = &[
        "keyspace",
        "read",
        "write",
        "set",
        "sortedset",
        "list",
        "hash",
        "string",
        "array",
        "bitmap",
        "hyperloglog",
        "geo",
        "stream",
        "pubsub",
        "admin",
        "fast",
        "slow",
        "blocking",
        "dangerous",
        "connection",
        "transaction",
        "scripting",
    ];

    /// `None` if there is no such category, here or in Redis.
    pub fn in_category(&self, name: &str) -> Option<Vec<usize>> {
        let is_known = Self::CATEGORIES.contains(&name) || foreign::is_category(name);
        is_known.then(|| self.matching(|term| term.categories.contains(&name)))
    }

    /// The command with its subcommands. `None` if there is no such name, here or in Redis.
    pub(super) fn named(&self, name: &str) -> Option<Vec<usize>> {
        let found = self.matching(|term| is_within(term.name, name));
        (!found.is_empty() || foreign::is_command(name)).then_some(found)
    }

    pub(super) fn has_subcommands(&self, name: &str) -> bool {
        self.0.iter().any(|term| term.name != name && is_within(term.name, name))
    }

    fn matching(&self, is_match: impl Fn(&Term) -> bool) -> Vec<usize> {
        (0..self.0.len()).filter(|&index| is_match(&self.0[index])).collect()
    }
}

/// Whether `name` is `parent`, or one of its subcommands.
pub(super) fn is_within(name: &str, parent: &str) -> bool {
    name.strip_prefix(parent).is_some_and(|rest| rest.is_empty() || rest.starts_with('|'))
}
