//! `rename-command`. A request is given its command's real name first of all, so that rights,
//! statistics, the log and the replicas know no other.

use std::collections::HashMap;

use super::{LoadError, Vocabulary};
use crate::config::Config;
use crate::resp::{Args, OwnedArgs};

/// Each name that has changed its meaning, with the real name that it stands for, if any.
pub struct Renames(HashMap<Vec<u8>, Option<Vec<u8>>>);

pub enum Renamed {
    Same,
    Unknown,
    To(OwnedArgs),
}

impl Renamed {
    /// What `request` has become. One that is unknown has no words.
    pub fn of<'a>(&'a self, request: Args<'a>) -> Args<'a> {
        match self {
            Renamed::Same => request,
            Renamed::To(real) => real.args(),
            Renamed::Unknown => Args::default(),
        }
    }
}

impl Renames {
    pub(super) fn new(config: &Config, vocabulary: &Vocabulary) -> Result<Self, LoadError> {
        let mut meanings = HashMap::new();
        let meaning = |meanings: &HashMap<Vec<u8>, Option<Vec<u8>>>, name: &Vec<u8>| {
            let is_command = str::from_utf8(name)
                .is_ok_and(|it| !it.contains('|') && vocabulary.named(it).is_some());
            meanings.get(name).cloned().unwrap_or(is_command.then(|| name.clone()))
        };
        for (old, new) in &config.origin.renames {
            let failed = |why| LoadError(format!("rename-command {}: {why}", old.escape_ascii()));
            let real = meaning(&meanings, old).ok_or_else(|| failed("there is no such command"))?;
            meanings.insert(old.clone(), None);
            if meaning(&meanings, new).is_some() {
                return Err(failed("the new name is taken"));
            }
            meanings.extend((!new.is_empty()).then(|| (new.clone(), Some(real))));
        }
        Ok(Self(meanings))
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn apply(&self, request: Args) -> Renamed {
        if self.is_empty() { Renamed::Same } else { self.look_up(request) }
    }

    fn look_up(&self, request: Args) -> Renamed {
        let name = request.get(0).unwrap_or_default();
        match self.0.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)) {
            None => Renamed::Same,
            Some((_, None)) => Renamed::Unknown,
            Some((_, Some(real))) => {
                Renamed::To([&real[..]].into_iter().chain(request.from(1)).collect())
            }
        }
    }

    /// Whether clients cannot run the command by this, its real name.
    pub fn hides(&self, name: &str) -> bool {
        self.0.contains_key(name.as_bytes())
    }
}
