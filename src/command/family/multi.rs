//! The commands that open and guard a transaction. `transaction` runs it.

use super::prelude::*;
use crate::command::session::Transaction;

commands! {
    /// Starts queueing commands, for EXEC to run as one.
    "multi" "",
        1, BINDS | IMMEDIATE | ANYTIME | FAST | NO_SCRIPT | WHILE_BUSY, None => direct!(multi);
    /// Runs the queued commands as one, unless a watched key has changed.
    "exec" "", 1, BINDS | IMMEDIATE | ANYTIME | NO_SCRIPT | ENDS_TRANSACTION, None =>
        |_, _| Err(CommandError::NoMulti("EXEC"));
    /// Drops the queued commands.
    "discard" "",
        1, BINDS | IMMEDIATE | ANYTIME | FAST | NO_SCRIPT | WHILE_BUSY, None => direct!(discard);
    /// Makes the next EXEC fail if any of these keys changes first.
    "watch" "key...",
        -2, BINDS | IMMEDIATE | STALE | FAST | NO_SCRIPT | WHILE_BUSY, All(Look) => direct!(watch);
    /// Stops watching all keys.
    "unwatch" "", 1, BINDS | ANYTIME | FAST | NO_SCRIPT | WHILE_BUSY, None => direct!(unwatch);
}

fn multi(call: &mut Call, (): ()) -> Result<Done> {
    if call.session.transaction.is_some() {
        return Err(CommandError::NestedMulti);
    }
    call.session.transaction = Some(Transaction::open());
    Ok(Done)
}

fn discard(call: &mut Call, (): ()) -> Result<Done> {
    call.session.transaction.take().ok_or(CommandError::NoMulti("DISCARD"))?;
    unwatch(call, ())
}

fn watch(call: &mut Call, names: Args) -> Result<Done> {
    if call.session.transaction.is_some() {
        return Err(CommandError::WatchInMulti);
    }
    call.session.afford(names)?;
    names.for_each(|name| call.session.add_watch(call.keys.watch(call.keys.key(name))));
    Ok(Done)
}

/// Inside a transaction this finds no watch, so it takes no shard while `EXEC` holds some.
fn unwatch(call: &mut Call, (): ()) -> Result<Done> {
    call.session.unwatch(call.node);
    Ok(Done)
}
