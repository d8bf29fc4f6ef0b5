//! Runs plain requests that follow each other: brief commands on a few keys, from a connection in no
//! special state. They are admitted once for all, and those on one shard share its lock.

use std::slice::from_ref;

use super::Dispatcher;
use super::account::Timing;
use super::admit::doubts;
use super::batch::{Batch, Parsed};
use super::retry::RetryState;
use super::routing;
use super::run::Needs;
use super::single::Single;
use crate::command::table::{Command, Scope, flags};
use crate::keyspace::{Claim, Locked, Term};
use crate::memory;

impl<'a> Dispatcher<'a> {
    /// Runs requests from the start of `requests`, and counts them. It stops before one that is not
    /// plain or would have to wait, and after one that took long or took much memory.
    #[inline(never)]
    pub(super) fn run_streak(
        &mut self,
        batch: &Batch,
        requests: &[Parsed],
        retry: &mut RetryState<'a>,
    ) -> usize {
        let keyspace = &*self.node.keyspace;
        let term = keyspace.term();
        let Some(doubts) = doubts(self.node, self.session, self.out.protocol) else { return 0 };
        let is_sharded = self.session.config.is_sharded();
        let budget = &*keyspace.budget;
        let mut keys = self.open_keys();
        let mut count = 0;
        let mut last = None;
        for parsed in requests {
            let Some(command) = parsed.plain_command() else { break };
            if command.flags.has(doubts) || budget.is_full() {
                break;
            }
            if is_sharded
                && !routing::serves_plain(self.node, self.session, command, batch.claims_of(parsed))
            {
                break;
            }
            batch.warm_lock_after(keyspace, parsed);
            let start = self.out.mark();
            let timing = match batch.claims_of(parsed) {
                // Said twice, so that the job with one claim compiles to a straight line.
                [claim] => self.run_plain(&mut keys, command, parsed, from_ref(claim), term, retry),
                claims => self.run_plain(&mut keys, command, parsed, claims, term, retry),
            };
            let Some(timing) = timing else { break };
            count += 1;
            self.await_confirmation(command.flags.has(flags::WRITE), start, 1);
            if timing.is_alone() || memory::has_uncommitted() || !self.out.has_room() {
                last = Some((timing, command, &parsed.args));
                break;
            }
            self.session.timer.tally.count(command.index);
        }
        self.close_keys(&mut keys);
        if let Some((timing, command, request)) = last {
            timing.finish(self.node, self.session, command, request);
            if memory::has_uncommitted() {
                self.settle_memory(retry);
            }
        }
        count
    }

    /// `None` if it did not run.
    #[inline(always)]
    fn run_plain<'k>(
        &mut self,
        keys: &mut Locked<'k>,
        command: &'static Command,
        parsed: &Parsed,
        claims: &'k [Claim<'k>],
        term: Term,
        retry: &mut RetryState<'a>,
    ) -> Option<Timing> {
        let (flags, access) = (command.flags, command.access);
        let needs = Needs { claims, scope: Scope::Claims, flags, access, term };
        let mut job = Single::new(command, &parsed.args, parsed.args.from(1));
        self.session.timer.tally.name = Some(command.name);
        self.run_in(keys, &mut job, needs, retry).ok()?.ok()?;
        Some(job.timing)
    }
}
