//! `MIGRATE`. It is always heavy work, so only those who need its keys wait for the target.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use redis_protocol::resp2::types::OwnedFrame;

use super::key_expiry::expire_now;
use super::prelude::*;
use crate::clients::OUTPUT_CAP;
use crate::command::table::migrated;
use crate::config::Endpoint;
use crate::keyspace::Value;
use crate::persist::rdb;
use crate::remote::Remote;
use crate::resp::push_request;
use crate::set::{Member, Set};

commands! {
    /// Moves keys to another server. Member deadlines go along if that is redis-set.
    "migrate" "host port key destination-db timeout [COPY] [REPLACE] [AUTH password|AUTH2 username password] [KEYS key...]",
        -6, SPLIT | WRITE | BUILDS | CALLS_OUT | SECRET, Migrated(Take) in ["dangerous"] =>
        direct!(migrate), cost |_, _| usize::MAX / 2;
}

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);
/// Requests are sent once this many bytes of them wait.
const BATCH_BYTES: usize = 1 << 20;
const MEMBERS_A_COMMAND: usize = 1 << 16;

struct Options<'a> {
    target: Endpoint,
    db: i64,
    timeout: Duration,
    copies: bool,
    replaces: bool,
    /// A user, which may be empty, and a password.
    credentials: Option<(&'a [u8], &'a [u8])>,
}

impl<'a> Options<'a> {
    fn parse(args: Args<'a>) -> Result<Self> {
        let mut input = Input::new(args, &[]);
        let (host, port, key): (&[u8], &[u8], &[u8]) = input.take()?;
        let (db, timeout): (&[u8], &[u8]) = input.take()?;
        let (mut copies, mut replaces, mut credentials) = (false, false, None);
        while !input.is_empty() {
            if input.keyword("copy") {
                copies = true;
            } else if input.keyword("replace") {
                replaces = true;
            } else if input.keyword("auth") {
                credentials = Some((&b""[..], input.take()?));
            } else if input.keyword("auth2") {
                credentials = Some(input.take()?);
            } else if input.keyword("keys") {
                key.is_empty().then_some(()).ok_or(CommandError::MigrateKeys)?;
                break;
            } else {
                return Err(CommandError::Syntax);
            }
        }
        let millis = u64::try_from(integer(timeout)?).ok().filter(|&millis| millis > 0);
        let port = at_least(0, port).and_then(|port| port.try_into().ok()).unwrap_or(0);
        Ok(Self {
            target: Endpoint { host: String::from_utf8_lossy(host).into(), port },
            db: integer(db)?,
            timeout: millis.map_or(DEFAULT_TIMEOUT, Duration::from_millis),
            copies,
            replaces,
            credentials,
        })
    }

    /// Connections that agree in this can stand in for each other.
    fn purpose(&self, uses_tls: bool) -> Vec<u8> {
        let (user, password) = self.credentials.unwrap_or_default();
        let place = format!("{} {:?} {uses_tls}", self.target, self.timeout);
        let mut purpose = Vec::new();
        push_request(&mut purpose, &[place.as_bytes(), user, password]);
        purpose
    }
}

fn unwritten(_: io::Error) -> CommandError {
    CommandError::MigrateIo("writing")
}

fn unread(_: io::Error) -> CommandError {
    CommandError::MigrateIo("reading")
}

fn refused(text: String) -> CommandError {
    CommandError::MigrateRefused(Echo::whole(text.as_bytes()))
}

fn connect(call: &Call, options: &Options) -> Result<Remote> {
    let (node, config) = (call.node, &call.session.config);
    let select = |remote: &mut Remote| remote.ask(&[b"SELECT", options.db.to_string().as_bytes()]);
    if let Some(mut remote) = node.targets.take(&options.purpose(config.tls_migration))
        && let Ok(Ok(_)) = select(&mut remote)
    {
        return Ok(remote);
    }
    let remote = Remote::connect(
        &options.target,
        config.tls_migration,
        options.timeout,
        config,
        &node.clients,
    );
    let mut remote = remote.map_err(unwritten)?;
    if let Some((user, password)) = options.credentials {
        remote.log_in(user, password).map_err(unread)?.map_err(refused)?;
    }
    select(&mut remote).map_err(unread)?.map_err(refused)?;
    Ok(remote)
}

struct Transfer<'a, 'k> {
    remote: Remote,
    replaces: bool,
    requests: Vec<u8>,
    /// The key of each `RESTORE` in `requests`.
    waiting: Vec<Key<'k>>,
    /// The keys that the target has taken.
    arrived: &'a mut Vec<Key<'k>>,
    /// The target's first error. The other keys are still tried.
    refusal: Option<String>,
}

impl<'k> Transfer<'_, 'k> {
    fn receive(&mut self) -> Result<OwnedFrame> {
        let reply = self.remote.receive().map_err(unread)?;
        let replies = if let OwnedFrame::Array(replies) = &reply {
            replies
        } else {
            std::slice::from_ref(&reply)
        };
        match replies.iter().find(|reply| matches!(reply, OwnedFrame::Error(_))) {
            Some(error @ OwnedFrame::Error(text)) => {
                self.refusal.get_or_insert_with(|| text.clone());
                Ok(error.clone())
            }
            _ => Ok(reply),
        }
    }

    fn flush(&mut self) -> Result<()> {
        self.remote.write(&std::mem::take(&mut self.requests)).map_err(unwritten)?;
        for key in std::mem::take(&mut self.waiting) {
            if !matches!(self.receive()?, OwnedFrame::Error(_)) {
                self.arrived.push(key);
            }
        }
        Ok(())
    }

    fn push_restore(&mut self, keys: &Locked, key: Key, value: &Value) -> Result<()> {
        let payload = rdb::payload(value, OUTPUT_CAP / 2).ok_or(CommandError::DumpTooLarge)?;
        let at = keys.deadline(key).map_or(0, |deadline| deadline.0).to_string();
        let mut words = vec![b"RESTORE", key.bytes, at.as_bytes(), &payload, b"ABSTTL"];
        words.extend(self.replaces.then_some(&b"REPLACE"[..]));
        push_request(&mut self.requests, &words);
        Ok(())
    }

    fn keeps_member_deadlines(&mut self, key: Key) -> Result<bool> {
        self.flush()?;
        let reply =
            self.remote.ask(&[b"SPTTL", key.bytes, b"MEMBERS", b"1", b""]).map_err(unread)?;
        Ok(!reply.is_err_and(|text| text.starts_with("ERR unknown command")))
    }

    /// Says whether the name is free, and watches it. A `RESTORE` that failed in the transaction
    /// would leave the deadlines to land on a stranger.
    fn reserve(&mut self, key: Key) -> Result<bool> {
        self.remote.ask(&[b"WATCH", key.bytes]).map_err(unread)?.map_err(refused)?;
        let count = self.remote.ask(&[b"EXISTS", key.bytes]).map_err(unread)?.map_err(refused)?;
        if count != OwnedFrame::Integer(0) {
            self.remote.ask(&[b"UNWATCH"]).map_err(unread)?.map_err(refused)?;
        }
        Ok(count == OwnedFrame::Integer(0))
    }

    /// The members and their deadlines arrive in one transaction.
    fn send_timed(&mut self, keys: &Locked, key: Key<'k>, value: &Value, set: &Set) -> Result<()> {
        let mut by_deadline = BTreeMap::<u64, Vec<Member>>::new();
        set.deadlines().for_each(|(member, at)| by_deadline.entry(at.0).or_default().push(member));
        push_request(&mut self.requests, &[b"MULTI"]);
        self.push_restore(keys, key, value)?;
        let mut queued = 2;
        for (at, members) in &by_deadline {
            for members in members.chunks(MEMBERS_A_COMMAND) {
                let (at, count) = (at.to_string(), members.len().to_string());
                let head = [b"SPEXPIREAT", key.bytes, at.as_bytes(), b"MEMBERS", count.as_bytes()];
                let members: Vec<Vec<u8>> = members.iter().map(|it| it.to_vec()).collect();
                let words: Vec<&[u8]> =
                    head.into_iter().chain(members.iter().map(Vec::as_slice)).collect();
                push_request(&mut self.requests, &words);
                queued += 1;
            }
        }
        push_request(&mut self.requests, &[b"EXEC"]);
        self.flush()?;
        (0..queued).try_for_each(|_| self.receive().map(drop))?;
        match self.receive()? {
            OwnedFrame::Array(_) => self.arrived.push(key),
            _ => _ = self.refusal.get_or_insert_with(|| CommandError::BusyKey.to_string()),
        }
        Ok(())
    }

    fn send(&mut self, keys: &Locked, key: Key<'k>) -> Result<()> {
        let Some(value) = keys.get(key) else { return Ok(()) };
        if let Some(set) = value.as_set().ok().filter(|set| set.deadline_count() > 0)
            && self.keeps_member_deadlines(key)?
        {
            if self.replaces || self.reserve(key)? {
                return self.send_timed(keys, key, value, set);
            }
            self.refusal.get_or_insert_with(|| CommandError::BusyKey.to_string());
            return Ok(());
        }
        self.push_restore(keys, key, value)?;
        self.waiting.push(key);
        if self.requests.len() > BATCH_BYTES { self.flush() } else { Ok(()) }
    }
}

fn transfer<'k>(
    call: &Call,
    options: &Options,
    names: Args<'k>,
    arrived: &mut Vec<Key<'k>>,
) -> Result<()> {
    let remote = connect(call, options)?;
    let (requests, waiting) = Default::default();
    let mut transfer =
        Transfer { remote, replaces: options.replaces, requests, waiting, arrived, refusal: None };
    names.into_iter().try_for_each(|name| transfer.send(call.keys, call.keys.key(name)))?;
    transfer.flush()?;
    call.node.targets.keep(options.purpose(call.session.config.tls_migration), transfer.remote);
    transfer.refusal.map(refused).map_or(Ok(()), Err)
}

fn migrate(call: &mut Call, args: Args) -> Result<Status> {
    let options = Options::parse(args)?;
    let names = migrated(args);
    if names.clone().all(|name| call.keys.peek(call.keys.key(name)).is_none()) {
        return Ok(Status("NOKEY"));
    }
    let mut arrived = Vec::new();
    let outcome = transfer(call, &options, names, &mut arrived);
    // Whatever went wrong later, these are there now.
    for key in arrived.into_iter().filter(|_| !options.copies) {
        expire_now(call.keys, key);
    }
    outcome.map(|()| Status("OK"))
}
