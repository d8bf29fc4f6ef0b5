//! What a command that we lack means for our data. Known ones are listed. Of the others, the
//! primary is asked.

use std::io;

use redis_protocol::resp2::types::{OwnedFrame, Resp2Frame};

use super::oracle::Oracle;
use crate::resp::Args;

/// `PFCOUNT` changes only a cache inside its value, which stays marked as stale here.
const HARMLESS: &[&str] = &["script", "pfcount"];

/// Writes that Redis replicates and that concern only other types.
const FOREIGN: &str = "
    ardel ardelrange arinsert armset arring arseek arset blmove blmpop blpop brpop brpoplpush
    bzmpop bzpopmax bzpopmin function geoadd hdel hexpire hexpireat hgetdel hgetex hincrby
    hincrbyfloat hmset hpersist hpexpire hpexpireat hset hsetex hsetnx linsert lmove lmpop lpop
    lpush lpushx lrem lset ltrim rpop rpoplpush rpush rpushx vadd vrem vsetattr xack xackdel xadd
    xautoclaim xcfgset xclaim xdel xdelex xgroup xidmprecord xnack xreadgroup xsetid xtrim zadd
    zincrby zmpop zpopmax zpopmin zrem zremrangebylex zremrangebyrank zremrangebyscore";
/// Families of module commands that concern only their own types.
const FOREIGN_PREFIXES: &[&str] =
    &["bf.", "cf.", "cms.", "ft.", "json.", "tdigest.", "topk.", "ts."];
/// Writes of other types that replace their first key, whatever it held.
const REPLACE_FIRST: &[&str] =
    &["geosearchstore", "zdiffstore", "zinterstore", "zrangestore", "zunionstore"];
/// The same, for the key after `STORE`.
const REPLACE_STORE: &[&str] = &["georadius", "georadiusbymember", "sort"];

/// Categories of commands that write our types, and of those that write only others.
const OWN_CATEGORIES: &[&str] = &["@set", "@string", "@bitmap", "@hyperloglog"];
const FOREIGN_CATEGORIES: &[&str] = &["@list", "@hash", "@sortedset", "@stream", "@geo", "@array"];

pub enum Verdict {
    Harmless,
    /// It deletes these keys, whatever they hold.
    Deletes(Vec<Vec<u8>>),
    /// It writes other types, in place of whatever these keys hold.
    Foreign(Vec<Vec<u8>>),
    /// It writes a set or a string in a way of its own.
    Unrepeatable,
}

/// `name` is in lower case.
pub fn listed(name: &str, request: Args) -> Option<Verdict> {
    let replaced = match name {
        _ if HARMLESS.contains(&name) => return Some(Verdict::Harmless),
        _ if REPLACE_FIRST.contains(&name) => request.get(1),
        _ if REPLACE_STORE.contains(&name) => {
            let is_store = |word: &[u8]| {
                word.eq_ignore_ascii_case(b"store") || word.eq_ignore_ascii_case(b"storedist")
            };
            let options = request.from(2).zip(request.from(3));
            options.filter(|(word, _)| is_store(word)).last().map(|(_, key)| key)
        }
        _ if FOREIGN.split_ascii_whitespace().any(|known| known == name) => None,
        _ if FOREIGN_PREFIXES.iter().any(|prefix| name.starts_with(prefix)) => None,
        _ => return None,
    };
    Some(Verdict::Foreign(Vec::from_iter(replaced.map(Vec::from))))
}

fn items(frame: &OwnedFrame) -> &[OwnedFrame] {
    if let OwnedFrame::Array(items) = frame { items } else { &[] }
}

fn has_any(list: Option<&OwnedFrame>, words: &[&str]) -> bool {
    list.map_or(&[][..], items)
        .iter()
        .filter_map(OwnedFrame::as_str)
        .any(|word| words.contains(&word))
}

/// The row of `COMMAND INFO` for the request's command, or for its subcommand.
fn describe(oracle: &mut Oracle, name: &str, request: Args) -> io::Result<Vec<OwnedFrame>> {
    let row = oracle.describe(name)?;
    let full_name = [name.as_bytes(), request.get(1).unwrap_or_default()].join(&b'|');
    let is_meant = |row: &&[OwnedFrame]| {
        row.first()
            .and_then(OwnedFrame::as_bytes)
            .is_some_and(|it| it.eq_ignore_ascii_case(&full_name))
    };
    let subcommand = items(&row).get(9).map_or(&[][..], items).iter().map(items).find(is_meant);
    Ok(subcommand.unwrap_or(items(&row)).into())
}

pub fn asked(oracle: &mut Oracle, name: &str, request: Args, db: usize) -> io::Result<Verdict> {
    let row = describe(oracle, name, request)?;
    if row.is_empty() {
        return Ok(Verdict::Unrepeatable);
    }
    let (flags, categories) = (row.get(2), row.get(6));
    if !has_any(flags, &["write"]) {
        // A script, or a module's command, may write without saying so.
        let may_write = has_any(categories, &["@scripting"]) || has_any(flags, &["module"]);
        return Ok(if may_write { Verdict::Unrepeatable } else { Verdict::Harmless });
    }
    let is_foreign =
        has_any(categories, FOREIGN_CATEGORIES) && !has_any(categories, OWN_CATEGORIES);
    let question: Vec<&[u8]> =
        [&b"COMMAND"[..], b"GETKEYSANDFLAGS"].into_iter().chain(request).collect();
    let keys = oracle.ask(db, &question)?.unwrap_or(OwnedFrame::Null);
    if items(&keys).is_empty() && !is_foreign {
        return Ok(Verdict::Unrepeatable);
    }
    let (mut gone, mut writes_foreign) = (Vec::new(), is_foreign);
    for pair in items(&keys).iter().map(items) {
        let (key, uses) =
            (pair.first().and_then(OwnedFrame::as_bytes).unwrap_or_default(), pair.get(1));
        if has_any(uses, &["RO"]) {
            continue;
        }
        // Only a command that has had its effect is replicated.
        if !has_any(uses, &["RM"]) {
            if has_any(categories, OWN_CATEGORIES)
                || (!is_foreign && oracle.may_hold_own_type(db, key)?)
            {
                return Ok(Verdict::Unrepeatable);
            }
            writes_foreign = true;
        }
        // If it is of another type now, whatever we have under that name is out of date.
        gone.push(key.to_vec());
    }
    Ok(if writes_foreign { Verdict::Foreign(gone) } else { Verdict::Deletes(gone) })
}
