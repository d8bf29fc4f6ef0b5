//! Runs a handler, and sees to what follows any command: its effect, its errors, and `MONITOR`.

use crate::clients::{Class, Counts, Monitors};
use crate::command::call::{Call, CommandError};
use crate::command::session::Session;
use crate::command::table::{Claims, Command, KeyPositions, flags};
use crate::node::Node;
use crate::resp::{Args, OwnedArgs};

/// The request without its passwords, if it may have any.
pub fn redacted(command: &Command, request: Args) -> Option<OwnedArgs> {
    let is_shown = |index: usize| match command.name {
        "hello" => index == 1 && matches!(request.get(1), Some(b"2" | b"3")),
        "migrate" => index <= 5,
        "config|set" => {
            let name = request.get(index - index % 2).unwrap_or_default().to_ascii_lowercase();
            index.is_multiple_of(2) || !(name.ends_with(b"pass") || name.ends_with(b"auth"))
        }
        _ => false,
    };
    let hide = |(index, arg)| match index < command.words || is_shown(index) {
        true => arg,
        false => &b"(redacted)"[..],
    };
    command.flags.has(flags::SECRET).then(|| request.enumerate().map(hide).collect())
}

#[inline]
pub fn show_monitors(node: &Node, session: &mut Session, command: &Command, request: Args) {
    if node.monitors.any() && !command.flags.has(flags::ADMIN) {
        show(node, session, command, request);
    }
}

#[cold]
fn show(node: &Node, session: &mut Session, command: &Command, request: Args) {
    let shown = redacted(command, request);
    let shown = shown.as_ref().map_or(request, OwnedArgs::args);
    let is_in_script = session.rehearsing().is_some_and(|rehearsal| rehearsal.is_in_script);
    let from = (!is_in_script).then_some(&*session.client);
    let line = Monitors::line(node.keyspace.clock.micros(), session.db, from, shown);
    let limit = Class::Monitor.output_limit(&session.config).hard;
    session.when_final(node, line.len(), move |node| node.monitors.show(&line, limit));
}

impl<'a> Call<'a, '_> {
    /// `args` are the words of `request` after the command's name.
    #[inline(always)]
    pub fn invoke(&mut self, request: &Args<'a>, args: Args<'a>) {
        let command = self.command;
        self.keys.event = command.event;
        // Most commands have nobody who follows them.
        if self.keys.is_followed() || self.node.monitors.any() {
            return self.invoke_followed(request, args);
        }
        if let Err(error) = (command.run)(self, args) {
            self.fail(error);
        }
    }

    #[inline(never)]
    fn invoke_followed(&mut self, &request: &Args<'a>, args: Args<'a>) {
        let command = self.command;
        let (changes, effects) = self.keys.progress();
        let mut filtered = None;
        if self.keys.caller.is_replaying && command.flags.has(flags::MEMBERWISE) {
            let key = self.keys.key(args.get(0).unwrap_or_default());
            filtered = self.keys.take_filtered(key).map(|filtered| (key, filtered));
        }
        // A script comes before the commands that it runs, and those leave the effects.
        let is_script = command.flags.has(flags::SCRIPT);
        if is_script {
            show_monitors(self.node, self.session, command, request);
        }
        let outcome = (command.run)(self, args);
        self.keys.note_misses();
        if let Some((key, filtered)) = filtered {
            self.keys.mend_filtered(key, filtered, args.from(1));
        }
        match outcome {
            Ok(()) if self.keys.is_journaled() && !is_script => {
                let now = self.keys.progress();
                if now.0 > changes && now.1 == effects {
                    self.emit_itself(request);
                }
            }
            Ok(()) => {}
            Err(error) => self.fail(error),
        }
        if !is_script {
            show_monitors(self.node, self.session, command, request);
        }
    }

    #[cold]
    fn fail(&mut self, error: CommandError) {
        let index = self.command.index;
        let Some(rehearsal) = self.session.rehearsing() else {
            self.node.stats.add(index, Counts::FAILURE);
            return self.session.fail(self.node, error, self.out);
        };
        rehearsal.count(index, Counts::FAILURE);
        if rehearsal.is_in_script {
            error.write(self.out);
        } else {
            self.session.fail(self.node, error, self.out);
        }
    }

    #[inline]
    fn emit_itself(&mut self, request: Args) {
        let has_sources = self.command.keys.is_store() || self.command.keys == KeyPositions::Copy;
        if !(has_sources && self.keys.is_hiding()) {
            return self.keys.emit(&[], request);
        }
        let mut claims = Claims::new();
        let args = request.from(self.command.words);
        self.command.claim(args, self.keys.db, self.keys.databases(), &mut claims);
        for claim in claims.iter().filter(|claim| claim.writes) {
            self.keys.in_db(claim.db, |keys| keys.restate(claim.key));
        }
    }
}
