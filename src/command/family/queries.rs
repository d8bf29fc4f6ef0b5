//! Commands that take a set expression.

use super::algebra::listing;
use super::formula::Formula;
use super::prelude::*;
use super::query_options::{Form, Options};
use super::scan::{ScanOptions, cursor};
use super::sets::{SCAN_COST, write_scan};
use crate::command::call::listing::Listing;
use crate::command::call::reply::Text;
use crate::command::table::{HEAVY, KeyPositions};
use crate::set::algebra::{Buckets, Expr, Query, Scan, Scope};
use crate::set::roaring::RoaringError;
use crate::set::{Cursor, Deadline, Deck, Format, Set, SetBuilder, SparseBits, roaring};

commands! {
    /// Lists the result of a set expression: all of it, a page, a range or a fair draw.
    "squery" "numkeys key... expression [BETWEEN (min max)] [BUCKET (first last OF count [SEED seed])] [AMONG (count member...)] [ASC|DESC] [AFTER member] [OFFSET offset] [LIMIT limit|RANDOM count] [AS (ROARING32|ROARING64|BITMAP)]",
        -4, READ | BUILDS, Counted => direct!(list), cost |keys, args| cost(keys, args, Form::List);
    /// Counts the result of a set expression, up to a limit.
    "squerycard" "numkeys key... expression [BETWEEN (min max)] [BUCKET (first last OF count [SEED seed])] [AMONG (count member...)] [LIMIT limit]",
        -4, READ, Counted => keyed!(count), cost |keys, args| cost(keys, args, Form::Card);
    /// Puts what SQUERY would list in a key, and counts it.
    "squerystore" "destination numkeys key... expression [BETWEEN (min max)] [BUCKET (first last OF count [SEED seed])] [AMONG (count member...)] [ASC|DESC] [AFTER member] [OFFSET offset] [LIMIT limit|RANDOM count] [EX seconds|PX milliseconds]",
        -5, WRITE | DENY_OOM | BUILDS, CountedStore => keyed!(store),
        cost |keys, args| cost(keys, args.from(1), Form::Store);
    /// Lists the result of a set expression a part at a time.
    "squeryscan" "numkeys key... expression cursor [MATCH pattern] [COUNT count]", -5, READ,
        Counted => direct!(scan), cost scan_cost;
}

/// Nanoseconds to put one member in a set by itself, and the bytes that it takes on its way.
const PICK_COST: usize = 60;
const PICK_BYTES: usize = 32;

fn parse(mut input: Input, form: Form) -> Result<(Formula, Options)> {
    Ok((Formula::parse(&mut input)?, Options::parse(input, form)?))
}

fn cost(keys: &Locked, args: Args, form: Form) -> usize {
    Formula::price_leading(keys, args, |formula, sets, input| {
        let options = Options::parse(input, form)?;
        let whole = || Query::within(&formula.expr, sets, options.scope());
        if let Some(members) = options.among {
            return Ok(whole().cost_among(members.len()).saturating_add(members.extent()));
        }
        let cost = match options.paging() {
            _ if options.selects() => {
                let whole = whole();
                whole.cost().saturating_add(whole.bound().saturating_mul(Buckets::COST))
            }
            Some(paging) => paging.cost(&formula.expr, sets, options.scope(), HEAVY / 8),
            None => whole().cost(),
        };
        let picks = options.format.is_some() || (form == Form::Store && options.picks());
        let most = options.draws.unwrap_or(options.limit());
        let picked = if picks { whole().bound().min(most) } else { 0 };
        Ok(cost.saturating_add(picked.saturating_mul(PICK_COST)))
    })
}

/// Gives `rest` an expression for what `AMONG` and `BUCKET` leave, to which the other options apply.
fn with_selection<R>(
    formula: Formula,
    options: &Options,
    keys: &Locked,
    rest: impl FnOnce(Expr, &[Option<&Set>]) -> Result<R>,
) -> Result<R> {
    let sets = formula.read(keys)?;
    if !options.selects() {
        return rest(formula.expr, &sets);
    }
    let (query, limit) =
        (Query::within(&formula.expr, &sets, options.scope()), keys.intset_limit());
    let mut selected = match options.among {
        Some(members) => query.among(members, limit),
        None => query.evaluate(usize::MAX, limit),
    };
    if let Some(buckets) = &options.buckets {
        // It breaks runs up.
        check_room(selected.len(), 1)?;
        selected = buckets.of(selected, limit);
    }
    rest(Expr::Set(0), &[Some(&selected).filter(|set| !set.is_empty())])
}

/// What a listing would have, as a set.
fn chosen(expr: &Expr, sets: &[Option<&Set>], options: &Options, keys: &Locked) -> Result<Set> {
    let mut left = options.limit();
    let mut pick = |builder: &mut SetBuilder, member| {
        builder.push(member);
        left -= 1;
        left > 0
    };
    let (page, whole);
    if let Some(paging) = options.paging() {
        page = paging.page(expr, sets, options.scope());
        check_room(page.len(), PICK_BYTES)?;
        let mut builder = SetBuilder::new(page.len());
        page.visit(0, |member| pick(&mut builder, member));
        return Ok(builder.finish(keys.intset_limit()));
    }
    whole =
        Query::within(expr, sets, options.scope()).evaluate(options.limit(), keys.intset_limit());
    let count = options.draws.unwrap_or(options.limit());
    if count >= whole.len() {
        return Ok(whole);
    }
    check_room(count, PICK_BYTES)?;
    let mut builder = SetBuilder::for_part_of(&whole, count);
    if options.draws.is_some() {
        Deck::new(whole.len(), count).take(count).for_each(|rank| builder.push(whole.nth(rank)));
    } else {
        whole.visit(0, |member| pick(&mut builder, member));
    }
    Ok(builder.finish(keys.intset_limit()))
}

/// As a string of at most `most` bytes.
fn exported(members: &Set, format: Format, most: usize) -> Result<Text> {
    let Format::Roaring(width) = format else {
        let bits = SparseBits::from_members(members).ok_or(CommandError::NotOffsets)?;
        let len = Some(bits.len()).filter(|&len| len <= most).ok_or(RoaringError::TooLong)?;
        return Ok(Text::Sparse(bits, 0..len));
    };
    let bytes = roaring::export(members, width, most)?;
    Ok(Text::Bytes(bytes[..].into(), 0..bytes.len()))
}

fn list(call: &mut Call, input: Input) -> Result<()> {
    let (keys, out) = (&*call.keys, &mut *call.out);
    let (formula, options) = parse(input, Form::List)?;
    let (scope, limit) = (options.scope(), options.limit());
    let most = call.session.config.proto_max_bulk_len.min(i32::MAX as usize);
    with_selection(formula, &options, keys, |expr, sets| {
        let evaluate = || Query::within(&expr, sets, scope).evaluate(limit, keys.intset_limit());
        if let Some(format) = options.format {
            exported(&chosen(&expr, sets, &options, keys)?, format, most)?.write(out);
        } else if let Some(paging) = options.paging() {
            paging.page(&expr, sets, scope).write(out);
        } else if let Some(count) = options.draws {
            Listing::drawn(evaluate(), count).in_array().write(out);
        } else if scope == Scope::ALL {
            listing(expr, sets, limit, keys).write(out);
        } else {
            Listing::first(evaluate(), limit).write(out);
        }
        Ok(())
    })
}

fn count(keys: &mut Locked, input: Input) -> Result<usize> {
    let (formula, options) = parse(input, Form::Card)?;
    with_selection(formula, &options, keys, |expr, sets| {
        Ok(Query::within(&expr, sets, options.scope()).count(options.limit()))
    })
}

fn store(keys: &mut Locked, (destination, input): (Key, Input)) -> Result<usize> {
    let arguments = input.args;
    let (formula, options) = parse(input, Form::Store)?;
    let deadline = options.lifetime.map(|(amount, time)| {
        let at = time.to_unix_millis(amount, keys.now()).filter(|_| amount > 0);
        at.map(|at| Deadline(at as u64)).ok_or(CommandError::ExpireTime("squerystore"))
    });
    let deadline = deadline.transpose()?;
    // The count, the keys and the expression.
    let plain = arguments.take(formula.keys.len() + 2);
    let stands_for_itself = KeyPositions::is_plain_query(arguments);
    let result =
        with_selection(formula, &options, keys, |expr, sets| chosen(&expr, sets, &options, keys))?;
    // A draw, or any `LIMIT`, would come out otherwise elsewhere, and Redis knows no buckets.
    let is_restated = options.picks() || options.selects() || keys.is_hiding();
    if is_restated && !stands_for_itself && keys.is_journaled() {
        check_room(result.len(), PICK_BYTES)?;
    }
    let is_change = !result.is_empty() || keys.peek(destination).is_some();
    let len = keys.store(destination, result);
    let deadline = deadline.filter(|_| len > 0);
    if deadline.is_some() {
        keys.set_deadline(destination, deadline);
    }
    if stands_for_itself || !is_change || !keys.is_journaled() {
        return Ok(len);
    }
    if is_restated {
        keys.restate(destination);
        return Ok(len);
    }
    let bounds = options.range().map(|it| [it.start(), it.end()].map(|end| end.to_string()));
    let mut words: Vec<&[u8]> = plain.collect();
    words.extend(bounds.iter().flat_map(|[min, max]| ["BETWEEN", min, max].map(str::as_bytes)));
    keys.emit(&[b"SQUERYSTORE", destination.bytes], words.into_iter());
    if let Some(Deadline(at)) = deadline {
        keys.emit(&[b"PEXPIREAT", destination.bytes, at.to_string().as_bytes()], [].into_iter());
    }
    Ok(len)
}

fn parse_scan(mut input: Input) -> Result<(Cursor, ScanOptions)> {
    let from = cursor(input.take()?)?;
    Ok((from, ScanOptions::parse(input, false)?))
}

fn scan_cost(keys: &Locked, args: Args) -> usize {
    Formula::price_leading(keys, args, |formula, sets, input| {
        let (from, options) = parse_scan(input)?;
        let listed = options.count.min(sets.iter().flatten().map(|set| set.len()).sum());
        let evaluating = Scan::new(&formula.expr, sets, from, options.count).cost();
        Ok(evaluating.saturating_add(listed * (SCAN_COST + options.match_cost())))
    })
}

fn scan(call: &mut Call, mut input: Input) -> Result<()> {
    let formula = Formula::parse(&mut input)?;
    let (from, mut options) = parse_scan(input)?;
    let sets = formula.read(call.keys)?;
    let scan = Scan::new(&formula.expr, &sets, from, options.count);
    let (window, from, count) = scan.window(from, options.count);
    let then = scan.then;
    drop(sets);
    options.count = count;
    write_scan(call, window, from, then, options);
    Ok(())
}
