//! Which command a request names, and whether it may run now. The checks are in Redis's order.

use super::routing::{self, OneSlot};
use crate::acl::{Context, Renamed};
use crate::command::TABLE;
use crate::command::call::CommandError;
use crate::command::session::{Replies, Session};
use crate::command::table::tags::{self, OneTag};
use crate::command::table::{Command, Flags, KeyPositions, flags};
use crate::config::Config;
use crate::node::Node;
use crate::persist::Refusal;
use crate::resp::{Args, Protocol};

/// A request under its command's real name, and out of any `VIA`.
#[derive(Clone, Copy)]
pub struct Resolved<'a> {
    pub command: &'static Command,
    pub request: Args<'a>,
    /// The tag that `VIA` gave.
    pub via: Option<&'a [u8]>,
}

/// What a running script may do.
pub struct ScriptRights {
    pub may_write: bool,
    /// A script that has started to write is not refused halfway.
    pub is_cleared_to_write: bool,
    /// With `require-hash-tags`.
    pub tag: Option<OneTag>,
    /// On a sharded node, unless the script may use several.
    pub slot: Option<OneSlot>,
}

pub enum Origin<'a> {
    Client(Protocol),
    /// It was admitted when it was queued, and its `EXEC` has been.
    Queued,
    Script(&'a mut ScriptRights),
}

/// `renamed` is room for the words of a request that `rename-command` applies to.
#[inline]
pub fn resolve<'a>(
    node: &Node,
    mut request: Args<'a>,
    renamed: &'a mut Renamed,
) -> Result<Resolved<'a>, CommandError> {
    let mut via = None;
    loop {
        *renamed = node.acl.renames.apply(request);
        let command = match renamed {
            Renamed::Unknown => return Err(CommandError::unknown_command(request)),
            _ => TABLE.resolve(renamed.of(request))?,
        };
        if via.is_some() || !command.flags.has(flags::WRAPS) || !command.accepts(request.len()) {
            return Ok(Resolved { command, request: renamed.of(request), via });
        }
        via = request.get(1);
        request = request.from(2);
    }
}

fn forbid(condition: bool, error: impl FnOnce() -> CommandError) -> Result<(), CommandError> {
    if condition { Err(error()) } else { Ok(()) }
}

/// Each caller has one origin, so the checks of the others compile away.
#[inline(always)]
pub fn admit(
    node: &Node,
    session: &mut Session,
    Resolved { command, request, via }: Resolved,
    origin: Origin,
) -> Result<(), CommandError> {
    let (config, own) = (&session.config, command.flags);
    let args = || request.from(command.words);
    let context = match origin {
        Origin::Client(_) => {
            forbid(!command.accepts(request.len()), || CommandError::Arity(command.name))?;
            if session.is_replaying() {
                return Ok(());
            }
            forbid(own.has(flags::DEBUG) && !may_debug(session), || CommandError::DebugDisabled)?;
            let is_trusted = session.login.is_trusted();
            forbid(!is_trusted && !own.has(flags::NO_AUTH), || CommandError::NoAuth)?;
            let is_queuing = session.transaction.is_some();
            forbid(is_queuing && own.has(flags::NO_MULTI), || CommandError::NotInMulti)?;
            if is_queuing { Context::Transaction } else { Context::TopLevel }
        }
        Origin::Queued => Context::Transaction,
        Origin::Script(_) => {
            forbid(!command.accepts(request.len()), || CommandError::ScriptArity)?;
            forbid(own.has(flags::NO_SCRIPT), || CommandError::NotInScript)?;
            let is_stale = !own.has(flags::STALE) && is_cut_off(node, config);
            forbid(is_stale, || CommandError::ScriptStale)?;
            Context::Script
        }
    };
    if !session.login.is_all_powerful && !session.is_replaying() {
        let verdict = authorize_via(node, session, via, context)
            .and_then(|()| session.authorize(node, command, args(), context));
        verdict.map_err(|denial| match origin {
            Origin::Client(_) => denial,
            Origin::Queued => CommandError::rights_changed(&denial),
            Origin::Script(_) => CommandError::ScriptDenied(Box::new(denial)),
        })?;
    }
    if let Some(tag) = via {
        tags::check_routed(tag, command, args())?;
    }
    match origin {
        Origin::Client(protocol) => {
            if session.config.is_sharded() {
                routing::check_request(node, session, command, args(), via)?;
            }
            if session.config.requires_tags {
                // Envoy takes its operator for its key, and so would send it to any node.
                let is_misrouted = via.is_none() && command.keys == KeyPositions::OperatorStore;
                forbid(is_misrouted, || CommandError::NeedsVia(command.name))?;
                check_tags(session, command, args())?;
            }
            let all = session.flags_run_by(command);
            check_server(node, session, (own, all), command.name, protocol)
        }
        Origin::Queued => Ok(()),
        Origin::Script(rights) => {
            if session.config.is_sharded() {
                routing::check_call(node, session, command, args(), rights.slot.as_mut())?;
            }
            if let Some(tag) = &mut rights.tag {
                tag.admit(command, args())?;
            }
            let writes = own.has(flags::WRITE | flags::RELAYED);
            forbid(writes && !rights.may_write, || CommandError::ScriptReadOnly)?;
            if own.has(flags::WRITE) && !rights.is_cleared_to_write {
                check_script_write(node, session, own)?;
                rights.is_cleared_to_write = true;
            }
            Ok(())
        }
    }
}

/// For a script that is about to write, unless its transaction has passed the same checks.
pub fn check_script_write(node: &Node, session: &Session, own: Flags) -> Result<(), CommandError> {
    let admitted = session.rehearsal.as_ref().map_or(Flags::default(), |it| it.admitted);
    let unchecked = own.without(admitted);
    if unchecked.has(flags::WRITE) {
        check_write(node, &session.config)?;
    }
    let is_full = unchecked.has(flags::DENY_OOM) && is_out_of_memory(node, &session.config);
    forbid(is_full, || CommandError::OutOfMemory)
}

/// `VIA` adds nothing to what its command may do, so only a rule that names it takes it away.
fn authorize_via(
    node: &Node,
    session: &mut Session,
    tag: Option<&[u8]>,
    context: Context,
) -> Result<(), CommandError> {
    let is_named = tag.is_some() && session.login.user.has_rule("-via");
    match is_named.then(|| TABLE.find(b"via")).flatten() {
        Some(via) => session.authorize(node, via, Args::default(), context),
        None => Ok(()),
    }
}

fn may_debug(session: &Session) -> bool {
    let setting = session.config.enable_debug_command;
    setting == "yes" || (setting == "local" && session.client.peer.is_local)
}

/// The flags for which a plain command could be refused; `None` if the connection or the server is
/// in no ordinary state. It decides for several requests at once, which have all arrived by now.
#[inline(always)]
pub fn doubts(node: &Node, session: &mut Session, protocol: Protocol) -> Option<Flags> {
    session.refresh_config(node);
    let is_ordinary = session.transaction.is_none()
        && session.interests.tracking.is_none()
        && session.modes.replies == Replies::On
        && session.login.is_trusted()
        && session.login.is_all_powerful
        && !session.config.requires_tags
        && node.acl.renames.is_empty();
    let admits = |own| check_server(node, session, (own, own), "", protocol).is_ok();
    match is_ordinary {
        true if admits(flags::READ | flags::WRITE) => Some(Flags::default()),
        true if admits(flags::READ) => Some(flags::WRITE),
        _ => None,
    }
}

/// `all` are the command's flags with those of the commands that it runs.
#[inline(always)]
fn check_server(
    node: &Node,
    session: &Session,
    (own, all): (Flags, Flags),
    name: &'static str,
    protocol: Protocol,
) -> Result<(), CommandError> {
    let config = &session.config;
    forbid(all.has(flags::DENY_OOM) && is_out_of_memory(node, config), || {
        CommandError::OutOfMemory
    })?;
    if all.has(flags::WRITE) {
        check_write(node, config)?;
    } else if own.has(flags::CHECKS_DISK) {
        check_disk(node, config)?;
    }
    let is_listening = session.interests.subscription_count() > 0 && protocol == Protocol::Resp2;
    forbid(is_listening && !own.has(flags::SUBSCRIBED), || CommandError::Subscribed(name))?;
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
    session.interests.watches.iter().try_for_each(|watch| tag.admit_key(watch.key().bytes))?;
    transaction.steps(0, 1).try_for_each(|step| tag.admit(step.command, step.args()))
}

#[inline]
pub fn is_out_of_memory(node: &Node, config: &Config) -> bool {
    node.keyspace.budget.is_full() && !node.keyspace.may_evict(config)
}

/// Whether this is a replica that may not serve its data.
#[inline]
pub fn is_cut_off(node: &Node, config: &Config) -> bool {
    node.keyspace.follows_primary() && !config.serve_stale_data && !node.replication.is_link_up()
}

#[inline(always)]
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
