//! One set of rights: commands, keys and channels. A request must fit within a single one.

use super::user::Problem;
use super::vocabulary::{Vocabulary, is_within};
use crate::config::Config;
use crate::glob;

/// What a request wants of one key or channel.
#[derive(Clone, Copy)]
pub enum Need<'a> {
    /// With neither right named, either will do.
    Key {
        name: &'a [u8],
        reads: bool,
        writes: bool,
    },
    Channel(&'a [u8]),
    /// A pattern of channels, which has to stand in the rules as it is.
    Pattern(&'a [u8]),
    /// To read whatever key it likes.
    AnyKey,
}

pub struct Demand<'a> {
    /// By its index in the table; `None` for a command that anyone may run.
    pub command: Option<usize>,
    pub first_argument: &'a [u8],
    pub needs: Vec<Need<'a>>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial {
    Command,
    /// By its index in `Demand::needs`.
    Need(usize),
}

#[derive(Clone)]
struct KeyRule {
    pattern: Box<[u8]>,
    reads: bool,
    writes: bool,
}

#[derive(Clone, Default)]
pub struct Selector {
    /// The rules start from `+@all`.
    starts_with_all: bool,
    /// Each with its sign. One that a later rule has overruled is dropped.
    command_rules: Vec<String>,
    /// By index in the table; may be short.
    allowed: Vec<bool>,
    /// Commands that are allowed only with this first argument.
    first_arguments: Vec<(usize, String)>,
    /// `None` for all.
    keys: Option<Vec<KeyRule>>,
    channels: Option<Vec<Box<[u8]>>>,
}

fn check_pattern(pattern: &[u8]) -> Result<Box<[u8]>, Problem> {
    let is_breaking = |byte: &u8| byte.is_ascii_whitespace() || matches!(byte, 0 | 0x0B);
    if pattern.iter().any(is_breaking) { Err(Problem::Syntax) } else { Ok(pattern.into()) }
}

impl Selector {
    /// With no right but to the channels of `acl-pubsub-default`.
    pub fn new(config: &Config) -> Self {
        let channels = (config.acl_pubsub_default != "allchannels").then(Vec::new);
        Self { keys: Some(Vec::new()), channels, ..Self::default() }
    }

    pub fn all_powerful(vocabulary: &Vocabulary) -> Self {
        let mut selector = Self::default();
        selector.start_commands(true, vocabulary);
        selector
    }

    pub fn is_all_powerful(&self) -> bool {
        self.keys.is_none()
            && self.channels.is_none()
            && self.starts_with_all
            && self.command_rules.is_empty()
    }

    pub fn apply(&mut self, rule: &[u8], vocabulary: &Vocabulary) -> Result<(), Problem> {
        match &rule.to_ascii_lowercase()[..] {
            b"allkeys" | b"~*" => self.keys = None,
            b"resetkeys" => self.keys = Some(Vec::new()),
            b"allchannels" | b"&*" => self.channels = None,
            b"resetchannels" => self.channels = Some(Vec::new()),
            b"allcommands" | b"+@all" => self.start_commands(true, vocabulary),
            b"nocommands" | b"-@all" => self.start_commands(false, vocabulary),
            [b'~' | b'%', ..] => self.add_keys(rule)?,
            [b'&', ..] => {
                let channels = self.channels.as_mut().ok_or(Problem::AfterAllChannels)?;
                let pattern = check_pattern(&rule[1..])?;
                if !channels.contains(&pattern) {
                    channels.push(pattern);
                }
            }
            lower @ [b'+' | b'-', ..] => {
                check_pattern(lower)?;
                let rule = str::from_utf8(lower).map_err(|_| Problem::UnknownName)?;
                self.add_commands(rule, vocabulary)?;
            }
            _ => return Err(Problem::Syntax),
        }
        Ok(())
    }

    fn add_keys(&mut self, rule: &[u8]) -> Result<(), Problem> {
        let keys = self.keys.as_mut().ok_or(Problem::AfterAllKeys)?;
        let mut parts = rule.splitn(2, |&byte| byte == b'~');
        let (reads, writes) = match &parts.next().unwrap_or_default().to_ascii_lowercase()[..] {
            b"" | b"%rw" | b"%wr" => (true, true),
            b"%r" => (true, false),
            b"%w" => (false, true),
            _ => return Err(Problem::Syntax),
        };
        let pattern = check_pattern(parts.next().unwrap_or_default())?;
        match keys.iter_mut().find(|known| known.pattern == pattern) {
            Some(known) => {
                (known.reads, known.writes) = (known.reads || reads, known.writes || writes)
            }
            None => keys.push(KeyRule { pattern, reads, writes }),
        }
        Ok(())
    }

    fn start_commands(&mut self, allows: bool, vocabulary: &Vocabulary) {
        self.starts_with_all = allows;
        self.command_rules.clear();
        self.first_arguments.clear();
        self.allowed = vec![allows; vocabulary.0.len()];
    }

    fn add_commands(&mut self, rule: &str, vocabulary: &Vocabulary) -> Result<(), Problem> {
        let (sign, name) = rule.split_at(1);
        let allows = sign == "+";
        let named = match name.strip_prefix('@') {
            Some(category) => vocabulary.in_category(category),
            None => vocabulary.named(name),
        };
        match (named, name.rsplit_once('|')) {
            (Some(commands), _) => {
                self.allowed.resize(vocabulary.0.len(), false);
                self.first_arguments.retain(|(command, _)| !commands.contains(command));
                commands.into_iter().for_each(|command| self.allowed[command] = allows);
            }
            (None, Some((parent, argument))) if allows => {
                let commands = vocabulary.named(parent).ok_or(Problem::UnknownName)?;
                if parent.contains('|') {
                    return Err(Problem::FirstArgumentOfSubcommand);
                } else if argument.is_empty() {
                    return Err(Problem::Syntax);
                } else if vocabulary.has_subcommands(parent) && parent != "debug" {
                    return Err(Problem::UnknownName);
                }
                self.first_arguments.extend(commands.first().map(|&it| (it, argument.into())));
            }
            (None, _) => return Err(Problem::UnknownName),
        }
        self.command_rules.retain(|old| !is_within(&old[1..], name));
        self.command_rules.push(rule.into());
        Ok(())
    }

    pub fn has_rule(&self, rule: &str) -> bool {
        self.command_rules.iter().any(|own| own == rule)
    }

    pub fn grants(&self, need: Need) -> bool {
        let any_key = |allows: &dyn Fn(&KeyRule) -> bool| {
            self.keys.as_ref().is_none_or(|it| it.iter().any(allows))
        };
        let any_channel = |allows: &dyn Fn(&[u8]) -> bool| {
            self.channels.as_ref().is_none_or(|it| it.iter().any(|pattern| allows(pattern)))
        };
        match need {
            Need::Key { name, reads, writes } => any_key(&|rule| {
                (rule.reads || !reads)
                    && (rule.writes || !writes)
                    && glob::matches(&rule.pattern, name)
            }),
            Need::AnyKey => any_key(&|rule| rule.reads && *rule.pattern == *b"*"),
            Need::Channel(name) => any_channel(&|pattern| glob::matches(pattern, name)),
            Need::Pattern(name) => any_channel(&|pattern| pattern == name),
        }
    }

    pub fn check(&self, demand: &Demand) -> Result<(), Denial> {
        if let Some(command) = demand.command
            && self.allowed.get(command) != Some(&true)
        {
            let is_match = |(index, word): &(usize, String)| {
                *index == command && word.as_bytes().eq_ignore_ascii_case(demand.first_argument)
            };
            self.first_arguments.iter().find(|it| is_match(it)).ok_or(Denial::Command)?;
        }
        let refused = demand.needs.iter().position(|&need| !self.grants(need));
        refused.map_or(Ok(()), |index| Err(Denial::Need(index)))
    }

    pub fn describe_commands(&self) -> Vec<u8> {
        let start = if self.starts_with_all { "+@all" } else { "-@all" };
        let rules = self.command_rules.iter().map(String::as_str);
        [start].into_iter().chain(rules).collect::<Vec<_>>().join(" ").into()
    }

    pub fn describe_keys(&self) -> Vec<u8> {
        let Some(keys) = &self.keys else { return b"~*".into() };
        let describe = |rule: &KeyRule| {
            let rights: &[u8] = match (rule.reads, rule.writes) {
                (true, true) => b"~",
                (true, false) => b"%R~",
                (false, _) => b"%W~",
            };
            [rights, &rule.pattern].concat()
        };
        // No pattern may follow that for all keys, which makes the others idle.
        let all = keys.iter().map(describe).find(|rule| rule == b"~*");
        all.unwrap_or_else(|| keys.iter().map(describe).collect::<Vec<_>>().join(&b' '))
    }

    pub fn describe_channels(&self) -> Vec<u8> {
        let Some(channels) = &self.channels else { return b"&*".into() };
        channels.iter().map(|pattern| [b"&", &pattern[..]].concat()).collect::<Vec<_>>().join(&b' ')
    }

    /// Rules that give this selector.
    pub fn describe(&self) -> Vec<u8> {
        let reset = if self.channels.is_some() { "resetchannels" } else { "" };
        let parts = [
            self.describe_keys(),
            reset.into(),
            self.describe_channels(),
            self.describe_commands(),
        ];
        parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(&b' ')
    }
}
