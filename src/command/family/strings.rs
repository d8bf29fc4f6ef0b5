//! Plain strings, for the flags and counters that live beside sets.

use super::key_expiry::{Time, expire_at, expire_now, persist};
use super::prelude::*;
use crate::command::handler::reply::Text;
use crate::keyspace::{Entry, Value};
use crate::set::{Deadline, Member};

commands! {
    /// Puts a string in a key, whatever it held.
    "set" "key value [NX|XX] [GET] [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|KEEPTTL]",
        -3, WRITE | GROWS, First => direct!(set);
    /// Puts a string in a key that does not exist.
    "setnx" "key value", 3, WRITE | GROWS | FAST, First => keyed!(setnx);
    /// Puts a string in a key for so many seconds.
    "setex" "key seconds value", 4, WRITE | GROWS, First => keyed!(setex, Time::EX, "setex");
    /// Puts a string in a key for so many milliseconds.
    "psetex" "key milliseconds value", 4, WRITE | GROWS, First => keyed!(setex, Time::PX, "psetex");
    /// Puts strings in several keys at once.
    "mset" "(key value)...", -3, WRITE | GROWS, Pairs => keyed!(mset);
    /// Reads a string.
    "get" "key", 2, READ | FAST, First => keyed!(get);
    /// Reads a string, and deletes its key.
    "getdel" "key", 2, WRITE | FAST, First => keyed!(getdel);
    /// Reads a string, and changes its key's deadline.
    "getex" "key [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|PERSIST]",
        -2, WRITE | FAST, First => keyed!(getex);
    /// Reads several strings. A key that holds none gives null.
    "mget" "key...", -2, READ | FAST, All => keyed!(mget);
    /// Counts the bytes of a string.
    "strlen" "key", 2, READ | FAST, First => keyed!(strlen);
    /// Adds one to a counter.
    "incr" "key", 2, WRITE | GROWS | FAST, First => keyed!(|keys, key| incrby(keys, (key, 1)));
    /// Adds an amount to a counter.
    "incrby" "key increment", 3, WRITE | GROWS | FAST, First => keyed!(incrby);
    /// Takes one from a counter.
    "decr" "key", 2, WRITE | GROWS | FAST, First => keyed!(|keys, key| incrby(keys, (key, -1)));
    /// Takes an amount from a counter.
    "decrby" "key decrement", 3, WRITE | GROWS | FAST, First => keyed!(decrby);
}

#[derive(Clone, Copy)]
enum Lifetime<'a> {
    /// `KEEPTTL` for `SET`, and `PERSIST` for `GETEX`.
    Keyword,
    Until(Time, &'a [u8]),
}

impl<'a> Lifetime<'a> {
    /// Takes the next option into `chosen` if it is a lifetime. Only the same kind may repeat.
    fn take(input: &mut Input<'a>, keyword: &str, chosen: &mut Option<Self>) -> Result<()> {
        let times =
            [("ex", Time::EX), ("px", Time::PX), ("exat", Time::EXAT), ("pxat", Time::PXAT)];
        let until =
            times.into_iter().find_map(|(word, it)| Some(Self::Until(it, input.option(word)?)));
        let new = until.or_else(|| input.keyword(keyword).then_some(Self::Keyword));
        let kind = |lifetime| if let Self::Until(time, _) = lifetime { Some(time) } else { None };
        let new = new.filter(|&new| chosen.is_none_or(|old| kind(old) == kind(new)));
        *chosen = Some(new.ok_or(CommandError::Syntax)?);
        Ok(())
    }
}

fn deadline(keys: &Locked, time: Time, amount: &[u8], command: &'static str) -> Result<i64> {
    let amount = Some(integer(amount)?).filter(|&amount| amount > 0);
    let at = amount.and_then(|amount| time.to_unix_millis(amount, keys.now()));
    at.ok_or(CommandError::ExpireTime(command))
}

fn put_until(keys: &mut Locked, key: Key, value: &[u8], at: i64) {
    if !keys.has_passed(at) {
        keys.put(key, Entry { value: Value::string(value), deadline: Some(Deadline(at as u64)) });
        let mut digits = itoa::Buffer::new();
        keys.emit(
            &[b"SET", key.bytes, value, b"PXAT", digits.format(at).as_bytes()],
            [].into_iter(),
        );
    } else {
        expire_now(keys, key);
    }
}

fn set(call: &mut Call, (key, value, mut options): (Key, &[u8], Input)) -> Result<()> {
    let keys = &mut *call.keys;
    let (mut must_exist, mut returns_old, mut lifetime) = (None, false, None);
    while !options.is_empty() {
        if must_exist != Some(true) && options.keyword("nx") {
            must_exist = Some(false);
        } else if must_exist != Some(false) && options.keyword("xx") {
            must_exist = Some(true);
        } else if options.keyword("get") {
            returns_old = true;
        } else {
            Lifetime::take(&mut options, "keepttl", &mut lifetime)?;
        }
    }
    let at = match lifetime {
        Some(Lifetime::Until(time, amount)) => Some(deadline(keys, time, amount, "set")?),
        _ => None,
    };
    let old = if returns_old { get(keys, key)? } else { None };
    let applies = must_exist.is_none_or(|wanted| wanted == keys.peek(key).is_some());
    match at {
        _ if !applies => {}
        Some(at) => put_until(keys, key, value, at),
        None => {
            let deadline = lifetime.and_then(|_| keys.deadline(key));
            keys.put(key, Entry { value: Value::string(value), deadline });
        }
    }
    if returns_old {
        old.write(call.out);
    } else {
        applies.then_some(Done).write(call.out);
    }
    Ok(())
}

fn setnx(keys: &mut Locked, (key, value): (Key, &[u8])) -> Result<bool> {
    let is_free = keys.peek(key).is_none();
    if is_free {
        keys.put(key, Value::string(value));
    }
    Ok(is_free)
}

fn setex(
    keys: &mut Locked,
    (key, amount, value): (Key, &[u8], &[u8]),
    time: Time,
    command: &'static str,
) -> Result<Done> {
    let at = deadline(keys, time, amount, command)?;
    put_until(keys, key, value, at);
    Ok(Done)
}

fn mset(keys: &mut Locked, mut pairs: Args) -> Result<Done> {
    if !pairs.len().is_multiple_of(2) {
        return Err(CommandError::Arity("mset"));
    }
    while let (Some(key), Some(value)) = (pairs.next(), pairs.next()) {
        keys.put(Key::new(key), Value::string(value));
    }
    Ok(Done)
}

fn get(keys: &mut Locked, key: Key) -> Result<Option<Text>> {
    keys.get(key).map(Text::of).transpose()
}

fn getdel(keys: &mut Locked, key: Key) -> Result<Option<Text>> {
    let text = get(keys, key)?;
    keys.delete(key);
    Ok(text)
}

fn getex(keys: &mut Locked, (key, mut options): (Key, Input)) -> Result<Option<Text>> {
    let mut lifetime = None;
    while !options.is_empty() {
        Lifetime::take(&mut options, "persist", &mut lifetime)?;
    }
    let text = get(keys, key)?;
    match lifetime.filter(|_| text.is_some()) {
        None => {}
        Some(Lifetime::Keyword) => _ = persist(keys, key)?,
        Some(Lifetime::Until(time, amount)) => {
            let at = deadline(keys, time, amount, "getex")?;
            expire_at(keys, key, at);
        }
    }
    Ok(text)
}

fn mget(keys: &mut Locked, names: Args) -> Result<Vec<Option<Text>>> {
    Ok(names.map(|name| get(keys, Key::new(name)).unwrap_or(None)).collect())
}

fn strlen(keys: &mut Locked, key: Key) -> Result<usize> {
    let text = keys.get(key).map(Value::as_string).transpose()?;
    Ok(text.map_or(0, |text| text.with_bytes(<[u8]>::len)))
}

fn incrby(keys: &mut Locked, (key, amount): (Key, i64)) -> Result<i64> {
    let old = match keys.peek(key).map(Value::as_string).transpose()? {
        None => 0,
        Some(Member::Int(value)) => value,
        Some(Member::Bytes(_)) => return Err(CommandError::NotInteger),
    };
    let new = old.checked_add(amount).ok_or(CommandError::Overflow)?;
    keys.put(key, Entry { value: Value::Int(new), deadline: keys.deadline(key) });
    Ok(new)
}

fn decrby(keys: &mut Locked, (key, amount): (Key, i64)) -> Result<i64> {
    incrby(keys, (key, amount.checked_neg().ok_or(CommandError::DecrementOverflow)?))
}
