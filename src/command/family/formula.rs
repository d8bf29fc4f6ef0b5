//! A set expression with its keys.

use smallvec::SmallVec;

use super::algebra::{counted_keys, operands};
use super::prelude::*;
use crate::command::table::HEAVY;
use crate::set::Set;
use crate::set::algebra::{self, Expr};

/// More operands than this are not planned under the locks, and their memory is checked.
const MANY_OPERANDS: usize = 2048;
/// Nor is a longer expression read there.
const LONG_EXPRESSION: usize = 4096;
/// The most that the streams hold for one operand.
const PORTION_BYTES: usize = 512 * 1024;

pub type Sets<'v> = SmallVec<[Option<&'v Set>; 4]>;

pub struct Formula<'a> {
    pub keys: Args<'a>,
    pub expr: Expr,
}

impl<'a> Formula<'a> {
    pub fn parse(input: &mut Input<'a>) -> Result<Self> {
        Self::over(counted_keys(input)?, input.take()?)
    }

    pub fn over(keys: Args<'a>, expression: &[u8]) -> Result<Self> {
        Ok(Self { keys, expr: algebra::parse(expression, keys.len())? })
    }

    pub fn read<'v>(&self, keys: &'v Locked) -> Result<Sets<'v>> {
        let sets = operands(self.keys, |name| keys.get(keys.key(name)))?;
        // One large key may be named thousands of times.
        if self.expr.operand_count() > MANY_OPERANDS && !keys.caller.is_replaying {
            let held = |set: &Set| set.estimated_bytes().min(PORTION_BYTES);
            let mut bytes = 0;
            self.expr.for_each_operand(&mut |index| bytes += sets[index].map_or(0, held));
            check_room(bytes, 1)?;
        }
        Ok(sets)
    }

    /// The indexes of the keys that the expression does not name.
    pub fn unnamed(&self) -> Vec<usize> {
        let mut is_named = vec![false; self.keys.len()];
        self.expr.for_each_operand(&mut |index| is_named[index] = true);
        (0..is_named.len()).filter(|&index| !is_named[index]).collect()
    }

    /// What `estimate` says of the sets, or zero if the command will fail. Where asking would take
    /// long itself, the work is heavy, and priced by its operands alone.
    pub fn price(
        keys: &Locked,
        names: Args<'a>,
        expression: &[u8],
        estimate: impl FnOnce(&Self, &Sets) -> Result<usize>,
    ) -> usize {
        let price = || {
            let sets = operands(names, |name| keys.peek(keys.key(name)))?;
            let rough = |operands: usize| {
                let reading = algebra::worst_cost(sets.iter().copied());
                reading.saturating_mul(operands.div_ceil(sets.len())).max(2 * HEAVY)
            };
            if expression.len() > LONG_EXPRESSION {
                return Ok(rough(expression.len() / "$1|".len()));
            }
            let formula = Self::over(names, expression)?;
            match formula.expr.operand_count() {
                many if many > MANY_OPERANDS => Ok(rough(many)),
                _ => estimate(&formula, &sets),
            }
        };
        price().unwrap_or(0)
    }

    /// The same for arguments that start with the keys and the expression. `estimate` gets the rest.
    pub fn price_leading(
        keys: &Locked,
        args: Args<'a>,
        estimate: impl FnOnce(&Self, &Sets, Input<'a>) -> Result<usize>,
    ) -> usize {
        let mut input = Input::new(args, &[]);
        let Ok(names) = counted_keys(&mut input) else { return 0 };
        let Some(expression) = input.args.next() else { return 0 };
        Self::price(keys, names, expression, |formula, sets| estimate(formula, sets, input))
    }
}
