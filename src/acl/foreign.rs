//! Commands and categories of Redis and Valkey that we lack. A rule may name them, to no effect.

const COMMANDS: &str = "
    arcount ardel ardelrange arget argetrange argrep arinfo arinsert arlastitems arlen armget
    armset arnext arop arring arscan arseek arset blmove blmpop blpop brpop brpoplpush bzmpop
    bzpopmax bzpopmin client|capa client|import-source clusterscan cluster|addslots
    cluster|addslotsrange cluster|bumpepoch cluster|cancelslotmigrations
    cluster|count-failure-reports cluster|delslots cluster|delslotsrange cluster|failover
    cluster|flushslot cluster|flushslots cluster|forget cluster|getslotmigrations cluster|meet
    cluster|migrateslots cluster|migration cluster|replicate cluster|reset cluster|saveconfig
    cluster|set-config-epoch cluster|setslot cluster|slot-stats cluster|syncslots commandlog
    commandlog|get commandlog|help commandlog|len commandlog|reset fcall fcall_ro function
    function|delete function|dump function|flush function|help function|kill function|list
    function|load function|restore function|stats geoadd geodist geohash geopos georadius
    georadius_ro georadiusbymember georadiusbymember_ro geosearch geosearchstore hdel hexists
    hexpire hexpireat hexpiretime hget hgetall hgetdel hgetex hincrby hincrbyfloat hkeys hlen
    hmget hmset hotkeys hotkeys|get hotkeys|help hotkeys|reset hotkeys|start hotkeys|stop hpersist
    hpexpire hpexpireat hpexpiretime hpttl hrandfield hscan hset hsetex hsetnx hstrlen httl hvals
    lindex linsert llen lmove lmpop lolwut lpop lpos lpush lpushx
    lrange lrem lset ltrim memory|malloc-stats module|load module|loadex module|unload pfdebug
    pfselftest rpop rpoplpush rpush rpushx script|show trimslots vadd vcard vdim vemb vgetattr
    vinfo vismember vlinks vrandmember vrange vrem vsetattr vsim xack xackdel xadd xautoclaim
    xcfgset xclaim xdel xdelex xgroup xgroup|create xgroup|createconsumer xgroup|delconsumer
    xgroup|destroy xgroup|help xgroup|setid xidmprecord xinfo xinfo|consumers xinfo|groups
    xinfo|help xinfo|stream xlen xnack xpending xrange xread xreadgroup xrevrange xsetid xtrim
    zadd zcard zcount zdiff zdiffstore zincrby zinter zintercard zinterstore zlexcount zmpop
    zmscore zpopmax zpopmin zrandmember zrange zrangebylex zrangebyscore zrangestore zrank zrem
    zremrangebylex zremrangebyrank zremrangebyscore zrevrange zrevrangebylex zrevrangebyscore
    zrevrank zscan zscore zunion zunionstore";

/// Of the modules that come with Redis 8.
const MODULE_PREFIXES: &[&str] = &[
    "_ft.",
    "bf.",
    "cf.",
    "cms.",
    "ft.",
    "json.",
    "search.",
    "tdigest.",
    "timeseries.",
    "topk.",
    "ts.",
];
const MODULE_CATEGORIES: &[&str] =
    &["bloom", "cms", "cuckoo", "json", "search", "tdigest", "timeseries", "topk"];

/// `name` is in lower case.
pub fn is_command(name: &str) -> bool {
    COMMANDS.split_ascii_whitespace().any(|known| known == name)
        || MODULE_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}

pub fn is_category(name: &str) -> bool {
    MODULE_CATEGORIES.contains(&name)
}
