//! `INFO`, with Redis's sections and field names. A field that has no true value here is left out.

use std::fmt::Write;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::prelude::*;
use crate::acl::Reason;
use crate::clients::{Cause, Class, Counts, Topic};
use crate::command::call::Report;
use crate::memory::{self, Account};
use crate::node::Node;
use crate::script::{self, REDIS_VERSION};

commands! {
    /// Reports on the server: the usual sections, those named, or all.
    "info" "[section...]", -1, ANYTIME, Census in ["dangerous"] => direct!(info);
}

type Section = fn(&Node, &mut Report);

const SECTIONS: &[(&str, Section)] = &[
    ("Server", server),
    ("Clients", clients),
    ("Memory", memory),
    ("Persistence", super::persistence::report),
    ("Stats", stats),
    ("Heavy", heavy),
    ("Replication", super::replication::report),
    ("CPU", cpu),
    ("Modules", |_, _| {}),
    ("Commandstats", commandstats),
    ("Errorstats", errorstats),
    ("Latencystats", super::latency::report),
    ("Cluster", |node, report| {
        report.field("cluster_enabled", u8::from(node.settings.get().is_cluster()))
    }),
    ("Keyspace", keyspace),
];

const ON_REQUEST: [&str; 2] = ["Commandstats", "Latencystats"];

fn info(call: &mut Call, names: Args) -> Result<impl Reply + use<>> {
    let asks = |name: &str| names.clone().any(|it| it.eq_ignore_ascii_case(name.as_bytes()));
    let (all, usual) = (asks("all") || asks("everything"), names.is_empty() || asks("default"));
    let is_wanted = |title| all || asks(title) || (usual && !ON_REQUEST.contains(&title));
    let wanted: Vec<_> = SECTIONS.iter().filter(|section| is_wanted(section.0)).collect();
    let (counters, databases) = (call.keys.counters(), call.keys.census());
    let (watched_keys, own_deadlines) = (call.keys.watched_keys(), call.keys.own_deadlines());
    let (mut report, node) = (
        Report {
            text: String::new(),
            catalog: call.catalog,
            counters,
            databases,
            watched_keys,
            own_deadlines,
        },
        call.node.clone(),
    );
    // The rest needs no shard.
    Ok(Later(async move {
        for (title, write) in wanted {
            let gap = if report.text.is_empty() { "" } else { "\r\n" };
            _ = write!(report.text, "{gap}# {title}\r\n");
            write(&node, &mut report);
        }
        Verbatim(report.text)
    }))
}

fn server(node: &Node, report: &mut Report) {
    let (config, uptime) = (node.settings.get(), node.started.elapsed().as_secs());
    report.field("redis_version", REDIS_VERSION);
    report.field("server_name", env!("CARGO_PKG_NAME"));
    report.field("redis_set_version", env!("CARGO_PKG_VERSION"));
    report.field("redis_mode", if config.is_cluster() { "cluster" } else { "standalone" });
    report.field("os", format!("{} {}", std::env::consts::OS, std::env::consts::ARCH));
    report.field("arch_bits", usize::BITS);
    report.field("instruction_set", crate::set::instruction_set());
    report.field("process_id", std::process::id());
    report.field("process_supervised", config.supervised);
    report.field("run_id", &node.run_id);
    report.field("tcp_port", if config.port == 0 { config.tls_port } else { config.port });
    report.field("server_time_usec", node.keyspace.clock.micros());
    report.field("uptime_in_seconds", uptime);
    report.field("uptime_in_days", uptime / 86_400);
    report.field("executable", std::env::current_exe().unwrap_or_default().display());
    report.field("config_file", config.origin.file.clone().unwrap_or_default().display());
    report.field("threads", config.thread_count());
    report.field("io_threads_active", 0);
    report.field("availability_zone", String::from_utf8_lossy(&config.availability_zone));
}

fn clients(node: &Node, report: &mut Report) {
    let [mut connected, mut waiting, mut subscribed, mut watching, mut input, mut output] = [0; 6];
    for client in node.clients.list() {
        output = output.max(client.unsent());
        let status = client.status.lock();
        connected += usize::from(status.class != Class::Replica);
        waiting += usize::from(client.is_waiting.load(Relaxed));
        subscribed += usize::from(status.class == Class::Subscriber);
        watching += usize::from(status.watches > 0);
        input = input.max(status.input_bytes);
    }
    report.field("connected_clients", connected);
    report.field("cluster_connections", 0);
    report.field("maxclients", node.settings.get().maxclients);
    report.field("client_recent_max_input_buffer", input);
    report.field("client_recent_max_output_buffer", output);
    report.field("blocked_clients", waiting);
    report.field("heavy_commands", node.keyspace.workers.running());
    report.field("tracking_clients", node.tracking.census()[0]);
    report.field("pubsub_clients", subscribed);
    report.field("watching_clients", watching);
    report.field("total_watched_keys", report.watched_keys);
}

fn memory(node: &Node, report: &mut Report) {
    let (used, resident) = (memory::used(), memory::resident());
    report.size("used_memory", used);
    report.size("used_memory_rss", resident);
    report.size("used_memory_peak", node.stats.raise_peak(used));
    report.size("total_system_memory", memory::installed());
    let accounts = [
        ("data", Account::Data),
        ("work", Account::Work),
        ("clients", Account::Clients),
        ("retained", Account::Retained),
        ("streams", Account::Streams),
    ];
    for (name, account) in accounts {
        report.field(format!("used_memory_{name}"), memory::balance(account));
    }
    let data = memory::balance(Account::Data);
    report.field("used_memory_startup", node.startup_bytes);
    report.field("used_memory_dataset", data);
    report.field("used_memory_overhead", used.saturating_sub(data));
    report.field("mem_not_counted_for_evict", used.saturating_sub(data));
    let clients = node.clients.list();
    let replicas = clients.iter().filter(|client| client.status.lock().class == Class::Replica);
    let of_replicas: usize = replicas.map(|client| client.charged_bytes.load(Relaxed)).sum();
    report.field("mem_clients_slaves", of_replicas);
    report
        .field("mem_clients_normal", memory::balance(Account::Clients).saturating_sub(of_replicas));
    report.size("used_memory_lua", script::heap_bytes());
    report.field("allocator_allocated", used);
    report.field("allocator_resident", resident);
    report.field("active_defrag_running", 0);
    report.size("maxmemory", node.settings.get().maxmemory);
    report.field("maxmemory_policy", node.settings.get().maxmemory_policy);
    let (scripts, script_bytes, _) = node.scripts.census();
    report.field("number_of_cached_scripts", scripts);
    report.size("used_memory_scripts", script_bytes);
    let census = node.keyspace.numbering.census();
    let (strings, dictionary_bytes) = census.size();
    report.size("used_memory_dictionary", dictionary_bytes);
    report.field("dictionary_strings", strings);
    report.field("dictionary_sets", census.sets);
    report.field("dictionary_revisions", census.revisions);
    report.field("dictionary_pending", u8::from(census.is_pending));
    report.field("mem_fragmentation_ratio", format!("{:.2}", resident as f64 / used.max(1) as f64));
    report.field("mem_fragmentation_bytes", resident as i64 - used as i64);
    report.field("mem_allocator", if memory::is_counted() { "mimalloc" } else { "host" });
    let (unfreed, freed) = node.keyspace.workers.freeing_census();
    report.field("lazyfree_pending_objects", unfreed);
    report.field("lazyfreed_objects", freed);
}

fn stats(node: &Node, report: &mut Report) {
    let (traffic, counters) = (&node.clients.traffic, report.counters);
    report.field("total_connections_received", traffic.accepted.total());
    report.field("total_commands_processed", node.stats.total_calls());
    report.field("instantaneous_ops_per_sec", node.stats.per_second.load(Relaxed));
    report.field("total_net_input_bytes", traffic.bytes_in.total());
    report.field("total_net_output_bytes", traffic.bytes_out.total());
    report.field("total_reads_processed", traffic.reads.total());
    report.field("total_writes_processed", traffic.writes.total());
    report.field("latest_fork_usec", node.persistence.freeze_micros.load(Relaxed));
    report.field("slave_expires_tracked_keys", report.own_deadlines);
    // Nothing here does what these count.
    for name in [
        "active_defrag_hits",
        "active_defrag_misses",
        "active_defrag_key_hits",
        "active_defrag_key_misses",
        "expired_time_cap_reached_count",
        "io_threaded_reads_processed",
        "io_threaded_writes_processed",
    ] {
        report.field(name, 0);
    }
    report.field("rejected_connections", traffic.rejected.total());
    report.field("sync_full", node.replication.syncs.full.load(Relaxed));
    report.field("sync_partial_ok", node.replication.syncs.resumed.load(Relaxed));
    report.field("sync_partial_err", node.replication.syncs.not_resumed.load(Relaxed));
    report.field("expired_keys", counters.expired_keys);
    report.field("expired_subkeys", counters.expired_members);
    report.field("evicted_keys", counters.evicted_keys);
    report.field("evicted_clients", traffic.evicted.total());
    report.field("evicted_scripts", node.scripts.census().2);
    report.field("keyspace_hits", node.stats.hits.total());
    report.field("keyspace_misses", node.stats.misses.total());
    report.field("pubsub_channels", node.pubsub.count(Topic::Channel));
    report.field("pubsub_patterns", node.pubsub.count(Topic::Pattern));
    report.field("pubsubshard_channels", node.pubsub.count(Topic::Shard));
    report.field("migrate_cached_sockets", node.targets.count());
    let [_, keys, items, prefixes] = node.tracking.census();
    report.field("tracking_total_keys", keys);
    report.field("tracking_total_items", items);
    report.field("tracking_total_prefixes", prefixes);
    let reasons = [
        ("auth", Reason::Auth),
        ("cmd", Reason::Command),
        ("key", Reason::Key),
        ("channel", Reason::Channel),
    ];
    for (name, reason) in reasons {
        report.field(format!("acl_access_denied_{name}"), node.acl.log.denials(reason));
    }
    report.field("total_error_replies", node.stats.errors.lock().values().sum::<u64>());
    report.field("client_query_buffer_limit_disconnections", traffic.input_limit_hits.total());
    report.field("client_output_buffer_limit_disconnections", traffic.output_limit_hits.total());
}

fn heavy(node: &Node, report: &mut Report) {
    let mut waiting = [0; Cause::OF_JOBS.len()];
    let mut longest = Duration::ZERO;
    for client in node.clients.list() {
        let status = client.status.lock();
        let Some(activity) = &status.activity else { continue };
        let (ran, waited) = activity.times();
        longest = longest.max(ran + waited);
        if let Some((cause, _)) = activity.wait {
            waiting[cause as usize] += 1;
        }
    }
    let totals = *node.stats.heavy.lock();
    report.field("longest_request_ms", longest.as_millis());
    report.field("total_heavy_commands", totals.runs.count);
    report.field("total_heavy_usec", totals.runs.time.as_micros());
    report.field("total_heavy_timed_out", totals.timed_out);
    report.field("total_heavy_abandoned", totals.abandoned);
    for cause in Cause::OF_JOBS {
        let (name, waits) = (cause.name(), totals.waits[cause as usize]);
        report.field(format!("waiting_for_{name}"), waiting[cause as usize]);
        report.field(format!("total_waits_for_{name}"), waits.count);
        report.field(format!("total_wait_usec_for_{name}"), waits.time.as_micros());
    }
}

fn cpu(_: &Node, report: &mut Report) {
    for (whose, suffix) in [(libc::RUSAGE_SELF, ""), (libc::RUSAGE_CHILDREN, "_children")] {
        // SAFETY: all zeroes is a valid `rusage`, and `getrusage` writes only to it.
        let usage = unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            libc::getrusage(whose, &mut usage);
            usage
        };
        for (name, time) in [("used_cpu_sys", usage.ru_stime), ("used_cpu_user", usage.ru_utime)] {
            report.field(format!("{name}{suffix}"), format!("{}.{:06}", time.tv_sec, time.tv_usec));
        }
    }
}

fn commandstats(node: &Node, report: &mut Report) {
    for command in report.catalog.all() {
        let Counts { calls, nanos, rejected, failed } = node.stats.of(command.index);
        if calls + rejected > 0 {
            let (micros, each) = (nanos / 1000, nanos as f64 / 1000.0 / calls.max(1) as f64);
            let value = format!(
                "calls={calls},usec={micros},usec_per_call={each:.2},rejected_calls={rejected},\
                 failed_calls={failed}"
            );
            report.field(format!("cmdstat_{}", command.name), value);
        }
    }
}

fn errorstats(node: &Node, report: &mut Report) {
    for (code, count) in node.stats.errors.lock().iter() {
        report.field(format!("errorstat_{code}"), format!("count={count}"));
    }
}

fn keyspace(_: &Node, report: &mut Report) {
    for (db, keys, timed, mean) in std::mem::take(&mut report.databases) {
        report.field(format!("db{db}"), format!("keys={keys},expires={timed},avg_ttl={mean}"));
    }
}
