//! A command by itself: the job with one step.

use super::Dispatcher;
use super::account::Timing;
use super::run::{Job, Placement};
use crate::command::table::{Command, flags};
use crate::keyspace::{Locked, WARMED_KEYS};
use crate::resp::Args;

pub struct Single<'r> {
    pub command: &'static Command,
    pub request: Args<'r>,
    pub timing: Timing,
}

impl Single<'_> {
    #[inline]
    fn args(&self) -> Args<'_> {
        self.request.from(self.command.words)
    }
}

impl Job for Single<'_> {
    #[inline(always)]
    fn cost(&self, _: &Dispatcher, keys: &mut Locked) -> usize {
        // The batch has seen to the first keys.
        if keys.claims().len() > WARMED_KEYS {
            keys.warm(keys.claims());
        }
        self.command.cost_of(keys, self.args())
    }

    fn memory(&self, keys: &mut Locked) -> usize {
        self.command.memory_of(keys, self.args())
    }

    fn would_unshare(&self, keys: &mut Locked) -> bool {
        self.command.would_unshare(keys, self.args())
    }

    fn known_effect(&self) -> Option<Args<'_>> {
        self.command.keys.is_store().then_some(self.request)
    }

    #[inline(always)]
    fn begin(
        &mut self,
        dispatcher: &mut Dispatcher,
        keys: &mut Locked,
        placement: Placement,
    ) -> bool {
        let Dispatcher { node, session, .. } = dispatcher;
        // A script tracks each key as it reads it.
        if self.command.flags.has(flags::READ) && !self.command.flags.has(flags::SCRIPT) {
            session.track(node, keys.claims());
        }
        self.timing = match placement {
            Placement::Here(cost) => Timing::start(node, session, self.command.is_brief, cost),
            Placement::Pool => Timing::start(node, session, false, 0),
        };
        true
    }

    #[inline(always)]
    fn body(&mut self, dispatcher: &mut Dispatcher, keys: &mut Locked) {
        dispatcher.call(keys, self.command).invoke(self.request);
    }
}
