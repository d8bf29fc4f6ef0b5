//! With `cluster-enabled static`: whether a request's keys are this node's, as Redis Cluster decides.

use crate::cluster::{slot_of, tag_of};
use crate::command::call::CommandError;
use crate::command::session::Session;
use crate::command::table::{Command, Flags, KeyPositions, Scope, flags};
use crate::config::Config;
use crate::keyspace::Claim;
use crate::node::Node;
use crate::resp::Args;
use crate::set::parse_int;

/// The slot that some keys must share. The first of them sets it.
#[derive(Clone, Copy, Default)]
pub struct OneSlot(Option<u16>);

impl OneSlot {
    pub fn admit_key(&mut self, key: &[u8]) -> Result<(), CommandError> {
        let slot = slot_of(key);
        if *self.0.get_or_insert(slot) == slot { Ok(()) } else { Err(CommandError::CrossSlot) }
    }

    fn admit(&mut self, command: &Command, mut args: Args) -> Result<(), CommandError> {
        let mut outcome = Ok(());
        command.keys.visit(args, |key, _| {
            if outcome.is_ok() {
                outcome = self.admit_key(key);
            }
        });
        if command.flags.has(flags::SHARDED) && command.flags.has(flags::CHANNEL) {
            args.take(1).try_for_each(|channel| self.admit_key(channel))?;
        } else if command.flags.has(flags::SHARDED) && command.flags.has(flags::CHANNELS) {
            args.try_for_each(|channel| self.admit_key(channel))?;
        }
        outcome
    }
}

/// A pattern of `SORT` must have the tag of its key, whole, before the member is put in.
fn check_patterns(args: Args) -> Result<(), CommandError> {
    let slot = args.get(0).map(slot_of);
    for (option, pattern) in args.from(1).zip(args.from(2)) {
        let Some(star) = memchr::memchr(b'*', pattern) else { continue };
        let head = &pattern[..star];
        if tag_of(head).len() == star || Some(slot_of(head)) != slot {
            let option = if option.eq_ignore_ascii_case(b"by") { "BY" } else { "GET" };
            return Err(CommandError::SortAcrossSlots(option));
        }
    }
    Ok(())
}

/// What no node of a cluster does, whatever its slots.
fn check_command(config: &Config, command: &Command, args: Args) -> Result<(), CommandError> {
    let is_other_db = |db: &[u8]| parse_int(db).is_some_and(|db| db != 0);
    let names_other_db =
        |(name, db): (&[u8], &[u8])| name.eq_ignore_ascii_case(b"db") && is_other_db(db);
    match command.name {
        "select" if args.get(0).is_some_and(is_other_db) => {
            Err(CommandError::NotInCluster("SELECT"))
        }
        "move" => Err(CommandError::NotInCluster("MOVE")),
        "swapdb" => Err(CommandError::NotInCluster("SWAPDB")),
        "copy" if args.from(2).zip(args.from(3)).any(names_other_db) => Err(CommandError::NoSuchDb),
        _ if command.keys == KeyPositions::Sorted => check_patterns(args),
        // Two nodes have those keys.
        _ if command.scope == Scope::Whole
            && command.flags.has(flags::READ)
            && !config.split_partner.is_empty() =>
        {
            Err(CommandError::Splitting)
        }
        _ => Ok(()),
    }
}

/// `all` are the flags of what is to run.
fn is_served(node: &Node, session: &Session, slot: u16, all: Flags) -> bool {
    let suits_replica = || {
        let uses_only_channels = all.has(flags::SHARDED) && !all.has(flags::READ);
        !all.has(flags::WRITE) && (session.modes.reads_replicas || uses_only_channels)
    };
    session.config.own_shard().is_some_and(|own| own.slots.contains(slot))
        && (!node.keyspace.follows_primary() || suits_replica())
}

fn check_slot(node: &Node, session: &Session, slot: u16, all: Flags) -> Result<(), CommandError> {
    if is_served(node, session, slot, all) && !node.cluster.is_deposed() {
        return Ok(());
    }
    let owner = session.config.shards.owner(slot).ok_or(CommandError::SlotNotServed)?;
    let primary = node.cluster.locate(&session.config, owner).primary;
    Err(CommandError::Moved(slot, primary.to_string().into()))
}

/// For a client's request. `via` is the tag that `VIA` gave.
#[inline(never)]
pub fn check_request(
    node: &Node,
    session: &mut Session,
    command: &Command,
    args: Args,
    via: Option<&[u8]>,
) -> Result<(), CommandError> {
    // The term has been read, so this map is no older.
    session.refresh_config(node);
    let all = session.flags_run_by(command);
    let mut one = OneSlot(via.map(slot_of));
    one.admit(command, args)?;
    if let Some(queued) =
        session.transaction.as_ref().filter(|_| command.flags.has(flags::ENDS_TRANSACTION))
    {
        queued.steps(0, 1).try_for_each(|step| one.admit(step.command, step.args()))?;
        // A watch on a key that has gone to another node guards nothing.
        let mut watched = session.interests.watches.iter().map(|watch| slot_of(watch.key().bytes));
        watched.try_for_each(|slot| check_slot(node, session, slot, all))?;
    }
    one.0.map_or(Ok(()), |slot| check_slot(node, session, slot, all))?;
    check_command(&session.config, command, args)
}

/// For a script's call. `shared` is the slot of all its calls, if they must have one.
#[inline(never)]
pub fn check_call(
    node: &Node,
    session: &Session,
    command: &Command,
    args: Args,
    shared: Option<&mut OneSlot>,
) -> Result<(), CommandError> {
    let mut one = OneSlot::default();
    one.admit(command, args).map_err(|_| CommandError::ScriptCallCrossSlot(command.name))?;
    if one.0.is_some_and(|slot| !is_served(node, session, slot, command.flags)) {
        return Err(CommandError::ScriptNonLocalKey);
    }
    if let Some(shared) = shared {
        shared.admit(command, args).map_err(|_| CommandError::ScriptCrossSlot)?;
    }
    check_command(&session.config, command, args)
}

/// Whether a plain command, which has these keys and no others, is served here.
#[inline(never)]
pub fn serves_plain(node: &Node, session: &Session, command: &Command, claims: &[Claim]) -> bool {
    let mut one = OneSlot::default();
    claims.iter().all(|claim| one.admit_key(claim.key.bytes).is_ok())
        && one.0.is_some_and(|slot| is_served(node, session, slot, command.flags))
        && !node.cluster.is_deposed()
}
