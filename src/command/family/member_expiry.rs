//! Members that expire. But for the first form of `SADDEX`, each command answers as its twin for
//! hash fields does.

use super::key_expiry::{Condition, Time};
use super::prelude::*;
use crate::config::EventClasses;
use crate::keyspace::{Event, Roll};
use crate::set::{Deadline, Set};

commands! {
    /// Adds members that expire. With plain seconds it counts the new ones; with MEMBERS it says whether it acted.
    "saddex" "key (([KEEPTTL] seconds member...)|([MNX|MXX] [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|KEEPTTL] MEMBERS nummembers member...))",
        -4, WRITE | DENY_OOM | FAST | MEMBERWISE, First => keyed!(saddex);
    /// Makes members expire in so many seconds.
    "sexpire" "key seconds [NX|XX|GT|LT] (MEMBERS nummembers member...)", -6,
        WRITE | DENY_OOM | FAST | MEMBERWISE, First => keyed!(expire, Time::EX, "sexpire");
    /// Makes members expire in so many milliseconds.
    "spexpire" "key milliseconds [NX|XX|GT|LT] (MEMBERS nummembers member...)", -6,
        WRITE | DENY_OOM | FAST | MEMBERWISE, First => keyed!(expire, Time::PX, "spexpire");
    /// Makes members expire at a Unix time in seconds.
    "sexpireat" "key unix-time-seconds [NX|XX|GT|LT] (MEMBERS nummembers member...)", -6,
        WRITE | DENY_OOM | FAST | MEMBERWISE, First => keyed!(expire, Time::EXAT, "sexpireat");
    /// Makes members expire at a Unix time in milliseconds.
    "spexpireat" "key unix-time-milliseconds [NX|XX|GT|LT] (MEMBERS nummembers member...)", -6,
        WRITE | DENY_OOM | FAST | MEMBERWISE, First => keyed!(expire, Time::PXAT, "spexpireat");
    /// Gives the seconds that each member has left.
    "sttl" "key (MEMBERS nummembers member...)", -5,
        READ | FAST, First => keyed!(deadlines, Time::EX);
    /// Gives the milliseconds that each member has left.
    "spttl" "key (MEMBERS nummembers member...)", -5,
        READ | FAST, First => keyed!(deadlines, Time::PX);
    /// Gives each member's deadline as a Unix time in seconds.
    "sexpiretime" "key (MEMBERS nummembers member...)", -5,
        READ | FAST, First => keyed!(deadlines, Time::EXAT);
    /// Gives each member's deadline as a Unix time in milliseconds.
    "spexpiretime" "key (MEMBERS nummembers member...)", -5,
        READ | FAST, First => keyed!(deadlines, Time::PXAT);
    /// Makes members stay for good.
    "spersist" "key (MEMBERS nummembers member...)", -5,
        WRITE | FAST | MEMBERWISE | SHRINKS, First => keyed!(spersist);
}

/// The latest deadline that Redis gives a hash field: a day in the year 4199.
const LATEST: i64 = (1 << 46) - 1;

const MEMBERS_TIMED: Event = Event::new(EventClasses::SET, "sexpire");

/// What a reply says of one member.
const MISSING: i64 = -2;
const LASTING: i64 = -1;
const UNCHANGED: i64 = 0;
const CHANGED: i64 = 1;
const REMOVED: i64 = 2;

fn deadline(keys: &Locked, amount: i64, time: Time, command: &'static str) -> Result<i64> {
    let at = time.to_unix_millis(amount, keys.now()).filter(|&at| at <= LATEST);
    at.ok_or(CommandError::ExpireTime(command))
}

/// `MEMBERS nummembers member...`
fn members<'a>(mut input: Input<'a>, bad_count: CommandError) -> Result<Args<'a>> {
    if !input.keyword("members") {
        return Err(CommandError::MembersKeyword);
    }
    let count = at_least(1, input.take()?).ok_or(bad_count)?;
    Some(input.args).filter(|args| args.len() == count).ok_or(CommandError::MemberCountMismatch)
}

/// Takes a condition that stands after the members, which `input` starts with. It may repeat
/// the one before them.
fn take_trailing(condition: &mut Condition, input: &mut Input) {
    let count = input.args.get(1).and_then(|count| at_least(1, count));
    let mut last = input.args;
    let mut trailing = Condition::default();
    if let Some(members) = count.and_then(|count| last.split_off(count + 2))
        && last.len() == 1
        && trailing.take_one(&mut Input::new(last, &[]))
        && (*condition == Condition::default() || *condition == trailing)
    {
        *condition = trailing;
        input.args = members;
    }
}

fn emit_deadline(keys: &mut Locked, key: Key, at: i64, members: &[&[u8]]) {
    if keys.is_journaled() && !members.is_empty() {
        let (at, count) = (at.to_string(), members.len().to_string());
        let head = [b"SPEXPIREAT", key.bytes, at.as_bytes(), b"MEMBERS", count.as_bytes()];
        keys.emit(&head, members.iter().copied());
    }
}

/// The second form of `SADDEX`.
#[derive(Default)]
struct Addition<'a> {
    /// Every member must be there already, or none may be.
    must_exist: Option<bool>,
    keeps_deadlines: bool,
    /// In Unix milliseconds.
    at: Option<i64>,
    members: Args<'a>,
}

impl<'a> Addition<'a> {
    fn is_meant(mut args: Args) -> bool {
        args.keyword("keepttl");
        let words = ["mnx", "mxx", "ex", "px", "exat", "pxat", "keepttl", "members"];
        words.into_iter().any(|word| args.keyword(word))
    }

    fn parse(keys: &Locked, mut input: Input<'a>) -> Result<Self> {
        let mut addition = Self::default();
        while let Some(word) = input.args.get(0) {
            let has_lifetime = addition.keeps_deadlines || addition.at.is_some();
            let second_lifetime = CommandError::OnlyOneOf("EX, PX, EXAT, PXAT or KEEPTTL");
            if input.keyword("members") {
                addition.take_members(&mut input)?;
            } else if input.keyword("mnx") || input.keyword("mxx") {
                if addition.must_exist.replace(word.eq_ignore_ascii_case(b"mxx")).is_some() {
                    return Err(CommandError::OnlyOneOf("MXX or MNX"));
                }
            } else if input.keyword("keepttl") {
                addition.keeps_deadlines =
                    (!has_lifetime).then_some(true).ok_or(second_lifetime)?;
            } else if let Some((_, time)) =
                Time::ALL.into_iter().find(|(word, _)| input.keyword(word))
            {
                if has_lifetime {
                    return Err(second_lifetime);
                }
                let amount = input.args.next().ok_or(CommandError::MissingExpireTime)?;
                let amount = Some(integer(amount)?).filter(|&amount| amount >= 0);
                addition.at = Some(deadline(
                    keys,
                    amount.ok_or(CommandError::NegativeExpireTime)?,
                    time,
                    "saddex",
                )?);
            } else {
                return Err(CommandError::UnknownArgument(Echo::of(word)));
            }
        }
        if addition.members.is_empty() { Err(CommandError::MembersKeyword) } else { Ok(addition) }
    }

    fn take_members(&mut self, input: &mut Input<'a>) -> Result<()> {
        if !self.members.is_empty() {
            return Err(CommandError::MembersTwice);
        }
        let count = at_least(1, input.args.next().ok_or(CommandError::TooFewMembers)?);
        let members = input.args.split_off(count.ok_or(CommandError::InvalidMemberCount)?);
        self.members = members.ok_or(CommandError::TooFewMembers)?;
        Ok(())
    }

    /// Says whether the condition held.
    fn apply(self, keys: &mut Locked, key: Key) -> Result<bool> {
        let Self { must_exist, keeps_deadlines, at, members } = self;
        let set = keys.peek_set(key)?;
        let exists = |member: &[u8]| set.is_some_and(|set| set.contains(member.into()));
        if must_exist.is_some_and(|wanted| members.clone().any(|member| exists(member) != wanted)) {
            return Ok(false);
        }
        if at.is_some_and(|at| keys.has_passed(at)) {
            let remove = |set: &mut Set, roll: &mut Roll| {
                members.filter(|&member| roll.note(member, set.remove(member.into()))).count()
            };
            if keys.named("srem").edit_set(key, remove)? > 0 {
                keys.emit(&[b"SREM", key.bytes], members);
            }
            return Ok(true);
        }
        let (limit, mut has_cleared) = (keys.intset_limit(), false);
        keys.named("sadd").edit_set(key, |set, roll| {
            for member in members {
                roll.note(member, set.insert(member.into(), limit));
                match at {
                    Some(at) => set.set_deadline(member, Deadline(at as u64)),
                    None if keeps_deadlines => {}
                    None => has_cleared |= set.clear_deadline(member),
                }
            }
            members.len()
        })?;
        keys.emit(&[b"SADD", key.bytes], members);
        if let Some(at) = at {
            let members: Vec<_> = members.collect();
            keys.note_members(key, MEMBERS_TIMED, &members);
            emit_deadline(keys, key, at, &members);
        } else if has_cleared {
            keys.emit(
                &[b"SPERSIST", key.bytes, b"MEMBERS", members.len().to_string().as_bytes()],
                members,
            );
        }
        Ok(true)
    }
}

fn saddex(keys: &mut Locked, (key, mut input): (Key, Input)) -> Result<usize> {
    if Addition::is_meant(input.args) {
        return Addition::parse(keys, input)?.apply(keys, key).map(usize::from);
    }
    let keeps = input.keyword("keepttl");
    let (seconds, members): (i64, Args) = input.take()?;
    if members.is_empty() {
        return Err(CommandError::Arity("saddex"));
    }
    if seconds <= 0 {
        return Err(CommandError::ExpireTime("saddex"));
    }
    let (at, limit) = (deadline(keys, seconds, Time::EX, "saddex")?, keys.intset_limit());
    let (mut added, mut timed) = (0, smallvec::SmallVec::<[&[u8]; 8]>::new());
    keys.named("sadd").edit_set(key, |set, roll| {
        for member in members {
            let is_new = roll.note(member, set.insert(member.into(), limit));
            added += usize::from(is_new);
            if is_new || !keeps {
                set.set_deadline(member, Deadline(at as u64));
                timed.push(member);
            }
        }
        timed.len()
    })?;
    if added > 0 {
        keys.emit(&[b"SADD", key.bytes], members);
    }
    if !timed.is_empty() {
        keys.note_members(key, MEMBERS_TIMED, &timed);
    }
    emit_deadline(keys, key, at, &timed);
    Ok(added)
}

fn expire(
    keys: &mut Locked,
    (key, mut input): (Key, Input),
    time: Time,
    command: &'static str,
) -> Result<Vec<i64>> {
    keys.peek_set(key)?;
    let amount: i64 = input.take()?;
    if amount < 0 {
        return Err(CommandError::NegativeExpireTime);
    }
    let at = deadline(keys, amount, time, command)?;
    let mut condition = Condition::default();
    condition.take_one(&mut input);
    take_trailing(&mut condition, &mut input);
    let members = members(input, CommandError::NoMembers)?;
    let (has_passed, mut replies, mut changed) = (keys.has_passed(at), Vec::new(), Vec::new());
    keys.named(if has_passed { "srem" } else { MEMBERS_TIMED.name }).edit_set(
        key,
        |set, roll| {
            replies.extend(members.map(|member| {
                if !set.contains(member.into()) {
                    return MISSING;
                }
                if !condition.allows(set.deadline(member), at) {
                    return UNCHANGED;
                }
                changed.push(member);
                roll.note(member, true);
                if has_passed {
                    set.remove(member.into());
                    return REMOVED;
                }
                set.set_deadline(member, Deadline(at.max(1) as u64));
                CHANGED
            }));
            changed.len()
        },
    )?;
    if !has_passed {
        emit_deadline(keys, key, at, &changed);
    } else if !changed.is_empty() {
        keys.emit(&[b"SREM", key.bytes], changed.into_iter());
    }
    Ok(replies)
}

fn deadlines(keys: &mut Locked, (key, input): (Key, Input), time: Time) -> Result<Vec<i64>> {
    let set = keys.set(key)?;
    let show = |member: &[u8]| match set.filter(|set| set.contains(member.into())) {
        None => MISSING,
        Some(set) => set.deadline(member).map_or(LASTING, |deadline| {
            time.millis_to(deadline, keys.now()).div_ceil(time.unit as u64) as i64
        }),
    };
    Ok(members(input, CommandError::MemberCount)?.map(show).collect())
}

fn spersist(keys: &mut Locked, (key, input): (Key, Input)) -> Result<Vec<i64>> {
    keys.peek_set(key)?;
    let (members, mut replies) = (members(input, CommandError::MemberCount)?, Vec::new());
    keys.edit_set(key, |set, roll| {
        replies.extend(members.map(|member| match set.contains(member.into()) {
            false => MISSING,
            true if roll.note(member, set.clear_deadline(member)) => CHANGED,
            true => LASTING,
        }));
        replies.iter().filter(|&&reply| reply == CHANGED).count()
    })?;
    Ok(replies)
}
