//! `MEMORY`.

use super::prelude::*;
use crate::keyspace::{Urgency, Value, entry_bytes};
use crate::memory::{self, Account};

commands! {
    /// Measures and frees memory.
    "memory" "", -2, FAMILY, None => direct!(help, "memory");
    /// Counts the bytes that a key takes. It never samples.
    "memory|usage" "key [SAMPLES count]", -3,
        READ, First(Look) => keyed!(memory_usage), cost measuring_cost;
    /// Tells what the memory holds.
    "memory|stats" "", 2, ANYTIME, Census => direct!(stats);
    /// Says in words whether anything about the memory needs attention.
    "memory|doctor" "", 2, ANYTIME, None => direct!(doctor);
    /// Brings the dictionary up to date, and returns free memory to the operating system.
    "memory|purge" "", 2, ANYTIME, None => direct!(memory_purge);
    /// Lists the subcommands.
    "memory|help" "", 2, ANYTIME, None => direct!(help, "memory");
}

/// Nanoseconds to measure one of a set's allocations.
pub const MEASURE_COST: usize = 10;

/// The doctor finds nothing worth saying about less than this.
const NOTABLE_BYTES: usize = 32 << 20;

pub fn measuring_cost(keys: &Locked, args: Args) -> usize {
    match keys.peek_first(args) {
        Some(Value::Set(set)) => set.allocations() * MEASURE_COST,
        _ => 0,
    }
}

fn memory_usage(keys: &mut Locked, (key, mut options): (Key, Input)) -> Result<Option<usize>> {
    while let Some(samples) = options.option("samples") {
        integer(samples)?;
        at_least(0, samples).ok_or(CommandError::Syntax)?;
    }
    options.finish()?;
    Ok(keys.peek(key).map(|value| entry_bytes(key) + value.heap_bytes()))
}

fn memory_purge(call: &mut Call, (): ()) -> Result<impl Reply + use<>> {
    let node = call.node.clone();
    Ok(Later(async move {
        let tender = node.clone();
        _ = tokio::task::spawn_blocking(move || tender.tend_dictionary(Urgency::Now)).await;
        node.keyspace.workers.freed().await;
        node.keyspace.workers.release_memory();
        memory::release();
        Done
    }))
}

fn stats(call: &mut Call, (): ()) -> Result<()> {
    let keys: usize = call.keys.census().iter().map(|db| db.1).sum();
    let (used, resident) = (memory::used(), memory::resident());
    let peak = call.node.stats.raise_peak(used);
    let data = memory::balance(Account::Data);
    let counts = [
        ("peak.allocated", peak),
        ("total.allocated", used),
        ("replication.backlog", memory::balance(Account::Streams)),
        ("clients.normal", memory::balance(Account::Clients)),
        ("lua.caches", call.node.scripts.census().1),
        ("overhead.total", used.saturating_sub(data)),
        ("keys.count", keys),
        ("keys.bytes-per-key", data.checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", data),
    ];
    let ratio = |part: usize, whole: usize| part as f64 / whole.max(1) as f64;
    let ratios = [
        ("dataset.percentage", 100.0 * ratio(data, used)),
        ("peak.percentage", 100.0 * ratio(used, peak)),
        ("fragmentation", ratio(resident, used)),
    ];
    let out = &mut *call.out;
    out.map(counts.len() + ratios.len() + 1);
    for (name, count) in counts {
        out.bulk(name);
        count.write(out);
    }
    for (name, ratio) in ratios {
        out.bulk(name);
        out.typed(b',', ratio.to_string().as_bytes());
    }
    out.bulk("fragmentation.bytes");
    out.int(resident as i64 - used as i64);
    Ok(())
}

fn doctor(call: &mut Call, (): ()) -> Result<Verbatim> {
    let (used, data) = (memory::used(), memory::balance(Account::Data));
    let suspects = [
        (
            memory::resident().saturating_sub(used),
            "are resident but free. MEMORY PURGE gives back what it can",
        ),
        (
            memory::balance(Account::Clients),
            "are in clients' buffers. CLIENT LIST shows whose, and maxmemory-clients limits them",
        ),
        (
            memory::balance(Account::Streams),
            "wait for the log or the replicas, or are kept by repl-backlog-size",
        ),
        (
            memory::balance(Account::Retained),
            "are old data that a snapshot, a heavy command or a long reply still needs",
        ),
    ];
    let mut findings: Vec<String> = suspects
        .iter()
        .filter(|(bytes, _)| *bytes > NOTABLE_BYTES.max(data / 2))
        .map(|(bytes, text)| format!("{} MB {text}.\n", bytes >> 20))
        .collect();
    if call.node.keyspace.budget.is_full() {
        findings.push("The data has reached maxmemory.\n".into());
    }
    if findings.is_empty() {
        findings.push("Nothing about the memory needs attention.\n".into());
    }
    Ok(Verbatim(findings.concat()))
}
