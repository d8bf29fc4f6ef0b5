//! `math.random`, on POSIX's `rand48` as in Redis, so that a seed gives the same numbers.

use mlua::{Lua, Table};

use super::native::{Arguments, Library, Outcome, refuse};
use crate::script::current;
use crate::set::random_rank;

const MULTIPLIER: u64 = 0x5_DEEC_E66D;
const INCREMENT: u64 = 0xB;
const SEED_TAIL: u64 = 0x330E;
const STATES: u64 = 1 << 48;

/// From zero up to, and without, one.
fn fraction() -> Outcome<f64> {
    let state = current::with(|current| {
        let state = current
            .random
            .get_or_insert_with(|| (random_rank(u32::MAX as usize) as u64) << 16 | SEED_TAIL);
        *state = state.wrapping_mul(MULTIPLIER).wrapping_add(INCREMENT) % STATES;
        Ok(*state)
    })?;
    Ok(((state >> 17) % i32::MAX as u64) as f64 / f64::from(i32::MAX))
}

fn random(arguments: &Arguments) -> Outcome<f64> {
    let fraction = fraction()?;
    let bound = |position| arguments.number(position).map(|it| f64::from(it as i64 as i32));
    let (low, high) = match arguments.len() {
        0 => return Ok(fraction),
        1 => (1.0, bound(1)?),
        2 => (bound(1)?, bound(2)?),
        _ => return refuse("wrong number of arguments"),
    };
    if low > high {
        return arguments.bad(arguments.len(), "interval is empty");
    }
    Ok((fraction * (high - low + 1.0)).floor() + low)
}

fn randomseed(arguments: &Arguments) -> Outcome<()> {
    let seed = arguments.number(1)? as i64 as u32;
    Ok(current::with(|current| {
        current.random = Some(u64::from(seed) << 16 | SEED_TAIL);
        Ok(())
    })?)
}

pub fn library(lua: &Lua) -> mlua::Result<Table> {
    let library = Library::new(lua)?;
    library.add("random", random)?;
    library.add("randomseed", randomseed)?;
    Ok(library.table)
}
