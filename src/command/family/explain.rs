//! `SQUERYEXPLAIN`: what a set expression would cost, and why.

use super::algebra::operands;
use super::formula::Formula;
use super::memory::MEASURE_COST;
use super::prelude::*;
use crate::command::table::HEAVY;
use crate::resp::Writer;
use crate::set::Set;
use crate::set::algebra::Query;

commands! {
    /// Shows the plan of a set expression, and its estimated time and memory, without running it.
    "squeryexplain" "numkeys key... expression", -4, READ, Counted(Look) => direct!(explain), cost cost;
}

/// Nanoseconds to describe an operand, beside its segments.
const OPERAND_COST: usize = 1000;

fn cost(keys: &Locked, args: Args) -> usize {
    Formula::price_leading(keys, args, |_, sets, _| {
        let segments: usize = sets.iter().flatten().map(|set| set.allocations()).sum();
        Ok(segments * MEASURE_COST + sets.len() * OPERAND_COST)
    })
}

fn write_count(name: &str, count: usize, out: &mut Writer) {
    out.bulk(name);
    out.int(i64::try_from(count).unwrap_or(i64::MAX));
}

fn write_text(name: &str, text: impl AsRef<[u8]>, out: &mut Writer) {
    out.bulk(name);
    out.bulk(text);
}

fn explain(call: &mut Call, mut input: Input) -> Result<()> {
    let (keys, out) = (&*call.keys, &mut *call.out);
    let formula = Formula::parse(&mut input)?;
    if !input.is_empty() {
        return Err(CommandError::Syntax);
    }
    let sets = operands(formula.keys, |name| keys.peek(keys.key(name)))?;
    let query = Query::new(&formula.expr, &sets);
    let present = || sets.iter().flatten().copied();
    let member_bytes = present().map(|set| set.estimated_own_bytes() as f64 / set.len() as f64);
    let result_bytes = (member_bytes.fold(0.0, f64::max) * query.bound() as f64) as usize;
    let is_translated = present().any(|set| query.translation_of(set) > 0);
    let spelling_bytes = if is_translated { Set::spelling_bytes(present()) } else { 0 };
    let is_heavy = keys.keyspace().exceeds(query.cost(), HEAVY);
    out.map(7);
    write_text("order", query.order(), out);
    write_text("meets-as", query.meeting(), out);
    write_text("runs-as", if is_heavy { "heavy" } else { "light" }, out);
    write_count("estimated-usec", query.cost().div_ceil(1000), out);
    write_count("estimated-bytes", result_bytes.saturating_add(spelling_bytes), out);
    write_count("most-members", query.bound(), out);
    out.bulk("operands");
    out.array(sets.len());
    for (name, set) in formula.keys.zip(&sets) {
        out.map(4);
        write_text("key", name, out);
        write_count("members", set.map_or(0, Set::len), out);
        write_text("layout", set.map_or("none".into(), Set::summary), out);
        write_count(
            "translation-usec",
            set.map_or(0, |set| query.translation_of(set)).div_ceil(1000),
            out,
        );
    }
    Ok(())
}
