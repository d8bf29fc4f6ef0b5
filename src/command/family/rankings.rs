//! Commands that rank members by the sets that hold them, and sets by the members that they share.

use super::algebra::{counted_keys, operands};
use super::formula::Formula;
use super::prelude::*;
use super::query_options::{forbid, once};
use crate::resp::Output;
use crate::set::Set;
use crate::set::algebra::{self, Filter, Measure, Query, Row, Similarity, Tally};

commands! {
    /// Counts, for each member, how many of the keys hold it. Those that the expression names only filter.
    "stally" "numkeys key... [WITHIN expression|WITHOUT expression] [MIN count] [TOP count]", -3,
        READ | BUILDS, Counted => direct!(tally), cost tally_cost;
    /// Compares the result of a set expression with each key that it does not name.
    "soverlap" "numkeys key... expression [TOP (count [BY (OVERLAP|JACCARD)])]", -4, READ | BUILDS,
        Counted => direct!(overlap), cost overlap_cost;
}

/// What a row takes beside its member's bytes: while it is sorted, and in the reply.
const ROW_BYTES: usize = 2 * size_of::<Row>() + 48;

fn top(arg: &[u8]) -> Result<usize> {
    integer(arg)?;
    at_least(1, arg).ok_or(CommandError::Senseless("TOP needs a count of 1 or more"))
}

struct TallyRequest<'a> {
    keys: Args<'a>,
    /// With whether its members are the ones to keep.
    expression: Option<(&'a [u8], bool)>,
    tally: Tally,
}

impl<'a> TallyRequest<'a> {
    fn parse(mut input: Input<'a>) -> Result<Self> {
        let keys = counted_keys(&mut input)?;
        let (mut expression, mut least, mut most) = (None, None, None);
        let second_filter = "only one WITHIN or WITHOUT may be given";
        while !input.is_empty() {
            if let Some(text) = input.option("within") {
                once(&mut expression, (text, true), second_filter)?;
            } else if let Some(text) = input.option("without") {
                once(&mut expression, (text, false), second_filter)?;
            } else if let Some(count) = input.option("min") {
                integer(count)?;
                let count = at_least(0, count).ok_or(CommandError::NotPositive)?;
                once(&mut least, count.max(1), "MIN is given twice")?;
            } else if let Some(count) = input.option("top") {
                once(&mut most, top(count)?, "TOP is given twice")?;
            } else {
                return Err(CommandError::Syntax);
            }
        }
        let tally = Tally { least: least.unwrap_or(1), top: most.unwrap_or(usize::MAX) };
        Ok(Self { keys, expression, tally })
    }
}

fn tally_cost(keys: &Locked, args: Args) -> usize {
    let Ok(request) = TallyRequest::parse(Input::new(args, &[])) else { return 0 };
    let Some((expression, _)) = request.expression else {
        let sets = operands(request.keys, |name| keys.peek(keys.key(name)));
        return sets.map_or(0, |sets| request.tally.cost(&sets));
    };
    Formula::price(keys, request.keys, expression, |formula, sets| {
        Ok(Query::new(&formula.expr, sets).cost().saturating_add(request.tally.cost(sets)))
    })
}

fn write_tally(
    tally: Tally,
    sets: &[Option<&Set>],
    filter: Option<Filter>,
    out: &mut Output,
) -> Result<()> {
    check_room(tally.bound(sets, filter), ROW_BYTES)?;
    let rows = tally.rows(sets, filter);
    out.array(rows.len());
    for row in rows {
        out.array(2);
        row.member().write(out);
        row.count().write(out);
    }
    Ok(())
}

fn tally(call: &mut Call, input: Input) -> Result<()> {
    let (request, keys) = (TallyRequest::parse(input)?, &*call.keys);
    let Some((expression, keeps)) = request.expression else {
        let sets = operands(request.keys, |name| keys.get(keys.key(name)))?;
        return write_tally(request.tally, &sets, None, call.out);
    };
    let formula = Formula::over(request.keys, expression)?;
    let counted = formula.unnamed();
    forbid(counted.is_empty(), "the expression names every key, so none is left to count")?;
    let sets = formula.read(keys)?;
    let result = Query::new(&formula.expr, &sets).evaluate(usize::MAX, keys.intset_limit());
    let filter = if keeps { Filter::Within(&result) } else { Filter::Without(&result) };
    let counted: Vec<_> = counted.into_iter().map(|index| sets[index]).collect();
    write_tally(request.tally, &counted, Some(filter), call.out)
}

fn parse_best(mut input: Input) -> Result<Option<(usize, Measure)>> {
    let (mut count, mut measure) = (None, None);
    while !input.is_empty() {
        if let Some(arg) = input.option("top") {
            once(&mut count, top(arg)?, "TOP is given twice")?;
        } else if input.keyword("by") {
            let known = [("overlap", Measure::Overlap), ("jaccard", Measure::Jaccard)];
            let named = known.into_iter().find(|(name, _)| input.keyword(name));
            let (_, named) = named.ok_or(CommandError::Senseless("BY takes OVERLAP or JACCARD"))?;
            once(&mut measure, named, "BY is given twice")?;
        } else {
            return Err(CommandError::Syntax);
        }
    }
    forbid(measure.is_some() && count.is_none(), "BY needs TOP")?;
    Ok(count.map(|count| (count, measure.unwrap_or(Measure::Overlap))))
}

fn overlap_cost(keys: &Locked, args: Args) -> usize {
    Formula::price_leading(keys, args, |formula, sets, _| {
        let once = Query::new(&formula.expr, sets).cost();
        let each =
            |index: usize| once.saturating_add(algebra::worst_cost([sets[index]].into_iter()));
        Ok(formula.unnamed().into_iter().map(each).fold(once, usize::saturating_add))
    })
}

fn overlap(call: &mut Call, mut input: Input) -> Result<()> {
    let formula = Formula::parse(&mut input)?;
    let best = parse_best(input)?;
    let sets = formula.read(call.keys)?;
    let base = Query::new(&formula.expr, &sets).evaluate(usize::MAX, call.keys.intset_limit());
    let unnamed = formula.unnamed();
    let others: Vec<_> = unnamed.iter().map(|&index| sets[index]).collect();
    let rows = match best {
        Some((count, measure)) => Similarity::best(&base, &others, count, measure),
        None => Similarity::all(&base, &others),
    };
    call.out.array(rows.len());
    for row in rows {
        call.out.array(4);
        formula.keys.get(unnamed[row.index]).write(call.out);
        row.common.write(call.out);
        row.size.write(call.out);
        call.out.typed(b',', row.jaccard().to_string().as_bytes());
    }
    Ok(())
}
