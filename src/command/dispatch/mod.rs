//! Takes one request from its name to its reply.

mod admission;
mod lookahead;
mod replay;
mod schedule;
mod transaction;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

pub use self::lookahead::Lookahead;
pub use self::replay::Replayer;
use self::schedule::{GateHold, Needs, ReadyKeys, Wait};
use super::handler::session::{Replies, Unconfirmed};
use super::handler::{Call, Claims, Command, CommandError, Session, flags};
use super::table::TABLE;
use crate::clients::Class;
use crate::node::Node;
use crate::resp::{Args, Output, OwnedArgs};

/// One connection's view of the server.
pub struct Dispatcher<'a> {
    pub node: &'a Arc<Node>,
    pub session: &'a mut Session,
    pub out: &'a mut Output,
}

impl<'a> Dispatcher<'a> {
    /// Runs a request that has a name, unless it would have to wait; says whether it ran.
    #[inline]
    pub fn try_run(&mut self, request: Args) -> bool {
        self.attempt(request, &mut GateHold::None).is_ok()
    }

    pub async fn run(&mut self, request: Args<'_>) {
        let node = self.node;
        schedule::retry_until_run(&node.keyspace, |hold| {
            self.session.clock = Instant::now();
            self.attempt(request, hold)
        })
        .await;
    }

    #[inline]
    fn attempt(&mut self, request: Args, hold: &mut GateHold<'a>) -> Result<(), Wait> {
        let start = self.out.mark();
        self.session.refresh_config(self.node);
        let wrote = self.route(request, hold)?;
        let session = &mut *self.session;
        let is_muted = session.replies != Replies::On;
        if is_muted {
            self.out.rewind(start);
            session.replies = match session.replies {
                Replies::SkipNext => Replies::Skip,
                Replies::Skip => Replies::On,
                same => same,
            };
        }
        if wrote || session.unconfirmed.is_some() {
            let first = Unconfirmed { from: start, replies: 0 };
            session.unconfirmed.get_or_insert(first).replies += usize::from(!is_muted);
        }
        Ok(())
    }

    /// Says whether a writing command ran.
    #[inline]
    fn route(&mut self, request: Args, hold: &mut GateHold<'a>) -> Result<bool, Wait> {
        let command = match TABLE.resolve(request) {
            Ok(command) => command,
            Err(error) => {
                self.refuse_unknown(request, error);
                return Ok(false);
            }
        };
        self.node.stats.switch(&mut self.session.tally, command.index, command.name);
        let as_replica = self.node.keyspace.follows_primary();
        if let Err(error) = admission::check(self.node, self.session, self.out, command, request) {
            self.refuse(command, error);
            return Ok(false);
        }
        if self.session.transaction.is_some() {
            if command.name == "exec" {
                return transaction::execute(self, command, request, as_replica, hold);
            }
            if !command.flags.has(flags::IMMEDIATE) {
                match self.session.queue(command, request) {
                    Ok(()) => self.out.status("QUEUED"),
                    Err(error) => self.refuse(command, error),
                }
                return Ok(false);
            }
        }
        let Self { node, session, out } = self;
        let (keyspace, args, mut claims) =
            (&node.keyspace, request.from(command.words), Claims::new());
        command.claim(args, session.db, keyspace.databases, &mut claims);
        let (db, replaying) = (session.db, session.replaying);
        let needs = Needs { claims: &claims, scope: command.keys, db, replaying, as_replica };
        let mut ready = ReadyKeys::take(keyspace, needs, hold, |keys| command.cost_of(keys, args))?;
        // A watch belongs in the key's real shard, never in a private copy.
        ready.is_heavy &= !command.flags.has(flags::IMMEDIATE);
        ready.run(hold, command.keys.is_store().then_some(request), |keys| {
            Call { keys, session, node, out, catalog: &TABLE }.invoke(command, request);
        });
        self.account(command, request);
        Ok(command.flags.has(flags::WRITE))
    }

    #[cold]
    fn refuse_unknown(&mut self, request: Args, error: CommandError) {
        // A web page can make a browser send a request here, with commands in its body.
        let is_http = |word: &[u8]| request.get(0).is_some_and(|it| it.eq_ignore_ascii_case(word));
        if is_http(b"post") || is_http(b"host:") {
            let address = &self.session.client.peer.address;
            tracing::warn!("Closed client {address}: it sent an HTTP request");
            self.session.closing = true;
        } else {
            self.session.doom_transaction();
            self.fail(error);
        }
    }

    #[cold]
    fn refuse(&mut self, command: &Command, error: CommandError) {
        self.node.stats.of(command.index).rejected.fetch_add(1, Ordering::Relaxed);
        if command.name == "exec" {
            self.session.transaction = None;
            self.session.unwatch(self.node);
            return self.fail(CommandError::ExecRefused(Box::new(error)));
        }
        self.session.doom_transaction();
        self.fail(error);
    }

    pub fn fail(&mut self, error: CommandError) {
        self.session.fail(self.node, error, self.out);
    }

    /// Counts a command that has run, and logs it if it was slow.
    #[inline]
    pub(super) fn account(&mut self, command: &'static Command, request: Args) {
        account(self.node, self.session, command, request);
    }
}

#[inline]
pub(super) fn account(
    node: &Node,
    session: &mut Session,
    command: &'static Command,
    request: Args,
) {
    let now = Instant::now();
    let nanos = (now - std::mem::replace(&mut session.clock, now)).as_nanos() as u64;
    node.stats.switch(&mut session.tally, command.index, command.name);
    session.tally.calls += 1;
    session.tally.nanos += nanos;
    let config = &session.config;
    if nanos / 1000 >= config.slowlog_slower_than as u64 && command.name != "exec" {
        let (seconds, keep) = (node.keyspace.clock.seconds(), config.slowlog_max_len);
        let shown = redacted(command, request);
        let shown = shown.as_ref().map_or(request, OwnedArgs::args);
        node.slowlog.record(seconds, nanos / 1000, shown, &session.client, keep);
    }
}

/// The request without its passwords, if it may have any.
fn redacted(command: &Command, request: Args) -> Option<OwnedArgs> {
    let is_shown = |index: usize| match command.name {
        "hello" => index == 1 && matches!(request.get(1), Some(b"2" | b"3")),
        "config|set" => {
            let name = request.get(index - index % 2).unwrap_or_default().to_ascii_lowercase();
            index.is_multiple_of(2) || !(name.ends_with(b"pass") || name.ends_with(b"auth"))
        }
        _ => false,
    };
    let hide = |(index, arg)| match index < command.words || is_shown(index) {
        true => arg,
        false => &b"(redacted)"[..],
    };
    command.flags.has(flags::SECRET).then(|| request.enumerate().map(hide).collect())
}

pub(super) fn show_monitors(node: &Node, session: &Session, command: &Command, request: Args) {
    if node.monitors.any() && !command.flags.has(flags::ADMIN) {
        let (shown, micros) = (redacted(command, request), node.keyspace.clock.micros());
        let shown = shown.as_ref().map_or(request, OwnedArgs::args);
        let limit = Class::Monitor.output_limit(&session.config).hard;
        node.monitors.show(micros, session.db, &session.client, shown, limit);
    }
}

impl<'a> Call<'a, '_> {
    #[inline]
    pub(super) fn invoke(&mut self, command: &'static Command, request: Args<'a>) {
        let (changes, effects) = self.keys.progress();
        match (command.run)(self, request.from(command.words)) {
            Ok(()) if self.keys.is_journaled() => {
                let now = self.keys.progress();
                if now.0 > changes && now.1 == effects {
                    self.keys.emit(&[], request);
                }
            }
            Ok(()) => {}
            Err(error) => {
                self.node.stats.of(command.index).failed.fetch_add(1, Ordering::Relaxed);
                self.session.fail(self.node, error, self.out);
            }
        }
        show_monitors(self.node, self.session, command, request);
    }
}
