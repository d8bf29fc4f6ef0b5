//! Keys that expire.

use super::prelude::*;
use crate::set::Deadline;

commands! {
    /// Makes a key expire in so many seconds.
    "expire" "key seconds [NX|XX|GT|LT]", -3,
        WRITE | FAST, First => keyed!(expire, Time::EX, "expire");
    /// Makes a key expire in so many milliseconds.
    "pexpire" "key milliseconds [NX|XX|GT|LT]", -3,
        WRITE | FAST, First => keyed!(expire, Time::PX, "pexpire");
    /// Makes a key expire at a Unix time in seconds.
    "expireat" "key unix-time-seconds [NX|XX|GT|LT]", -3,
        WRITE | FAST, First => keyed!(expire, Time::EXAT, "expireat");
    /// Makes a key expire at a Unix time in milliseconds.
    "pexpireat" "key unix-time-milliseconds [NX|XX|GT|LT]", -3,
        WRITE | FAST, First => keyed!(expire, Time::PXAT, "pexpireat");
    /// Gives the seconds that a key has left.
    "ttl" "key", 2, READ | FAST, First => keyed!(deadline, Time::EX);
    /// Gives the milliseconds that a key has left.
    "pttl" "key", 2, READ | FAST, First => keyed!(deadline, Time::PX);
    /// Gives a key's deadline as a Unix time in seconds.
    "expiretime" "key", 2, READ | FAST, First => keyed!(deadline, Time::EXAT);
    /// Gives a key's deadline as a Unix time in milliseconds.
    "pexpiretime" "key", 2, READ | FAST, First => keyed!(deadline, Time::PXAT);
    /// Makes a key stay for good.
    "persist" "key", 2, WRITE | FAST, First => keyed!(persist);
}

/// One of the four ways to write a time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Time {
    /// In milliseconds.
    pub unit: i64,
    is_absolute: bool,
}

impl Time {
    pub const EX: Time = Time { unit: 1000, is_absolute: false };
    pub const PX: Time = Time { unit: 1, is_absolute: false };
    pub const EXAT: Time = Time { unit: 1000, is_absolute: true };
    pub const PXAT: Time = Time { unit: 1, is_absolute: true };

    pub const ALL: [(&str, Time); 4] =
        [("ex", Time::EX), ("px", Time::PX), ("exat", Time::EXAT), ("pxat", Time::PXAT)];

    fn origin(self, now: u64) -> u64 {
        if self.is_absolute { 0 } else { now }
    }

    /// `None` if it overflows.
    pub fn to_unix_millis(self, amount: i64, now: u64) -> Option<i64> {
        amount.checked_mul(self.unit)?.checked_add_unsigned(self.origin(now))
    }

    pub fn millis_to(self, deadline: Deadline, now: u64) -> u64 {
        deadline.0.saturating_sub(self.origin(now))
    }
}

/// `NX`, `XX`, `GT` and `LT`.
#[derive(Default, PartialEq)]
pub struct Condition {
    only_lasting: bool,
    only_timed: bool,
    only_later: bool,
    only_earlier: bool,
}

impl Condition {
    /// Takes the next argument if it is a condition.
    pub fn take_one(&mut self, input: &mut Input) -> bool {
        let Self { only_lasting, only_timed, only_later, only_earlier } = self;
        let all =
            [("nx", only_lasting), ("xx", only_timed), ("gt", only_later), ("lt", only_earlier)];
        all.into_iter()
            .find(|(word, _)| input.keyword(word))
            .map(|(_, flag)| *flag = true)
            .is_some()
    }

    /// Having no deadline counts as having the latest.
    pub fn allows(&self, current: Option<Deadline>, new: i64) -> bool {
        match current.map(|deadline| deadline.0 as i64) {
            None => !self.only_timed && !self.only_later,
            Some(old) => {
                !self.only_lasting
                    && (new > old || !self.only_later)
                    && (new < old || !self.only_earlier)
            }
        }
    }
}

/// Deletes a key whose new deadline has passed. Its effect is `DEL`, since a replay has no clock.
pub fn expire_now(keys: &mut Locked, key: Key) {
    if keys.delete(key) {
        keys.emit(&[b"DEL", key.bytes], [].into_iter());
    }
}

/// Gives an existing key a deadline, or deletes it if that has passed.
pub fn expire_at(keys: &mut Locked, key: Key, unix_millis: i64) {
    if keys.has_passed(unix_millis) {
        expire_now(keys, key);
    } else {
        keys.set_deadline(key, Some(Deadline(unix_millis.max(1) as u64)));
        let mut digits = itoa::Buffer::new();
        keys.emit(
            &[b"PEXPIREAT", key.bytes, digits.format(unix_millis).as_bytes()],
            [].into_iter(),
        );
    }
}

fn expire(
    keys: &mut Locked,
    (key, amount, mut options): (Key, &[u8], Input),
    time: Time,
    command: &'static str,
) -> Result<bool> {
    let mut condition = Condition::default();
    while condition.take_one(&mut options) {}
    if let Some(option) = options.args.next() {
        return Err(CommandError::UnsupportedOption(Echo::of(option)));
    }
    let Condition { only_lasting, only_timed, only_later, only_earlier } = condition;
    if only_lasting && (only_timed || only_later || only_earlier) {
        return Err(CommandError::NxConflict);
    }
    if only_later && only_earlier {
        return Err(CommandError::GtLtConflict);
    }
    let at = time.to_unix_millis(integer(amount)?, keys.now());
    let at = at.ok_or(CommandError::ExpireTime(command))?;
    let applies = keys.peek(key).is_some() && condition.allows(keys.deadline(key), at);
    if applies {
        expire_at(keys, key, at);
    }
    Ok(applies)
}

fn deadline(keys: &mut Locked, key: Key, time: Time) -> Result<i64> {
    let unit = time.unit as u64;
    Ok(match (keys.inspect(key), keys.deadline(key)) {
        (None, _) => -2,
        (_, None) => -1,
        (_, Some(deadline)) => ((time.millis_to(deadline, keys.now()) + unit / 2) / unit) as i64,
    })
}

pub fn persist(keys: &mut Locked, key: Key) -> Result<bool> {
    let had = keys.deadline(key).is_some();
    if had {
        keys.set_deadline(key, None);
    }
    Ok(had)
}
