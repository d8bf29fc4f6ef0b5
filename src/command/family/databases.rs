//! Commands on whole databases.

use super::prelude::*;
use crate::set::parse_int;

commands! {
    /// Counts the keys of the database.
    "dbsize" "", 1, READ | FAST, Whole in ["keyspace"] =>
        keyed!(|keys: &mut Locked, ()| Result::Ok(keys.key_count()));
    /// Deletes every key of the database. With ASYNC, the reply does not wait for the memory.
    "flushdb" "[ASYNC|SYNC]",
        -1, WRITE, Whole in ["keyspace", "dangerous"] => direct!(flush, false);
    /// Deletes every key of every database. With ASYNC, the reply does not wait for the memory.
    "flushall" "[ASYNC|SYNC]",
        -1, WRITE, Whole in ["keyspace", "dangerous"] => direct!(flush, true);
    /// Makes two databases change places.
    "swapdb" "index1 index2", 3, WRITE | FAST | MOVES_KEYS,
        Whole in ["keyspace", "dangerous"] => keyed!(swapdb);
}

fn flush(call: &mut Call, mut options: Input, all: bool) -> Result<()> {
    let waits = options.keyword("sync") || !options.keyword("async");
    options.finish()?;
    call.keys.flush((!all).then_some(call.keys.db));
    // A script may yet be taken back, and then nobody would hear of those keys again.
    if call.session.rehearsing().is_none() {
        call.node.tracking.forget_all(&call.node.keyspace);
    }
    let session = &*call.session;
    let is_by_itself = session.nesting == Nesting::TopLevel && !session.is_replaying();
    let saves = all && is_by_itself && !session.config.save.is_empty();
    if !waits && !saves {
        Done.write(call.out);
        return Ok(());
    }
    let (node, freed) = (call.node.clone(), call.node.keyspace.workers.freed());
    Later(async move {
        // Or else a crash would bring the keys back.
        if saves {
            node.save_soon().await;
        }
        if waits {
            freed.await;
        }
        Done
    })
    .write(call.out);
    Ok(())
}

fn swapdb(keys: &mut Locked, (first, second): (&[u8], &[u8])) -> Result<Done> {
    let number = |arg, which| {
        parse_int(arg).and_then(|db| i32::try_from(db).ok()).ok_or(CommandError::DbIndex(which))
    };
    let existing = |db: i32| {
        usize::try_from(db).ok().filter(|&db| db < keys.databases()).ok_or(CommandError::NoSuchDb)
    };
    let (first, second) = (number(first, "first")?, number(second, "second")?);
    let (first, second) = (existing(first)?, existing(second)?);
    keys.swap_dbs(first, second);
    Ok(Done)
}
