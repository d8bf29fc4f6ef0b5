//! Commands that search the keys of a database.

use super::prelude::*;
use crate::command::handler::HEAVY;
use crate::command::handler::listing::COPIED_BY_A_WRITE;
use crate::glob;
use crate::keyspace::{Frozen, Value};
use crate::resp::{CHUNK, Output, Stream, Writer};
use crate::set::Cursor;

commands! {
    /// Lists the keys that match a pattern.
    "keys" "pattern", 2, READ, Whole => keyed!(keys);
    /// Lists the keys a part at a time.
    "scan" "cursor [MATCH pattern] [COUNT count] [TYPE type]", -2, READ, Whole => keyed!(scan);
    /// Draws a key.
    "randomkey" "", 1,
        READ, Whole => keyed!(|keys: &mut Locked, ()| Result::Ok(keys.random_key().map(Box::<[u8]>::from)));
}

/// `COUNT` is a hint, and this is the most that it is taken for: it bounds a reply's buffer.
const MAX_COUNT: usize = 1 << 20;
/// Nanoseconds to visit a key, and the length assumed for a name that a pattern is tried on.
const KEY_COST: usize = 30;
const TYPICAL_LENGTH: usize = 64;

pub struct ScanOptions {
    pub count: usize,
    pattern: Option<Box<[u8]>>,
    type_name: Option<Box<[u8]>>,
}

impl ScanOptions {
    pub fn parse(mut input: Input, takes_type: bool) -> Result<Self> {
        let mut options = Self { count: 10, pattern: None, type_name: None };
        while !input.is_empty() {
            if let Some(count) = input.option("count") {
                integer(count)?;
                options.count = at_least(1, count).ok_or(CommandError::Syntax)?.min(MAX_COUNT);
            } else if let Some(pattern) = input.option("match") {
                options.pattern = (pattern != b"*").then(|| pattern.into());
            } else if takes_type && let Some(name) = input.option("type") {
                options.type_name = Some(name.to_ascii_lowercase().into());
            } else if input.keyword("novalues") {
                return Err(CommandError::NoValues);
            } else {
                return Err(CommandError::Syntax);
            }
        }
        Ok(options)
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        self.pattern.as_ref().is_none_or(|pattern| glob::matches(pattern, name))
    }

    pub fn match_cost(&self) -> usize {
        self.cost_for(TYPICAL_LENGTH)
    }

    fn cost_for(&self, length: usize) -> usize {
        self.pattern.as_ref().map_or(0, |pattern| glob::cost(pattern, length))
    }

    /// Whether the key is listed, and what finding out cost.
    fn judge(&self, key: &[u8], value: Option<&Value>) -> (bool, usize) {
        let is_typed = |value: &Value| {
            self.type_name.as_deref().is_none_or(|name| name == value.type_name().as_bytes())
        };
        let (cost, judge) =
            (self.cost_for(key.len()), || value.is_some_and(is_typed) && self.matches(key));
        (if cost > HEAVY { tokio::task::block_in_place(judge) } else { judge() }, cost + KEY_COST)
    }
}

pub fn cursor(arg: &[u8]) -> Result<Cursor> {
    let number = str::from_utf8(arg.trim_ascii_start()).ok().and_then(|text| text.parse().ok());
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
}

#[derive(PartialEq, Eq)]
enum Step {
    /// The first call comes while every shard is locked, so a long search starts at the second.
    Deferring,
    Counting,
    Sending,
}

impl Search {
    fn new(keys: &Locked, options: ScanOptions, start: Cursor, is_scan: bool) -> Self {
        let is_short = is_scan && options.count * (KEY_COST + options.match_cost()) < HEAVY / 10;
        let (frozen, step) =
            (keys.freeze_db(), if is_short { Step::Counting } else { Step::Deferring });
        Self { frozen, options, is_scan, start, at: start, visited: 0, matched: 0, step }
    }
}

impl Stream for Search {
    fn fill(&mut self, out: &mut Writer) -> bool {
        let mut spent = 0;
        match self.step {
            Step::Deferring => {
                self.step = Step::Counting;
                return false;
            }
            Step::Counting => {
                self.at = self.frozen.scan(0, self.at, |key, value| {
                    let (is_listed, cost) = self.options.judge(key, value);
                    self.matched += usize::from(is_listed);
                    (self.visited, spent) = (self.visited + 1, spent + cost);
                    spent < HEAVY && self.visited < self.options.count
                });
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
            Step::Sending => {}
        }
        let full = out.bytes.len() + CHUNK;
        self.at = self.frozen.scan(0, self.at, |key, value| {
            let (is_listed, cost) = self.options.judge(key, value.filter(|_| self.matched > 0));
            if is_listed {
                out.bulk(key);
                self.matched -= 1;
            }
            spent += cost;
            self.matched > 0 && spent < HEAVY && out.bytes.len() < full
        });
        self.matched == 0
    }

    fn weight(&self) -> usize {
        COPIED_BY_A_WRITE
            + self.frozen.heap_bytes()
            + self.options.pattern.as_ref().map_or(0, |it| it.len())
    }
}

impl Reply for Search {
    fn write(self, out: &mut Output) {
        out.stream(self);
    }
}

fn keys(keys: &mut Locked, pattern: &[u8]) -> Result<Search> {
    let pattern = (pattern != b"*").then(|| pattern.into());
    let options = ScanOptions { count: usize::MAX, pattern, type_name: None };
    Ok(Search::new(keys, options, Cursor(0), false))
}

fn scan(keys: &mut Locked, (from, options): (&[u8], Input)) -> Result<Search> {
    let from = cursor(from)?;
    Ok(Search::new(keys, ScanOptions::parse(options, true)?, from, true))
}
