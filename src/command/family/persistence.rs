//! Snapshots, and single values in Redis's format.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::key_expiry::expire_now;
use super::prelude::*;
use crate::clients::OUTPUT_CAP;
use crate::command::call::Report;
use crate::keyspace::{Entry, Value};
use crate::node::Node;
use crate::persist::rdb::{self, PayloadError};
use crate::persist::{DiskFault, Job, Persistence};
use crate::set::Deadline;

commands! {
    /// Takes a snapshot, and answers when it is on disk. Other clients carry on.
    "save" "", 1, ADMIN | NO_MULTI | NO_SCRIPT, None => direct!(save);
    /// Starts a snapshot. With SCHEDULE, it may follow one that is running.
    "bgsave" "[SCHEDULE]", -1, ADMIN | NO_SCRIPT, None => direct!(bgsave);
    /// Starts to compact the append-only log, by taking a snapshot.
    "bgrewriteaof" "", 1, ADMIN | NO_SCRIPT, None => direct!(bgrewriteaof);
    /// Gives the Unix time of the last snapshot, or of the start.
    "lastsave" "", 1, FAST | ANYTIME, None in ["admin", "dangerous"] =>
        direct!(|call: &mut Call, ()| Result::Ok(call.node.persistence.status.lock().last_save));
    /// Takes a snapshot and loads it again, while every client waits.
    "debug|reload" "", 2, ADMIN | DEBUG | NO_MULTI | NO_SCRIPT, None =>
        direct!(|call: &mut Call, ()| Result::Ok(blocking(call, Persistence::reload)));
    /// Makes the disk fail in one way, or work again, to try what follows.
    "debug|disk" "(OK|FULL|WRITE|SYNC|RENAME|SLOW)", 3,
        ADMIN | DEBUG | ANYTIME | NO_SCRIPT, None => direct!(debug_disk);
    /// Gives a value in the form that RESTORE takes, here or in Redis, without member deadlines.
    "dump" "key", 2, READ | BUILDS, First in ["keyspace"] => keyed!(dump), cost dump_cost;
    /// Makes a key from what DUMP gave, here or in Redis.
    "restore" "key ttl serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]", -4,
        WRITE | DENY_OOM, First(Replace) in ["keyspace", "dangerous"] => direct!(restore),
        cost |_, args| args.extent() * RESTORE_COST;
    /// The same as RESTORE, as a node of Redis Cluster sends it.
    "restore-asking" "key ttl serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]", -4,
        WRITE | DENY_OOM, First(Replace) in ["keyspace", "dangerous"] => direct!(restore),
        cost |_, args| args.extent() * RESTORE_COST;
}

/// Nanoseconds for a member that is dumped, and for a byte that is restored.
const DUMP_COST: usize = 40;
const RESTORE_COST: usize = 40;

fn blocking(call: &Call, work: fn(&Persistence) -> io::Result<()>) -> impl Reply + use<> {
    let persistence = call.node.persistence.clone();
    let outcome = call.node.runtime.spawn_blocking(move || work(&persistence));
    call.later(async {
        outcome
            .await
            .unwrap_or_else(|error| Err(error.into()))
            .map(|()| Done)
            .map_err(CommandError::Save)
    })
}

fn save(call: &mut Call, (): ()) -> Result<impl Reply + use<>> {
    let has_begun = call.node.persistence.status.lock().begin(Job::Save);
    has_begun.then(|| blocking(call, |it| it.run_job(None))).ok_or(CommandError::Saving)
}

/// Answers `started` at the snapshot's instant, so that the client's next write stays out of it.
/// If another is running, it answers `scheduled`, or fails unless it `may_follow`.
fn start_job(
    call: &Call,
    job: Job,
    [started, scheduled]: [&'static str; 2],
    may_follow: bool,
) -> Result<impl Reply + use<>> {
    // In a transaction it starts only after the last step.
    let is_nested = call.session.nesting != Nesting::TopLevel;
    let instant = call.node.start_job(job);
    if instant.is_none() {
        may_follow.then_some(()).ok_or(CommandError::Saving)?;
        call.node.persistence.status.lock().scheduled = Some(job);
    }
    let text = if instant.is_none() || is_nested { scheduled } else { started };
    Ok(Later(async move {
        if let Some(instant) = instant {
            instant.await;
        }
        Status(text)
    }))
}

fn bgsave(call: &mut Call, option: Option<&[u8]>) -> Result<impl Reply + use<>> {
    if option.is_some_and(|word| !word.eq_ignore_ascii_case(b"schedule")) {
        return Err(CommandError::Syntax);
    }
    let texts = ["Background saving started", "Background saving scheduled"];
    start_job(call, Job::Save, texts, option.is_some())
}

fn bgrewriteaof(call: &mut Call, (): ()) -> Result<impl Reply + use<>> {
    if matches!(call.node.persistence.status.lock().running, Some((Job::Rewrite, _))) {
        return Err(CommandError::Rewriting);
    }
    let started = "Background append only file rewriting started";
    let scheduled = "Background append only file rewriting scheduled";
    start_job(call, Job::Rewrite, [started, scheduled], true)
}

fn debug_disk(call: &mut Call, word: &[u8]) -> Result<Done> {
    call.node.persistence.disk.set(match &word.to_ascii_lowercase()[..] {
        b"ok" => None,
        b"full" => Some(DiskFault::Full),
        b"write" => Some(DiskFault::Write),
        b"sync" => Some(DiskFault::Sync),
        b"rename" => Some(DiskFault::Rename),
        b"slow" => Some(DiskFault::Slow),
        _ => return Err(CommandError::Syntax),
    });
    Ok(Done)
}

fn dump_cost(keys: &Locked, args: Args) -> usize {
    match keys.peek_first(args) {
        Some(Value::Set(set)) => set.len() * DUMP_COST,
        Some(Value::Sparse(bits)) => bits.len(),
        value => value.map_or(0, Value::heap_bytes),
    }
}

fn dump(keys: &mut Locked, key: Key) -> Result<Option<Box<[u8]>>> {
    let payload = |value| {
        rdb::payload(value, OUTPUT_CAP / 2).map(Box::from).ok_or(CommandError::DumpTooLarge)
    };
    keys.get(key).map(payload).transpose()
}

fn restore(
    call: &mut Call,
    (key, ttl, payload, mut options): (Key, &[u8], &[u8], Input),
) -> Result<Done> {
    let (mut replaces, mut is_absolute) = (false, false);
    let (mut idle_seconds, mut frequency) = (None, None);
    while !options.is_empty() {
        if options.keyword("replace") {
            replaces = true;
        } else if options.keyword("absttl") {
            is_absolute = true;
        } else if frequency.is_none()
            && let Some(seconds) = options.option("idletime")
        {
            let seconds = u64::try_from(integer(seconds)?).map_err(|_| CommandError::IdleTime)?;
            idle_seconds = Some(seconds.try_into().unwrap_or(u32::MAX));
        } else if idle_seconds.is_none()
            && let Some(count) = options.option("freq")
        {
            frequency =
                Some(u8::try_from(integer(count)?).map_err(|_| CommandError::Frequency)?.into());
        } else {
            return Err(CommandError::Syntax);
        }
    }
    let keys = &mut *call.keys;
    if !replaces && keys.peek(key).is_some() {
        return Err(CommandError::BusyKey);
    }
    let at = match integer(ttl)? {
        ..0 => return Err(CommandError::Ttl),
        0 => None,
        at if is_absolute => Some(at),
        ttl => Some(ttl.saturating_add_unsigned(keys.now())),
    };
    let budget = if keys.caller.is_replaying {
        u64::MAX
    } else {
        call.session.config.query_buffer_limit as u64
    };
    let value =
        rdb::read_payload(payload, keys.intset_limit(), budget).map_err(|error| match error {
            PayloadError::Checksum => CommandError::PayloadChecksum,
            PayloadError::Malformed => CommandError::PayloadFormat,
            PayloadError::Foreign(name) => CommandError::PayloadType(name),
        })?;
    if !at.is_some_and(|at| keys.has_passed(at)) {
        keys.named("restore")
            .put_anew(key, Entry { value, deadline: at.map(|at| Deadline(at as u64)) });
        keys.set_usage(key, idle_seconds, frequency);
        let at = at.unwrap_or(0).to_string();
        keys.emit(
            &[b"RESTORE", key.bytes, at.as_bytes(), payload, b"REPLACE", b"ABSTTL"],
            [].into_iter(),
        );
    } else {
        expire_now(keys, key);
    }
    Ok(Done)
}

pub fn report(node: &Node, report: &mut Report) {
    let (persistence, log) = (&node.persistence, &node.persistence.log);
    let waiting_bytes = log.waiting_bytes();
    let (status, progress) = (persistence.status.lock(), &persistence.progress);
    let word = |has_failed| if has_failed { "err" } else { "ok" };
    let running =
        |wanted| status.running.filter(|(job, _)| *job == wanted).map(|(_, since)| since.elapsed());
    let seconds = |time: Option<std::time::Duration>| time.map_or(-1, |time| time.as_secs() as i64);
    report.field("loading", u8::from(persistence.is_loading()));
    report.field("async_loading", 0);
    if persistence.is_loading() {
        let (percent, spent) = (progress.percent(), node.started.elapsed());
        report.field(
            "loading_start_time",
            node.keyspace.clock.seconds().saturating_sub(spent.as_secs()),
        );
        report.field("loading_total_bytes", progress.total.load(Relaxed));
        report.field("loading_loaded_bytes", progress.loaded.load(Relaxed));
        report.field("loading_loaded_perc", format!("{percent:.2}"));
        report.field(
            "loading_eta_seconds",
            (spent.as_secs_f64() * (100.0 - percent) / percent.max(1.0)) as u64,
        );
    }
    report.field(
        "rdb_changes_since_last_save",
        report.counters.changes.saturating_sub(status.saved_changes),
    );
    report.field("rdb_bgsave_in_progress", u8::from(running(Job::Save).is_some()));
    report.field("rdb_last_save_time", status.last_save);
    report.field("rdb_last_bgsave_status", word(persistence.has_save_failed()));
    report.field("rdb_last_bgsave_time_sec", seconds(status.last_duration));
    report.field("rdb_current_bgsave_time_sec", seconds(running(Job::Save)));
    report.field("rdb_saves", status.saves);
    report.field("aof_enabled", u8::from(log.is_on()));
    report.field("aof_rewrite_in_progress", u8::from(running(Job::Rewrite).is_some()));
    report.field("aof_rewrite_scheduled", u8::from(status.scheduled == Some(Job::Rewrite)));
    report.field(
        "aof_last_rewrite_time_sec",
        seconds(status.last_duration.filter(|_| status.rewrites > 0)),
    );
    report.field("aof_current_rewrite_time_sec", seconds(running(Job::Rewrite)));
    report.field(
        "aof_last_bgrewrite_status",
        word(persistence.has_save_failed() && status.rewrites > 0),
    );
    report.field("aof_rewrites", status.rewrites);
    report.field("aof_last_write_status", word(log.failure().is_some()));
    if log.is_on() {
        report.field("aof_current_size", status.snapshot_bytes + log.size.load(Relaxed));
        report.field("aof_base_size", status.snapshot_bytes);
        report.field("aof_pending_rewrite", u8::from(status.scheduled == Some(Job::Rewrite)));
        report.field("aof_buffer_length", waiting_bytes);
        report.field("aof_pending_bio_fsync", u8::from(log.is_syncing()));
        report.field("aof_delayed_fsync", log.late_syncs.load(Relaxed));
    }
    report.field("module_fork_in_progress", 0);
    report.field("module_fork_last_cow_size", 0);
}
