//! Commands on the members of one set.

use super::prelude::*;
use super::scan::{ScanOptions, cursor};
use crate::command::call::listing::{Listing, write_each_member, write_members};
use crate::command::call::matching::retain_matching;
use crate::keyspace::{Roll, Value};
use crate::resp::{Output, OwnedArgs};
use crate::set::algebra::{Expr, Op, Query};
use crate::set::{Cursor, Deck, Intent, IntsetLimit, Member, Set, SetBuilder, WARM_BATCH};

commands! {
    /// Adds members to a set, and counts those that are new.
    "sadd" "key member...",
        -3, WRITE | DENY_OOM | FAST | LOOKUP | MEMBERWISE, First(Insert) => keyed!(sadd);
    /// Removes members from a set, and counts those that were there.
    "srem" "key member...", -3, WRITE | FAST | LOOKUP | MEMBERWISE | SHRINKS,
        First(Trim) => keyed!(srem);
    /// Counts the members of a set.
    "scard" "key", 2, READ | FAST, First(Look) => keyed!(scard);
    /// Tells whether a set has a member.
    "sismember" "key member", 3, READ | FAST | LOOKUP, First(Look) => keyed!(sismember);
    /// Tells, for each of several members, whether a set has it.
    "smismember" "key member...", -3, READ | FAST, First => direct!(smismember);
    /// Lists a whole set.
    "smembers" "key", 2, READ, First => direct!(smembers);
    /// Takes a member out of one set and puts it in another.
    "smove" "source destination member", 4, WRITE | FAST | MEMBERWISE | SHRINKS,
        FirstTwo(Take, Insert) => keyed!(smove);
    /// Draws members fairly, and removes them.
    "spop" "key [count]", -2, WRITE | FAST | SHRINKS | BUILDS, First(Take) => direct!(spop),
        cost spop_cost;
    /// Draws members fairly. With a negative count, the same one may come again.
    "srandmember" "key [count]", -2, READ, First => direct!(srandmember);
    /// Lists a set a part at a time.
    "sscan" "key cursor [MATCH pattern] [COUNT count]", -3,
        READ | BUILDS, First => direct!(sscan), cost sscan_cost;
}

/// Nanoseconds to draw and remove a member, and to scan one.
const POP_COST: usize = 300;
pub(super) const SCAN_COST: usize = 20;
/// `SPOP` of more than this keeps its winners as a set, which is far smaller than their reply.
const FEW_POPS: usize = 1024;
/// Removing more than one member in this many is quicker as a difference of sets.
const BULK_SHARE: usize = 64;

#[inline(always)]
fn count_changed(
    set: &mut Set,
    roll: &mut Roll,
    members: Args,
    intent: Intent,
    change: impl Fn(&mut Set, Member) -> bool,
) -> usize {
    let mut changed = 0;
    for (index, member) in members.enumerate() {
        if members.len() > 2 && index % WARM_BATCH == 0 {
            set.warm(members.from(index), intent);
        }
        changed += usize::from(roll.note(member, change(set, member.into())));
    }
    changed
}

fn sadd(keys: &mut Locked, (key, members): (Key, Args)) -> Result<usize> {
    let limit = keys.intset_limit();
    Ok(keys.edit_set(key, |set, roll| {
        let may_merge = members.len() > 1 && !roll.is_on();
        let merged = if may_merge { set.merge_integers(members, limit) } else { None };
        let insert = |set: &mut Set, member: Member| set.insert(member, limit);
        merged.unwrap_or_else(|| count_changed(set, roll, members, Intent::Insert, insert))
    })?)
}

fn srem(keys: &mut Locked, (key, members): (Key, Args)) -> Result<usize> {
    Ok(keys.edit_set(key, |set, roll| {
        count_changed(set, roll, members, Intent::Remove, Set::remove)
    })?)
}

fn scard(keys: &mut Locked, key: Key) -> Result<usize> {
    Ok(keys.set(key)?.map_or(0, Set::len))
}

fn sismember(keys: &mut Locked, (key, member): (Key, &[u8])) -> Result<bool> {
    Ok(keys.set(key)?.is_some_and(|set| set.contains(member.into())))
}

fn smismember(call: &mut Call, (key, members): (Key, Args)) -> Result<()> {
    let set = call.keys.set(key)?;
    call.out.array(members.len());
    match set {
        Some(set) => set.contains_each(members, |is_there| is_there.write(call.out)),
        None => members.for_each(|_| false.write(call.out)),
    }
    Ok(())
}

fn smembers(call: &mut Call, key: Key) -> Result<()> {
    match call.keys.set(key)? {
        Some(set) => write_members(set, call.out),
        None => call.out.set(0),
    }
    Ok(())
}

fn smove(keys: &mut Locked, (from, to, member): (Key, Key, &[u8])) -> Result<bool> {
    let Some(source) = keys.peek_set(from)? else { return Ok(false) };
    keys.peek_set(to)?;
    let (found, deadline) = (source.contains(member.into()), source.deadline(member));
    if found && from.bytes != to.bytes {
        let limit = keys.intset_limit();
        keys.named("srem")
            .edit_set(from, |set, roll| roll.note(member, set.remove(member.into())).into())?;
        keys.named("sadd").edit_set(to, |set, roll| {
            let is_new = set.insert(member.into(), limit);
            if let Some(deadline) = deadline.filter(|_| is_new) {
                set.set_deadline(member, deadline);
            }
            roll.note(member, is_new).into()
        })?;
    }
    Ok(found)
}

/// What a drawn member takes: as a rank, in the result, and as an effect.
const POP_BYTES: usize = 64;

fn spop_cost(keys: &Locked, args: Args) -> usize {
    let Some(count) = args.get(1).and_then(|count| at_least(FEW_POPS, count)) else { return 0 };
    match keys.peek_first(args) {
        Some(Value::Set(set)) if count < set.len() => count * POP_COST,
        _ => 0,
    }
}

fn spop(call: &mut Call, (key, count): (Key, Option<&[u8]>)) -> Result<()> {
    let Call { keys, out, .. } = call;
    let count = count.map(|it| at_least(0, it).ok_or(CommandError::NotPositive)).transpose()?;
    let Some(count) = count else {
        let mut winner = None;
        keys.edit_set(key, |set, roll| {
            winner = set.pop_random();
            winner.as_ref().is_some_and(|member| roll.note(member, true)).into()
        })?;
        winner.iter().for_each(|member| keys.emit(&[b"SREM", key.bytes, member], [].into_iter()));
        winner.as_deref().write(out);
        return Ok(());
    };
    let (mut winners, limit) = (Set::default(), keys.intset_limit());
    let len = keys.peek_set(key)?.map_or(0, Set::len);
    if count >= len {
        if keys.edit_set(key, |set, roll| {
            roll.note_all(set);
            std::mem::swap(set, &mut winners);
            len
        })? > 0
        {
            keys.emit(&[b"DEL", key.bytes], [].into_iter());
        }
    } else if count > FEW_POPS {
        if !keys.caller.is_replaying {
            check_room(count, POP_BYTES)?;
        }
        keys.edit_set(key, |set, roll| {
            winners = pop_many(set, count, limit);
            roll.note_all(&winners);
            count
        })?;
        keys.emit_members(&[b"SREM", key.bytes], &winners);
    } else {
        let mut few = OwnedArgs::default();
        keys.edit_set(key, |set, roll| {
            few = (0..count).filter_map(|_| set.pop_random()).collect();
            few.args().for_each(|member| _ = roll.note(member, true));
            count
        })?;
        if count > 0 {
            keys.emit(&[b"SREM", key.bytes], few.args());
        }
        out.set(count);
        few.args().for_each(|member| out.bulk(member));
        return Ok(());
    }
    Listing::drawn(winners, count).write(out);
    Ok(())
}

fn pop_many(set: &mut Set, count: usize, limit: IntsetLimit) -> Set {
    let mut builder = SetBuilder::for_part_of(set, count);
    let mut ranks: Vec<usize> = Deck::new(set.len(), count).take(count).collect();
    // In order, the lookups stay in the cache.
    ranks.sort_unstable();
    set.for_each_rank(&ranks, |member| builder.push(member));
    let winners = builder.finish(limit);
    // A difference would lose the deadlines, and might spell the numbers out.
    let is_plain = set.deadline_count() == 0 && set.dictionary().is_none();
    if is_plain && count > set.len() / BULK_SHARE {
        let operands = [Some(&*set), Some(&winners)];
        *set = Query::new(&Expr::over(Op::Minus, 2), &operands).evaluate(usize::MAX, limit);
    } else {
        set.remove_each(&winners);
    }
    winners
}

fn srandmember(call: &mut Call, (key, count): (Key, Option<i64>)) -> Result<()> {
    if count == Some(i64::MIN) {
        return Err(CommandError::Range(-i64::MAX, i64::MAX));
    }
    let set = call.keys.set(key)?;
    let Some(count) = count else {
        set.and_then(Set::random).write(call.out);
        return Ok(());
    };
    let draw = if count < 0 { Listing::repeating } else { Listing::drawn };
    draw(set.cloned().unwrap_or_default(), count.unsigned_abs() as usize)
        .in_array()
        .write(call.out);
    Ok(())
}

fn sscan_cost(keys: &Locked, args: Args) -> usize {
    if args.len() == 2 {
        return 0;
    }
    let Ok(options) = ScanOptions::parse(Input::new(args.from(2), &[]), false) else { return 0 };
    match keys.peek_first(args) {
        Some(Value::Set(set)) => options.count.min(set.len()) * (SCAN_COST + options.match_cost()),
        _ => 0,
    }
}

fn sscan(call: &mut Call, (key, from, options): (Key, &[u8], Input)) -> Result<()> {
    let from = cursor(from)?;
    let Some(set) = call.keys.set(key)? else {
        write_page(Cursor(0), Vec::new(), call.out);
        return Ok(());
    };
    let options = ScanOptions::parse(options, false)?;
    if options.pattern.is_none() && !set.is_large() {
        write_cursor(Cursor(0), call.out);
        call.out.array(set.len());
        write_each_member(set, call.out);
    } else if options.pattern.is_none() {
        let (next, found) = page(set, from, options.count);
        write_page(next, found, call.out);
    } else {
        write_scan(call, set.clone(), from, Cursor(0), options);
    }
    Ok(())
}

/// One page. `then` is the cursor that follows the set's last member.
pub(super) fn write_scan(
    call: &mut Call,
    set: Set,
    from: Cursor,
    then: Cursor,
    options: ScanOptions,
) {
    call.reply_matching(move |matcher, out| {
        let (next, found) = page(&set, from, options.count);
        let is_match = |member: &Member| match &options.pattern {
            Some(pattern) => member.with_bytes(|bytes| matcher.matches_next(pattern, bytes)),
            None => Ok(true),
        };
        let next = if next == Cursor(0) { then } else { next };
        write_page(next, retain_matching(found, is_match)?, out);
        Ok(())
    });
}

fn page(set: &Set, from: Cursor, count: usize) -> (Cursor, Vec<Member<'_>>) {
    let mut found = Vec::with_capacity(set.len().min(count.min(127) + 1));
    let next = set.scan(from, count, |member| found.push(member));
    (next, found)
}

fn write_cursor(next: Cursor, out: &mut Output) {
    out.array(2);
    out.bulk_int(next.0 as i64);
}

fn write_page(next: Cursor, found: Vec<Member>, out: &mut Output) {
    write_cursor(next, out);
    found.write(out);
}
