//! Lua scripts.

use std::sync::Arc;

use super::prelude::*;
use crate::command::execute::run_script;
use crate::script::{Keep, Kill, QUICK_SOURCE, Script};

commands! {
    /// Runs a Lua script as one step.
    "eval" "script numkeys [key...] [arg...]",
        -3, SCRIPT | RELAYED | STALE | NO_SCRIPT, Scripted(Edit) => direct!(eval);
    /// Runs a script that the server has seen, by the SHA-1 of its text.
    "evalsha" "sha1 numkeys [key...] [arg...]",
        -3, SCRIPT | RELAYED | STALE | NO_SCRIPT, Scripted(Edit) => direct!(evalsha);
    /// The same as EVAL, for a script that only reads.
    "eval_ro" "script numkeys [key...] [arg...]",
        -3, SCRIPT | READ | STALE | NO_SCRIPT, Scripted => direct!(eval);
    /// The same as EVALSHA, for a script that only reads.
    "evalsha_ro" "sha1 numkeys [key...] [arg...]",
        -3, SCRIPT | READ | STALE | NO_SCRIPT, Scripted => direct!(evalsha);
    /// Keeps and stops scripts.
    "script" "", -2, FAMILY, None => direct!(help, "script");
    /// Keeps a script for EVALSHA, and gives its SHA-1.
    "script|load" "script", 3, STALE | NO_SCRIPT, None => direct!(load);
    /// Tells, for each SHA-1, whether its script is kept.
    "script|exists" "sha1...", -3, NO_SCRIPT, None => direct!(exists);
    /// Forgets every script.
    "script|flush" "[ASYNC|SYNC]", -2, NO_SCRIPT, None => direct!(flush);
    /// Ends a script that has passed busy-reply-threshold, unless it has written.
    "script|kill" "", 2, WHILE_BUSY | NO_SCRIPT, None => direct!(kill);
    /// Takes only NO, since there is no debugger.
    "script|debug" "NO", 3, NO_SCRIPT, None => direct!(debug);
    /// Lists the subcommands.
    "script|help" "", 2, ANYTIME, None => direct!(help, "script");
}

/// Hashing this much takes about as long as a job may hold locks.
const QUICK_HASH: usize = 256 * 1024;

/// The keys, and the other arguments.
fn split(count: i64, mut rest: Args) -> Result<(Args, Args)> {
    let count = usize::try_from(count).map_err(|_| CommandError::NegativeKeys)?;
    Ok((rest.split_off(count).ok_or(CommandError::TooFewKeys)?, rest))
}

/// `None` if the script has to start over away from the locks first.
fn compiled(call: &mut Call, source: &[u8]) -> Result<Option<Arc<Script>>> {
    let scripts = &call.node.scripts;
    if source.len() <= QUICK_HASH
        && let Some(known) = scripts.find_source(source)
    {
        return Ok(Some(known));
    }
    if source.len() > QUICK_SOURCE
        && call.session.rehearsing().is_some_and(|it| it.leave_locks().is_err())
    {
        return Ok(None);
    }
    Ok(Some(scripts.load(source, Keep::WhileUsed, call.session.config.lua_memory_limit)?))
}

fn eval(call: &mut Call, (source, count, rest): (&[u8], i64, Args)) -> Result<()> {
    let (keys, args) = split(count, rest)?;
    compiled(call, source)?.map_or(Ok(()), |script| run_script(call, &script, keys, args))
}

fn evalsha(call: &mut Call, (sha, count, rest): (&[u8], &[u8], Args)) -> Result<()> {
    if sha.len() != 40 {
        return Err(CommandError::NoScript);
    }
    let (keys, args) = split(integer(count)?, rest)?;
    let last = call.session.rehearsal.get_or_insert_default().script.take();
    let found = call.node.scripts.find_again(sha, last).ok_or(CommandError::NoScript)?;
    let outcome = run_script(call, &found.script, keys, args);
    call.session.rehearsal.get_or_insert_default().script =
        found.is_worth_keeping().then_some(found);
    outcome
}

fn load(call: &mut Call, source: &[u8]) -> Result<Box<[u8]>> {
    let load =
        || call.node.scripts.load(source, Keep::ForGood, call.session.config.lua_memory_limit);
    let script =
        if source.len() > QUICK_SOURCE { tokio::task::block_in_place(load) } else { load() };
    Ok(script?.sha.into())
}

fn exists(call: &mut Call, shas: Args) -> Result<Vec<bool>> {
    Ok(shas.map(|sha| call.node.scripts.find(sha).is_some()).collect())
}

fn flush(call: &mut Call, mut options: Input) -> Result<Done> {
    _ = options.keyword("sync") || options.keyword("async");
    options.finish().map_err(|_| CommandError::ScriptFlushMode)?;
    call.node.keyspace.workers.free_later(call.node.scripts.flush());
    Ok(Done)
}

fn kill(call: &mut Call, (): ()) -> Result<impl Reply + use<>> {
    let node = call.node.clone();
    Ok(call.later(async move {
        match node.long_scripts.kill().await {
            Kill::Done => Ok(Done),
            Kill::NoScript => Err(CommandError::NotBusy),
            Kill::HasWritten => Err(CommandError::Unkillable),
        }
    }))
}

fn debug(_: &mut Call, mode: &[u8]) -> Result<Done> {
    mode.eq_ignore_ascii_case(b"no").then_some(Done).ok_or(CommandError::ScriptDebugger)
}
