//! The server as a script sees it: which commands it may run, and when it has to stop.

use std::future::poll_fn;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::account::{log_if_slow, times_everything};
use super::admit::{
    Origin, Resolved, ScriptRights, admit, check_script_write, is_cut_off, resolve,
};
use super::routing::OneSlot;
use super::script_errors::ScriptErrors;
use crate::acl::Renamed;
use crate::clients::Counts;
use crate::command::call::{Call, CommandError, Echo};
use crate::command::session::Nesting;
use crate::command::session::rehearsal::Rehearsal;
use crate::command::table::tags::OneTag;
use crate::command::table::{Claims, Command, Flags, flags};
use crate::keyspace::Reach;
use crate::memory;
use crate::node::Node;
use crate::resp::{Args, Chunk, Output, Protocol};
use crate::script::{self, Ending, Host, Invocation, LongRun, Script, Stop};
use crate::set::Supervision;

/// A script that wants more than this under the locks starts over away from them.
const LOCKED_MEMORY: usize = 2 << 20;
/// A stopping server waits this long for a script, and then takes it back.
const STOPPING_PATIENCE: Duration = Duration::from_secs(1);
/// The buffer for replies is kept up to this size.
const KEPT_BYTES: usize = 1024;

struct ScriptHost<'c, 'a, 'k> {
    call: &'c mut Call<'a, 'k>,
    rights: ScriptRights,
    allows_oom: bool,
    /// What its commands have allocated, away from the locks.
    grown: isize,
    reach: Reach,
    /// It was ended at a limit, and could not be taken back.
    is_cut_short: bool,
    /// Only away from the locks.
    long_run: Option<(LongRun<'a>, Instant)>,
    /// The same. It ends a long command of the script.
    supervision: Option<Supervision>,
    replies: Output,
    errors: ScriptErrors,
}

/// The flags of `EVAL` or one of its forms, with what the script's `#!` line says about writing.
pub fn declared_flags(node: &Node, command: &Command, request: Args) -> Flags {
    let text = request.get(1).unwrap_or_default();
    let declared = match command.name {
        "eval" => script::declared_in(text),
        "evalsha" => node.scripts.find(text).and_then(|script| script.flags),
        _ => None,
    };
    match declared {
        None => command.flags,
        Some(declared) if declared.no_writes => command.flags.without(flags::RELAYED),
        Some(declared) if declared.allow_oom => command.flags | flags::WRITE,
        Some(_) => command.flags | flags::WRITE | flags::DENY_OOM,
    }
}

/// Checks what a `#!` line has declared. Says whether the script may write.
fn check_declared(call: &Call, script: &Script) -> Result<bool, CommandError> {
    let (node, config) = (call.node, &call.session.config);
    let is_read_only = call.command.flags.has(flags::READ);
    let declared = script.flags.unwrap_or_default();
    if is_cut_off(node, config) && !declared.allow_stale {
        return Err(CommandError::PrimaryDown);
    }
    if declared.no_cluster && config.is_cluster() {
        return Err(CommandError::ScriptNoCluster);
    }
    if script.flags.is_some() && !declared.no_writes {
        check_script_write(node, call.session, flags::WRITE)?;
        if is_read_only {
            return Err(CommandError::ScriptMayWrite);
        }
        if !declared.allow_oom {
            check_script_write(node, call.session, flags::DENY_OOM)?;
        }
    }
    Ok(!is_read_only && !declared.no_writes)
}

pub fn run_script(
    call: &mut Call,
    script: &Script,
    keys: Args,
    args: Args,
) -> Result<(), CommandError> {
    let may_write = check_declared(call, script)?;
    let mut tag = call.session.config.requires_tags.then(OneTag::default);
    if let Some((tag, key)) = tag.as_mut().zip(keys.get(0)) {
        tag.admit_key(key)?;
    }
    let has_one_slot = call.session.config.is_sharded()
        && script.flags.is_some_and(|it| !it.allow_cross_slot_keys);
    let mut slot = has_one_slot.then(OneSlot::default);
    if let Some((slot, key)) = slot.as_mut().zip(keys.get(0)) {
        slot.admit_key(key)?;
    }
    let session = &mut *call.session;
    let (db, nesting) = (session.db, std::mem::replace(&mut session.nesting, Nesting::Nested));
    let rehearsal = session.rehearsal.get_or_insert_default();
    rehearsal.is_read_only = !may_write && nesting == Nesting::TopLevel;
    rehearsal.is_in_script = true;
    let mut memory_limit = session.config.lua_memory_limit;
    let (mut long_run, mut supervision) = (None, None);
    if rehearsal.holds_locks() {
        memory_limit = memory_limit.min(LOCKED_MEMORY);
    } else {
        long_run = Some((call.node.long_scripts.enter(), Instant::now()));
        let cancelled = Some(session.client.engage(None).stop.clone());
        supervision = Some(Supervision { cancelled, ..Supervision::current() });
    }
    let replies = std::mem::take(&mut rehearsal.replies);
    let mut answer = std::mem::take(&mut **call.out);
    let mut host = ScriptHost {
        call,
        rights: ScriptRights { may_write, is_cleared_to_write: script.flags.is_some(), tag, slot },
        allows_oom: script.flags.is_some_and(|flags| flags.allow_oom),
        reach: Reach::All,
        is_cut_short: false,
        grown: 0,
        long_run,
        supervision,
        replies,
        errors: ScriptErrors::default(),
    };
    let start = answer.bytes.len();
    let ending =
        script::run(&Invocation { script, keys, args, memory_limit }, &mut host, &mut answer);

    let ScriptHost { mut replies, is_cut_short, mut errors, .. } = host;
    let returned = answer.bytes[start..].strip_prefix(b"-");
    match (&ending, returned) {
        (Ending::Failed(text, _), _) => errors.note_raised(text),
        (Ending::Replied, Some(text)) => errors.note_returned(text.trim_ascii_end()),
        _ => {}
    }
    let has_failed = returned.is_some();
    errors.count(call.node, call.session);
    **call.out = answer;
    replies.clear();
    replies.bytes.shrink_to(KEPT_BYTES);
    call.session.db = db;
    call.session.nesting = nesting;
    let rehearsal = call.session.rehearsal.get_or_insert_default();
    rehearsal.replies = replies;
    rehearsal.is_in_script = false;
    if has_failed {
        rehearsal.count(call.command.index, Counts::FAILURE);
    }
    let (text, line) = match ending {
        Ending::Replied => return Ok(()),
        _ if is_cut_short => return Err(CommandError::ScriptCutShort),
        Ending::Failed(text, line) => (text, line),
        Ending::Stopped(line) => (b"ERR Script killed by user with SCRIPT KILL...".into(), line),
    };
    Err(CommandError::Script(Box::new((Echo::whole(&text), Echo::of(&script.sha), line))))
}

impl ScriptHost<'_, '_, '_> {
    fn rehearsal(&mut self) -> &mut Rehearsal {
        self.call.session.rehearsal.get_or_insert_default()
    }

    /// Takes the script back, if that can still be done.
    fn give_up(&mut self, error: CommandError) -> Stop {
        self.is_cut_short = self.rehearsal().is_final;
        if self.is_cut_short { Stop } else { self.rehearsal().give_up(error) }
    }

    /// Takes it back if it has timed out, or has lost its client.
    fn check_verdict(&mut self) -> Result<(), Stop> {
        let flag = self.supervision.as_ref().and_then(|it| it.cancelled.as_ref());
        if !flag.is_some_and(|flag| flag.load(Relaxed)) || self.rehearsal().is_final {
            return Ok(());
        }
        let Some(verdict) = self.call.session.client.verdict() else { return Ok(()) };
        // It may be asked again on its way out.
        if self.rehearsal().setback.is_none() {
            self.call.node.stats.count_stop(verdict);
        }
        Err(self.give_up(verdict.into()))
    }

    /// Keys are evicted, and effects leave, only when a script has ended. So a long one is bounded here.
    fn check_growth(&mut self, command: &Command) -> Result<(), Stop> {
        let Call { node, session, keys, .. } = &*self.call;
        let stored = (self.grown.max(0) as usize).saturating_sub(keys.pending_bytes());
        let fits = node.keyspace.budget.can_store(stored, node.keyspace.may_evict(&session.config));
        if !fits && command.flags.has(flags::DENY_OOM) && !self.allows_oom {
            return Err(self.give_up(CommandError::OutOfMemory));
        }
        self.check_pending()
    }

    fn check_pending(&mut self) -> Result<(), Stop> {
        let pending = self.call.keys.pending_bytes() + self.rehearsal().deferred_bytes();
        if pending > self.call.session.config.lua_memory_limit {
            return Err(self.give_up(CommandError::ScriptEffects));
        }
        Ok(())
    }

    /// Waits for a reply that is sent in pieces, or later.
    fn complete_reply(&mut self) -> Result<(), Stop> {
        self.rehearsal().leave_locks()?;
        let mut whole = Vec::new();
        loop {
            let next = poll_fn(|cx| {
                self.replies.poll_chunk(cx).map(|chunk| match chunk {
                    Chunk::Bytes(bytes) => {
                        whole.extend_from_slice(bytes);
                        Some(bytes.len())
                    }
                    Chunk::Produced => Some(0),
                    Chunk::Idle => None,
                })
            });
            let Some(count) = self.call.node.runtime.block_on(next) else { break };
            if count > 0 {
                self.replies.consume(count);
            }
            self.poll()?;
            if whole.len() > self.call.session.config.lua_memory_limit {
                self.replies.clear();
                CommandError::ScriptReply.write(&mut self.replies);
                return Ok(());
            }
        }
        self.replies.bytes = whole;
        Ok(())
    }
}

impl Host for ScriptHost<'_, '_, '_> {
    fn call(&mut self, request: Args, protocol: Protocol) -> Result<&[u8], Stop> {
        self.replies.bytes.clear();
        self.replies.protocol = protocol;
        let Call { node, session, .. } = self.call;
        let mut renamed = Renamed::Same;
        let resolved = resolve(node, request, &mut renamed);
        let admitted = resolved
            .map_err(|_| CommandError::ScriptUnknownCommand)
            .and_then(|it| admit(node, session, it, Origin::Script(&mut self.rights)).map(|()| it));
        let Resolved { command, request, .. } = match admitted {
            Ok(resolved) => resolved,
            Err(error) => {
                error.write(&mut self.replies);
                self.errors.note_reply(&self.replies.bytes);
                return Ok(&self.replies.bytes);
            }
        };
        if let Some((long_run, _)) = &self.long_run {
            if command.flags.has(flags::WRITE) {
                long_run.note_write();
            }
            self.poll()?;
            self.check_growth(command)?;
        }
        let Call { keys, session, node, catalog, .. } = self.call;
        keys.db = session.db;
        let mut claims = Claims::new();
        let mut inner = Call::new(keys, session, node, &mut self.replies, catalog, command);
        inner.claim_for_rehearsal(request.from(command.words), &mut claims)?;
        inner.claims = &claims;
        inner.keys.set_reach(self.reach);
        let is_measured = self.long_run.is_some() && command.flags.has(flags::WRITE);
        let before = is_measured.then(memory::grown_here);
        // Under the locks no command is slow by the usual setting.
        let is_timed = self.long_run.is_some() || times_everything(&inner.session.config);
        let started = is_timed.then(Instant::now);
        let may_stop = |_: &&Supervision| inner.session.rehearsing().is_some_and(|it| !it.is_final);
        let supervision = self.supervision.as_ref().filter(may_stop);
        let mut invoke = || inner.invoke(&request, request.from(command.words));
        let mut is_whole = true;
        match supervision {
            Some(supervision) => is_whole = supervision.completes(invoke),
            None => invoke(),
        }
        if let Some(started) = started {
            let nanos = started.elapsed().as_nanos() as u64;
            log_if_slow(inner.node, inner.session, command, request, nanos);
        }
        if let Some(before) = before {
            self.grown += memory::grown_here() - before;
        }
        inner.keys.set_reach(Reach::All);
        if !is_whole {
            self.check_verdict()?;
        }
        self.rehearsal().count(command.index, Counts::CALL);
        if self.replies.is_complete() {
            self.errors.note_reply(&self.replies.bytes);
        } else {
            // It counts its own error.
            self.complete_reply()?;
        }
        Ok(&self.replies.bytes)
    }

    fn permits(&mut self, request: Args) -> Result<bool, &'static str> {
        let unknown = |_| "ERR Invalid command passed to redis.acl_check_cmd()";
        let command = self.call.catalog.resolve(request).map_err(unknown)?;
        if !command.accepts(request.len()) {
            return Err("ERR Wrong number of args for redis.acl_check_cmd()");
        }
        Ok(self.call.session.login.user.check(&command.demand(request.from(command.words))).is_ok())
    }

    fn poll(&mut self) -> Result<(), Stop> {
        let Call { keys, session, node, .. } = self.call;
        let rehearsal = session.rehearsal.get_or_insert_default();
        let Some((long_run, started)) = &self.long_run else { return rehearsal.watch_clock(keys) };
        let elapsed = started.elapsed();
        if node.is_stopping() && elapsed > STOPPING_PATIENCE {
            return Err(self.give_up(CommandError::ScriptAtShutdown));
        }
        if long_run.is_killed() {
            return Err(Stop);
        }
        let threshold = session.config.busy_threshold;
        if threshold > 0 && elapsed.as_millis() >= threshold.into() && !long_run.is_busy() {
            tracing::warn!(
                "A script has run for {threshold} ms; clients get BUSY until it ends or is killed"
            );
            long_run.become_busy();
            node.keyspace.waiters.interrupted.notify_waiters();
        }
        self.check_verdict()?;
        self.check_pending()
    }

    fn outgrew_memory(&mut self) -> Result<(), Stop> {
        self.rehearsal().leave_locks()
    }

    fn log(&mut self, level: u8, text: &[u8]) {
        let line = String::from_utf8_lossy(text).replace(char::is_control, " ");
        self.call.session.when_final(self.call.node, line.len(), move |_| match level {
            0 => tracing::trace!("{line}"),
            1 => tracing::debug!("{line}"),
            2 => tracing::info!("{line}"),
            _ => tracing::warn!("{line}"),
        });
    }

    fn set_reach(&mut self, reach: Reach) {
        self.reach = reach;
    }
}
