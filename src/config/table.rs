//! Every setting: its field, names, kind, default, and whether it can change while running.

use std::net::IpAddr;
use std::path::PathBuf;

use super::Origin;
use super::events::{EventClasses, Letters};
use super::kinds::*;
use super::shard_map::{ShardMap, ShardName, Shards};
use crate::set::INSTRUCTION_SETS;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Live,
    Fixed,
    /// Fixed, because it says where files are written.
    Protected,
}

pub struct Setting {
    pub name: &'static str,
    pub aliases: &'static [&'static str],
    pub change: Change,
    pub is_list: fn() -> bool,
    pub get: fn(&Config) -> Vec<u8>,
    pub set: fn(&mut Config, &[u8]) -> Result<(), Invalid>,
}

impl Setting {
    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        [self.name].into_iter().chain(self.aliases.iter().copied())
    }

    pub fn find(name: &[u8]) -> Option<&'static Setting> {
        SETTINGS
            .iter()
            .find(|it| it.names().any(|known| name.eq_ignore_ascii_case(known.as_bytes())))
    }
}

fn is_list<T, K: Kind<T>>(_: K) -> bool {
    K::IS_LIST
}

macro_rules! settings {
    ($($change:ident $name:literal $(| $alias:literal)* => $field:ident: $type:ty = $kind:expr, $default:literal;)*) => {
        /// The settings of a server. `Config::default()` is what `redis-set` starts with.
        #[derive(Clone)]
        pub struct Config {
            $(pub(crate) $field: $type,)*
            pub(crate) origin: Origin,
        }

        impl Default for Config {
            fn default() -> Self {
                let mut config = Self { $($field: Default::default(),)* origin: Origin::default() };
                $($kind.read($default.as_bytes(), &mut config.$field).expect("defaults are valid");)*
                config
            }
        }

        pub static SETTINGS: &[Setting] = &[$(Setting {
            name: $name,
            aliases: &[$($alias),*],
            change: Change::$change,
            is_list: || is_list::<$type, _>($kind),
            get: |config| $kind.show(&config.$field),
            set: |config, text| $kind.read(text, &mut config.$field),
        }),*];
    };
}

const POLICIES: &[&str] = &[
    "volatile-lru",
    "volatile-lfu",
    "volatile-random",
    "volatile-ttl",
    "volatile-lrm",
    "allkeys-lru",
    "allkeys-lfu",
    "allkeys-random",
    "allkeys-lrm",
    "noeviction",
];

const INT: i64 = i32::MAX as i64;
const LONG: i64 = i64::MAX;
const MB: i64 = 1 << 20;

settings! {
    Fixed "port" => port: u16 = Int(0, 65535), "6379";
    Fixed "bind" => bind: Vec<Bind> = Addresses, "127.0.0.1 -::1";
    Live "bind-source-addr" => source_address: Option<IpAddr> = Address, "";
    Fixed "unixsocket" => unixsocket: PathBuf = Text, "";
    Fixed "unixsocketperm" => unixsocketperm: u32 = Mode, "0";
    Fixed "tcp-backlog" => tcp_backlog: i32 = Int(0, INT), "511";
    Live "tcp-keepalive" => tcp_keepalive: u64 = Int(0, INT), "300";
    Live "timeout" => timeout: u64 = Int(0, INT), "0";
    Live "protected-mode" => protected_mode: bool = Flag, "yes";
    Live "requirepass" => requirepass: Vec<u8> = Text, "";
    Fixed "aclfile" => aclfile: PathBuf = Text, "";
    Live "acl-pubsub-default" => acl_pubsub_default: &'static str = OneOf(&["allchannels", "resetchannels"]), "resetchannels";
    Live "acllog-max-len" => acllog_max_len: usize = Int(0, LONG), "128";
    Fixed "enable-debug-command" => enable_debug_command: &'static str = OneOf(&["no", "yes", "local"]), "no";

    Fixed "databases" => databases: usize = Int(1, 100_000), "16";
    Fixed "threads" => threads: usize = Int(0, 1024), "0";
    Fixed "max-instruction-set" => max_instruction_set: &'static str = OneOf(INSTRUCTION_SETS), "auto";
    Live "set-max-intset-entries" => set_max_intset_entries: usize = Int(0, LONG), "512";
    Live "hll-sparse-max-bytes" => hll_sparse_max_bytes: usize = Size(0, LONG), "3000";
    Live "dictionary-min-members" => dictionary_min_members: usize = Int(0, LONG), "512";
    Live "notify-keyspace-events" => events: EventClasses = Letters, "";
    Live "tracking-table-max-keys" => tracking_max_keys: usize = Int(0, LONG), "1000000";
    Live "busy-reply-threshold" | "lua-time-limit" => busy_threshold: u64 = Int(0, LONG), "5000";
    Live "lua-memory-limit" => lua_memory_limit: usize = Size(MB, LONG), "1gb";
    Live "require-hash-tags" => requires_tags: bool = Flag, "no";
    Fixed "cluster-enabled" => cluster_mode: ClusterMode = ClusterModes, "no";
    Live "cluster-shards" => shards: ShardMap = Shards, "";
    Live "cluster-shard" => shard: String = ShardName, "";
    Live "cluster-split-partner" => split_partner: String = ShardName, "";
    Live "cluster-sentinels" => sentinels: Vec<Endpoint> = Endpoints, "";
    Live "cluster-sentinel-auth" => sentinel_auth: Vec<u8> = Text, "";
    Live "cluster-announce-ip" => cluster_ip: String = Host, "";
    Live "cluster-announce-port" => cluster_port: u16 = Int(0, 65535), "0";
    Live "cluster-announce-tls-port" => cluster_tls_port: u16 = Int(0, 65535), "0";
    Live "cluster-announce-hostname" => cluster_hostname: String = Host, "";
    Live "cluster-preferred-endpoint-type" => cluster_endpoint: &'static str = OneOf(&["ip", "hostname", "unknown-endpoint"]), "ip";
    Live "availability-zone" => availability_zone: Vec<u8> = Text, "";

    Live "loglevel" => loglevel: &'static str = OneOf(&["debug", "verbose", "notice", "warning", "nothing"]), "notice";
    Fixed "logfile" => logfile: PathBuf = Text, "";
    Fixed "pidfile" => pidfile: PathBuf = Text, "";
    Fixed "daemonize" => daemonize: bool = Flag, "no";
    Fixed "supervised" => supervised: &'static str = OneOf(&["no", "systemd", "auto"]), "no";
    Live "shutdown-on-sigint" => on_sigint: Stop = StopWords, "default";
    Live "shutdown-on-sigterm" => on_sigterm: Stop = StopWords, "default";
    Live "slowlog-log-slower-than" => slowlog_slower_than: i64 = Int(-1, LONG), "10000";
    Live "slowlog-max-len" => slowlog_max_len: usize = Int(0, LONG), "128";
    Live "slowlog-entry-max-argc" => slowlog_arguments: usize = Int(2, INT), "32";
    Live "slowlog-entry-max-string-len" => slowlog_argument_bytes: usize = Size(1, LONG), "128";
    Live "latency-monitor-threshold" => latency_threshold: u64 = Int(0, LONG), "0";
    Live "latency-tracking" => tracks_latency: bool = Flag, "yes";
    Live "latency-tracking-info-percentiles" => percentiles: Vec<f64> = Percentiles, "50 99 99.9";
    Live "query-timeout" => query_timeout: u64 = Int(0, INT), "0";

    Live "maxclients" => maxclients: usize = Int(1, u32::MAX as i64), "10000";
    Live "maxmemory" => maxmemory: usize = Size(0, LONG), "0";
    Live "maxmemory-policy" => maxmemory_policy: &'static str = OneOf(POLICIES), "noeviction";
    Live "maxmemory-samples" => maxmemory_samples: usize = Int(1, 64), "5";
    Live "maxmemory-clients" => maxmemory_clients: Share = SizeOrPercent, "0";
    Live "lfu-log-factor" => lfu_log_factor: u32 = Int(0, INT), "10";
    Live "lfu-decay-time" => lfu_decay_time: u32 = Int(0, INT), "1";
    Live "proto-max-bulk-len" => proto_max_bulk_len: usize = Size(MB, LONG), "512mb";
    Live "client-query-buffer-limit" => query_buffer_limit: usize = Size(MB, LONG), "1gb";
    Live "client-output-buffer-limit" => output_limits: OutputLimits = ByClass, "normal 0 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60";

    Fixed "tls-port" => tls_port: u16 = Int(0, 65535), "0";
    Live "tls-cert-file" => tls_cert_file: PathBuf = Text, "";
    Live "tls-key-file" => tls_key_file: PathBuf = Text, "";
    Live "tls-ca-cert-file" => tls_ca_cert_file: PathBuf = Text, "";
    Live "tls-ca-cert-dir" => tls_ca_cert_dir: PathBuf = Text, "";
    Live "tls-auth-clients" => tls_auth_clients: &'static str = OneOf(&["yes", "no", "optional"]), "yes";
    Live "tls-protocols" => tls_protocols: Vec<&'static str> = TlsVersions, "";
    Live "tls-replication" => tls_replication: bool = Flag, "no";
    Live "tls-verify-primary-name" => tls_verify_name: bool = Flag, "yes";
    Live "tls-cluster" => tls_migration: bool = Flag, "no";
    Live "tls-ciphers" => tls_ciphers: Vec<u8> = Text, "";
    Live "tls-ciphersuites" => tls_ciphersuites: Vec<u8> = Text, "";
    Live "tls-prefer-server-ciphers" => tls_prefer_own_ciphers: bool = Flag, "no";
    Live "tls-dh-params-file" => tls_dh_params_file: PathBuf = Text, "";
    Live "tls-session-caching" => tls_caches_sessions: bool = Flag, "yes";
    Live "tls-session-cache-size" => tls_session_cache_size: i32 = Int(0, INT), "20480";
    Live "tls-session-cache-timeout" => tls_session_seconds: i32 = Int(0, INT), "300";
    Live "tls-key-file-pass" => tls_key_pass: Vec<u8> = Text, "";
    Live "tls-client-key-file-pass" => tls_client_key_pass: Vec<u8> = Text, "";
    Live "tls-client-cert-file" => tls_client_cert_file: PathBuf = Text, "";
    Live "tls-client-key-file" => tls_client_key_file: PathBuf = Text, "";

    Protected "dir" => dir: PathBuf = Text, ".";
    Protected "dbfilename" => dbfilename: PathBuf = FileName, "dump.rdb";
    Live "save" => save: Vec<(u64, u64)> = SavePoints, "3600 1 300 100 60 10000";
    Live "stop-writes-on-bgsave-error" => stop_writes_on_bgsave_error: bool = Flag, "yes";
    Live "appendonly" => appendonly: bool = Flag, "no";
    Live "appendfsync" => appendfsync: &'static str = OneOf(&["everysec", "always", "no"]), "everysec";
    Live "aof-load-truncated" => drops_torn_record: bool = Flag, "yes";
    Fixed "appendfilename" => appendfilename: PathBuf = FileName, "appendonly.aof";
    Fixed "appenddirname" => appenddirname: PathBuf = FileName, "appendonlydir";
    Live "auto-aof-rewrite-percentage" => rewrite_percentage: u64 = Int(0, INT), "100";
    Live "auto-aof-rewrite-min-size" => rewrite_min_size: usize = Size(0, LONG), "64mb";
    Live "skip-unsupported-types" => skip_unsupported_types: bool = Flag, "no";

    Fixed "replicaof" | "slaveof" => replicaof: Option<Endpoint> = Primary, "";
    Live "masterauth" | "primaryauth" => masterauth: Vec<u8> = Text, "";
    Live "masteruser" | "primaryuser" => masteruser: Vec<u8> = Text, "";
    Live "replica-read-only" | "slave-read-only" => replica_read_only: bool = Flag, "yes";
    Live "replica-priority" | "slave-priority" => replica_priority: u32 = Int(0, INT), "100";
    Live "replica-serve-stale-data" | "slave-serve-stale-data" => serve_stale_data: bool = Flag, "yes";
    Live "replica-announced" => is_announced: bool = Flag, "yes";
    Live "replica-announce-ip" | "slave-announce-ip" => announce_ip: String = Host, "";
    Live "replica-announce-port" | "slave-announce-port" => announce_port: u16 = Int(0, 65535), "0";
    Live "repl-backlog-size" => repl_backlog_size: usize = Size(1, LONG), "1mb";
    Live "repl-backlog-ttl" => repl_backlog_ttl: u64 = Int(0, LONG), "3600";
    Live "repl-timeout" => repl_timeout: u64 = Int(1, INT), "60";
    Live "repl-ping-replica-period" | "repl-ping-slave-period" => repl_ping_period: u64 = Int(1, INT), "10";
    Live "min-replicas-to-write" | "min-slaves-to-write" => min_replicas: usize = Int(0, INT), "0";
    Live "min-replicas-max-lag" | "min-slaves-max-lag" => min_replicas_max_lag: u64 = Int(0, INT), "10";
}
