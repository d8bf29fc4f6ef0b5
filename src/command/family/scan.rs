//! Commands that search the keys of a database.

use std::sync::Arc;

use super::prelude::*;
use super::query_options::{forbid, once};
use super::sort::may_read_any_key;
use crate::clients::Client;
use crate::command::call::matching::patiently;
use crate::command::table::HEAVY;
use crate::glob::{GaveUp, Matcher};
use crate::keyspace::{Frozen, Value};
use crate::resp::{Footprint, Output, Stream, Writer};
use crate::set::Cursor;

commands! {
    /// Lists the keys that match a pattern.
    "keys" "pattern", 2, READ, Whole in ["dangerous"] => direct!(keys);
    /// Lists the keys a part at a time.
    "scan" "cursor [MATCH pattern] [COUNT count] [TYPE type] [CONTAINS member]", -2, READ, Whole => direct!(scan);
    /// Draws a key.
    "randomkey" "", 1, READ, Whole =>
        keyed!(|keys: &mut Locked, ()| Result::Ok(keys.random_key().map(Box::<[u8]>::from)));
}

/// `COUNT` is a hint, and this is the most that it is taken for: it bounds a reply's buffer.
const MAX_COUNT: usize = 1 << 20;
/// Nanoseconds to visit a key, and the most that a quick match takes on average.
const KEY_COST: usize = 30;
const MATCH_COST: usize = 400;
const LOOKUP_COST: usize = 300;

pub struct ScanOptions {
    pub count: usize,
    pub pattern: Option<Box<[u8]>>,
    type_name: Option<Box<[u8]>>,
    /// Only sets that have this member.
    member: Option<Box<[u8]>>,
}

impl ScanOptions {
    pub fn parse(mut input: Input, is_of_keys: bool) -> Result<Self> {
        let mut options = Self { count: 10, pattern: None, type_name: None, member: None };
        while !input.is_empty() {
            if let Some(count) = input.option("count") {
                integer(count)?;
                options.count = at_least(1, count).ok_or(CommandError::Syntax)?.min(MAX_COUNT);
            } else if let Some(pattern) = input.option("match") {
                options.pattern = (pattern != b"*").then(|| pattern.into());
            } else if is_of_keys && let Some(name) = input.option("type") {
                options.type_name = Some(name.to_ascii_lowercase().into());
            } else if is_of_keys && let Some(member) = input.option("contains") {
                once(&mut options.member, member.into(), "CONTAINS is given twice")?;
            } else if input.keyword("novalues") {
                return Err(CommandError::NoValues);
            } else {
                return Err(CommandError::Syntax);
            }
        }
        let is_other_type = options.type_name.as_deref().is_some_and(|name| name != b"set");
        forbid(options.member.is_some() && is_other_type, "CONTAINS finds only keys of TYPE set")?;
        Ok(options)
    }

    pub fn match_cost(&self) -> usize {
        let lookup = self.member.as_ref().map_or(0, |member| LOOKUP_COST + member.len());
        lookup + if self.pattern.is_some() { MATCH_COST } else { 0 }
    }

    /// Whether the value has the member that is asked for, if any, at the time `now`.
    fn is_held_by(&self, value: &Value, now: u64) -> bool {
        let Some(member) = self.member.as_deref() else { return true };
        value.as_set().is_ok_and(|set| {
            set.contains(member.into()) && set.deadline(member).is_none_or(|at| at.0 > now)
        })
    }

    fn lists(
        &self,
        key: &[u8],
        value: Option<&Value>,
        matcher: &mut Matcher,
    ) -> std::result::Result<bool, GaveUp> {
        let is_typed = |value: &Value| {
            self.type_name.as_deref().is_none_or(|name| name == value.type_name().as_bytes())
        };
        match &self.pattern {
            _ if !value.is_some_and(is_typed) => Ok(false),
            None => Ok(true),
            Some(pattern) => matcher.matches_next(pattern, key),
        }
    }
}

pub fn cursor(arg: &[u8]) -> Result<Cursor> {
    let loosely = || str::from_utf8(arg.trim_ascii_start()).ok()?.parse().ok();
    let number = at_least(0, arg).map(|number| number as u64).or_else(loosely);
    number.map(Cursor).ok_or(CommandError::Cursor)
}

/// Walks frozen keys twice, to count those that match and then to send them, so it keeps no list.
pub struct Search {
    frozen: Frozen,
    options: ScanOptions,
    /// `SCAN` stops after `options.count` keys and returns a cursor; `KEYS` does neither.
    is_scan: bool,
    start: Cursor,
    at: Cursor,
    visited: usize,
    matched: usize,
    step: Step,
    client: Arc<Client>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    /// Every shard is locked during the first call, so only a short search is made in it.
    First,
    Counting,
    Sending,
}

impl Search {
    fn new(call: &Call, options: ScanOptions, start: Cursor, is_scan: bool) -> Self {
        let (frozen, client) = (call.keys.freeze_db(), call.session.client.clone());
        Self {
            frozen,
            options,
            is_scan,
            start,
            at: start,
            visited: 0,
            matched: 0,
            step: Step::First,
            client,
        }
    }

    /// Whether the key is listed, and what finding out cost. `None` if that is too slow for now.
    fn judge(
        options: &ScanOptions,
        patient_for: Option<&Arc<Client>>,
        matcher: &mut Matcher,
        key: &[u8],
        value: Option<&Value>,
    ) -> Option<(bool, usize)> {
        if let Ok(is_listed) = options.lists(key, value, matcher) {
            return Some((is_listed, KEY_COST + options.match_cost()));
        }
        let outcome = patiently(patient_for?, |matcher| options.lists(key, value, matcher));
        // A killed client is sent nothing more.
        Some((outcome.unwrap_or(false), HEAVY))
    }

    /// Counts for a while. `None` if it met a slow match while the shards are locked.
    fn count(&mut self, holds_shards: bool) -> Option<()> {
        let Self { frozen, options, client, .. } = self;
        let patient_for = (!holds_shards).then_some(&*client);
        let (mut matcher, mut spent, mut is_stuck) = (Matcher::quick(), 0, false);
        let (mut visited, mut matched) = (self.visited, self.matched);
        let at = frozen.scan(0, self.at, |key, value| {
            let value = value.filter(|value| options.is_held_by(value, frozen.now()));
            let Some((is_listed, cost)) =
                Self::judge(options, patient_for, &mut matcher, key, value)
            else {
                is_stuck = true;
                return false;
            };
            matched += usize::from(is_listed);
            visited += 1;
            spent += cost;
            spent < HEAVY && visited < options.count
        });
        (!is_stuck).then(|| (self.at, self.visited, self.matched) = (at, visited, matched))
    }

    fn send(&mut self, out: &mut Writer, room: usize) {
        let Self { frozen, options, client, matched, .. } = self;
        let (mut matcher, mut spent, full) = (Matcher::quick(), 0, out.bytes.len() + room);
        self.at = frozen.scan(0, self.at, |key, value| {
            let value =
                value.filter(|value| *matched > 0 && options.is_held_by(value, frozen.now()));
            let (is_listed, cost) =
                Self::judge(options, Some(client), &mut matcher, key, value).unwrap_or_default();
            if is_listed {
                out.bulk(key);
                *matched -= 1;
            }
            spent += cost;
            *matched > 0 && spent < HEAVY && out.bytes.len() < full
        });
    }
}

impl Stream for Search {
    fn fill(&mut self, out: &mut Writer, room: usize) -> bool {
        if self.step != Step::Sending {
            let is_first = std::mem::replace(&mut self.step, Step::Counting) == Step::First;
            let is_short = self.is_scan
                && self.options.count * (KEY_COST + self.options.match_cost()) < HEAVY / 10;
            if (is_first && !is_short) || self.count(is_first).is_none() {
                return false;
            }
            if self.at != Cursor(0) && self.visited < self.options.count {
                return false;
            }
            if self.is_scan {
                out.array(2);
                out.bulk(itoa::Buffer::new().format(self.at.0));
            }
            out.array(self.matched);
            (self.step, self.at) = (Step::Sending, self.start);
        }
        self.send(out, room);
        self.matched == 0
    }

    fn footprint(&self) -> Footprint {
        let pattern = [&self.options.pattern, &self.options.member]
            .into_iter()
            .flatten()
            .map(|it| it.len())
            .sum::<usize>();
        Footprint::of_keyspace(self.frozen.heap_bytes() + pattern)
    }
}

impl Reply for Search {
    fn write(self, out: &mut Output) {
        out.stream(self);
    }
}

fn keys(call: &mut Call, pattern: &[u8]) -> Result<Search> {
    let pattern = (pattern != b"*").then(|| pattern.into());
    let options = ScanOptions { count: usize::MAX, pattern, type_name: None, member: None };
    Ok(Search::new(call, options, Cursor(0), false))
}

fn scan(call: &mut Call, (from, options): (&[u8], Input)) -> Result<Search> {
    let from = cursor(from)?;
    let options = ScanOptions::parse(options, true)?;
    // Leaving out the keys that the user may not read would pass for a whole answer.
    if options.member.is_some() && !may_read_any_key(call, Args::default()) {
        return Err(CommandError::ContainsDenied);
    }
    Ok(Search::new(call, options, from, true))
}
