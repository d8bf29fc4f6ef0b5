//! What follows the expression of `SQUERY` and its forms.

use std::ops::RangeInclusive;

use super::algebra::limit;
use super::key_expiry::Time;
use super::prelude::*;
use crate::set::algebra::{Buckets, Paging, Scope, parse_range};
use crate::set::{Format, Member};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Store,
    Card,
    List,
}

#[derive(Default)]
pub struct Options<'a> {
    range: Option<RangeInclusive<i128>>,
    pub buckets: Option<Buckets>,
    pub among: Option<Args<'a>>,
    is_descending: Option<bool>,
    after: Option<&'a [u8]>,
    offset: Option<usize>,
    limit: Option<usize>,
    pub draws: Option<usize>,
    pub format: Option<Format>,
    pub lifetime: Option<(i64, Time)>,
}

pub fn forbid(is_so: bool, why: &'static str) -> Result<()> {
    if is_so { Err(CommandError::Senseless(why)) } else { Ok(()) }
}

/// Fills in an option that may be given only once.
pub fn once<T>(option: &mut Option<T>, value: T, why: &'static str) -> Result<()> {
    forbid(option.replace(value).is_some(), why)
}

fn unsigned(arg: &[u8]) -> Result<u64> {
    let value = Member::Bytes(arg).integer().and_then(|it| it.try_into().ok());
    value.ok_or(CommandError::Senseless("BUCKET takes integers from 0 to 2^64 - 1"))
}

/// `first last OF count [SEED seed]`
fn buckets(input: &mut Input) -> Result<Buckets> {
    let usage =
        || CommandError::Senseless("BUCKET takes a first and a last bucket, OF, and their count");
    let first = unsigned(input.args.next().ok_or_else(usage)?)?;
    let last = unsigned(input.args.next().ok_or_else(usage)?)?;
    let count = unsigned(input.option("of").ok_or_else(usage)?)?;
    let seed = input.option("seed").map_or(Ok(0), unsigned)?;
    forbid(first > last, "the first BUCKET is past the last")?;
    forbid(last >= count, "the last BUCKET must be below their count, since they start at 0")?;
    Ok(Buckets { kept: first..=last, count, seed })
}

/// `count member...`
fn listed<'a>(input: &mut Input<'a>) -> Result<Args<'a>> {
    let count = input.args.next().and_then(|count| at_least(0, count));
    let members = count.and_then(|count| input.args.split_off(count));
    members.ok_or(CommandError::Senseless("AMONG takes a count, and that many members"))
}

impl<'a> Options<'a> {
    pub fn parse(mut input: Input<'a>, form: Form) -> Result<Self> {
        let mut options = Self::default();
        while !input.is_empty() {
            options.take_one(&mut input)?;
        }
        options.check(form)?;
        Ok(options)
    }

    fn take_one(&mut self, input: &mut Input<'a>) -> Result<()> {
        let is_descending = input.keyword("desc");
        if is_descending || input.keyword("asc") {
            let before = self.is_descending.replace(is_descending);
            forbid(before == Some(!is_descending), "ASC and DESC exclude each other")
        } else if input.keyword("between") {
            let (min, max) = input.take()?;
            let range = parse_range(min, max).ok_or(CommandError::Bound)?;
            once(&mut self.range, range, "BETWEEN is given twice")
        } else if input.keyword("bucket") {
            once(&mut self.buckets, buckets(input)?, "BUCKET is given twice")
        } else if input.keyword("among") {
            once(&mut self.among, listed(input)?, "AMONG is given twice")
        } else if input.keyword("seed") {
            Err(CommandError::Senseless("SEED belongs at the end of BUCKET"))
        } else if let Some(value) = input.option("limit") {
            self.limit = Some(limit(value)?);
            Ok(())
        } else if let Some(member) = input.option("after") {
            once(&mut self.after, member, "AFTER is given twice")
        } else if let Some(value) = input.option("offset") {
            integer(value)?;
            let offset = at_least(0, value).ok_or(CommandError::NegativeOffset)?;
            once(&mut self.offset, offset, "OFFSET is given twice")
        } else if let Some(value) = input.option("random") {
            self.draws = Some(at_least(0, value).ok_or(CommandError::NotPositive)?);
            Ok(())
        } else if let Some(value) = input.option("as") {
            let format = Format::named(value).ok_or(CommandError::Format)?;
            once(&mut self.format, format, "AS is given twice")
        } else {
            let lifetime = |(word, time)| Some((input.option(word)?, time));
            let lifetime = [("ex", Time::EX), ("px", Time::PX)].into_iter().find_map(lifetime);
            let (amount, time) = lifetime.ok_or(CommandError::Syntax)?;
            once(&mut self.lifetime, (integer(amount)?, time), "only one EX or PX may be given")
        }
    }

    fn check(&self, form: Form) -> Result<()> {
        let is_ordered = self.is_descending.is_some();
        let is_random = self.draws.is_some();
        let is_paged = self.after.is_some() || self.offset.is_some();
        let is_part = is_paged || self.limit.is_some();
        forbid(form != Form::List && self.format.is_some(), "AS is only for SQUERY")?;
        forbid(
            form != Form::Store && self.lifetime.is_some(),
            "EX and PX are only for SQUERYSTORE",
        )?;
        forbid(
            form == Form::Card && (is_ordered || is_random || is_paged),
            "a count takes no ASC, DESC, AFTER, OFFSET or RANDOM",
        )?;
        forbid(is_random && self.limit.is_some(), "LIMIT and RANDOM exclude each other")?;
        forbid(is_random && is_ordered, "RANDOM excludes ASC and DESC")?;
        forbid(self.after.is_some() && !is_ordered, "AFTER needs ASC or DESC")?;
        forbid(self.offset.is_some() && !is_ordered, "OFFSET needs ASC or DESC")?;
        forbid(
            form == Form::Store && is_ordered && !is_part,
            "a set has no order, so ASC and DESC need AFTER, OFFSET or LIMIT",
        )?;
        forbid(
            self.format.is_some() && is_ordered && !is_part,
            "AS has no order, so ASC and DESC need AFTER, OFFSET or LIMIT",
        )
    }

    /// Whether it takes only some of what is in its scope.
    pub fn picks(&self) -> bool {
        self.is_descending.is_some() || self.draws.is_some() || self.limit() < usize::MAX
    }

    pub fn selects(&self) -> bool {
        self.buckets.is_some() || self.among.is_some()
    }

    pub fn range(&self) -> Option<&RangeInclusive<i128>> {
        self.range.as_ref()
    }

    pub fn scope(&self) -> Scope {
        self.range.clone().map_or(Scope::ALL, Scope::between)
    }

    pub fn limit(&self) -> usize {
        self.limit.unwrap_or(usize::MAX)
    }

    /// `None` with no order.
    pub fn paging(&self) -> Option<Paging<'a>> {
        Some(Paging {
            is_descending: self.is_descending?,
            after: self.after.map(Into::into),
            offset: self.offset.unwrap_or(0),
            limit: self.limit(),
        })
    }
}
