//! A second connection to the primary, for questions about its stream. The answers are of the
//! present, and the stream brings whatever has changed since.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use redis_protocol::resp2::types::{OwnedFrame, Resp2Frame};

use super::{Replication, handshake};
use crate::config::Endpoint;
use crate::remote::Remote;

/// The stream stands still while a question is open.
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_DESCRIBED: usize = 4096;

pub struct Oracle {
    replication: Arc<Replication>,
    primary: Endpoint,
    /// Opened for the first question, with the database that it has selected.
    remote: Option<(Remote, usize)>,
    described: HashMap<String, OwnedFrame>,
}

impl Oracle {
    pub fn new(replication: Arc<Replication>, primary: Endpoint) -> Self {
        Self { replication, primary, remote: None, described: HashMap::new() }
    }

    fn connect(&self) -> io::Result<Remote> {
        let config = self.replication.settings.get();
        let mut remote = handshake::connect(&self.primary, &config, &self.replication.clients)?;
        remote.wire().patience = PATIENCE;
        handshake::log_in(&mut remote, &config)?;
        Ok(remote)
    }

    fn ask_once(&mut self, db: usize, words: &[&[u8]]) -> io::Result<Option<OwnedFrame>> {
        let (mut remote, selected) =
            self.remote.take().map_or_else(|| Ok((self.connect()?, 0)), io::Result::Ok)?;
        if selected != db && remote.ask(&[b"SELECT", db.to_string().as_bytes()])?.is_err() {
            return Ok(None);
        }
        let reply = remote.ask(words)?;
        self.remote = Some((remote, db));
        match reply {
            Err(text) if text.starts_with("BUSY") || text.starts_with("LOADING") => {
                Err(io::Error::other(text))
            }
            reply => Ok(reply.ok()),
        }
    }

    /// `None` if the primary will not say.
    pub fn ask(&mut self, db: usize, words: &[&[u8]]) -> io::Result<Option<OwnedFrame>> {
        // It may have closed a connection that was idle.
        let may_be_stale = self.remote.is_some();
        self.ask_once(db, words)
            .or_else(|error| if may_be_stale { self.ask_once(db, words) } else { Err(error) })
    }

    /// The command's row of `COMMAND INFO`; null if there is none to be had.
    pub fn describe(&mut self, name: &str) -> io::Result<OwnedFrame> {
        if let Some(row) = self.described.get(name) {
            return Ok(row.clone());
        }
        let db = self.remote.as_ref().map_or(0, |(_, db)| *db);
        let row = match self.ask(db, &[b"COMMAND", b"INFO", name.as_bytes()])? {
            Some(OwnedFrame::Array(mut rows)) => rows.pop().unwrap_or(OwnedFrame::Null),
            _ => OwnedFrame::Null,
        };
        if self.described.len() < MAX_DESCRIBED {
            self.described.insert(name.into(), row.clone());
        }
        Ok(row)
    }

    pub fn may_hold_own_type(&mut self, db: usize, key: &[u8]) -> io::Result<bool> {
        let reply = self.ask(db, &[b"TYPE", key])?;
        Ok(reply.is_none_or(|name| matches!(name.as_str(), None | Some("set" | "string"))))
    }

    /// In Unix milliseconds.
    pub fn deadline(&mut self, db: usize, key: &[u8]) -> io::Result<Option<i64>> {
        match self.ask(db, &[b"PEXPIRETIME", key])? {
            Some(OwnedFrame::Integer(at @ 1..)) => Ok(Some(at)),
            _ => Ok(None),
        }
    }
}
