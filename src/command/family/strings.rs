//! Plain strings, read and written whole.

use std::convert::Infallible;

use super::key_expiry::{Time, expire_at, expire_now, persist};
use super::prelude::*;
use crate::bits::Bits;
use crate::command::call::reply::{Text, write_text};
use crate::keyspace::{Claim, Event, Value};
use crate::set::Deadline;

commands! {
    /// Puts a string in a key, whatever it held.
    "set" "key value [NX|XX|IFEQ value|IFNE value|IFDEQ digest|IFDNE digest] [GET] [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|KEEPTTL]",
        -3, WRITE | DENY_OOM, First(Varies(set_use)) => direct!(set), cost set_cost;
    /// Puts a string in a key that does not exist.
    "setnx" "key value", 3, WRITE | DENY_OOM | FAST, First(Create) => keyed!(setnx);
    /// Puts a string in a key for so many seconds.
    "setex" "key seconds value",
        4, WRITE | DENY_OOM, First(Replace) => keyed!(setex, Time::EX, "setex");
    /// Puts a string in a key for so many milliseconds.
    "psetex" "key milliseconds value",
        4, WRITE | DENY_OOM, First(Replace) => keyed!(setex, Time::PX, "psetex");
    /// Puts strings in several keys at once.
    "mset" "(key value)...", -3, SPLIT | WRITE | DENY_OOM, Pairs(Replace) => keyed!(mset);
    /// Reads a string.
    "get" "key", 2, READ | FAST, First =>
        direct!(|call: &mut Call, key| write_text(call.keys.get(key), call.out));
    /// Reads a string, and deletes its key.
    "getdel" "key", 2, WRITE | FAST, First(Take) => keyed!(getdel);
    /// Reads a string, and changes its key's deadline.
    "getex" "key [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|PERSIST]",
        -2, WRITE | FAST, First(Edit) => keyed!(getex);
    /// Reads several strings. A key that holds none gives null.
    "mget" "key...", -2, SPLIT | READ | FAST, All => direct!(mget);
    /// Puts a string in a key, and gives the one that it held.
    "getset" "key value", 3, WRITE | DENY_OOM | FAST, First(Edit) => keyed!(getset);
    /// Puts strings in several keys, unless one of those exists.
    "msetnx" "(key value)...", -3, WRITE | DENY_OOM, Pairs(Create) => keyed!(msetnx);
    /// Puts strings in several keys, with one condition and one deadline for all.
    "msetex" "numkeys (key value)... [NX|XX] [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|KEEPTTL]",
        -4, WRITE | DENY_OOM, CountedPairs(Replace) => keyed!(msetex);
    /// Deletes a key, if its string passes the test.
    "delex" "key [IFEQ value|IFNE value|IFDEQ digest|IFDNE digest]",
        -2, WRITE | FAST, First(Varies(delex_use)) => keyed!(delex), cost hashing_cost;
    /// Deletes a key, if it holds this string.
    "delifeq" "key value", 3, WRITE | FAST, First(Trim) => keyed!(delifeq);
    /// Gives the XXH3 hash of a string, in hex.
    "digest" "key", 2, READ | FAST, First => keyed!(digest), cost hashing_cost;
}

const HASHED_A_NANOSECOND: usize = 4;

#[derive(Clone, Copy)]
enum Lifetime<'a> {
    /// `KEEPTTL` for `SET`, and `PERSIST` for `GETEX`.
    Keyword,
    Until(Time, &'a [u8]),
}

impl<'a> Lifetime<'a> {
    /// Takes the next option into `chosen` if it is a lifetime. Only the same kind may repeat.
    fn take(input: &mut Input<'a>, keyword: &str, chosen: &mut Option<Self>) -> Result<()> {
        let until =
            Time::ALL.into_iter().find_map(|(word, it)| Some(Self::Until(it, input.option(word)?)));
        let new = until.or_else(|| input.keyword(keyword).then_some(Self::Keyword));
        let kind = |lifetime| if let Self::Until(time, _) = lifetime { Some(time) } else { None };
        *chosen = new.filter(|&new| chosen.is_none_or(|old| kind(old) == kind(new)));
        if chosen.is_some() { Ok(()) } else { Err(CommandError::Syntax) }
    }
}

/// In Unix milliseconds.
#[inline(always)]
pub fn deadline(keys: &Locked, time: Time, amount: &[u8], command: &'static str) -> Result<i64> {
    let amount = Some(integer(amount)?).filter(|&amount| amount > 0);
    match amount.and_then(|amount| time.to_unix_millis(amount, keys.now())) {
        Some(at) => Ok(at),
        None => Err(CommandError::ExpireTime(command)),
    }
}

/// A test of the string that a key holds.
#[derive(Clone, Copy)]
struct Test<'a> {
    wants_equal: bool,
    is_digest: bool,
    operand: &'a [u8],
}

impl<'a> Test<'a> {
    fn take(input: &mut Input<'a>) -> Option<Self> {
        let forms = [
            ("ifeq", true, false),
            ("ifne", false, false),
            ("ifdeq", true, true),
            ("ifdne", false, true),
        ];
        forms.into_iter().find_map(|(word, wants_equal, is_digest)| {
            Some(Self { wants_equal, is_digest, operand: input.option(word)? })
        })
    }

    fn passes(self, value: Option<&Value>) -> Result<bool> {
        let Some(text) = value.map(Value::as_string).transpose()? else {
            return Ok(!self.wants_equal);
        };
        if self.is_digest && self.operand.len() != 16 {
            return Err(CommandError::DigestLength);
        }
        let is_equal = match self.is_digest {
            true => digest_of(text).as_bytes().eq_ignore_ascii_case(self.operand),
            false => text.with_few_bytes(self.operand.len(), |it| it == self.operand) == Some(true),
        };
        Ok(is_equal == self.wants_equal)
    }
}

fn digest_of(text: Bits) -> String {
    let mut hasher = xxhash_rust::xxh3::Xxh3Default::new();
    let Ok(()) = text.try_for_each_chunk(|chunk| {
        hasher.update(chunk);
        Ok::<(), Infallible>(())
    });
    format!("{:016x}", hasher.digest())
}

fn hashing_cost(keys: &Locked, args: Args) -> usize {
    let text = keys.peek_first(args).and_then(|value| value.as_string().ok());
    text.map_or(0, Bits::len) / HASHED_A_NANOSECOND + args.extent()
}

fn set_cost(keys: &Locked, args: Args) -> usize {
    let is_test = |word: &[u8]| word.len() == 5 && word[..3].eq_ignore_ascii_case(b"ifd");
    if args.from(2).any(is_test) { hashing_cost(keys, args) } else { args.extent() }
}

fn set_use(args: Args) -> KeyUse {
    let mut options = args.from(2);
    if args.is_empty() || options.clone().any(|word| word.eq_ignore_ascii_case(b"get")) {
        return Edit;
    }
    let is_test = |word: &[u8]| word.len() > 3 && word[..2].eq_ignore_ascii_case(b"if");
    if options.any(is_test) { Update } else { Replace }
}

fn delex_use(args: Args) -> KeyUse {
    if args.len() == 1 { Remove } else { Trim }
}

/// The options of `SET` and `MSETEX`.
#[derive(Default)]
struct SetOptions<'a> {
    must_exist: Option<bool>,
    test: Option<Test<'a>>,
    returns_old: bool,
    lifetime: Option<Lifetime<'a>>,
}

impl<'a> SetOptions<'a> {
    fn parse(mut input: Input<'a>, is_single: bool) -> Result<Self> {
        let mut options = Self::default();
        while !input.is_empty() {
            if options.must_exist != Some(true) && input.keyword("nx") {
                options.must_exist = Some(false);
            } else if options.must_exist != Some(false) && input.keyword("xx") {
                options.must_exist = Some(true);
            } else if is_single && input.keyword("get") {
                options.returns_old = true;
            } else if is_single && let Some(test) = Test::take(&mut input) {
                let is_alike = |old: Test| {
                    (old.wants_equal, old.is_digest) == (test.wants_equal, test.is_digest)
                };
                if options.must_exist.is_some() || !options.test.replace(test).is_none_or(is_alike)
                {
                    return Err(CommandError::Syntax);
                }
            } else {
                Lifetime::take(&mut input, "keepttl", &mut options.lifetime)?;
            }
        }
        Ok(options)
    }

    /// In Unix milliseconds.
    fn deadline(&self, keys: &Locked, command: &'static str) -> Result<Option<i64>> {
        match self.lifetime {
            Some(Lifetime::Until(time, amount)) => deadline(keys, time, amount, command).map(Some),
            _ => Ok(None),
        }
    }

    fn allows(&self, keys: &Locked, key: Key) -> bool {
        self.must_exist.is_none_or(|wanted| wanted == keys.peek(key).is_some())
    }

    fn put(&self, keys: &mut Locked, key: Key, value: &[u8], at: Option<i64>) {
        match (at, self.lifetime) {
            (Some(at), _) => put_until(keys, key, value, at),
            (None, None) => put(keys, key, value),
            (None, Some(_)) => {
                let deadline = keys.deadline(key);
                keys.named("set").put_string(key, value, deadline);
                keys.emit(&[b"SET", key.bytes, value, b"KEEPTTL"], [].into_iter());
            }
        }
    }
}

/// Its effect is a plain `SET`, which every kind of replica knows.
fn put(keys: &mut Locked, key: Key, value: &[u8]) {
    keys.named("set").put_string(key, value, None);
    keys.emit(&[b"SET", key.bytes, value], [].into_iter());
}

#[inline(always)]
fn put_until(keys: &mut Locked, key: Key, value: &[u8], at: i64) {
    if keys.has_passed(at) {
        return expire_now(keys, key);
    }
    let deadline = Some(Deadline(at as u64));
    keys.named("set").put_string(key, value, deadline);
    keys.note(key, Event::EXPIRE);
    if keys.is_journaled() {
        let mut digits = itoa::Buffer::new();
        keys.emit(
            &[b"SET", key.bytes, value, b"PXAT", digits.format(at).as_bytes()],
            [].into_iter(),
        );
    }
}

#[inline(always)]
fn set(call: &mut Call, (key, value, options): (Key, &[u8], Input)) -> Result<()> {
    // The two usual forms need no list of options.
    let mut rest = options.args;
    if rest.is_empty() {
        put(call.keys, key, value);
    } else if rest.len() == 2 && rest.keyword("ex") {
        let at = deadline(call.keys, Time::EX, rest.next().unwrap_or_default(), "set")?;
        put_until(call.keys, key, value, at);
    } else {
        return set_with_options(call, key, value, options);
    }
    Done.write(call.out);
    Ok(())
}

#[inline(never)]
fn set_with_options(call: &mut Call, key: Key, value: &[u8], options: Input) -> Result<()> {
    let keys = &mut *call.keys;
    let options = SetOptions::parse(options, true)?;
    let at = options.deadline(keys, "set")?;
    let old = if options.returns_old { get(keys, key)? } else { None };
    let applies = options.allows(keys, key)
        && options.test.map_or(Ok(true), |it| it.passes(keys.touch(key)))?;
    if applies {
        options.put(keys, key, value, at);
    }
    if options.returns_old {
        old.write(call.out);
    } else {
        applies.then_some(Done).write(call.out);
    }
    Ok(())
}

fn setnx(keys: &mut Locked, (key, value): (Key, &[u8])) -> Result<bool> {
    let is_free = keys.touch(key).is_none();
    if is_free {
        put(keys, key, value);
    }
    Ok(is_free)
}

fn getset(keys: &mut Locked, (key, value): (Key, &[u8])) -> Result<Option<Text>> {
    let old = get(keys, key)?;
    put(keys, key, value);
    Ok(old)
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

fn pairs<'a>(args: Args<'a>, known: &'a [Claim]) -> impl Iterator<Item = (Key<'a>, &'a [u8])> {
    let keys = args.step_by(2).map(|name| Key::among(known, name));
    keys.zip(args.from(1).step_by(2))
}

fn put_all(keys: &mut Locked, args: Args) {
    for (key, value) in pairs(args, keys.claims()) {
        keys.named("set").put_string(key, value, None);
    }
    keys.emit(&[b"MSET"], args);
}

fn mset(keys: &mut Locked, args: Args) -> Result<Done> {
    if !args.len().is_multiple_of(2) {
        return Err(CommandError::Arity("mset"));
    }
    put_all(keys, args);
    Ok(Done)
}

fn msetnx(keys: &mut Locked, args: Args) -> Result<bool> {
    if !args.len().is_multiple_of(2) {
        return Err(CommandError::Arity("msetnx"));
    }
    let are_free = pairs(args, keys.claims()).all(|(key, _)| keys.peek(key).is_none());
    if are_free {
        put_all(keys, args);
    }
    Ok(are_free)
}

fn msetex(keys: &mut Locked, (count, mut input): (&[u8], Input)) -> Result<bool> {
    let count = at_least(1, count).filter(|&count| count <= i32::MAX as usize);
    let args = input.args.split_off(2 * count.ok_or(CommandError::PairCount)?);
    let args = args.ok_or(CommandError::PairCountMismatch)?;
    let options = SetOptions::parse(input, false)?;
    let at = options.deadline(keys, "msetex")?;
    let applies = pairs(args, keys.claims()).all(|(key, _)| options.allows(keys, key));
    for (key, value) in pairs(args, keys.claims()).filter(|_| applies) {
        options.put(keys, key, value, at);
    }
    Ok(applies)
}

fn delex(keys: &mut Locked, (key, mut input): (Key, Input)) -> Result<bool> {
    if !matches!(input.args.len(), 0 | 2) {
        return Err(CommandError::Arity("delex"));
    }
    let Some(value) = keys.peek(key) else { return Ok(false) };
    if !input.is_empty() {
        value.as_string().map_err(|_| CommandError::ConditionOnSet)?;
        if !Test::take(&mut input).ok_or(CommandError::Condition)?.passes(Some(value))? {
            return Ok(false);
        }
    }
    expire_now(keys, key);
    Ok(true)
}

fn delifeq(keys: &mut Locked, (key, operand): (Key, &[u8])) -> Result<bool> {
    let is_equal = Test { wants_equal: true, is_digest: false, operand }.passes(keys.peek(key))?;
    if is_equal {
        expire_now(keys, key);
    }
    Ok(is_equal)
}

fn digest(keys: &mut Locked, key: Key) -> Result<Option<String>> {
    Ok(keys.get(key).map(Value::as_string).transpose()?.map(digest_of))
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

fn mget(call: &mut Call, names: Args) -> Result<()> {
    call.out.array(names.len());
    for name in names {
        let value = call.keys.get(call.keys.key(name));
        write_text(value.filter(|value| value.as_set().is_err()), call.out)?;
    }
    Ok(())
}
