//! Directives of Redis and Valkey that are not settings here.

/// They tune machinery that we do not have, so dropping them loses nothing. Each has the value that
/// Redis 8.8 reports by default.
const IGNORED: &str = "
    active-defrag-cycle-max=25, active-defrag-cycle-min=1, active-defrag-ignore-bytes=104857600,
    active-defrag-max-scan-fields=1000, active-defrag-threshold-lower=10,
    active-defrag-threshold-upper=100, active-expire-effort=1, activedefrag=no,
    activerehashing=yes, always-show-logo=no, aof-load-corrupt-tail-max-size=0,
    aof-rewrite-cpulist=, aof-rewrite-incremental-fsync=yes, aof-timestamp-enabled=no,
    aof-use-rdb-preamble=yes, aof_rewrite_cpulist=, array-slice-size=4096, array-sparse-kmax=10,
    array-sparse-kmin=5, bgsave-cpulist=, bgsave_cpulist=, bio-cpulist=, bio_cpulist=,
    cluster-allow-pubsubshard-when-down=yes, cluster-allow-reads-when-down=no,
    cluster-allow-replica-migration=yes, cluster-announce-bus-port=0,
    cluster-announce-human-nodename=, cluster-compatibility-sample-ratio=0,
    cluster-config-file=nodes.conf, cluster-link-sendbuf-limit=0, cluster-migration-barrier=1,
    cluster-node-timeout=15000, cluster-port=0, cluster-replica-no-failover=no,
    cluster-replica-validity-factor=10, cluster-require-full-coverage=yes,
    cluster-slave-no-failover=no, cluster-slave-validity-factor=10,
    cluster-slot-migration-handoff-max-lag-bytes=1048576,
    cluster-slot-migration-write-pause-timeout=10000, cluster-slot-stats-enabled=no,
    crash-log-enabled=yes, crash-memcheck-enabled=yes, disable-thp=yes, dynamic-hz=yes,
    enable-module-command=no, enable-protected-configs=no, hash-max-listpack-entries=512,
    hash-max-listpack-value=64, hash-max-ziplist-entries=512, hash-max-ziplist-value=64,
    hide-user-data-from-log=no, hz=10, ignore-warnings=, io-threads=1,
    jemalloc-bg-thread=yes, key-memory-histograms=no, lazyfree-lazy-eviction=no,
    lazyfree-lazy-expire=no, lazyfree-lazy-server-del=no, lazyfree-lazy-user-del=no,
    lazyfree-lazy-user-flush=no, list-compress-depth=0, list-max-listpack-size=-2,
    list-max-ziplist-size=-2, locale-collate=, lookahead=16, max-new-connections-per-cycle=10,
    max-new-tls-connections-per-cycle=1, maxmemory-eviction-tenacity=10,
    no-appendfsync-on-rewrite=no, oom-score-adj-values=0 200 800,
    proc-title-template={title} {listen-addr} {server-mode}, propagation-error-behavior=ignore,
    rdb-del-sync-files=no, rdb-save-incremental-fsync=yes, rdbchecksum=yes, rdbcompression=yes,
    repl-disable-tcp-nodelay=no, repl-diskless-load=disabled, repl-diskless-sync=yes,
    repl-diskless-sync-delay=5, repl-diskless-sync-max-replicas=0,
    replica-full-sync-buffer-limit=0, replica-ignore-disk-write-errors=no, replica-lazy-flush=no,
    sanitize-dump-payload=no, server-cpulist=, server_cpulist=, set-max-listpack-entries=128,
    set-max-listpack-value=64, set-proc-title=yes, shutdown-timeout=10, slave-lazy-flush=no,
    stream-idmp-duration=100, stream-idmp-maxsize=100, stream-node-max-bytes=4096,
    stream-node-max-entries=100, syslog-enabled=no, syslog-facility=local0, syslog-ident=redis,
    vset-force-single-threaded-execution=no, zset-max-listpack-entries=128,
    zset-max-listpack-value=64, zset-max-ziplist-entries=128, zset-max-ziplist-value=64";

/// More of those, from Valkey and older versions. `CONFIG GET` lists one only once it is given.
const IGNORED_AND_UNLISTED: &str = "
    active-defrag-cycle-us aof-disable-auto-gc commandlog-execution-slower-than
    commandlog-large-reply-max-len commandlog-large-request-max-len commandlog-reply-larger-than
    commandlog-request-larger-than commandlog-slow-execution-max-len
    dual-channel-replication-enabled extended-redis-compatibility gopher-enabled hash-seed
    io-threads-do-reads list-max-ziplist-entries list-max-ziplist-value log-format
    log-timestamp-format lua-replicate-commands mptcp prefetch-batch-max-size rdb-version-check
    rdma-bind rdma-completion-vector rdma-rx-size repl-mptcp
    slot-migration-max-failover-repl-bytes";

/// Dropping it would change who gets in, what is kept, or where clients are sent.
struct Refused {
    names: &'static [&'static str],
    /// The value at which it asks for nothing, if there is one.
    harmless: Option<&'static str>,
    /// What to tell the operator.
    why: &'static str,
}

const REFUSED: &[Refused] = &[
    Refused {
        names: &["tls-auth-clients-user"],
        harmless: Some("off"),
        why: "a certificate names no user; clients log in with AUTH",
    },
    Refused {
        names: &["tls-auto-reload-interval"],
        harmless: Some("0"),
        why: "certificates are read again by CONFIG SET of any tls- setting",
    },
    Refused { names: &["loadmodule"], harmless: None, why: "there are no modules" },
    Refused {
        names: &["unixsocketgroup"],
        harmless: Some(""),
        why: "the socket has the group of the server's process",
    },
    Refused { names: &["socket-mark-id"], harmless: Some("0"), why: "sockets are not marked" },
    Refused { names: &["rdma-port"], harmless: Some("0"), why: "there is no RDMA" },
    Refused {
        names: &["replica-ignore-maxmemory", "slave-ignore-maxmemory"],
        harmless: Some("yes"),
        why: "a replica evicts only what its primary does",
    },
    Refused {
        names: &["import-mode"],
        harmless: Some("no"),
        why: "only a replica holds back expiry and eviction",
    },
    Refused {
        names: &["oom-score-adj"],
        harmless: Some("no"),
        why: "set the score from outside, such as by OOMScoreAdjust in a systemd unit",
    },
    Refused {
        names: &["cluster-announce-client-ipv4", "cluster-announce-client-ipv6"],
        harmless: Some(""),
        why: "clients are given cluster-announce-ip",
    },
    Refused {
        names: &["cluster-announce-client-port", "cluster-announce-client-tls-port"],
        harmless: Some("0"),
        why: "clients are given cluster-announce-port or cluster-announce-tls-port",
    },
];

/// A name this near to one of these is a slip, and no directive of a newer Redis.
const CLUSTER_SETTINGS: &[&str] = &[
    "cluster-enabled",
    "cluster-shards",
    "cluster-shard",
    "cluster-split-partner",
    "cluster-sentinels",
    "cluster-sentinel-auth",
    "cluster-announce-ip",
    "cluster-announce-port",
    "cluster-announce-tls-port",
    "cluster-announce-hostname",
    "cluster-preferred-endpoint-type",
];

pub enum Verdict {
    Ignore,
    Refuse(&'static str),
}

/// `name` is in lower case.
pub fn judge(name: &str, value: &[u8]) -> Option<Verdict> {
    if let Some(refused) = REFUSED.iter().find(|refused| refused.names.contains(&name)) {
        let is_harmless =
            refused.harmless.is_some_and(|it| value.eq_ignore_ascii_case(it.as_bytes()));
        return Some(if is_harmless { Verdict::Ignore } else { Verdict::Refuse(refused.why) });
    }
    // Whatever else concerns the cluster means nothing to one node.
    let is_slip = || CLUSTER_SETTINGS.iter().any(|it| strsim::osa_distance(name, it) <= 2);
    let is_cluster = name.starts_with("cluster-") && !is_slip();
    (is_cluster || names().any(|known| known == name)).then_some(Verdict::Ignore)
}

/// Those that `CONFIG GET` lists even if they were not given, each with its value.
pub(crate) fn defaults() -> impl Iterator<Item = (&'static str, &'static str)> {
    let ignored = IGNORED.split(',').filter_map(|entry| entry.trim().split_once('='));
    let refused = REFUSED.iter().flat_map(|refused| {
        refused.names.iter().filter_map(|&name| Some((name, refused.harmless?)))
    });
    ignored.chain(refused)
}

pub fn names() -> impl Iterator<Item = &'static str> {
    let listed = defaults().map(|(name, _)| name);
    listed.chain(IGNORED_AND_UNLISTED.split_ascii_whitespace()).chain(["loadmodule"])
}
