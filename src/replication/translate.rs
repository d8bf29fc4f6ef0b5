//! Applies one command of a primary's stream, which may come from Redis and concern other types.

use crate::persist::Replay;
use crate::persist::rdb::{self, PayloadError};
use crate::resp::{Args, OwnedArgs};

/// Commands that change no data.
const HARMLESS: &[&str] = &["script"];
/// Writes that Redis replicates and that concern only other types.
const FOREIGN: &str = "
    blmove blmpop blpop brpop brpoplpush bzmpop bzpopmax bzpopmin function geoadd hdel hexpire
    hexpireat hgetdel hgetex hincrby hincrbyfloat hmset hpersist hpexpire hpexpireat hset hsetex
    hsetnx linsert lmove lmpop lpop lpush lpushx lrem lset ltrim rpop rpoplpush rpush rpushx vadd
    vrem vsetattr xack xackdel xadd xautoclaim xclaim xdel xdelex xgroup xreadgroup xsetid xtrim zadd
    zincrby zmpop zpopmax zpopmin zrem zremrangebylex zremrangebyrank zremrangebyscore";
/// Families of module commands that concern only their own types.
const FOREIGN_PREFIXES: &[&str] =
    &["bf.", "cf.", "cms.", "ft.", "json.", "tdigest.", "topk.", "ts."];
/// Writes of other types that replace their first key, whatever it held.
const REPLACE_FIRST: &[&str] =
    &["geosearchstore", "zdiffstore", "zinterstore", "zrangestore", "zunionstore"];
/// The same, for the key after `STORE`.
const REPLACE_STORE: &[&str] = &["georadius", "georadiusbymember", "sort"];

/// Fails with the reason why replication cannot go on.
#[inline]
pub fn translate(
    request: Args,
    skips_foreign: bool,
    replay: &mut dyn Replay,
) -> Result<(), String> {
    let Some(name) = request.get(0) else { return Ok(()) };
    let is_foreign_value = name.eq_ignore_ascii_case(b"restore")
        && matches!(
            rdb::payload_type(request.get(3).unwrap_or_default()),
            Err(PayloadError::Foreign(_))
        );
    // `SORT` is replicated only with `STORE`, which makes a list.
    if replay.knows(name) && !is_foreign_value && !name.eq_ignore_ascii_case(b"sort") {
        let failed = |why| format!("cannot apply {}: {why}", name.escape_ascii());
        return replay.apply(request).map_err(failed);
    }
    let name =
        name.to_ascii_lowercase().escape_ascii().take(64).map(char::from).collect::<String>();
    let replaced = match &*name {
        name if HARMLESS.contains(&name) => return Ok(()),
        name if is_foreign_value || REPLACE_FIRST.contains(&name) => request.get(1),
        name if REPLACE_STORE.contains(&name) => {
            let is_store = |word: &[u8]| {
                word.eq_ignore_ascii_case(b"store") || word.eq_ignore_ascii_case(b"storedist")
            };
            request
                .from(2)
                .zip(request.from(3))
                .filter(|(word, _)| is_store(word))
                .last()
                .map(|it| it.1)
        }
        name if FOREIGN.split_ascii_whitespace().any(|known| known == name) => None,
        name if FOREIGN_PREFIXES.iter().any(|prefix| name.starts_with(prefix)) => None,
        _ => {
            return Err(format!(
                "the primary ran {}, which this server cannot apply",
                name.to_uppercase()
            ));
        }
    };
    if !skips_foreign {
        return Err(format!(
            "the primary ran {} on a type that this server does not hold; set \
             skip-unsupported-types yes to leave such data out",
            name.to_uppercase()
        ));
    }
    replaced
        .map_or(Ok(()), |key| replay.apply([b"DEL", key].into_iter().collect::<OwnedArgs>().args()))
}
