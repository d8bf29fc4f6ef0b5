//! Counts commands, and times those that may be slow.
//!
//! Reading the clock costs a fifth of a small command. So a run of brief commands is timed as one,
//! and they share its time evenly.

use std::time::Duration;

use super::invoke::redacted;
use crate::clients::{Counts, SlowCommand};
use crate::command::session::{Nesting, Session};
use crate::command::table::{Command, flags};
use crate::config::Config;
use crate::latency::Event;
use crate::node::Node;
use crate::resp::{Args, OwnedArgs};
use crate::set::parse_int;

/// A command that is estimated at more nanoseconds than this is timed by itself.
const BRIEF: usize = 5000;
/// So is every command while `slowlog-log-slower-than` is under this many microseconds.
const FINE_SLOWLOG: u64 = 1000;

#[inline(always)]
pub fn times_everything(config: &Config) -> bool {
    (config.slowlog_slower_than as u64) < FINE_SLOWLOG
}

/// Whether a command is timed by itself.
#[derive(Clone, Copy, Default)]
#[must_use]
pub struct Timing(bool);

impl Timing {
    /// Call it just before the command runs.
    #[inline(always)]
    pub fn start(node: &Node, session: &mut Session, is_brief: bool, cost: usize) -> Self {
        let is_alone = !is_brief || cost > BRIEF || times_everything(&session.config);
        if is_alone && !session.timer.tally.is_empty() {
            session.timer.lap(node);
        }
        Self(is_alone)
    }

    /// For a script, whose cost is known only afterwards. The brief commands before a long one
    /// then count as part of it.
    #[inline]
    pub fn found_to_cost(self, cost: usize) -> Self {
        Self(self.0 || cost > BRIEF)
    }

    #[inline(always)]
    pub fn is_alone(self) -> bool {
        self.0
    }

    #[inline(always)]
    pub fn finish(
        self,
        node: &Node,
        session: &mut Session,
        command: &'static Command,
        request: &Args,
    ) {
        if self.0 {
            finish_alone(node, session, command, *request);
        } else {
            session.timer.tally.count(command.index);
        }
    }
}

#[inline(never)]
fn finish_alone(node: &Node, session: &mut Session, command: &'static Command, request: Args) {
    if !session.timer.tally.is_empty() {
        node.stats.flush(&mut session.timer.tally, 0);
    }
    let is_rehearsed = session.rehearsing().is_some();
    if !is_rehearsed {
        session.timer.tally.count(command.index);
    }
    let nanos = session.timer.lap(node);
    if let Some(rehearsal) = session.rehearsing() {
        rehearsal.count(command.index, Counts { nanos, ..Counts::CALL });
    }
    // Its own change of a setting or a user holds at once, inside a transaction too.
    if command.flags.has(flags::ADMIN) {
        session.refresh_config(node);
    }
    log_if_slow(node, session, command, request, nanos);
}

fn end_of_query_keys(command: &Command, request: Args) -> Option<usize> {
    let count_at = 1 + usize::from(command.keys.is_store());
    let count =
        parse_int(request.get(count_at).filter(|_| command.syntax.contains("expression"))?)?;
    Some(usize::try_from(count).ok()? + count_at + 1).filter(|&end| end < request.len())
}

pub fn log_if_slow(
    node: &Node,
    session: &mut Session,
    command: &Command,
    request: Args,
    nanos: u64,
) {
    let is_outermost = session.nesting == Nesting::TopLevel;
    let waited = session.timer.waited.take_if(|_| is_outermost);
    // Its steps have been logged.
    let is_exec = command.flags.has(flags::ENDS_TRANSACTION);
    let ran = if is_exec { Duration::ZERO } else { Duration::from_nanos(nanos) };
    let event = if command.flags.has(flags::FAST) { Event::FastCommand } else { Event::Command };
    node.keyspace.spikes.note(event, ran);
    let config = &session.config;
    let whole = ran + waited.map_or(Duration::ZERO, |it| it.0);
    if (whole.as_micros() as u64) < config.slowlog_slower_than as u64
        || (is_exec && waited.is_none())
    {
        return;
    }
    let shown = redacted(command, request);
    let shown = shown.as_ref().map_or(request, OwnedArgs::args);
    let now = node.keyspace.clock.seconds();
    let (times, words) =
        ((ran.as_micros() as u64, waited), (shown, end_of_query_keys(command, shown)));
    let slow = SlowCommand::new(now, times, words, &session.client, config);
    let keep = config.slowlog_max_len;
    session.when_final(node, slow.heap_bytes(), move |node| node.slowlog.record(slow, keep));
}
