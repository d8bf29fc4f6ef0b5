//! Who a connection is, and whether that user may run a request.

use std::sync::Arc;

use super::Session;
use crate::acl::{Context, Incident, Reason, User};
use crate::command::call::{CommandError, Echo};
use crate::command::table::Command;
use crate::node::Node;
use crate::resp::Args;

pub struct Login {
    pub user: Arc<User>,
    /// No right needs checking.
    pub is_all_powerful: bool,
    pub is_authenticated: bool,
    /// The default user needs no password.
    pub(super) is_open: bool,
}

impl Login {
    pub(super) fn new(user: Arc<User>) -> Self {
        let is_open = user.is_open();
        Self { is_all_powerful: user.is_all_powerful(), is_authenticated: is_open, is_open, user }
    }

    #[inline]
    pub fn is_trusted(&self) -> bool {
        self.is_authenticated || self.is_open
    }
}

impl Session {
    pub fn become_user(&mut self, user: Arc<User>) {
        self.client.status.lock().user = user.name.clone();
        self.login.is_all_powerful = user.is_all_powerful();
        self.login.user = user;
    }

    /// Checks the user's rights, and logs a denial.
    pub fn authorize(
        &mut self,
        node: &Node,
        command: &Command,
        args: Args,
        context: Context,
    ) -> Result<(), CommandError> {
        let demand = command.demand(args);
        let Err(denial) = self.login.user.check(&demand) else { return Ok(()) };
        let user = self.login.user.clone();
        let (reason, object) = command.denied(&demand, denial);
        self.log_denial(node, Incident::new(reason, context, object, &user.name));
        Err(match reason {
            Reason::Key => CommandError::KeyDenied,
            Reason::Channel => CommandError::ChannelDenied,
            _ => CommandError::CommandDenied(Echo::of(&user.name), command.name),
        })
    }

    pub fn log_denial(&mut self, node: &Node, incident: Incident) {
        let mut client = String::new();
        self.client.status.lock().command = self.timer.tally.name;
        self.client.describe(&mut client);
        let keep = self.config.acllog_max_len;
        self.when_final(node, client.len(), move |node| {
            node.acl.log.record(incident, client, node.keyspace.clock.millis(), keep);
        });
    }
}
