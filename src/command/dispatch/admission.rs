//! Whether a command may run now, checked in Redis's order.

use crate::command::handler::{Command, CommandError, Flags, Session, flags};
use crate::node::Node;
use crate::persist::Refusal;
use crate::resp::{Args, Writer};

fn forbid(condition: bool, error: impl FnOnce() -> CommandError) -> Result<(), CommandError> {
    if condition { Err(error()) } else { Ok(()) }
}

/// Whether a removal has to be refused if it would copy shared memory. Only its keys can tell.
#[inline]
pub fn is_short_of_memory(node: &Node, session: &Session, flags: Flags) -> bool {
    flags.has(flags::SHRINKS) && !session.replaying && node.keyspace.budget.is_past_margin()
}

#[inline]
pub fn check(
    node: &Node,
    session: &Session,
    out: &Writer,
    command: &Command,
    request: Args,
) -> Result<(), CommandError> {
    let (config, own) = (&session.config, command.flags);
    forbid(!command.accepts(request.len()), || CommandError::Arity(command.name))?;
    if session.replaying {
        return Ok(());
    }
    if own.has(flags::DEBUG) {
        let is_local = config.enable_debug_command == "local" && session.client.peer.is_local;
        forbid(config.enable_debug_command != "yes" && !is_local, || CommandError::DebugDisabled)?;
    }
    forbid(!session.is_trusted() && !own.has(flags::GUEST), || CommandError::NoAuth)?;
    // `EXEC` stands for everything that it will run.
    let mut all = own;
    if let Some(transaction) = &session.transaction {
        forbid(own.has(flags::NO_MULTI), || CommandError::NotInMulti)?;
        if command.name == "exec" {
            all = own | transaction.flags;
        }
    }
    forbid(all.has(flags::GROWS) && node.keyspace.budget.is_full(), || CommandError::OutOfMemory)?;
    let is_replica = node.keyspace.follows_primary();
    if all.has(flags::WRITE) {
        match node.persistence.refusal(config) {
            Some(Refusal::Log(why)) => return Err(CommandError::Log(why.into())),
            Some(Refusal::Snapshot) => return Err(CommandError::Snapshot),
            None => {}
        }
        let needed =
            if is_replica || config.min_replicas_max_lag == 0 { 0 } else { config.min_replicas };
        forbid(needed > 0 && node.replication.good_replicas() < needed, || {
            CommandError::NoReplicas
        })?;
        forbid(is_replica && config.replica_read_only, || CommandError::ReadOnly)?;
    }
    let is_listening = session.subscription_count() > 0 && !out.is_resp3();
    forbid(is_listening && !own.has(flags::SUBSCRIBED), || CommandError::Subscribed(command.name))?;
    let is_cut_off = is_replica && !config.serve_stale_data && !node.replication.is_link_up();
    let needs_data = !own.has(flags::STALE) || all.has(flags::READ);
    forbid(is_cut_off && needs_data, || CommandError::PrimaryDown)?;
    forbid(node.persistence.is_loading() && !own.has(flags::LOADING), || CommandError::Loading)
}
