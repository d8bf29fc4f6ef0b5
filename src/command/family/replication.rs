//! Commands between primaries, replicas and those who manage them.

use std::time::Duration;

use super::prelude::*;
use crate::command::call::Report;
use crate::config::Endpoint;
use crate::node::Node;
use crate::replication::{FailoverError, LinkState, OWN_FORMATS, Plan, SPARE};
use crate::set::parse_int;

commands! {
    /// Makes this server follow a primary, or with NO ONE makes it a primary.
    "replicaof" "host port",
        3, ADMIN | STALE | NO_SCRIPT | CHANGES_ROLE, None => direct!(replicaof);
    /// The same as REPLICAOF.
    "slaveof" "host port", 3, ADMIN | STALE | NO_SCRIPT | CHANGES_ROLE, None => direct!(replicaof);
    /// Changes places with a replica, once that has every write.
    "failover" "[TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]",
        -1, ADMIN | STALE | NO_SCRIPT, None => direct!(failover);
    /// Tells whether this is a primary or a replica, and how far replication has come.
    "role" "", 1, FAST | ANYTIME | NO_SCRIPT, None in ["admin", "dangerous"] => direct!(role);
    /// A replica describes itself.
    "replconf" "[(option value)...]",
        -1, BINDS | ADMIN | ANYTIME | NO_SCRIPT | WHILE_BUSY, None => direct!(replconf);
    /// A replica asks for the stream, from where it left off if it can.
    "psync" "replicationid offset [FAILOVER]",
        -3, BINDS | ADMIN | NO_MULTI | NO_SCRIPT, None => direct!(psync);
    /// Asks for a full copy, as redis-cli --rdb does.
    "sync" "", 1, BINDS | ADMIN | NO_MULTI | NO_SCRIPT, None => direct!(sync);
}

fn replicaof(call: &mut Call, (host, port): (&[u8], &[u8])) -> Result<impl Reply + use<>> {
    let primary = Endpoint::parse(host, port).map_err(|_| match parse_int(port) {
        Some(0..=65535) => CommandError::PrimaryHost,
        _ => CommandError::PrimaryPort,
    })?;
    if call.node.replication.state.lock().failover.is_some() {
        return Err(CommandError::Failover(FailoverError::ChangeOfRole));
    }
    let (node, names_one) = (call.node.clone(), primary.is_some());
    // In a transaction, the commands that follow have to see the new role.
    let has_changed = (call.session.nesting == Nesting::HoldingRole).then(|| {
        call.keys.hand_over();
        node.replication.switch(primary.clone(), node.replayers(), None)
    });
    Ok(Later(async move {
        let has_changed = match has_changed {
            Some(has_changed) => has_changed,
            None => node.follow(primary).await,
        };
        let is_same = names_one && !has_changed;
        Status(if is_same { "OK Already connected to specified master" } else { "OK" })
    }))
}

fn parse_plan(mut input: Input) -> Result<Plan> {
    let mut plan = Plan::default();
    while !input.is_empty() {
        if plan.timeout.is_none()
            && let Some(millis) = input.option("timeout")
        {
            let millis = u64::try_from(integer(millis)?).ok().filter(|&millis| millis > 0);
            plan.timeout = Some(Duration::from_millis(
                millis.ok_or(CommandError::Failover(FailoverError::Timeout))?,
            ));
        } else if plan.target.is_none() && input.args.len() > 2 && input.keyword("to") {
            let (host, port): (&[u8], i64) = input.take()?;
            let host = String::from_utf8_lossy(host).into();
            plan.target = Some(Endpoint { host, port: port.try_into().unwrap_or(0) });
        } else if !plan.forces && input.keyword("force") {
            plan.forces = true;
        } else {
            return Err(CommandError::Syntax);
        }
    }
    Ok(plan)
}

fn failover(call: &mut Call, mut input: Input) -> Result<()> {
    let node = call.node.clone();
    if input.args.len() == 1 && input.keyword("abort") {
        let ended = node.replication.abort_failover().map_err(CommandError::Failover)?;
        Later(async {
            ended.await;
            Done
        })
        .write(call.out);
        return Ok(());
    }
    let work = call.node.replication.start_failover(parse_plan(input)?, move || node.replayers());
    call.node.runtime.spawn(work.map_err(CommandError::Failover)?);
    Done.write(call.out);
    Ok(())
}

fn role(call: &mut Call, (): ()) -> Result<()> {
    let (replication, out) = (&call.node.replication, &mut *call.out);
    let state = replication.state.lock();
    if let Some(link) = &state.link {
        let link_state = link.status.lock().state;
        out.array(5);
        out.bulk("slave");
        out.bulk(&link.primary.host);
        out.int(link.primary.port.into());
        out.bulk(match link_state {
            LinkState::Connecting | LinkState::Halted => "connect",
            LinkState::Copying => "sync",
            LinkState::Up => "connected",
        });
        out.int(if link_state == LinkState::Up { replication.offset() as i64 } else { -1 });
    } else {
        out.array(3);
        out.bulk("master");
        replication.offset().write(out);
        let online = state.heirs().filter_map(|replica| {
            let (offset, _) = replica.acknowledged()?;
            Some(vec![replica.host().into(), replica.request.port.to_string(), offset.to_string()])
        });
        online.collect::<Vec<_>>().write(out);
    }
    Ok(())
}

fn replconf(call: &mut Call, mut args: Args) -> Result<()> {
    if !args.len().is_multiple_of(2) {
        return Err(CommandError::Syntax);
    }
    let request = call.session.sync_request.get_or_insert_default();
    while let (Some(option), Some(value)) = (args.next(), args.next()) {
        match &option.to_ascii_lowercase()[..] {
            b"listening-port" => {
                request.port = integer(value)?.try_into().map_err(|_| CommandError::NotInteger)?
            }
            b"ip-address" if value.len() < 256 && !value.contains(&b',') => {
                request.host = Some(label(value, "ip-address")?.into());
            }
            b"capa" => {
                request.takes_marker |= value.eq_ignore_ascii_case(b"eof");
                request.is_spare |= value == SPARE.as_bytes();
                let named = (1..).zip(OWN_FORMATS).find(|(_, name)| value == name.as_bytes());
                request.format = request.format.max(named.map(|(version, _)| version));
            }
            // It matters only to Valkey, which has several kinds of copy.
            b"version" => {}
            b"rdb-only" => request.wants_only_copy = integer(value)? != 0,
            b"shards" => {
                let config = &call.session.config;
                vec![config.shards.to_string(), config.split_partner.clone()].write(call.out);
                return Ok(());
            }
            // These are never answered.
            b"ack" | b"getack" => return Ok(()),
            _ => return Err(CommandError::ReplconfOption(Echo::of(option))),
        }
    }
    Done.write(call.out);
    Ok(())
}

/// The primary hands its role over, and asks to follow.
fn take_over(call: &mut Call, id: &[u8]) -> Result<()> {
    let node = call.node.clone();
    if !node.keyspace.follows_primary() {
        return Err(CommandError::Failover(FailoverError::ToPrimary));
    }
    if node.replication.state.lock().id.as_bytes() != id {
        return Err(CommandError::Failover(FailoverError::OtherHistory));
    }
    Later(async { _ = node.follow(None).await }).write(call.out);
    call.session.state = State::Syncing;
    Ok(())
}

fn psync(call: &mut Call, (id, next, mut options): (&[u8], i64, Input)) -> Result<()> {
    let is_failover = options.keyword("failover");
    if is_failover {
        take_over(call, id)?;
    } else {
        sync(call, ())?;
    }
    let request = call.session.sync_request.get_or_insert_default();
    request.is_failover = is_failover;
    request.acknowledges = true;
    request.resume =
        (next > 0 && id.len() == 40).then(|| (String::from_utf8_lossy(id).into(), next as u64 - 1));
    Ok(())
}

fn sync(call: &mut Call, (): ()) -> Result<()> {
    if call.node.replication.state.lock().failover.is_some() {
        return Err(CommandError::SyncInFailover);
    }
    if call.node.keyspace.follows_primary() && !call.node.replication.is_link_up() {
        return Err(CommandError::NoPrimaryLink);
    }
    call.session.state = State::Syncing;
    Ok(())
}

pub fn report(node: &Node, report: &mut Report) {
    let (replication, config) = (&node.replication, node.settings.get());
    let state = replication.state.lock();
    let backlog = replication.backlog(|backlog| (backlog.start(), backlog.end()));
    let (start, end) = backlog.unwrap_or_default();
    report.field("role", if state.link.is_some() { "slave" } else { "master" });
    if let Some(link) = &state.link {
        let status = link.status.lock();
        let seconds = |since: Option<std::time::Instant>| {
            since.map_or(-1, |it| it.elapsed().as_secs() as i64)
        };
        let is_up = status.state == LinkState::Up;
        report.field("master_host", &link.primary.host);
        report.field("master_port", link.primary.port);
        report.field("master_link_status", if is_up { "up" } else { "down" });
        report.field("master_last_io_seconds_ago", seconds(status.heard.filter(|_| is_up)));
        report.field("master_sync_in_progress", u8::from(status.state == LinkState::Copying));
        report.field("slave_read_repl_offset", end);
        report.field("slave_repl_offset", end);
        if !is_up {
            report.field("master_link_down_since_seconds", seconds(status.down_since));
            report.field("master_link_halted", u8::from(status.state == LinkState::Halted));
            status.error.iter().for_each(|error| report.field("master_link_error", error));
        }
        report.field("slave_priority", config.replica_priority);
        report.field("slave_read_only", u8::from(config.replica_read_only));
        report.field("replica_announced", u8::from(config.is_announced));
    }
    report.field("connected_slaves", state.heirs().count());
    if config.min_replicas > 0 {
        report.field("min_slaves_good_slaves", replication.good_replicas());
    }
    for (index, replica) in state.heirs().enumerate() {
        let acknowledged = replica.acknowledged();
        let phase = if acknowledged.is_some() { "online" } else { "send_bulk" };
        let ((offset, lag), host, port) =
            (acknowledged.unwrap_or_default(), replica.host(), replica.request.port);
        let value =
            format!("ip={host},port={port},state={phase},offset={offset},lag={}", lag.as_secs());
        report.field(format!("slave{index}"), value);
    }
    let failover = match state.failover.as_ref().map(|failover| failover.has_switched) {
        None => "no-failover",
        Some(false) => "waiting-for-sync",
        Some(true) => "failover-in-progress",
    };
    report.field("master_failover_state", failover);
    report.field("master_replid", &state.id);
    report
        .field("master_replid2", state.previous.as_ref().map_or("0".repeat(40), |it| it.0.clone()));
    report.field("master_repl_offset", end);
    report.field("second_repl_offset", state.previous.as_ref().map_or(-1, |it| it.1 as i64 + 1));
    report.field("repl_backlog_active", u8::from(backlog.is_some()));
    report.field("repl_backlog_size", config.repl_backlog_size);
    report.field("repl_backlog_first_byte_offset", start + u64::from(backlog.is_some()));
    report.field("repl_backlog_histlen", end - start);
}
