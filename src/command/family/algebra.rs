//! Redis's set algebra. Every command here is one expression, given to one evaluator.

use smallvec::SmallVec;

use super::prelude::*;
use crate::command::call::listing::Listing;
use crate::command::table::HEAVY;
use crate::keyspace::Value;
use crate::set::Set;
use crate::set::algebra::{self, Expr, Op, Pieces, Query, WIDEST};

commands! {
    /// Lists the members that all the sets have.
    "sinter" "key...", -2, READ, All => keyed!(list, AND), cost |keys, args| cost(keys, args, AND);
    /// Lists the members that any of the sets has.
    "sunion" "key...", -2, READ, All => keyed!(list, OR), cost |keys, args| cost(keys, args, OR);
    /// Lists the members of the first set that no other has.
    "sdiff" "key...", -2,
        READ, All => keyed!(list, MINUS), cost |keys, args| cost(keys, args, MINUS);
    /// Puts the result of SINTER in a key, and counts it.
    "sinterstore" "destination key...", -3, WRITE | DENY_OOM | BUILDS, Store => keyed!(store, AND),
        cost |keys, args| cost(keys, args.from(1), AND);
    /// Puts the result of SUNION in a key, and counts it.
    "sunionstore" "destination key...", -3, WRITE | DENY_OOM | BUILDS, Store => keyed!(store, OR),
        cost |keys, args| cost(keys, args.from(1), OR);
    /// Puts the result of SDIFF in a key, and counts it.
    "sdiffstore" "destination key...", -3, WRITE | DENY_OOM | BUILDS, Store => keyed!(store, MINUS),
        cost |keys, args| cost(keys, args.from(1), MINUS);
    /// Counts the result of SINTER, up to a limit.
    "sintercard" "numkeys key... [LIMIT limit]", -3,
        READ, Counted => keyed!(count, Form::Card(Op::And)),
        cost |keys, args| cost(keys, args, Form::Card(Op::And));
    /// Counts the result of SUNION, up to a limit. The count is exact even with APPROX.
    "sunioncard" "numkeys key... [APPROX] [LIMIT limit]", -3,
        READ, Counted => keyed!(count, Form::Card(Op::Or)),
        cost |keys, args| cost(keys, args, Form::Card(Op::Or));
    /// Counts the result of SDIFF, up to a limit.
    "sdiffcard" "numkeys key... [LIMIT limit]", -3,
        READ, Counted => keyed!(count, Form::Card(Op::Minus)),
        cost |keys, args| cost(keys, args, Form::Card(Op::Minus));
}

/// Whether a command counts its keys and takes options.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Plain(Op),
    Card(Op),
}

const AND: Form = Form::Plain(Op::And);
const OR: Form = Form::Plain(Op::Or);
const MINUS: Form = Form::Plain(Op::Minus);

/// A listed result of more bytes than this is computed as the client reads it.
const PIECE_BYTES: usize = 512 * 1024;
/// No member takes more than this in a result, since a longer one is shared.
const MOST_MEMBER_BYTES: usize = 256;

struct Request<'a> {
    keys: Args<'a>,
    op: Op,
    limit: usize,
}

/// Zero is no limit.
pub(super) fn limit(arg: &[u8]) -> Result<usize> {
    let limit = at_least(0, arg).ok_or(CommandError::NegativeLimit)?;
    Ok(if limit == 0 { usize::MAX } else { limit })
}

pub(super) fn counted_keys<'a>(input: &mut Input<'a>) -> Result<Args<'a>> {
    let count = at_least(1, input.take()?).ok_or(CommandError::NoKeys)?;
    input.args.split_off(count).ok_or(CommandError::TooFewKeys)
}

impl<'a> Request<'a> {
    fn parse(mut input: Input<'a>, form: Form) -> Result<Self> {
        let (keys, op) = match form {
            Form::Plain(op) => (input.take()?, op),
            Form::Card(op) => (counted_keys(&mut input)?, op),
        };
        let mut request = Self { keys, op, limit: usize::MAX };
        while !input.is_empty() {
            if let Some(value) = input.option("limit") {
                request.limit = limit(value)?;
            } else if op != Op::Or || !input.keyword("approx") {
                return Err(CommandError::Syntax);
            }
        }
        Ok(request)
    }

    fn expr(&self) -> Expr {
        Expr::over(self.op, self.keys.len())
    }

    /// The whole result, if the operands are too small for a plan, or too many.
    fn without_plan(&self, sets: &[Option<&Set>], keys: &Locked) -> Option<Set> {
        if sets.len() > WIDEST {
            return Some(algebra::fold(self.op, sets, keys.intset_limit()));
        }
        algebra::evaluate_small(self.op, sets, keys.intset_limit())
    }
}

/// Up to `limit` members of a result, in any order.
pub(super) fn listing(expr: Expr, sets: &[Option<&Set>], limit: usize, keys: &Locked) -> Listing {
    let query = Query::new(&expr, sets);
    let piece_bytes = keys.keyspace().threshold(PIECE_BYTES);
    let mut piece = usize::MAX;
    if query.bound() > piece_bytes / MOST_MEMBER_BYTES {
        let each = |set: &&Set| set.estimated_bytes().div_ceil(set.len());
        let member_bytes = sets.iter().flatten().map(each).max().unwrap_or(1);
        piece = piece_bytes.div_ceil(member_bytes.clamp(1, MOST_MEMBER_BYTES));
    }
    let start = query.evaluate(limit.min(piece), keys.intset_limit());
    if start.len() < piece || limit <= piece || query.suits_probing() {
        return Listing::first(start, limit);
    }
    let (count, is_heavy) = (query.count(limit), query.cost() > HEAVY);
    Listing::in_pieces(Pieces::new(expr, &query, piece), count, is_heavy)
}

pub(super) fn operands<'v>(
    names: Args,
    look_up: impl Fn(&[u8]) -> Option<&'v Value>,
) -> Result<SmallVec<[Option<&'v Set>; 4]>> {
    let mut sets = SmallVec::new();
    for name in names {
        sets.push(look_up(name).map(Value::as_set).transpose()?);
    }
    Ok(sets)
}

fn cost(keys: &Locked, args: Args, form: Form) -> usize {
    let estimate = || {
        if let Form::Plain(_) = form {
            let sets = args.map(|name| keys.peek_set(keys.key(name)).unwrap_or(None));
            let worst = algebra::worst_cost(sets);
            if worst < keys.keyspace().threshold(HEAVY) {
                return Result::Ok(worst);
            }
        }
        let request = Request::parse(Input::new(args, &[]), form)?;
        let sets = operands(request.keys, |name| keys.peek(keys.key(name)))?;
        Ok(Query::new(&request.expr(), &sets).cost())
    };
    estimate().unwrap_or(0)
}

fn list(keys: &mut Locked, input: Input, form: Form) -> Result<Listing> {
    let request = Request::parse(input, form)?;
    let sets = operands(request.keys, |name| keys.get(keys.key(name)))?;
    let planned = || listing(request.expr(), &sets, request.limit, keys);
    Ok(request.without_plan(&sets, keys).map_or_else(planned, Listing::all))
}

fn store(keys: &mut Locked, (destination, input): (Key, Input), form: Form) -> Result<usize> {
    let request = Request::parse(input, form)?;
    let sets = operands(request.keys, |name| keys.get(keys.key(name)))?;
    let planned = || Query::new(&request.expr(), &sets).evaluate(usize::MAX, keys.intset_limit());
    let result = request.without_plan(&sets, keys).unwrap_or_else(planned);
    drop(sets);
    Ok(keys.store(destination, result))
}

fn count(keys: &mut Locked, input: Input, form: Form) -> Result<usize> {
    let request = Request::parse(input, form)?;
    let sets = operands(request.keys, |name| keys.get(keys.key(name)))?;
    Ok(match request.without_plan(&sets, keys) {
        Some(result) => result.len().min(request.limit),
        None => Query::new(&request.expr(), &sets).count(request.limit),
    })
}
