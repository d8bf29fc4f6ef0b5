//! A command by itself: the job with one step.

use super::Dispatcher;
use super::account::Timing;
use super::batch::WARMED_KEYS;
use super::run::{Job, Placement, Stopping};
use crate::command::session::Session;
use crate::command::table::{Command, KeyPositions, flags};
use crate::keyspace::{Access, Locked};
use crate::resp::Args;

pub struct Single<'r> {
    pub command: &'static Command,
    pub request: &'r Args<'r>,
    /// Those after the command's name.
    args: Args<'r>,
    pub timing: Timing,
}

impl<'r> Single<'r> {
    #[inline(always)]
    pub fn new(command: &'static Command, request: &'r Args<'r>, args: Args<'r>) -> Self {
        Self { command, request, args, timing: Timing::default() }
    }
}

impl Job for Single<'_> {
    #[inline(always)]
    fn cost(&self, _: &Dispatcher, keys: &mut Locked) -> usize {
        // The batch has seen to the first keys.
        if keys.claims().len() > WARMED_KEYS {
            keys.warm_claims();
        }
        self.command.cost_of(keys, self.args)
    }

    fn memory(&self, keys: &mut Locked) -> usize {
        self.command.memory_of(keys, self.args)
    }

    fn would_unshare(&self, keys: &mut Locked) -> bool {
        self.command.would_unshare(keys, self.args)
    }

    fn stopping(&self, _: &Session) -> Stopping {
        match self.command {
            it if it.leaves_only_reply(self.args) => Stopping::Dropped,
            it if it.keys.is_store() && it.flags.has(flags::BUILDS) => Stopping::Undone,
            _ => Stopping::Never,
        }
    }

    fn known_effect(&self) -> Option<Args<'_>> {
        // `PFMERGE` builds nothing, and may find a source damaged only as it runs.
        let is_sure = self.command.keys.is_store() && self.command.flags.has(flags::BUILDS);
        let has_options = self.command.keys == KeyPositions::CountedStore
            && !KeyPositions::is_plain_query(self.args.from(1));
        (is_sure && !has_options).then_some(*self.request)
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
        if session.interests.tracking.is_some() && self.command.access == Access::Shared {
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
        dispatcher.call(keys, self.command).invoke(self.request, self.args);
    }
}
