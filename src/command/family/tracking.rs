//! The parts of `CLIENT` for clients that keep a cache.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::prelude::*;
use crate::clients::{Client, Mode, Tracker};
use crate::command::call::TrackingError;
use crate::command::call::input::switch;
use crate::command::session::Tracked;

// `CLIENT TRACKING` takes every shard, so a transaction with it tracks its reads under the locks.
commands! {
    /// Tells this connection, or another, when keys that it may have cached change.
    "client|tracking" "(ON|OFF) [REDIRECT client-id] [PREFIX prefix]... [BCAST] [OPTIN] [OPTOUT] [NOLOOP]",
        -3, BINDS | ANYTIME | NO_SCRIPT, Census => direct!(tracking);
    /// Makes the next command an exception to OPTIN or OPTOUT.
    "client|caching" "(YES|NO)", 3, BINDS | ANYTIME | NO_SCRIPT, None => direct!(caching);
    /// Gives the client that gets this one's invalidations: 0 for itself, -1 for none.
    "client|getredir" "",
        2, ANYTIME | NO_SCRIPT, None => direct!(|call: &mut Call, ()| Result::Ok(redirect(call)));
    /// Describes this connection's tracking.
    "client|trackinginfo" "", 2, ANYTIME | NO_SCRIPT, None => direct!(trackinginfo);
}

/// Each new prefix is compared with all the others.
const MAX_PREFIXES: usize = 1024;
const MAX_PREFIX_BYTES: usize = 1 << 20;

#[derive(Default)]
struct Options<'a> {
    redirect: Option<Arc<Client>>,
    prefixes: Vec<&'a [u8]>,
    broadcasts: bool,
    opts_in: bool,
    opts_out: bool,
    ignores_own_writes: bool,
}

impl<'a> Options<'a> {
    fn parse(call: &Call, mut input: Input<'a>) -> Result<Self> {
        let mut options = Self::default();
        while !input.is_empty() {
            if let Some(id) = input.option("redirect") {
                if options.redirect.is_some() {
                    return Err(TrackingError::RedirectTwice.into());
                }
                let target = call.node.clients.find(integer(id)? as u64);
                options.redirect = Some(target.ok_or(TrackingError::NoTarget)?);
            } else if let Some(prefix) = input.option("prefix") {
                options.prefixes.push(prefix);
            } else if input.keyword("bcast") {
                options.broadcasts = true;
            } else if input.keyword("optin") {
                options.opts_in = true;
            } else if input.keyword("optout") {
                options.opts_out = true;
            } else if input.keyword("noloop") {
                options.ignores_own_writes = true;
            } else {
                return Err(CommandError::Syntax);
            }
        }
        Ok(options)
    }

    fn mode(&self, old: Option<Mode>) -> std::result::Result<Mode, TrackingError> {
        if !self.broadcasts && !self.prefixes.is_empty() {
            return Err(TrackingError::PrefixWithoutBroadcast);
        }
        if old.is_some_and(|old| (old == Mode::Broadcast) != self.broadcasts) {
            return Err(TrackingError::Switch("BCAST mode on/off"));
        }
        match (self.broadcasts, self.opts_in, self.opts_out, old) {
            (true, false, false, _) => Ok(Mode::Broadcast),
            (true, ..) => Err(TrackingError::OptWithBroadcast),
            (_, true, true, _) => Err(TrackingError::BothOpts),
            (_, true, _, Some(Mode::OptOut)) | (_, _, true, Some(Mode::OptIn)) => {
                Err(TrackingError::Switch("OPTIN/OPTOUT mode"))
            }
            (_, true, ..) => Ok(Mode::OptIn),
            (_, _, true, _) => Ok(Mode::OptOut),
            _ => Ok(Mode::Reads),
        }
    }

    fn add_prefixes(&self, prefixes: &mut BTreeSet<Box<[u8]>>) -> Result<()> {
        let all = || prefixes.iter().map(|it| &**it).chain(self.prefixes.iter().copied());
        if all().count() > MAX_PREFIXES || all().map(<[u8]>::len).sum::<usize>() > MAX_PREFIX_BYTES
        {
            return Err(TrackingError::PrefixLimit.into());
        }
        for (index, &new) in self.prefixes.iter().enumerate() {
            let old = prefixes.iter().map(|it| ("an existing", &**it));
            let given = self.prefixes[index + 1..].iter().map(|&it| ("another provided", it));
            if let Some((which, other)) =
                old.chain(given).find(|(_, it)| it.starts_with(new) || new.starts_with(it))
            {
                return Err(TrackingError::Overlap(Echo::of(new), which, Echo::of(other)).into());
            }
        }
        if self.broadcasts && self.prefixes.is_empty() {
            *prefixes = BTreeSet::from([Box::default()]);
        }
        prefixes.extend(self.prefixes.iter().map(|&prefix| prefix.into()));
        Ok(())
    }
}

fn tracking(call: &mut Call, (state, options): (&[u8], Input)) -> Result<Done> {
    let options = Options::parse(call, options)?;
    let (node, client) = (call.node, call.session.client.clone());
    if !switch(state)? {
        call.session.stop_tracking(node);
        return Ok(Done);
    }
    let old = node.tracking.tracker(client.id);
    let mode = options.mode(old.as_ref().map(|old| old.mode))?;
    let mut prefixes = old.map(|old| old.prefixes).unwrap_or_default();
    options.add_prefixes(&mut prefixes)?;
    let Options { redirect, ignores_own_writes, .. } = options;
    let target = redirect.as_ref().map_or(0, |target| target.id);
    call.session.interests.tracking =
        Some(Tracked { mode, has_exception: false, redirect: target });
    node.tracking
        .start(Tracker { client, mode, redirect, ignores_own_writes, prefixes }, &node.keyspace);
    Ok(Done)
}

fn caching(call: &mut Call, answer: &[u8]) -> Result<Done> {
    let tracked =
        call.session.interests.tracking.as_mut().ok_or(TrackingError::CachingWithoutTracking)?;
    match (&answer.to_ascii_lowercase()[..], tracked.mode) {
        (b"yes", Mode::OptIn) | (b"no", Mode::OptOut) => tracked.has_exception = true,
        (b"yes", _) => return Err(TrackingError::Caching("YES", "OPTIN").into()),
        (b"no", _) => return Err(TrackingError::Caching("NO", "OPTOUT").into()),
        _ => return Err(CommandError::Syntax),
    }
    Ok(Done)
}

fn redirect(call: &Call) -> i64 {
    call.session.interests.tracking.map_or(-1, |tracked| tracked.redirect as i64)
}

fn flags(tracker: &Tracker, has_exception: bool) -> Vec<&'static str> {
    let flags = [
        (true, "on"),
        (tracker.mode == Mode::Broadcast, "bcast"),
        (tracker.mode == Mode::OptIn, "optin"),
        (tracker.mode == Mode::OptIn && has_exception, "caching-yes"),
        (tracker.mode == Mode::OptOut, "optout"),
        (tracker.mode == Mode::OptOut && has_exception, "caching-no"),
        (tracker.ignores_own_writes, "noloop"),
        (tracker.redirect.as_ref().is_some_and(|it| it.is_killed()), "broken_redirect"),
    ];
    flags.iter().filter(|flag| flag.0).map(|flag| flag.1).collect()
}

fn trackinginfo(call: &mut Call, (): ()) -> Result<()> {
    let tracker = call.node.tracking.tracker(call.session.client.id);
    let has_exception =
        call.session.interests.tracking.is_some_and(|tracked| tracked.has_exception);
    let flags = tracker.as_ref().map_or(vec!["off"], |tracker| flags(tracker, has_exception));
    let redirect = redirect(call);
    let out = &mut *call.out;
    out.map(3);
    out.bulk("flags");
    out.set(flags.len());
    flags.iter().for_each(|flag| out.bulk(flag));
    out.bulk("redirect");
    out.int(redirect);
    out.bulk("prefixes");
    Vec::from_iter(tracker.into_iter().flat_map(|tracker| tracker.prefixes)).write(out);
    Ok(())
}
