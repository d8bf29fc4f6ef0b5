//! Commands that wait until earlier writes are safe, and the one that ends such a wait.

use std::time::Duration;

use super::prelude::*;
use crate::clients::Unblock;
use crate::command::call::input;
use crate::replication::Safety;

commands! {
    /// Waits until so many replicas have every write so far, and counts those that do.
    "wait" "numreplicas timeout", 3, STALE, None in ["blocking"] => direct!(wait);
    /// Waits until every write so far is synced to the log here, and on so many replicas. Counts both.
    "waitaof" "numlocal numreplicas timeout", 4, STALE, None in ["blocking"] => direct!(waitaof);
    /// Ends a client's WAIT or WAITAOF, as its timeout would or with an error.
    "client|unblock" "client-id [TIMEOUT|ERROR]",
        -3, ADMIN | ANYTIME | NO_SCRIPT, None => direct!(unblock);
}

/// Gives a future that ends when the client should wait no longer.
fn patience(call: &mut Call, timeout: &[u8]) -> Result<impl Future<Output = Result<()>> + use<>> {
    let timeout = input::timeout(timeout, call.keys.now())?;
    let timeout = if timeout.is_zero() { Duration::MAX } else { timeout };
    // A transaction or a script never waits.
    let waits = call.session.nesting == Nesting::TopLevel;
    call.session.pending.waits_for_replicas = true;
    let client = call.session.client.clone();
    Ok(async move {
        let is_refused = waits
            && matches!(
                tokio::time::timeout(timeout, client.unblocked()).await,
                Ok(Unblock::Error)
            );
        if is_refused { Err(CommandError::UnblockedByClient) } else { Ok(()) }
    })
}

async fn until(patience: impl Future<Output = Result<()>>, goal: impl Future) -> Result<()> {
    tokio::select! {
        biased;
        outcome = patience => outcome,
        _ = goal => Ok(()),
    }
}

fn wait(call: &mut Call, (wanted, timeout): (&[u8], &[u8])) -> Result<impl Reply + use<>> {
    if call.node.keyspace.follows_primary() {
        return Err(CommandError::WaitOnReplica);
    }
    let wanted = usize::try_from(integer(wanted)?).unwrap_or(0);
    let patience = patience(call, timeout)?;
    let replication = call.node.replication.clone();
    Ok(call.later(async move {
        let offset = replication.offset();
        until(patience, replication.wait(Safety::Applied, offset, wanted)).await?;
        replication.count(Safety::Applied, offset).ok_or(CommandError::Unblocked)
    }))
}

fn waitaof(
    call: &mut Call,
    (local, wanted, timeout): (i64, &[u8], &[u8]),
) -> Result<impl Reply + use<>> {
    if !matches!(local, 0 | 1) {
        return Err(CommandError::Range(0, 1));
    }
    let wanted = at_least(0, wanted).ok_or(CommandError::NotPositive)?;
    let patience = patience(call, timeout)?;
    if call.node.keyspace.follows_primary() {
        return Err(CommandError::WaitAofOnReplica);
    }
    if local == 1 && !call.session.config.appendonly {
        return Err(CommandError::WaitAofWithoutLog);
    }
    let node = call.node.clone();
    Ok(call.later(async move {
        let (replication, log) = (&node.replication, &node.persistence.log);
        let (offset, sequence) = (replication.offset(), log.sequence());
        let goal = async {
            if local == 1 {
                log.wait_until_synced(sequence).await;
            }
            replication.wait(Safety::Synced, offset, wanted).await;
        };
        until(patience, goal).await?;
        let replicas = replication.count(Safety::Synced, offset).ok_or(CommandError::Unblocked)?;
        Ok(vec![usize::from(log.has_synced(sequence)), replicas])
    }))
}

fn unblock(call: &mut Call, (id, reason): (&[u8], Args)) -> Result<bool> {
    let how = match reason.get(0).map(<[u8]>::to_ascii_lowercase).as_deref() {
        _ if reason.len() > 1 => {
            return Err(CommandError::SubcommandSyntax(Echo::of(b"UNBLOCK"), "client"));
        }
        None | Some(b"timeout") => Unblock::Timeout,
        Some(b"error") => Unblock::Error,
        Some(_) => return Err(CommandError::UnblockReason),
    };
    Ok(call.node.clients.find(integer(id)? as u64).is_some_and(|client| client.unblock(how)))
}
