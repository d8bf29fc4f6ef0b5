//! Every error reply.

use super::Echo;
use crate::acl::RuleError;
use crate::clients::Verdict;
use crate::hyperloglog::HllError;
use crate::keyspace::WrongType;
use crate::replication::FailoverError;
use crate::resp::{Args, ProtocolError, Writer};
use crate::script::ScriptError;
use crate::set::algebra::ParseError;
use crate::set::roaring::RoaringError;

#[derive(Debug, thiserror::Error)]
pub enum CommandError {
    #[error("ERR Protocol error: {0}")]
    Protocol(ProtocolError),
    #[error("ERR Protocol error: the request passes client-query-buffer-limit")]
    InputLimit,
    #[error("ERR max number of clients reached")]
    TooManyClients,
    #[error(
        "DENIED This server is in protected mode: it has no password, so it accepts only local \
         connections. Set requirepass, or turn protected-mode off if the network is trusted."
    )]
    Protected,

    #[error("ERR unknown command '{0}', with args beginning with: {1}")]
    UnknownCommand(Echo, Echo),
    #[error("ERR unknown subcommand '{0}'. Try {upper} HELP.", upper = .1.to_uppercase())]
    UnknownSubcommand(Echo, &'static str),
    #[error(
        "ERR unknown subcommand or wrong number of arguments for '{0}'. Try {upper} HELP.",
        upper = .1.to_uppercase()
    )]
    SubcommandSyntax(Echo, &'static str),
    #[error("ERR wrong number of arguments for '{0}' command")]
    Arity(&'static str),
    #[error("ERR syntax error")]
    Syntax,
    #[error("WRONGTYPE Operation against a key holding the wrong kind of value")]
    WrongType,
    #[error("ERR value is not an integer or out of range")]
    NotInteger,
    #[error("ERR value is out of range, must be positive")]
    NotPositive,
    #[error("ERR value is out of range, value must between {0} and {1}")]
    Range(i64, i64),
    #[error("ERR increment or decrement would overflow")]
    Overflow,
    #[error("ERR decrement would overflow")]
    DecrementOverflow,
    #[error("ERR invalid cursor")]
    Cursor,
    #[error("ERR NOVALUES option can only be used in HSCAN")]
    NoValues,

    #[error("ERR no such key")]
    NoSuchKey,
    #[error("ERR source and destination objects are the same")]
    SameObject,
    #[error("ERR DB index is out of range")]
    NoSuchDb,
    #[error("ERR invalid {0} DB index")]
    DbIndex(&'static str),
    #[error("ERR invalid expire time in '{0}' command")]
    ExpireTime(&'static str),
    #[error("ERR Unsupported option {0}")]
    UnsupportedOption(Echo),
    #[error("ERR NX and XX, GT or LT options at the same time are not compatible")]
    NxConflict,
    #[error("ERR GT and LT options at the same time are not compatible")]
    GtLtConflict,

    #[error("ERR numkeys should be greater than 0")]
    NoKeys,
    #[error("ERR Number of keys can't be greater than number of args")]
    TooFewKeys,
    #[error("ERR LIMIT can't be negative")]
    NegativeLimit,
    #[error("ERR {0}")]
    Expression(Box<ParseError>),
    #[error("ERR {0}")]
    Roaring(Box<RoaringError>),
    #[error("ERR syntax error: {0}")]
    Senseless(&'static str),
    #[error("CROSSSLOT Keys in request don't hash to the same slot")]
    CrossSlot,
    #[error("CROSSSLOT Keys in request don't all carry the tag of VIA")]
    OffTag,
    #[error("ERR '{0}' cannot go inside VIA, since a proxy's clients share its connection")]
    NotRoutable(&'static str),
    #[error(
        "ERR a proxy cannot route '{0}' by its keys; with require-hash-tags, send it inside VIA"
    )]
    NeedsVia(&'static str),
    #[error("ERR min or max is not a float")]
    Bound,
    #[error("ERR OFFSET can't be negative")]
    NegativeOffset,
    #[error("ERR the format must be ROARING32 or ROARING64, or BITMAP")]
    Format,
    #[error("OOM the bitmap would take {0} bytes, which 'maxmemory' has no room for")]
    ImportPastLimit(usize),
    #[error("ERR the bitmap would take {0} bytes, more than twice proto-max-bulk-len")]
    ImportTooLarge(usize),
    #[error("ERR invalid expire time, must be >= 0")]
    NegativeExpireTime,
    #[error("ERR Mandatory argument MEMBERS is missing or not at the right position")]
    MembersKeyword,
    #[error("ERR Parameter `numMembers` should be greater than 0")]
    NoMembers,
    #[error("ERR Number of members must be a positive integer")]
    MemberCount,
    #[error("ERR The `nummembers` parameter must match the number of arguments")]
    MemberCountMismatch,

    #[error("ERR MULTI calls can not be nested")]
    NestedMulti,
    #[error("ERR {0} without MULTI")]
    NoMulti(&'static str),
    #[error("ERR WATCH inside MULTI is not allowed")]
    WatchInMulti,
    #[error("ERR Command not allowed inside a transaction")]
    NotInMulti,
    #[error("ERR the transaction passes client-query-buffer-limit")]
    TransactionLimit,
    #[error("ERR the watched keys and subscriptions pass client-query-buffer-limit")]
    InterestLimit,
    #[error("EXECABORT Transaction discarded because of previous errors.")]
    ExecAbort,
    #[error("EXECABORT Transaction discarded because of: {}", .0.to_string().trim_start_matches("ERR "))]
    ExecRefused(Box<CommandError>),

    #[error("NOAUTH Authentication required.")]
    NoAuth,
    #[error(
        "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO \
         <proto> AUTH <user> <pass> option can be used to authenticate the client and select the \
         RESP protocol version at the same time"
    )]
    HelloNoAuth,
    #[error("WRONGPASS invalid username-password pair or user is disabled.")]
    WrongPassword,
    #[error(
        "ERR AUTH <password> called without any password configured for the default user. Are you \
         sure your configuration is correct?"
    )]
    NoPassword,
    #[error("NOPROTO unsupported protocol version")]
    NoProtocol,
    #[error("ERR Protocol version is not an integer or out of range")]
    ProtocolVersion,
    #[error("ERR Syntax error in HELLO option '{0}'")]
    HelloOption(Echo),
    #[error("ERR {0} cannot contain spaces, newlines or special characters.")]
    BadName(&'static str),
    #[error("ERR Unrecognized option '{0}'")]
    UnrecognizedOption(Echo),
    #[error("ERR No such client")]
    NoSuchClient,
    #[error("ERR No such user '{0}'")]
    NoSuchUser(Echo),
    #[error("ERR client-id should be greater than 0")]
    ClientIdRange,
    #[error("ERR maxage is not an integer or out of range")]
    MaxAge,
    #[error("ERR maxage should be greater than 0")]
    MaxAgeRange,
    #[error("ERR CLIENT PAUSE mode must be WRITE or ALL")]
    PauseMode,
    #[error("ERR Invalid client ID")]
    ClientId,
    #[error("ERR Unknown client type '{0}'")]
    ClientType(Echo),
    #[error(
        "ERR Can't execute '{0}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are \
         allowed in this context"
    )]
    Subscribed(&'static str),

    #[error("OOM command not allowed when used memory > 'maxmemory'.")]
    OutOfMemory,
    #[error(
        "OOM command not allowed when used memory > 'maxmemory': the set shares memory with a copy, \
         a snapshot or a reply, so removing a part would take more. Deleting keys still works."
    )]
    SharedAndFull,
    #[error("ERR Unknown option or number of arguments for CONFIG SET - '{0}'")]
    UnknownSetting(Echo),
    #[error("ERR CONFIG SET failed (possibly related to argument '{0}') - {1}")]
    Setting(Echo, Box<str>),
    #[error("ERR The server is running without a config file")]
    NoConfigFile,
    #[error("ERR Rewriting config file: {0}")]
    Rewrite(std::io::Error),
    #[error(
        "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", \
         you can run it from a local connection, otherwise you need to set this option in the \
         configuration file, and then restart the server."
    )]
    DebugDisabled,
    #[error("ERR count should be greater than or equal to -1")]
    SlowlogCount,
    #[error("ERR Invalid command specified")]
    GetKeysCommand,
    #[error("ERR The command has no key arguments")]
    GetKeysNone,
    #[error("ERR Invalid number of arguments specified for command")]
    GetKeysArity,
    #[error("ERR Invalid arguments specified for command")]
    GetKeysArguments,
    #[error("ERR No shutdown in progress.")]
    NoShutdown,
    #[error("ERR Errors trying to SHUTDOWN. Check logs.")]
    ShutdownFailed,

    #[error("LOADING Redis is loading the dataset in memory")]
    Loading,
    #[error("MISCONF Errors writing to the AOF file: {0}")]
    Log(Box<str>),
    #[error(
        "MISCONF The last snapshot could not be saved, so writes are refused until one is \
         (stop-writes-on-bgsave-error). The log says why."
    )]
    Snapshot,
    #[error("ERR Background save already in progress")]
    Saving,
    #[error("ERR Background append only file rewriting already in progress")]
    Rewriting,
    #[error("ERR the snapshot failed: {0}")]
    Save(std::io::Error),
    #[error("ERR the value is too large for DUMP; use redis-cli --rdb")]
    DumpTooLarge,
    #[error("BUSYKEY Target key name already exists.")]
    BusyKey,
    #[error("ERR Invalid TTL value, must be >= 0")]
    Ttl,
    #[error("ERR Invalid IDLETIME value, must be >= 0")]
    IdleTime,
    #[error("ERR Invalid FREQ value, must be >= 0 and <= 255")]
    Frequency,
    #[error("ERR DUMP payload version or checksum are wrong")]
    PayloadChecksum,
    #[error("ERR Bad data format")]
    PayloadFormat,
    #[error("ERR the payload is a {0}, and this server holds only sets and strings")]
    PayloadType(&'static str),

    #[error("READONLY You can't write against a read only replica.")]
    ReadOnly,
    #[error("NOREPLICAS Not enough good replicas to write.")]
    NoReplicas,
    #[error("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.")]
    PrimaryDown,
    #[error("NOMASTERLINK Can't SYNC while not connected with my master")]
    NoPrimaryLink,
    #[error("ERR Invalid master port")]
    PrimaryPort,
    #[error("ERR Invalid master host")]
    PrimaryHost,
    #[error("ERR Unrecognized REPLCONF option: {0}")]
    ReplconfOption(Echo),
    #[error(
        "ERR WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a \
         replica is configured to be writable (which is not the default) writes to replicas are \
         just local and are not propagated."
    )]
    WaitOnReplica,
    #[error("ERR timeout is not an integer or out of range")]
    Timeout,
    #[error("ERR timeout is out of range")]
    TimeoutRange,
    #[error("ERR timeout is negative")]
    NegativeTimeout,
    #[error(
        "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)"
    )]
    Unblocked,
    #[error("ERR {0}")]
    Failover(FailoverError),
    #[error("NOMASTERLINK Can't SYNC while failing over")]
    SyncInFailover,
    #[error("ERR When using MIGRATE KEYS option, the key argument must be set to the empty string")]
    MigrateKeys,
    #[error("IOERR error or timeout {0} to target instance")]
    MigrateIo(&'static str),
    #[error("ERR Target instance replied with error: {0}")]
    MigrateRefused(Echo),
    #[error(
        "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE."
    )]
    Busy,
    #[error("ERR the command passed query-timeout and was stopped; it has changed nothing")]
    QueryTimeout,
    #[error("ERR No samples available for event '{0}'")]
    NoSamples(Echo),
    #[error("ERR the command was stopped, since its client had closed the connection")]
    Abandoned,
    #[error("NOTBUSY No scripts in execution right now.")]
    NotBusy,
    #[error(
        "UNKILLABLE Sorry the script already executed write commands against the dataset. You \
         can either wait the script termination or kill the server in a hard way using the \
         SHUTDOWN NOSAVE command."
    )]
    Unkillable,
    #[error("NOSCRIPT No matching script. Please use EVAL.")]
    NoScript,
    #[error("ERR Number of keys can't be negative")]
    NegativeKeys,
    #[error("ERR SCRIPT FLUSH only support SYNC|ASYNC option")]
    ScriptFlushMode,
    #[error("ERR there is no script debugger, so SCRIPT DEBUG takes only NO")]
    ScriptDebugger,
    #[error("ERR {0}")]
    ScriptSource(Box<ScriptError>),
    #[error("ERR Can not run script on cluster, 'no-cluster' flag is set.")]
    ScriptNoCluster,
    #[error("ERR Can not execute a script with write flag using *_ro command.")]
    ScriptMayWrite,
    #[error("ERR Unknown Redis command called from script")]
    ScriptUnknownCommand,
    #[error("ERR Wrong number of args calling Redis command from script")]
    ScriptArity,
    #[error("ERR This Redis command is not allowed from script")]
    NotInScript,
    #[error("ERR Can not execute the command on a stale replica")]
    ScriptStale,
    #[error("ERR Write commands are not allowed from read-only scripts.")]
    ScriptReadOnly,
    #[error("ERR the reply is larger than lua-memory-limit")]
    ScriptReply,
    #[error("ERR the script's writes and messages pass lua-memory-limit, so it was taken back")]
    ScriptEffects,
    #[error("ERR the server is stopping, so the script was taken back")]
    ScriptAtShutdown,
    #[error("ERR the script was ended at a limit or a shutdown; after MIGRATE its writes stay")]
    ScriptCutShort,
    #[error("NOPERM User {0} has no permissions to run the '{1}' command")]
    CommandDenied(Echo, &'static str),
    #[error("NOPERM No permissions to access a key")]
    KeyDenied,
    #[error("NOPERM No permissions to access a channel")]
    ChannelDenied,
    #[error(
        "NOPERM ACLs rules changed between the moment the transaction was accumulated and the \
         EXEC call. This command is no longer allowed for the following reason: no permission \
         to {0}"
    )]
    RightsChanged(&'static str),
    #[error("ERR {0}")]
    Rule(Box<RuleError>),
    #[error(
        "ERR {0}. WARNING: ACL errors detected, no change to the previously active ACL rules \
         was performed"
    )]
    AclLoad(Echo),
    #[error("ERR the ACL file could not be written: {0}")]
    AclSave(std::io::Error),
    #[error(
        "ERR This Redis instance is not configured to use an ACL file. You may want to specify \
         users via the ACL SETUSER command and then issue a CONFIG REWRITE (assuming you have a \
         Redis configuration file set) in order to store users in the Redis configuration."
    )]
    NoAclFile,
    #[error("ERR The 'default' user cannot be removed")]
    DefaultUser,
    #[error("ERR Unknown category '{0}'")]
    UnknownCategory(Echo),
    #[error(
        "ERR ACL GENPASS argument must be the number of bits for the output password, a \
         positive number up to 4096"
    )]
    PasswordBits,
    #[error("ERR {0} '{1}' not found")]
    NotFound(&'static str, Echo),
    #[error("ERR offset is out of range")]
    Offset,
    #[error("ERR string exceeds maximum allowed size (proto-max-bulk-len)")]
    StringTooLong,
    #[error("ERR bit offset is not an integer or out of range")]
    BitOffset,
    #[error("ERR bit is not an integer or out of range")]
    BitValue,
    #[error("ERR The bit argument must be 1 or 0.")]
    BitSought,
    #[error("ERR BITOP NOT must be called with a single source key.")]
    BitopNot,
    #[error("ERR BITOP {0} must be called with at least two source keys.")]
    BitopSources(&'static str),
    #[error(
        "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but \
         i64 is."
    )]
    FieldType,
    #[error("ERR Invalid OVERFLOW type specified")]
    FieldOverflow,
    #[error("ERR BITFIELD_RO only supports the GET subcommand")]
    FieldReadOnly,
    #[error("ERR the result has a member that is no bit offset")]
    NotOffsets,
    #[error("{0}")]
    HyperLogLog(#[from] HllError),
    #[error("ERR it would take {0} bytes, more than half of the machine's memory")]
    TooManyMembers(usize),
    #[error("ERR value is not a valid float")]
    NotFloat,
    #[error("ERR increment would produce NaN or Infinity")]
    FloatOverflow,
    #[error("ERR {0} is not an integer or out of range")]
    NamedNotInteger(&'static str),
    #[error("ERR {0} is not a valid float")]
    NamedNotFloat(&'static str),
    #[error("ERR {0} cannot be Infinity")]
    Infinite(&'static str),
    #[error("ERR LBOUND can't be greater than UBOUND")]
    CrossedBounds,
    #[error("ERR applied increment would {0}")]
    AppliedIncrement(&'static str),
    #[error("ERR ENX flag requires an expiration")]
    EnxWithoutDeadline,
    #[error("ERR The specified keys must contain string values")]
    NotStrings,
    #[error("ERR If you want both the length and indexes, please just use IDX.")]
    LengthAndIndexes,
    #[error("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len")]
    SubsequenceTooLarge,
    #[error("ERR invalid numkeys value")]
    PairCount,
    #[error("ERR wrong number of key-value pairs")]
    PairCountMismatch,
    #[error("ERR Key should be of string type if conditions are specified")]
    ConditionOnSet,
    #[error("ERR Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE")]
    Condition,
    #[error("ERR must be exactly 16 hexadecimal characters")]
    DigestLength,
    #[error("ERR Only one of {0} arguments can be specified")]
    OnlyOneOf(&'static str),
    #[error("ERR unknown argument: {0}")]
    UnknownArgument(Echo),
    #[error("ERR missing expire time")]
    MissingExpireTime,
    #[error("ERR invalid number of members")]
    InvalidMemberCount,
    #[error("ERR wrong number of arguments")]
    TooFewMembers,
    #[error("ERR MEMBERS keyword specified multiple times")]
    MembersTwice,
    #[error("ERR One or more scores can't be converted into double")]
    SortScore,
    #[error("ERR SORT with STORE would make a list, and this server holds only sets and strings")]
    SortStore,
    #[error("ERR {0} option of SORT denied due to insufficient ACL permissions.")]
    SortDenied(&'static str),
    #[error("NOPERM SCAN with CONTAINS needs the right to read every key")]
    ContainsDenied,
    #[error(
        "ERR An LFU maxmemory policy is not selected, access frequency not tracked. Please note \
         that when switching between policies at runtime LRU and LFU data will take some time \
         to adjust."
    )]
    FrequencyNotKept,
    #[error(
        "ERR An LFU maxmemory policy is selected, idle time not tracked. Please note that when \
         switching between policies at runtime LRU and LFU data will take some time to adjust."
    )]
    IdleTimeNotKept,
    #[error(
        "ERR WAITAOF cannot be used with replica instances. Please also note that writes to \
         replicas are just local and are not propagated."
    )]
    WaitAofOnReplica,
    #[error("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.")]
    WaitAofWithoutLog,
    #[error("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")]
    UnblockReason,
    #[error("UNBLOCKED client unblocked via CLIENT UNBLOCK")]
    UnblockedByClient,
    #[error("ERR {0}")]
    Tracking(Box<TrackingError>),
    #[error("ERR This instance has cluster support disabled")]
    NoCluster,
    #[error("MOVED {0} {1}")]
    Moved(u16, Box<str>),
    #[error("CLUSTERDOWN Hash slot not served")]
    SlotNotServed,
    #[error("TRYAGAIN A split has yet to end, so this node also holds keys of another")]
    Splitting,
    #[error("ERR {0} is not allowed in cluster mode")]
    NotInCluster(&'static str),
    #[error(
        "ERR {0} option of SORT denied in Cluster mode when keys formed by the pattern may be in different slots."
    )]
    SortAcrossSlots(&'static str),
    #[error("ERR Script attempted to access a non local key in a cluster node")]
    ScriptNonLocalKey,
    #[error(
        "ERR Command '{0}' in script attempted to access keys that don't hash to the same slot"
    )]
    ScriptCallCrossSlot(&'static str),
    #[error("ERR Script attempted to access keys that do not hash to the same slot")]
    ScriptCrossSlot,
    #[error("ERR {0}")]
    Sharding(Box<str>),
    #[error(
        "ERR '{0}' would keep waiting all who share a proxy's connection; send it to the node itself"
    )]
    BlocksProxy(&'static str),
    #[error("ERR Invalid slot")]
    Slot,
    #[error("ERR Invalid slot or number of keys")]
    SlotOrCount,
    #[error("ERR Unknown node {0}")]
    UnknownNode(Echo),
    /// Its text, the script's SHA-1, and the line.
    #[error("{} script: {}, on @user_script:{}.", .0.0, .0.1, .0.2)]
    Script(Box<(Echo, Echo, i64)>),
    #[error("ERR ACL failure in script: {}", .0.to_string().trim_start_matches("NOPERM "))]
    ScriptDenied(Box<CommandError>),
}

#[derive(Debug, thiserror::Error)]
pub enum TrackingError {
    #[error("A client can only redirect to a single other client")]
    RedirectTwice,
    #[error("The client ID you want redirect to does not exist")]
    NoTarget,
    #[error("PREFIX option requires BCAST mode to be enabled")]
    PrefixWithoutBroadcast,
    #[error(
        "You can't switch {0} before disabling tracking for this client, and then re-enabling \
         it with a different mode."
    )]
    Switch(&'static str),
    #[error("OPTIN and OPTOUT are not compatible with BCAST")]
    OptWithBroadcast,
    #[error("You can't specify both OPTIN mode and OPTOUT mode")]
    BothOpts,
    #[error(
        "Prefix '{0}' overlaps with {1} prefix '{2}'. Prefixes for a single client must not \
         overlap."
    )]
    Overlap(Echo, &'static str, Echo),
    #[error("a client may have 1,024 prefixes at most, of 1 MB together")]
    PrefixLimit,
    #[error(
        "CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or \
         OPTOUT mode enabled"
    )]
    CachingWithoutTracking,
    #[error("CLIENT CACHING {0} is only valid when tracking is enabled in {1} mode.")]
    Caching(&'static str, &'static str),
}

impl CommandError {
    pub fn unknown_command(request: Args) -> Self {
        Self::UnknownCommand(
            Echo::of(request.get(0).unwrap_or_default()),
            Echo::list(request.from(1)),
        )
    }

    /// For a queued command that `denial` refuses by now.
    pub fn rights_changed(denial: &Self) -> Self {
        Self::RightsChanged(match denial {
            Self::KeyDenied => "touch the specified keys",
            Self::ChannelDenied => "access one of the channels used as arguments",
            _ => "execute the command or subcommand",
        })
    }

    pub fn write(&self, out: &mut Writer) {
        let byte = |letter: char| u8::try_from(letter).unwrap_or(b'?');
        out.error(&self.to_string().chars().map(byte).collect::<Vec<_>>());
    }
}

impl From<WrongType> for CommandError {
    fn from(_: WrongType) -> Self {
        Self::WrongType
    }
}

impl From<ParseError> for CommandError {
    fn from(error: ParseError) -> Self {
        Self::Expression(Box::new(error))
    }
}

impl From<ScriptError> for CommandError {
    fn from(error: ScriptError) -> Self {
        Self::ScriptSource(Box::new(error))
    }
}

impl From<RuleError> for CommandError {
    fn from(error: RuleError) -> Self {
        Self::Rule(Box::new(error))
    }
}

impl From<TrackingError> for CommandError {
    fn from(error: TrackingError) -> Self {
        Self::Tracking(Box::new(error))
    }
}

impl From<RoaringError> for CommandError {
    fn from(error: RoaringError) -> Self {
        Self::Roaring(Box::new(error))
    }
}

impl From<Verdict> for CommandError {
    fn from(verdict: Verdict) -> Self {
        match verdict {
            Verdict::TimedOut => Self::QueryTimeout,
            Verdict::Abandoned => Self::Abandoned,
        }
    }
}
