//! Directives of Redis and Valkey that are not settings here.

/// They tune machinery that we do not have, so dropping them loses nothing.
const IGNORED: &str = "
    active-defrag-cycle-max active-defrag-cycle-min active-defrag-cycle-us
    active-defrag-ignore-bytes active-defrag-max-scan-fields active-defrag-threshold-lower
    active-defrag-threshold-upper active-expire-effort activedefrag activerehashing
    always-show-logo aof-disable-auto-gc aof-load-corrupt-tail-max-size aof-rewrite-cpulist
    aof-rewrite-incremental-fsync aof-timestamp-enabled aof-use-rdb-preamble aof_rewrite_cpulist
    array-slice-size array-sparse-kmax array-sparse-kmin availability-zone bgsave-cpulist
    bgsave_cpulist bind-source-addr bio-cpulist bio_cpulist commandlog-execution-slower-than
    commandlog-large-reply-max-len commandlog-large-request-max-len commandlog-reply-larger-than
    commandlog-request-larger-than commandlog-slow-execution-max-len crash-log-enabled
    crash-memcheck-enabled disable-thp dual-channel-replication-enabled dynamic-hz
    enable-module-command enable-protected-configs extended-redis-compatibility gopher-enabled
    hash-max-listpack-entries hash-max-listpack-value hash-max-ziplist-entries
    hash-max-ziplist-value hash-seed hide-user-data-from-log hll-sparse-max-bytes hz
    ignore-warnings import-mode io-threads io-threads-do-reads jemalloc-bg-thread
    key-memory-histograms latency-monitor-threshold latency-tracking
    latency-tracking-info-percentiles lazyfree-lazy-eviction lazyfree-lazy-expire
    lazyfree-lazy-server-del lazyfree-lazy-user-del lazyfree-lazy-user-flush list-compress-depth
    list-max-listpack-size list-max-ziplist-entries list-max-ziplist-size list-max-ziplist-value
    locale-collate log-format log-timestamp-format lookahead lua-replicate-commands
    max-new-connections-per-cycle max-new-tls-connections-per-cycle
    maxmemory-eviction-tenacity mptcp no-appendfsync-on-rewrite oom-score-adj oom-score-adj-values
    prefetch-batch-max-size proc-title-template propagation-error-behavior rdb-del-sync-files
    rdb-save-incremental-fsync rdb-version-check rdbchecksum rdbcompression rdma-bind
    rdma-completion-vector rdma-port rdma-rx-size repl-backlog-ttl repl-disable-tcp-nodelay
    repl-diskless-load repl-diskless-sync repl-diskless-sync-delay repl-diskless-sync-max-replicas
    repl-mptcp replica-full-sync-buffer-limit replica-ignore-disk-write-errors
    replica-ignore-maxmemory replica-lazy-flush sanitize-dump-payload server-cpulist
    server_cpulist set-max-listpack-entries set-max-listpack-value set-proc-title shutdown-timeout
    slave-ignore-maxmemory slave-lazy-flush slot-migration-max-failover-repl-bytes
    slowlog-entry-max-argc slowlog-entry-max-string-len socket-mark-id stream-idmp-duration
    stream-idmp-maxsize stream-node-max-bytes stream-node-max-entries syslog-enabled
    syslog-facility syslog-ident tls-auto-reload-interval tls-dh-params-file
    tls-session-cache-size tls-session-cache-timeout tls-session-caching
    vset-force-single-threaded-execution zset-max-listpack-entries zset-max-listpack-value
    zset-max-ziplist-entries zset-max-ziplist-value";

/// Dropping one would weaken security or durability. Each has the value at which it asks for
/// nothing, if there is one, and what to tell the operator.
const REFUSED: &[(&str, Option<&str>, &str)] = &[
    ("tls-auth-clients-user", Some("off"), "a certificate names no user; clients log in with AUTH"),
    ("loadmodule", None, "there are no modules"),
    ("unixsocketgroup", Some(""), "the socket has the group of the server's process"),
];

pub enum Verdict {
    Ignore,
    Refuse(&'static str),
}

/// `name` is in lower case.
pub fn judge(name: &str, value: &[u8]) -> Option<Verdict> {
    if let Some((_, harmless, why)) = REFUSED.iter().find(|refused| refused.0 == name) {
        let harmless = harmless.is_some_and(|it| value.eq_ignore_ascii_case(it.as_bytes()));
        return Some(if harmless { Verdict::Ignore } else { Verdict::Refuse(why) });
    }
    // Whatever else concerns the cluster means nothing to one node.
    let is_cluster =
        name.starts_with("cluster-") && strsim::osa_distance(name, "cluster-enabled") > 2;
    (is_cluster || names().any(|known| known == name)).then_some(Verdict::Ignore)
}

pub fn names() -> impl Iterator<Item = &'static str> {
    IGNORED.split_ascii_whitespace().chain(REFUSED.iter().map(|refused| refused.0))
}
