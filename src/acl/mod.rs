//! Users, and what each may do. It knows the commands only as a `Vocabulary` of names.

mod foreign;
mod log;
mod renames;
mod selector;
mod user;
mod vocabulary;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use parking_lot::RwLock;

pub use self::log::{Context, Incident, Log, Reason};
pub use self::renames::{Renamed, Renames};
pub use self::selector::{Demand, Denial, Need, Selector};
pub use self::user::{RuleError, User};
pub use self::vocabulary::{Term, Vocabulary};
use crate::config::{self, Config, UserLine};

pub const DEFAULT_USER: &[u8] = b"default";

type Users = BTreeMap<Box<[u8]>, Arc<User>>;

/// A definition that cannot be used, with where it was found.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct LoadError(String);

pub struct Acl {
    pub vocabulary: Vocabulary,
    pub renames: Renames,
    /// Always has the default user.
    users: RwLock<Users>,
    pub log: Log,
}

/// The name and the rules on each line of an `aclfile`.
fn read_file(path: &Path) -> Result<Vec<UserLine>, LoadError> {
    let file = path.display().to_string();
    let unreadable =
        |error| LoadError(format!("Error loading ACLs, opening file '{file}': {error}"));
    let mut users = Vec::new();
    for (text, line) in config::read_lines(path).map_err(unreadable)?.iter().zip(1..) {
        // Quotes are ordinary characters here, as Redis writes them in a pattern.
        let mut words = text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        match words.next() {
            None | Some([b'#', ..]) => {}
            Some(b"user") => users.push(UserLine {
                file: file.clone(),
                line,
                words: words.map(Vec::from).collect(),
            }),
            Some(_) => {
                return Err(LoadError(format!("{file}:{line} should start with user keyword")));
            }
        }
    }
    Ok(users)
}

impl Acl {
    pub fn new(vocabulary: Vocabulary, config: &Config) -> Result<Self, LoadError> {
        if config.resolve(&config.aclfile).is_some() && !config.origin.users.is_empty() {
            return Err(LoadError(
                "there are user lines and an aclfile; keep the users in one".into(),
            ));
        }
        let renames = Renames::new(config, &vocabulary)?;
        let acl = Self { vocabulary, renames, users: RwLock::default(), log: Log::default() };
        acl.load(config)?;
        Ok(acl)
    }

    fn first_default_user(&self, config: &Config) -> User {
        let mut user = User::all_powerful(DEFAULT_USER, &self.vocabulary);
        user.set_only_password(&config.requirepass);
        user
    }

    /// Replaces all users by those of the `aclfile` or the `user` lines, or fails and changes none.
    pub fn load(&self, config: &Config) -> Result<(), LoadError> {
        let lines = match config.resolve(&config.aclfile) {
            Some(path) => read_file(&path)?,
            None => config.origin.users.clone(),
        };
        let mut users = Users::new();
        users.insert(DEFAULT_USER.into(), Arc::new(self.first_default_user(config)));
        let mut defined = BTreeMap::new();
        for UserLine { file, line, words } in &lines {
            let failed = |why: &str| LoadError(format!("{file}:{line}: {why}"));
            let (name, rules) =
                words.split_first().ok_or_else(|| failed("the user has no name"))?;
            if defined.insert(name, file) == Some(file) {
                return Err(failed(&format!("Duplicate user '{}' found", name.escape_ascii())));
            }
            let rules = rules.iter().map(Vec::as_slice);
            let user =
                User::new(name, config).and_then(|user| user.with(rules, &self.vocabulary, config));
            users.insert(
                name[..].into(),
                Arc::new(user.map_err(|error| failed(&error.without_secrets()))?),
            );
        }
        *self.users.write() = users;
        Ok(())
    }

    pub fn find(&self, name: &[u8]) -> Option<Arc<User>> {
        self.users.read().get(name).cloned()
    }

    pub fn default_user(&self) -> Arc<User> {
        self.users.read()[DEFAULT_USER].clone()
    }

    pub fn list(&self) -> Vec<Arc<User>> {
        self.users.read().values().cloned().collect()
    }

    /// Applies all of the rules, or none.
    pub fn change<'a>(
        &self,
        name: &[u8],
        rules: impl Iterator<Item = &'a [u8]>,
        config: &Config,
    ) -> Result<(), RuleError> {
        let mut users = self.users.write();
        let old =
            users.get(name).map_or_else(|| User::new(name, config), |it| Ok(User::clone(it)))?;
        users.insert(name.into(), Arc::new(old.with(rules, &self.vocabulary, config)?));
        Ok(())
    }

    /// `requirepass` has been set.
    pub fn require_password(&self, password: &[u8]) {
        if let Some(user) = self.users.write().get_mut(DEFAULT_USER) {
            Arc::make_mut(user).set_only_password(password);
        }
    }

    /// Says whether the user existed. The default one stays.
    pub fn remove(&self, name: &[u8]) -> bool {
        name != DEFAULT_USER && self.users.write().remove(name).is_some()
    }

    /// What a configuration file needs beside `requirepass` to give these users.
    pub fn config_lines(&self, config: &Config) -> Vec<Vec<u8>> {
        let implied = self.first_default_user(config).describe();
        let lines = self.list().into_iter().map(|user| user.describe());
        lines.filter(|line| *line != implied && config.resolve(&config.aclfile).is_none()).collect()
    }
}
