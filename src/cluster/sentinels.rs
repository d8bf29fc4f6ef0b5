//! Asks the Sentinels where each shard's nodes are, and a replica's primary for its map. It blocks.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use redis_protocol::resp2::types::{OwnedFrame, Resp2Frame};

use super::{Cluster, Report, is_own};
use crate::clients::Clients;
use crate::config::{Config, Endpoint, ShardMap};
use crate::remote::Remote;

/// A Sentinel that is down delays the others' news by this much.
const PATIENCE: Duration = Duration::from_millis(500);

/// What Sentinel knows of one server.
pub type Fields = HashMap<String, String>;

pub fn items(frame: OwnedFrame) -> Vec<OwnedFrame> {
    if let OwnedFrame::Array(items) = frame { items } else { Vec::new() }
}

fn texts(frame: OwnedFrame) -> Vec<String> {
    items(frame).iter().map(|item| item.as_str().unwrap_or_default().into()).collect()
}

pub fn fields(frame: OwnedFrame) -> Fields {
    texts(frame).as_chunks().0.iter().map(|[name, value]| (name.clone(), value.clone())).collect()
}

pub fn address(fields: &Fields) -> Option<Endpoint> {
    format!("{}:{}", fields.get("ip")?, fields.get("port")?).parse().ok()
}

pub fn connect(sentinel: &Endpoint, config: &Config, clients: &Arc<Clients>) -> io::Result<Remote> {
    let mut remote = Remote::connect(sentinel, config.tls_replication, PATIENCE, config, clients)?;
    if !config.sentinel_auth.is_empty() {
        let refused = |_| io::Error::other("it refused cluster-sentinel-auth");
        remote.log_in(b"", &config.sentinel_auth)?.map_err(refused)?;
    }
    Ok(remote)
}

/// One Sentinel's view of a shard.
struct Opinion {
    /// Each failover raises it.
    epoch: u64,
    report: Report,
    /// The primary's, if the Sentinel has heard it.
    run_id: Option<String>,
}

fn ask(sentinel: &mut Remote, map: &ShardMap) -> io::Result<Vec<(String, Opinion)>> {
    let mut ask = |words: &[&[u8]]| sentinel.ask(words)?.map_err(io::Error::other);
    let mut opinions = Vec::new();
    for mut primary in items(ask(&[b"SENTINEL", b"MASTERS"])?).into_iter().map(fields) {
        let Some(name) = primary.remove("name").filter(|name| map.named(name).is_some()) else {
            continue;
        };
        // During a failover only this names the new primary.
        let current = texts(ask(&[b"SENTINEL", b"GET-MASTER-ADDR-BY-NAME", name.as_bytes()])?);
        let Ok(current) = current.join(":").parse::<Endpoint>() else { continue };
        let is_up = |replica: &Fields| {
            replica.get("flags").is_some_and(|flags| flags == "slave")
                && replica.get("master-link-status").is_some_and(|status| status == "ok")
        };
        let replicas =
            items(ask(&[b"SENTINEL", b"REPLICAS", name.as_bytes()])?).into_iter().map(fields);
        let mut replicas: Vec<_> = replicas.filter(is_up).filter_map(|it| address(&it)).collect();
        replicas.retain(|replica| *replica != current);
        replicas.sort_by_key(Endpoint::to_string);
        let epoch = primary.get("config-epoch").and_then(|it| it.parse().ok()).unwrap_or(0);
        let run_id =
            primary.remove("runid").filter(|_| address(&primary).as_ref() == Some(&current));
        opinions
            .push((name, Opinion { epoch, report: Report { primary: current, replicas }, run_id }));
    }
    Ok(opinions)
}

/// Keeps its connections from one look to the next.
#[derive(Default)]
pub struct Lookout {
    connections: HashMap<Endpoint, Remote>,
    /// What went wrong with each at the last look, so that the log has it once.
    failures: HashMap<Endpoint, String>,
}

impl Lookout {
    fn ask<R>(
        &mut self,
        address: &Endpoint,
        connect: impl FnOnce() -> io::Result<Remote>,
        question: impl FnOnce(&mut Remote) -> io::Result<R>,
    ) -> Option<R> {
        let remote = self.connections.remove(address).map_or_else(connect, Ok);
        match remote.and_then(|mut remote| Ok((question(&mut remote)?, remote))) {
            Ok((answer, remote)) => {
                self.failures.remove(address);
                self.connections.insert(address.clone(), remote);
                Some(answer)
            }
            Err(error) => {
                if self.failures.insert(address.clone(), error.to_string()).is_none() {
                    tracing::warn!("Cannot ask {address} about the shards: {error}");
                }
                None
            }
        }
    }

    /// Brings `cluster` up to date. Says whether that has changed which requests are served.
    pub fn look(
        &mut self,
        cluster: &Cluster,
        config: &Config,
        clients: &Arc<Clients>,
        run_id: &str,
    ) -> bool {
        let is_used =
            |it: &Endpoint| config.sentinels.contains(it) || config.replicaof.as_ref() == Some(it);
        self.connections.retain(|address, _| is_used(address));
        self.failures.retain(|address, _| is_used(address));
        let mut opinions = Vec::new();
        for sentinel in &config.sentinels {
            let connect = || connect(sentinel, config, clients);
            opinions.extend(
                self.ask(sentinel, connect, |it| ask(it, &config.shards)).into_iter().flatten(),
            );
        }
        // The latest of each shard stays.
        opinions.sort_by_key(|(_, opinion)| opinion.epoch);
        let latest: HashMap<String, Opinion> = opinions.into_iter().collect();
        let is_named = latest.get(&config.shard).map(|own| {
            own.run_id.as_deref() == Some(run_id) || is_own(config, &own.report.primary)
        });
        let mut reports = cluster.reports.write();
        reports
            .retain(|name, _| !config.sentinels.is_empty() && config.shards.named(name).is_some());
        reports.extend(latest.into_iter().map(|(name, opinion)| (name, opinion.report)));
        let is_deposed = match is_named {
            Some(true) => {
                cluster.was_replica.store(false, SeqCst);
                false
            }
            Some(false) => !cluster.was_replica(),
            None => cluster.is_deposed() && !config.sentinels.is_empty(),
        };
        cluster.is_deposed.swap(is_deposed, SeqCst) != is_deposed
    }

    /// The map and the split partner of this replica's primary, if that is one of ours.
    pub fn primarys_map(
        &mut self,
        config: &Config,
        clients: &Arc<Clients>,
    ) -> Option<(ShardMap, String)> {
        let primary = config.replicaof.as_ref()?;
        let connect = || {
            let mut remote =
                Remote::connect(primary, config.tls_replication, PATIENCE, config, clients)?;
            if !config.masterauth.is_empty() {
                let refused = |_| io::Error::other("it refused masterauth");
                remote.log_in(&config.masteruser, &config.masterauth)?.map_err(refused)?;
            }
            Ok(remote)
        };
        let reply = self.ask(primary, connect, |it| it.ask(&[b"REPLCONF", b"shards", b"?"]))?;
        let [map, partner] = <[String; 2]>::try_from(texts(reply.ok()?)).ok()?;
        Some((map.parse().ok()?, partner))
    }
}

impl Cluster {
    /// Call it when this server becomes a replica, or stops being one.
    pub fn note_change_of_role(&self) {
        self.was_replica.store(true, SeqCst);
        self.is_deposed.store(false, SeqCst);
    }
}
