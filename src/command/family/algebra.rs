//! Set algebra. Every command here is one expression, given to one evaluator.

use std::borrow::Cow;

use smallvec::SmallVec;

use super::prelude::*;
use crate::command::handler::HEAVY;
use crate::command::handler::listing::Listing;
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
    "sinterstore" "destination key...", -3, WRITE | GROWS | BUILDS, Store => keyed!(store, AND),
        cost |keys, args| cost(keys, args.from(1), AND);
    /// Puts the result of SUNION in a key, and counts it.
    "sunionstore" "destination key...", -3, WRITE | GROWS | BUILDS, Store => keyed!(store, OR),
        cost |keys, args| cost(keys, args.from(1), OR);
    /// Puts the result of SDIFF in a key, and counts it.
    "sdiffstore" "destination key...", -3, WRITE | GROWS | BUILDS, Store => keyed!(store, MINUS),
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
    /// Lists the result of a set expression, part of it, or a fair draw from it.
    "squery" "numkeys key... expression [LIMIT limit|RANDOM count]", -4,
        READ | BUILDS, Counted => keyed!(list, Form::Query),
        cost |keys, args| cost(keys, args, Form::Query);
    /// Counts the result of a set expression, up to a limit.
    "squerycard" "numkeys key... expression [LIMIT limit]", -4,
        READ, Counted => keyed!(count, Form::QueryCard),
        cost |keys, args| cost(keys, args, Form::QueryCard);
    /// Puts the result of a set expression in a key, and counts it.
    "squerystore" "destination numkeys key... expression", -5,
        WRITE | GROWS | BUILDS, CountedStore => keyed!(store, Form::QueryStore),
        cost |keys, args| cost(keys, args.from(1), Form::QueryStore);
}

/// How a command writes its expression, and which options it takes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Plain(Op),
    Card(Op),
    Query,
    QueryCard,
    QueryStore,
}

const AND: Form = Form::Plain(Op::And);
const OR: Form = Form::Plain(Op::Or);
const MINUS: Form = Form::Plain(Op::Minus);

/// A listed result of more bytes than this is computed as the client reads it.
const PIECE_BYTES: usize = 512 * 1024;
/// No member takes more than this in a result, since a longer one is shared.
const MOST_MEMBER_BYTES: usize = 256;

enum Formula {
    /// One operator over all the keys.
    Over(Op),
    Parsed(Expr),
}

struct Request<'a> {
    keys: Args<'a>,
    expr: Formula,
    limit: usize,
    draws: Option<usize>,
}

impl<'a> Request<'a> {
    fn parse(mut input: Input<'a>, form: Form) -> Result<Self> {
        let keys = if let Form::Plain(_) = form {
            input.take()?
        } else {
            let count = at_least(1, input.take()?).ok_or(CommandError::NoKeys)?;
            input.args.split_off(count).ok_or(CommandError::TooFewKeys)?
        };
        let expr = match form {
            Form::Plain(op) | Form::Card(op) => Formula::Over(op),
            _ => Formula::Parsed(algebra::parse(input.take()?, keys.len())?),
        };
        let (mut limit, mut draws) = (None, None);
        while !input.is_empty() && form != Form::QueryStore {
            if draws.is_none()
                && let Some(value) = input.option("limit")
            {
                limit = Some(at_least(0, value).ok_or(CommandError::NegativeLimit)?);
            } else if (form, limit) == (Form::Query, None)
                && let Some(value) = input.option("random")
            {
                draws = Some(at_least(0, value).ok_or(CommandError::NotPositive)?);
            } else if form != Form::Card(Op::Or) || !input.keyword("approx") {
                break;
            }
        }
        input.finish()?;
        Ok(Self { keys, expr, limit: limit.filter(|&n| n > 0).unwrap_or(usize::MAX), draws })
    }

    fn expr(&self) -> Cow<'_, Expr> {
        match &self.expr {
            Formula::Over(op) => Cow::Owned(Expr::over(*op, self.keys.len())),
            Formula::Parsed(expr) => Cow::Borrowed(expr),
        }
    }

    /// The whole result, if the operands are too small for a plan, or too many.
    fn without_plan(&self, sets: &[Option<&Set>], keys: &Locked) -> Option<Set> {
        match self.expr {
            Formula::Over(op) if sets.len() > WIDEST => {
                Some(algebra::fold(op, sets, keys.intset_limit()))
            }
            Formula::Over(op) => algebra::evaluate_small(op, sets, keys.intset_limit()),
            Formula::Parsed(_) => None,
        }
    }

    fn evaluate(&self, sets: &[Option<&Set>], keys: &Locked) -> Set {
        let planned = || Query::new(&self.expr(), sets).evaluate(self.limit, keys.intset_limit());
        self.without_plan(sets, keys).unwrap_or_else(planned)
    }

    fn list(self, sets: &[Option<&Set>], keys: &Locked) -> Listing {
        if let Some(count) = self.draws {
            return Listing::drawn(self.evaluate(sets, keys), count).in_array();
        }
        if let Some(result) = self.without_plan(sets, keys) {
            return Listing::all(result);
        }
        let expr = self.expr().into_owned();
        let query = Query::new(&expr, sets);
        let piece_bytes = keys.keyspace().threshold(PIECE_BYTES);
        let mut piece = usize::MAX;
        if query.bound() > piece_bytes / MOST_MEMBER_BYTES {
            let each = |set: &&Set| set.estimated_bytes().div_ceil(set.len());
            let member_bytes = sets.iter().flatten().map(each).max().unwrap_or(1);
            piece = piece_bytes.div_ceil(member_bytes.clamp(1, MOST_MEMBER_BYTES));
        }
        let start = query.evaluate(self.limit.min(piece), keys.intset_limit());
        if start.len() < piece || self.limit <= piece {
            return Listing::first(start, self.limit);
        }
        let (count, is_heavy) = (query.count(self.limit), query.cost() > HEAVY);
        Listing::in_pieces(Pieces::new(expr, sets, piece), count, is_heavy)
    }
}

fn operands<'v>(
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
    Ok(request.list(&sets, keys).computed())
}

fn store(keys: &mut Locked, (destination, input): (Key, Input), form: Form) -> Result<usize> {
    let request = Request::parse(input, form)?;
    let result = request.evaluate(&operands(request.keys, |name| keys.get(keys.key(name)))?, keys);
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
