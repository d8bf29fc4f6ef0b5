//! Applies one command of a primary's stream, which may come from Redis and concern other types.
//!
//! A key of another type is missing here. So while those are skipped, a command must not depend on
//! whether its key exists: it is known to have worked, and loses its conditions.

use std::sync::Arc;

use super::Replication;
use super::link::Break;
use super::oracle::Oracle;
use super::plain_sets::PlainSets;
use super::verdict::{self, Verdict};
use crate::config::Endpoint;
use crate::keyspace::{Claim, Key, Keyspace};
use crate::persist::Replay;
use crate::persist::rdb::{self, PayloadError};
use crate::resp::{Args, OwnedArgs};
use crate::set::parse_int;

pub struct Translator {
    pub replay: Box<dyn Replay>,
    keyspace: Arc<Keyspace>,
    oracle: Oracle,
    /// The database that the stream has selected, inside a transaction too.
    db: usize,
}

fn is_any(word: &[u8], names: &[&str]) -> bool {
    names.iter().any(|name| word.eq_ignore_ascii_case(name.as_bytes()))
}

impl Translator {
    pub fn new(
        replay: Box<dyn Replay>,
        replication: &Arc<Replication>,
        primary: &Endpoint,
    ) -> Self {
        let oracle = Oracle::new(replication.clone(), primary.clone());
        Self { db: replay.db(), replay, keyspace: replication.keyspace.clone(), oracle }
    }

    fn run(&mut self, request: Args) -> Result<(), Break> {
        let name = request.get(0).unwrap_or_default();
        let failed = |why| Break::Halt(format!("cannot apply {}: {why}", name.escape_ascii()));
        self.replay.apply(request).map_err(failed)
    }

    fn run_words<'a>(&mut self, words: impl IntoIterator<Item = &'a [u8]>) -> Result<(), Break> {
        self.run(words.into_iter().collect::<OwnedArgs>().args())
    }

    #[inline]
    pub fn apply(&mut self, request: Args, skips_foreign: bool) -> Result<(), Break> {
        let Some(name) = request.get(0) else { return Ok(()) };
        if is_any(name, &["select"]) {
            self.db = request.get(1).and_then(parse_int).unwrap_or(0) as usize;
        } else if is_any(name, &["restore", "restore-asking"]) {
            return self.restore(request, skips_foreign);
        } else if skips_foreign && let Some(sets) = PlainSets::of(request) {
            return self.set(&sets);
        } else if skips_foreign && is_any(name, &["pexpireat"]) {
            return self.run_words(request.take(3));
        } else if is_any(name, &["sort"]) || !self.replay.knows(name) {
            // `SORT` is replicated only with `STORE`, which makes a list.
            return self.apply_unknown(request, skips_foreign);
        }
        self.run(request)
    }

    fn restore(&mut self, request: Args, skips_foreign: bool) -> Result<(), Break> {
        if let Err(PayloadError::Foreign(_)) = rdb::payload_type(request.get(3).unwrap_or_default())
        {
            let key = request.get(1).unwrap_or_default();
            return self.follow("restore", Verdict::Foreign(vec![key.into()]), skips_foreign);
        }
        self.run_words([&b"RESTORE"[..]].into_iter().chain(request.from(1)))
    }

    fn set(&mut self, sets: &PlainSets) -> Result<(), Break> {
        for (key, value) in sets.pairs() {
            let inherited = if sets.keeps_deadline() && self.may_lack(key) {
                self.oracle.deadline(self.db, key)?
            } else {
                None
            };
            match inherited {
                Some(at) => {
                    self.run_words([b"SET", key, value, b"PXAT", at.to_string().as_bytes()])?
                }
                None => self.run_words(sets.request(key, value))?,
            }
        }
        Ok(())
    }

    fn may_lack(&self, key: &[u8]) -> bool {
        let key = Key::new(key);
        let claims = [Claim { db: self.db, key, writes: false }];
        self.replay.is_in_transaction()
            || self.keyspace.lock(&claims).in_db(self.db, |keys| keys.peek(key).is_none())
    }

    #[cold]
    fn apply_unknown(&mut self, request: Args, skips_foreign: bool) -> Result<(), Break> {
        let name = request.get(0).unwrap_or_default().to_ascii_lowercase();
        let name: String = name.escape_ascii().take(64).map(char::from).collect();
        let verdict = match verdict::listed(&name, request) {
            Some(verdict) => verdict,
            None if self.replay.has_command(name.as_bytes()) => Verdict::Unrepeatable,
            None => verdict::asked(&mut self.oracle, &name, request, self.db)?,
        };
        self.follow(&name, verdict, skips_foreign)
    }

    fn follow(&mut self, name: &str, verdict: Verdict, skips_foreign: bool) -> Result<(), Break> {
        let halt =
            |why: &str| Err(Break::Halt(format!("the primary ran {}{why}", name.to_uppercase())));
        match verdict {
            Verdict::Harmless => Ok(()),
            Verdict::Unrepeatable => halt(", which this server cannot apply"),
            Verdict::Foreign(_) if !skips_foreign => halt(
                " on a type that this server does not hold; set skip-unsupported-types yes to leave \
                 such data out",
            ),
            Verdict::Foreign(keys) | Verdict::Deletes(keys) => {
                keys.iter().try_for_each(|key| self.run_words([&b"DEL"[..], key]))
            }
        }
    }
}
