//! Commands that take a set expression.

use smallvec::SmallVec;

use super::algebra::{counted_keys, listing, operands};
use super::prelude::*;
use super::query_options::{Form, Options};
use super::scan::{ScanOptions, cursor};
use super::sets::{SCAN_COST, write_scan};
use crate::command::call::listing::Listing;
use crate::command::call::reply::Text;
use crate::command::table::HEAVY;
use crate::set::algebra::{self, Expr, Op, Query, Scan, Scope};
use crate::set::roaring::RoaringError;
use crate::set::{Cursor, Deck, Format, Set, SetBuilder, SparseBits, roaring};

commands! {
    /// Lists the result of a set expression: all of it, a page, a range or a fair draw.
    "squery" "numkeys key... expression [BETWEEN (min max)] [ASC|DESC] [AFTER member] [OFFSET offset] [LIMIT limit|RANDOM count] [AS (ROARING32|ROARING64|BITMAP)]",
        -4, READ | BUILDS, Counted => direct!(list), cost |keys, args| cost(keys, args, Form::List);
    /// Counts the result of a set expression, up to a limit.
    "squerycard" "numkeys key... expression [BETWEEN (min max)] [LIMIT limit]", -4, READ,
        Counted => keyed!(count), cost |keys, args| cost(keys, args, Form::Card);
    /// Puts the result of a set expression in a key, and counts it.
    "squerystore" "destination numkeys key... expression [BETWEEN (min max)]", -5,
        WRITE | DENY_OOM | BUILDS, CountedStore => keyed!(store),
        cost |keys, args| cost(keys, args.from(1), Form::Store);
    /// Lists the result of a set expression a part at a time.
    "squeryscan" "numkeys key... expression cursor [MATCH pattern] [COUNT count]", -5, READ,
        Counted => direct!(scan), cost scan_cost;
    /// Compares the result of a set expression with each key that it does not name.
    "soverlap" "numkeys key... expression", -4, READ | BUILDS, Counted => direct!(overlap),
        cost overlap_cost;
}

/// Nanoseconds to put one member in a bitmap by itself, and the bytes that it takes on its way.
const PICK_COST: usize = 60;
const PICK_BYTES: usize = 32;

type Sets<'v> = SmallVec<[Option<&'v Set>; 4]>;

struct Formula<'a> {
    keys: Args<'a>,
    expr: Expr,
}

impl<'a> Formula<'a> {
    fn parse(input: &mut Input<'a>) -> Result<Self> {
        let keys = counted_keys(input)?;
        Ok(Self { keys, expr: algebra::parse(input.take()?, keys.len())? })
    }

    fn read<'v>(&self, keys: &'v Locked) -> Result<Sets<'v>> {
        operands(self.keys, |name| keys.get(keys.key(name)))
    }

    fn peek<'v>(&self, keys: &'v Locked) -> Result<Sets<'v>> {
        operands(self.keys, |name| keys.peek(keys.key(name)))
    }

    /// The indexes of the keys that the expression does not name.
    fn unnamed(&self) -> Vec<usize> {
        let mut is_named = vec![false; self.keys.len()];
        self.expr.for_each_operand(&mut |index| is_named[index] = true);
        (0..is_named.len()).filter(|&index| !is_named[index]).collect()
    }
}

fn parse(mut input: Input, form: Form) -> Result<(Formula, Options)> {
    Ok((Formula::parse(&mut input)?, Options::parse(input, form)?))
}

fn cost(keys: &Locked, args: Args, form: Form) -> usize {
    let estimate = || {
        let (formula, options) = parse(Input::new(args, &[]), form)?;
        let sets = formula.peek(keys)?;
        let whole = || Query::within(&formula.expr, &sets, options.scope());
        let cost = match options.paging() {
            Some(paging) => paging.cost(&formula.expr, &sets, options.scope(), HEAVY / 8),
            None => whole().cost(),
        };
        let exported = options.format.map_or(0, |_| whole().bound().min(options.limit()));
        Result::Ok(cost.saturating_add(exported.saturating_mul(PICK_COST)))
    };
    estimate().unwrap_or(0)
}

/// The members that `AS` is to write.
fn chosen(expr: &Expr, sets: &[Option<&Set>], options: &Options, keys: &Locked) -> Result<Set> {
    let mut builder = SetBuilder::new(0);
    let mut left = options.limit();
    let mut pick = |member| {
        builder.push(member);
        left -= 1;
        left > 0
    };
    let (page, whole);
    if let Some(paging) = options.paging() {
        page = paging.page(expr, sets, options.scope());
        check_room(page.len(), PICK_BYTES)?;
        page.visit(0, pick);
        return Ok(builder.finish(keys.intset_limit()));
    }
    whole =
        Query::within(expr, sets, options.scope()).evaluate(options.limit(), keys.intset_limit());
    let count = options.draws.unwrap_or(options.limit());
    check_room(if count < whole.len() { count } else { 0 }, PICK_BYTES)?;
    match options.draws {
        Some(count) if count < whole.len() => {
            Deck::new(whole.len(), count).take(count).for_each(|rank| _ = pick(whole.nth(rank)));
        }
        None if options.limit() < whole.len() => _ = whole.visit(0, pick),
        _ => return Ok(whole),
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
    let keys = &*call.keys;
    let (formula, options) = parse(input, Form::List)?;
    let sets = formula.read(keys)?;
    let (expr, scope, limit) = (formula.expr, options.scope(), options.limit());
    let evaluate = || Query::within(&expr, &sets, scope).evaluate(limit, keys.intset_limit());
    if let Some(format) = options.format {
        let most = call.session.config.proto_max_bulk_len.min(i32::MAX as usize);
        exported(&chosen(&expr, &sets, &options, keys)?, format, most)?.write(call.out);
    } else if let Some(paging) = options.paging() {
        paging.page(&expr, &sets, scope).write(call.out);
    } else if let Some(count) = options.draws {
        Listing::drawn(evaluate(), count).in_array().write(call.out);
    } else if scope == Scope::ALL {
        listing(expr, &sets, limit, keys).write(call.out);
    } else {
        Listing::first(evaluate(), limit).write(call.out);
    }
    Ok(())
}

fn count(keys: &mut Locked, input: Input) -> Result<usize> {
    let (formula, options) = parse(input, Form::Card)?;
    let sets = formula.read(keys)?;
    Ok(Query::within(&formula.expr, &sets, options.scope()).count(options.limit()))
}

fn store(keys: &mut Locked, (destination, input): (Key, Input)) -> Result<usize> {
    let (formula, options) = parse(input, Form::Store)?;
    let sets = formula.read(keys)?;
    let query = Query::within(&formula.expr, &sets, options.scope());
    let result = query.evaluate(usize::MAX, keys.intset_limit());
    drop(sets);
    Ok(keys.store(destination, result))
}

fn parse_scan(mut input: Input) -> Result<(Formula, Cursor, ScanOptions)> {
    let formula = Formula::parse(&mut input)?;
    let from = cursor(input.take()?)?;
    Ok((formula, from, ScanOptions::parse(input, false)?))
}

fn scan_cost(keys: &Locked, args: Args) -> usize {
    let estimate = || {
        let (formula, from, options) = parse_scan(Input::new(args, &[]))?;
        let sets = formula.peek(keys)?;
        let listed = options.count.min(sets.iter().flatten().map(|set| set.len()).sum());
        let evaluating = Scan::new(&formula.expr, &sets, from, options.count).cost();
        Result::Ok(evaluating.saturating_add(listed * (SCAN_COST + options.match_cost())))
    };
    estimate().unwrap_or(0)
}

fn scan(call: &mut Call, input: Input) -> Result<()> {
    let (formula, from, mut options) = parse_scan(input)?;
    let sets = formula.read(call.keys)?;
    let scan = Scan::new(&formula.expr, &sets, from, options.count);
    let (window, from, count) = scan.window(from, options.count);
    let then = scan.then;
    drop(sets);
    options.count = count;
    write_scan(call, window, from, then, options);
    Ok(())
}

fn overlap_cost(keys: &Locked, args: Args) -> usize {
    let estimate = || {
        let formula = Formula::parse(&mut Input::new(args, &[]))?;
        let sets = formula.peek(keys)?;
        let once = Query::new(&formula.expr, &sets).cost();
        let each =
            |index: usize| once.saturating_add(algebra::worst_cost([sets[index]].into_iter()));
        Result::Ok(formula.unnamed().into_iter().map(each).fold(once, usize::saturating_add))
    };
    estimate().unwrap_or(0)
}

fn overlap(call: &mut Call, mut input: Input) -> Result<()> {
    let formula = Formula::parse(&mut input)?;
    input.finish()?;
    let sets = formula.read(call.keys)?;
    let result = Query::new(&formula.expr, &sets).evaluate(usize::MAX, call.keys.intset_limit());
    let (both, unnamed) = (Expr::over(Op::And, 2), formula.unnamed());
    call.out.array(unnamed.len());
    for index in unnamed {
        let pair = [Some(&result).filter(|set| !set.is_empty()), sets[index]];
        let common = Query::new(&both, &pair).count(usize::MAX);
        let size = sets[index].map_or(0, Set::len);
        let either = result.len() + size - common;
        call.out.array(4);
        formula.keys.get(index).write(call.out);
        common.write(call.out);
        size.write(call.out);
        call.out.typed(b',', (common as f64 / either.max(1) as f64).to_string().as_bytes());
    }
    Ok(())
}
