//! Runs commands from the log or the primary, on a thread that may block.

use std::sync::Arc;

use super::retry::RetryState;
use super::{Dispatcher, Request};
use crate::clients::Client;
use crate::command::TABLE;
use crate::command::session::{Session, State};
use crate::command::table::{Command, flags};
use crate::node::Node;
use crate::persist::Replay;
use crate::resp::{Args, Output};

/// What a stream may hold beside writes. Nothing else is run, so a primary cannot administer us.
const PLUMBING: &[&str] = &["select", "multi", "exec", "ping", "publish", "spublish"];

fn is_replayed(command: &Command) -> bool {
    (command.flags.has(flags::WRITE) && !command.flags.has(flags::CALLS_OUT))
        || PLUMBING.contains(&command.name)
}

pub struct Replayer {
    node: Arc<Node>,
    session: Session,
    out: Output,
}

impl Replayer {
    pub fn new(node: Arc<Node>, client: Arc<Client>, db: usize) -> Self {
        let mut session = Session::new(&node, client);
        session.state = State::Replaying;
        session.db = db;
        Self { node, session, out: Output::default() }
    }
}

impl Replay for Replayer {
    fn apply(&mut self, request: Args) -> Result<(), String> {
        let name = request.get(0).unwrap_or_default();
        let Some(command) = TABLE.find(name).filter(|command| is_replayed(command)) else {
            return Err(format!("'{}' is no write", name[..name.len().min(64)].escape_ascii()));
        };
        let Self { node, session, out } = self;
        session.timer.restart();
        let mut dispatcher = Dispatcher::new(node, session, out);
        let request = Request { args: &request, command: Some(command), hashed: &[] };
        if dispatcher.attempt(request, &mut RetryState::default()).is_err() {
            node.runtime.block_on(dispatcher.wait_and_run(request));
        }
        if let Some(publishing) = session.pending.publishing.take() {
            _ = publishing.blocking_recv();
        }
        session.timer.lap(node);
        out.clear();
        session.pending.unconfirmed = None;
        session
            .pending
            .failure
            .take()
            .map_or(Ok(()), |error| Err(error.to_string().escape_debug().to_string()))
    }

    fn knows(&self, name: &[u8]) -> bool {
        TABLE.find(name).is_some_and(is_replayed)
    }

    fn has_command(&self, name: &[u8]) -> bool {
        TABLE.find(name).is_some()
    }

    fn is_in_transaction(&self) -> bool {
        self.session.transaction.is_some()
    }

    fn db(&self) -> usize {
        self.session.db
    }
}
