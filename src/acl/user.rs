//! A user: passwords, and selectors of rights.

use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::selector::{Demand, Denial, Need, Selector};
use super::vocabulary::Vocabulary;
use crate::config::Config;

#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownName,
    #[error("Allowing first-arg of a subcommand is not supported")]
    FirstArgumentOfSubcommand,
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters"
    )]
    BadHash,
    #[error(
        "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not \
         have any effect. Try 'resetkeys' to start with an empty list of patterns"
    )]
    AfterAllKeys,
    #[error(
        "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does \
         not have any effect. Try 'resetchannels' to start with an empty list of channels"
    )]
    AfterAllChannels,
}

#[derive(Debug, thiserror::Error)]
pub enum RuleError {
    #[error("Usernames can't contain spaces or null characters")]
    Name,
    #[error("Unmatched parenthesis in acl selector starting at '{0}'.")]
    Parenthesis(String),
    #[error("Error in ACL SETUSER modifier '{0}': {1}")]
    Rule(String, Problem),
}

impl RuleError {
    /// For the log. A word that is no rule at all may be a password that lacks its `>`.
    pub(super) fn without_secrets(&self) -> String {
        match self {
            RuleError::Rule(rule, problem) if rule.starts_with(['+', '-', '~', '%', '&', '(']) => {
                format!("bad rule '{rule}': {problem}")
            }
            RuleError::Rule(_, problem) => format!("bad rule: {problem}"),
            other => other.to_string(),
        }
    }
}

#[derive(Clone)]
pub struct User {
    pub name: Box<[u8]>,
    is_enabled: bool,
    /// Any password will do.
    needs_no_password: bool,
    /// Kept for `ACL LIST`. Every payload is checked here.
    skips_sanitizing: bool,
    /// SHA-256, in hex.
    pub passwords: Vec<String>,
    pub root: Selector,
    pub selectors: Vec<Selector>,
}

fn hash(password: &[u8]) -> String {
    Sha256::digest(password).iter().map(|byte| format!("{byte:02x}")).collect()
}

fn parse_hash(text: &[u8]) -> Result<String, Problem> {
    let is_hash =
        text.len() == 64 && text.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    is_hash.then(|| String::from_utf8_lossy(text).into()).ok_or(Problem::BadHash)
}

fn shown(rule: &[u8]) -> String {
    rule.iter().take(128).map(|&byte| char::from(byte)).collect()
}

impl User {
    /// Switched off, and with no rights.
    pub fn new(name: &[u8], config: &Config) -> Result<Self, RuleError> {
        if name.is_empty() || name.iter().any(|&byte| byte == 0 || byte.is_ascii_whitespace()) {
            return Err(RuleError::Name);
        }
        Ok(Self::blank(name, Selector::new(config)))
    }

    fn blank(name: &[u8], root: Selector) -> Self {
        Self {
            name: name.into(),
            is_enabled: false,
            needs_no_password: false,
            skips_sanitizing: false,
            passwords: Vec::new(),
            root,
            selectors: Vec::new(),
        }
    }

    pub(super) fn all_powerful(name: &[u8], vocabulary: &Vocabulary) -> Self {
        Self { is_enabled: true, ..Self::blank(name, Selector::all_powerful(vocabulary)) }
    }

    /// An empty one means that none is needed.
    pub(super) fn set_only_password(&mut self, password: &[u8]) {
        self.needs_no_password = password.is_empty();
        self.passwords = Vec::from_iter((!password.is_empty()).then(|| hash(password)));
    }

    pub(super) fn with<'a>(
        mut self,
        mut words: impl Iterator<Item = &'a [u8]>,
        vocabulary: &Vocabulary,
        config: &Config,
    ) -> Result<Self, RuleError> {
        while let Some(first) = words.next() {
            // A selector may come as several words.
            let mut rule = first.to_vec();
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                let next = words.next().ok_or_else(|| RuleError::Parenthesis(shown(first)))?;
                rule.push(b' ');
                rule.extend_from_slice(next);
            }
            self.apply(&rule, vocabulary, config)
                .map_err(|problem| RuleError::Rule(shown(&rule), problem))?;
        }
        Ok(self)
    }

    fn apply(
        &mut self,
        rule: &[u8],
        vocabulary: &Vocabulary,
        config: &Config,
    ) -> Result<(), Problem> {
        match (&rule.to_ascii_lowercase()[..], rule.get(1..).unwrap_or_default()) {
            (b"", _) => {}
            (b"on", _) => self.is_enabled = true,
            (b"off", _) => self.is_enabled = false,
            (b"sanitize-payload", _) => self.skips_sanitizing = false,
            (b"skip-sanitize-payload", _) => self.skips_sanitizing = true,
            // Valkey writes this for a user who may use every database, as all do here.
            (b"alldbs", _) => {}
            (b"nopass", _) => self.set_only_password(b""),
            (b"resetpass", _) => (self.needs_no_password, self.passwords) = (false, Vec::new()),
            (b"clearselectors", _) => self.selectors.clear(),
            (b"reset", _) => *self = Self::blank(&self.name, Selector::new(config)),
            ([b'>', ..], password) => self.add_password(hash(password)),
            ([b'#', ..], text) => self.add_password(parse_hash(text)?),
            ([b'<', ..], password) => self.remove_password(&hash(password))?,
            ([b'!', ..], text) => self.remove_password(&parse_hash(text)?)?,
            ([b'(', ..], [rules @ .., b')']) => {
                let mut selector = Selector::new(config);
                let is_idle = |rule: &[u8]| rule.is_empty() || rule == b"alldbs";
                for rule in rules.split(|&byte| byte == b' ').filter(|rule| !is_idle(rule)) {
                    selector.apply(rule, vocabulary)?;
                }
                self.selectors.push(selector);
            }
            _ => self.root.apply(rule, vocabulary)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: String) {
        self.needs_no_password = false;
        if !self.passwords.contains(&hash) {
            self.passwords.push(hash);
        }
    }

    fn remove_password(&mut self, hash: &str) -> Result<(), Problem> {
        let index = self.passwords.iter().position(|known| known == hash);
        self.passwords.remove(index.ok_or(Problem::NoSuchPassword)?);
        Ok(())
    }

    pub fn needs_no_password(&self) -> bool {
        self.needs_no_password
    }

    /// Whether a connection is this user without logging in.
    pub fn is_open(&self) -> bool {
        self.is_enabled && self.needs_no_password
    }

    pub fn accepts(&self, password: &[u8]) -> bool {
        let guess = hash(password);
        let is_right = |known: &String| bool::from(known.as_bytes().ct_eq(guess.as_bytes()));
        self.is_enabled && (self.needs_no_password || self.passwords.iter().any(is_right))
    }

    fn all_selectors(&self) -> impl Iterator<Item = &Selector> {
        [&self.root].into_iter().chain(&self.selectors)
    }

    pub fn is_all_powerful(&self) -> bool {
        self.all_selectors().any(Selector::is_all_powerful)
    }

    /// Whether any selector has this rule about commands.
    pub fn has_rule(&self, rule: &str) -> bool {
        self.all_selectors().any(|selector| selector.has_rule(rule))
    }

    pub fn grants(&self, need: Need) -> bool {
        self.all_selectors().any(|selector| selector.grants(need))
    }

    /// Fails with the denial of the selector that came closest.
    pub fn check(&self, demand: &Demand) -> Result<(), Denial> {
        let mut closest = Denial::Command;
        for selector in self.all_selectors() {
            let Err(denial) = selector.check(demand) else { return Ok(()) };
            closest = closest.max(denial);
        }
        Err(closest)
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let mut flags = vec![if self.is_enabled { "on" } else { "off" }];
        flags.extend(self.needs_no_password.then_some("nopass"));
        flags.push(if self.skips_sanitizing {
            "skip-sanitize-payload"
        } else {
            "sanitize-payload"
        });
        flags
    }

    /// The line that defines it in a file.
    pub fn describe(&self) -> Vec<u8> {
        let mut words: Vec<Vec<u8>> = vec![b"user".into(), self.name.to_vec()];
        words.extend(self.flags().into_iter().map(Vec::from));
        words.extend(self.passwords.iter().map(|hash| format!("#{hash}").into()));
        words.push(self.root.describe());
        words.extend(self.selectors.iter().map(|it| [b"(", &it.describe()[..], b")"].concat()));
        words.join(&b' ')
    }
}
