//! What follows the expression of `SQUERY` and its forms.

use std::ops::RangeInclusive;

use super::algebra::limit;
use super::prelude::*;
use crate::set::Format;
use crate::set::algebra::{Paging, Scope, parse_range};

/// Each takes the options of the one before it, and more.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd)]
pub enum Form {
    Store,
    Card,
    List,
}

#[derive(Default)]
pub struct Options<'a> {
    range: Option<RangeInclusive<i128>>,
    is_descending: Option<bool>,
    after: Option<&'a [u8]>,
    offset: Option<usize>,
    limit: Option<usize>,
    pub draws: Option<usize>,
    pub format: Option<Format>,
}

fn forbid(is_so: bool, why: &'static str) -> Result<()> {
    if is_so { Err(CommandError::Senseless(why)) } else { Ok(()) }
}

impl<'a> Options<'a> {
    pub fn parse(mut input: Input<'a>, form: Form) -> Result<Self> {
        let mut options = Self::default();
        while !input.is_empty() {
            if input.keyword("between") {
                let (min, max) = input.take()?;
                let range = parse_range(min, max).ok_or(CommandError::Bound)?;
                forbid(options.range.replace(range).is_some(), "BETWEEN is given twice")?;
            } else if form >= Form::Card
                && let Some(value) = input.option("limit")
            {
                options.limit = Some(limit(value)?);
            } else if form == Form::List {
                options.take_for_listing(&mut input)?;
            } else {
                return Err(CommandError::Syntax);
            }
        }
        options.check()?;
        Ok(options)
    }

    fn take_for_listing(&mut self, input: &mut Input<'a>) -> Result<()> {
        let is_descending = input.keyword("desc");
        if is_descending || input.keyword("asc") {
            let before = self.is_descending.replace(is_descending);
            forbid(before == Some(!is_descending), "ASC and DESC exclude each other")
        } else if let Some(member) = input.option("after") {
            forbid(self.after.replace(member).is_some(), "AFTER is given twice")
        } else if let Some(value) = input.option("offset") {
            integer(value)?;
            let offset = at_least(0, value).ok_or(CommandError::NegativeOffset)?;
            forbid(self.offset.replace(offset).is_some(), "OFFSET is given twice")
        } else if let Some(value) = input.option("random") {
            self.draws = Some(at_least(0, value).ok_or(CommandError::NotPositive)?);
            Ok(())
        } else if let Some(value) = input.option("as") {
            forbid(
                self.format.replace(Format::named(value).ok_or(CommandError::Format)?).is_some(),
                "AS is given twice",
            )
        } else {
            Err(CommandError::Syntax)
        }
    }

    fn check(&self) -> Result<()> {
        let is_ordered = self.is_descending.is_some();
        let is_random = self.draws.is_some();
        let is_part = self.after.is_some() || self.offset.is_some() || self.limit.is_some();
        forbid(is_random && self.limit.is_some(), "LIMIT and RANDOM exclude each other")?;
        forbid(is_random && is_ordered, "RANDOM excludes ASC and DESC")?;
        forbid(self.after.is_some() && !is_ordered, "AFTER needs ASC or DESC")?;
        forbid(self.offset.is_some() && !is_ordered, "OFFSET needs ASC or DESC")?;
        forbid(
            self.format.is_some() && is_ordered && !is_part,
            "AS has no order, so ASC and DESC need AFTER, OFFSET or LIMIT",
        )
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
