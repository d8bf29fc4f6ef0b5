//! Commands for whoever runs the server.

use std::sync::atomic::Ordering::SeqCst;

use super::keys::encoding_of;
use super::memory::measuring_cost;
use super::prelude::*;
use crate::config::Stop;
use crate::keyspace::Value;
use crate::node::Unsaved;
use crate::set::parse_int;

commands! {
    /// Gives the server's Unix time: seconds, and microseconds.
    "time" "", 1, FAST | ANYTIME | REPEATABLE, None => direct!(time);
    /// Stops the server, after a snapshot if the settings or SAVE ask for one.
    "shutdown" "[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]", -1,
        ADMIN | ANYTIME | NO_MULTI | NO_SCRIPT | WHILE_BUSY, None => direct!(shutdown);
    /// Shows this connection every command that the server runs.
    "monitor" "", 1, BINDS | ADMIN | ANYTIME | NO_MULTI | NO_SCRIPT, None => direct!(monitor);
    /// Shows the commands that took longest.
    "slowlog" "", -2, FAMILY, None => direct!(help, "slowlog");
    /// Lists slow commands, newest first: ten, so many, or all for -1.
    "slowlog|get" "[count]", -2, ADMIN | ANYTIME, None => direct!(slowlog_get);
    /// Counts the slow commands.
    "slowlog|len" "", 2, ADMIN | ANYTIME, None =>
        direct!(|call: &mut Call, ()| Result::Ok(call.node.slowlog.count()));
    /// Forgets the slow commands.
    "slowlog|reset" "", 2, ADMIN | ANYTIME, None => direct!(slowlog_reset);
    /// Lists the subcommands.
    "slowlog|help" "", 2, ANYTIME, None => direct!(help, "slowlog");
    /// For clients that ask. There are no modules.
    "module" "", -2, FAMILY, None => direct!(help, "module");
    /// Lists no module.
    "module|list" "", 2, ADMIN | ANYTIME | NO_SCRIPT, None => direct!(no_modules);
    /// Lists the subcommands.
    "module|help" "", 2, ANYTIME, None => direct!(help, "module");
    /// Tools for finding faults, behind enable-debug-command.
    "debug" "", -2, FAMILY | ADMIN | DEBUG | NO_SCRIPT, None => direct!(help, "debug");
    /// Shows how a value is really laid out.
    "debug|object" "key", 3, ADMIN | DEBUG | NO_SCRIPT, First(Look) => direct!(debug_object),
        cost measuring_cost;
    /// Halves the bounds between small work and large so many times, so that small data is heavy.
    "debug|thresholds" "count",
        3, ADMIN | DEBUG | ANYTIME | NO_SCRIPT, None => direct!(debug_thresholds);
    /// Ends the server as an internal error would.
    "debug|panic" "", 2, ADMIN | DEBUG | NO_SCRIPT, None => |_, _| panic!("DEBUG PANIC was called");
    /// Lists the subcommands.
    "debug|help" "", 2, ADMIN | DEBUG | ANYTIME | NO_SCRIPT, None => direct!(help, "debug");
}

fn time(call: &mut Call, (): ()) -> Result<Vec<String>> {
    let now = call.node.keyspace.clock.micros();
    let told = &call.node.latest_time_told;
    let micros = call.session.rehearsing().map_or(now, |it| it.time(now, told.load(SeqCst)));
    told.fetch_max(micros, SeqCst);
    Ok(vec![(micros / 1_000_000).to_string(), (micros % 1_000_000).to_string()])
}

fn shutdown(call: &mut Call, options: Args) -> Result<impl Reply + use<>> {
    let mut how = Stop::default();
    for option in options {
        match &option.to_ascii_lowercase()[..] {
            b"save" if how.save != Some(false) => how.save = Some(true),
            b"nosave" if how.save != Some(true) => how.save = Some(false),
            b"force" => how.force = true,
            b"now" => how.now = true,
            b"abort" if options.len() == 1 => return Err(CommandError::NoShutdown),
            _ => return Err(CommandError::Syntax),
        }
    }
    if call.node.long_scripts.is_busy() && how.save != Some(false) {
        return Err(CommandError::Busy);
    }
    let node = call.node.clone();
    // A task of its own, since stopping ends this connection's.
    Ok(call.later(async move {
        tokio::spawn(node.stop(how))
            .await
            .unwrap_or(Ok(()))
            .map_err(|Unsaved| CommandError::ShutdownFailed)
    }))
}

fn monitor(call: &mut Call, (): ()) -> Result<()> {
    if !std::mem::replace(&mut call.session.interests.is_monitoring, true) {
        call.node.monitors.add(&call.session.client);
        Done.write(call.out);
    }
    Ok(())
}

fn slowlog_get(call: &mut Call, args: Args) -> Result<()> {
    let count = match args.get(0).map(parse_int) {
        _ if args.len() > 1 => {
            return Err(CommandError::SubcommandSyntax(Echo::of(b"get"), "slowlog"));
        }
        None => 10,
        Some(Some(count @ -1..)) => count as usize,
        Some(_) => return Err(CommandError::SlowlogCount),
    };
    call.node.slowlog.write_newest(count, call.out);
    Ok(())
}

fn slowlog_reset(call: &mut Call, (): ()) -> Result<Done> {
    call.node.slowlog.clear();
    Ok(Done)
}

fn no_modules(_: &mut Call, (): ()) -> Result<Vec<String>> {
    Ok(Vec::new())
}

fn debug_object(call: &mut Call, key: Key) -> Result<()> {
    let value = call.keys.peek(key).ok_or(CommandError::NoSuchKey)?;
    let layout = if let Value::Set(set) = value { set.describe() } else { "layout:string".into() };
    let (encoding, bytes) = (encoding_of(value), value.heap_bytes());
    call.out.status(&format!("Value at:0x0 refcount:1 encoding:{encoding} bytes:{bytes} {layout}"));
    Ok(())
}

fn debug_thresholds(call: &mut Call, halvings: i64) -> Result<Done> {
    let halvings = u32::try_from(halvings).map_err(|_| CommandError::NotPositive)?;
    call.node.keyspace.lower_thresholds(halvings);
    Ok(Done)
}
