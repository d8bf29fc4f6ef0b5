//! `FAILOVER`: a primary changes places with a replica, and no acknowledged write is lost.
//!
//! Writes are held. Once the replica has them all, this server becomes its replica, and its first
//! request tells the other to take over. If that fails, this server is the primary again.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::block_in_place;

use super::handshake::Request;
use super::{LinkState, Replayers, Replica, Replication, Safety};
use crate::config::Endpoint;

const POLL: Duration = Duration::from_millis(1);

#[derive(Debug, thiserror::Error)]
pub enum FailoverError {
    #[error("FAILOVER timeout must be greater than 0")]
    Timeout,
    #[error("No failover in progress.")]
    NoneRunning,
    #[error("FAILOVER already in progress.")]
    Running,
    #[error("FAILOVER is not valid when server is a replica.")]
    OnReplica,
    #[error("FAILOVER requires connected replicas.")]
    NoReplicas,
    #[error("FAILOVER with force option requires both a timeout and target HOST and IP.")]
    Force,
    #[error("FAILOVER target HOST and PORT is not a replica.")]
    UnknownTarget,
    #[error("FAILOVER target replica is not online.")]
    Offline,
    #[error("REPLICAOF not allowed while failing over.")]
    ChangeOfRole,
    #[error("PSYNC FAILOVER can't be sent to a master.")]
    ToPrimary,
    #[error("PSYNC FAILOVER replid must match my replid.")]
    OtherHistory,
}

#[derive(Default)]
pub struct Plan {
    /// By default, the first replica to have everything.
    pub target: Option<Endpoint>,
    pub timeout: Option<Duration>,
    /// At the timeout, go on in place of giving up.
    pub forces: bool,
}

pub struct Failover {
    pub has_switched: bool,
    abort: Arc<Notify>,
}

fn endpoint_of(replica: &Replica) -> Endpoint {
    Endpoint { host: replica.host().into(), port: replica.request.port }
}

impl Replication {
    /// Holds writes from now on, and returns the rest of the work.
    pub fn start_failover(
        self: &Arc<Self>,
        plan: Plan,
        replayers: impl Fn() -> Replayers + Send + Sync + 'static,
    ) -> Result<impl Future<Output = ()> + Send + 'static, FailoverError> {
        let mut state = self.state.lock();
        let target =
            plan.target.as_ref().map(|target| state.heirs().rfind(|it| endpoint_of(it) == *target));
        match target {
            _ if state.failover.is_some() => return Err(FailoverError::Running),
            _ if state.link.is_some() => return Err(FailoverError::OnReplica),
            _ if state.heirs().next().is_none() => return Err(FailoverError::NoReplicas),
            _ if plan.forces && (plan.timeout.is_none() || target.is_none()) => {
                return Err(FailoverError::Force);
            }
            Some(None) => return Err(FailoverError::UnknownTarget),
            Some(Some(replica)) if replica.acknowledged().is_none() => {
                return Err(FailoverError::Offline);
            }
            _ => {}
        }
        let fallback = target.flatten().filter(|_| plan.forces).cloned();
        let abort = Arc::new(Notify::new());
        state.failover = Some(Failover { has_switched: false, abort: abort.clone() });
        self.keyspace.pause.hold_writes(true);
        let replication = self.clone();
        Ok(async move {
            let outcome = tokio::select! {
                () = abort.notified() => Err("it was aborted".into()),
                outcome = replication.fail_over(&plan, fallback, replayers()) => outcome,
            };
            match outcome {
                Ok(()) => tracing::info!("The failover is complete"),
                Err(why) => {
                    tracing::warn!(
                        "The failover has ended, and this server stays the primary: {why}"
                    );
                    // Changing back waits for heavy writes, so it is done only where it must be.
                    if replication.keyspace.follows_primary() {
                        block_in_place(|| replication.follow(None, replayers()));
                    }
                }
            }
            let mut state = replication.state.lock();
            state.failover = None;
            replication.keyspace.pause.hold_writes(false);
        })
    }

    /// Returns what resolves once it has ended.
    pub fn abort_failover(
        self: &Arc<Self>,
    ) -> Result<impl Future<Output = ()> + use<>, FailoverError> {
        let abort =
            self.state.lock().failover.as_ref().ok_or(FailoverError::NoneRunning)?.abort.clone();
        abort.notify_one();
        let replication = self.clone();
        Ok(async move {
            let is_same = |failover: &Failover| Arc::ptr_eq(&failover.abort, &abort);
            while replication.state.lock().failover.as_ref().is_some_and(is_same) {
                tokio::time::sleep(POLL).await;
            }
        })
    }

    async fn caught_up(&self, target: Option<&Endpoint>) -> Arc<Replica> {
        self.keyspace.quiesce().await;
        let written = self.offset();
        self.keyspace.journal.announce(&[b"REPLCONF", b"GETACK", b"*"]);
        // Ours counts that request too, and then resumes here with no new copy. Redis does not.
        let is_ready = |replica: &&Arc<Replica>| {
            let needed = if replica.request.takes_own_format() { self.offset() } else { written };
            replica.reached(Safety::Applied).is_some_and(|offset| offset >= needed)
                && target
                    .map_or(replica.request.port != 0, |target| *target == endpoint_of(replica))
        };
        loop {
            let acknowledged = self.acknowledged.notified();
            let found = self.state.lock().heirs().find(is_ready).cloned();
            match found {
                Some(replica) => return replica,
                None => acknowledged.await,
            }
        }
    }

    async fn fail_over(
        self: &Arc<Self>,
        plan: &Plan,
        fallback: Option<Arc<Replica>>,
        replayers: Replayers,
    ) -> Result<(), String> {
        let waited = tokio::time::timeout(
            plan.timeout.unwrap_or(Duration::MAX),
            self.caught_up(plan.target.as_ref()),
        );
        let heir = waited.await.ok().or(fallback).ok_or("no replica caught up in time")?;
        block_in_place(|| {
            let _hold = self.hold_role();
            let _keys = self.keyspace.lock_all();
            // Redis has other offsets than ours, so it is asked from before the start, and sends a copy.
            let offset = if heir.request.takes_own_format() { self.offset() } else { u64::MAX };
            let request =
                Request { history: Some((heir.history.lock().clone(), offset)), is_failover: true };
            self.state.lock().failover.iter_mut().for_each(|failover| failover.has_switched = true);
            self.switch(Some(endpoint_of(&heir)), replayers, Some(request));
        });
        let link = self.state.lock().link.clone().ok_or("the link is gone")?;
        loop {
            {
                let status = link.status.lock();
                match (status.has_been_answered, status.state, &status.error) {
                    (true, ..) => return Ok(()),
                    (_, LinkState::Connecting | LinkState::Halted, Some(why)) => {
                        return Err(why.clone());
                    }
                    _ => {}
                }
            }
            tokio::time::sleep(POLL).await;
        }
    }
}
