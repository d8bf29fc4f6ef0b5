//! Whether a command may run now, checked in Redis's order.

use crate::acl::Context;
use crate::command::call::CommandError;
use crate::command::session::Session;
use crate::command::table::tags::{self, OneTag};
use crate::command::table::{Command, Flags, flags};
use crate::config::Config;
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
    forbid(!session.is_trusted() && !own.has(flags::NO_AUTH), || CommandError::NoAuth)?;
    // `EXEC` stands for everything that it will run.
    let mut all = own;
    if let Some(transaction) = &session.transaction {
        forbid(own.has(flags::NO_MULTI), || CommandError::NotInMulti)?;
        if own.has(flags::ENDS_TRANSACTION) {
            all = own | transaction.flags;
        }
    }
    let context =
        if session.transaction.is_some() { Context::Transaction } else { Context::TopLevel };
    session.authorize(node, command, request.from(command.words), context)?;
    if config.requires_tags {
        check_tags(session, command, request.from(command.words))?;
    }
    forbid(all.has(flags::DENY_OOM) && is_out_of_memory(node), || CommandError::OutOfMemory)?;
    if all.has(flags::WRITE) {
        check_write(node, config)?;
    } else if own.has(flags::CHECKS_DISK) {
        check_disk(node, config)?;
    }
    let is_listening = session.subscription_count() > 0 && !out.is_resp3();
    forbid(is_listening && !own.has(flags::SUBSCRIBED), || CommandError::Subscribed(command.name))?;
    // A script says for itself whether stale data will do.
    let needs_data = !own.has(flags::STALE) || (all.has(flags::READ) && !own.has(flags::SCRIPT));
    forbid(needs_data && is_cut_off(node, config), || CommandError::PrimaryDown)?;
    forbid(node.persistence.is_loading() && !own.has(flags::LOADING), || CommandError::Loading)?;
    forbid(node.long_scripts.is_busy() && !own.has(flags::WHILE_BUSY), || CommandError::Busy)
}

/// A proxy sends a whole transaction to one node, and splits nothing in it.
#[cold]
fn check_tags(session: &Session, command: &Command, args: Args) -> Result<(), CommandError> {
    let ending =
        session.transaction.as_ref().filter(|_| command.flags.has(flags::ENDS_TRANSACTION));
    let Some(transaction) = ending else { return tags::check_alone(command, args) };
    let mut tag = OneTag::default();
    session.watches.iter().try_for_each(|watch| tag.admit_key(watch.key().bytes))?;
    transaction.steps(0, 1).try_for_each(|step| tag.admit(step.command, step.args()))
}

#[inline]
pub fn is_out_of_memory(node: &Node) -> bool {
    node.keyspace.budget.is_full() && !node.keyspace.eviction.can_make_room()
}

/// Whether this is a replica that may not serve its data.
#[inline]
pub fn is_cut_off(node: &Node, config: &Config) -> bool {
    node.keyspace.follows_primary() && !config.serve_stale_data && !node.replication.is_link_up()
}

#[inline]
fn check_disk(node: &Node, config: &Config) -> Result<(), CommandError> {
    match node.persistence.refusal(config) {
        Some(Refusal::Log(why)) => Err(CommandError::Log(why.into())),
        Some(Refusal::Snapshot) => Err(CommandError::Snapshot),
        None => Ok(()),
    }
}

#[inline]
pub fn check_write(node: &Node, config: &Config) -> Result<(), CommandError> {
    check_disk(node, config)?;
    let is_replica = node.keyspace.follows_primary();
    let needed =
        if is_replica || config.min_replicas_max_lag == 0 { 0 } else { config.min_replicas };
    forbid(needed > 0 && node.replication.good_replicas() < needed, || CommandError::NoReplicas)?;
    forbid(is_replica && config.replica_read_only, || CommandError::ReadOnly)
}
