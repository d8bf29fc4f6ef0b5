//! Sharding by a static map. A node serves only the slots that its own map gives it, so a stale map
//! elsewhere costs a further `MOVED`, and never a wrong reply. Sentinel says who is primary.

pub mod sentinels;
mod slot;

use std::collections::HashMap;
use std::net::{IpAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::RwLock;

pub use self::slot::{slot_of, tag_of};
use crate::config::{Config, Endpoint, Shard};
use crate::keyspace::Frozen;

/// What Sentinel says of a shard.
#[derive(Clone)]
pub struct Report {
    pub primary: Endpoint,
    /// Those that are up.
    pub replicas: Vec<Endpoint>,
}

#[derive(Default)]
pub struct Cluster {
    reports: RwLock<HashMap<String, Report>>,
    /// It runs as a primary, but Sentinel has made another one.
    is_deposed: AtomicBool,
    /// It has been a replica since Sentinel last named it, so Sentinel may only be late.
    was_replica: AtomicBool,
}

/// Whether an address is this server's, as far as its settings and its machine can tell.
pub fn is_own(config: &Config, address: &Endpoint) -> bool {
    let Config { port, tls_port, announce_port, cluster_port, cluster_tls_port, .. } = *config;
    let announced = [&config.announce_ip, &config.cluster_ip, &config.cluster_hostname];
    let listens_on = |ip: IpAddr| {
        let covers = |bound: &str| match bound.parse::<IpAddr>() {
            Ok(bound) if !bound.is_unspecified() => bound == ip,
            _ => UdpSocket::bind((ip, 0)).is_ok(),
        };
        config.bind.iter().any(|bind| covers(&bind.address))
    };
    [port, tls_port, announce_port, cluster_port, cluster_tls_port].contains(&address.port)
        && (announced.contains(&&address.host) || address.host.parse().is_ok_and(listens_on))
}

impl Cluster {
    #[inline]
    pub fn is_deposed(&self) -> bool {
        self.is_deposed.load(SeqCst)
    }

    /// Whether Sentinel, or the map, may have yet to hear that this server is a primary.
    pub fn was_replica(&self) -> bool {
        self.was_replica.load(SeqCst)
    }

    /// Where the shard's nodes are, by all that this server knows.
    pub fn locate(&self, config: &Config, shard: &Shard) -> Report {
        let reported = self.reports.read().get(&shard.name).cloned();
        let mut report = reported
            .unwrap_or_else(|| Report { primary: shard.address.clone(), replicas: Vec::new() });
        if let Some(primary) = config.replicaof.as_ref().filter(|_| shard.name == config.shard) {
            report.primary = primary.clone();
            report.replicas.retain(|replica| replica != primary);
        }
        report
    }
}

/// Whether the settings of sharding agree with each other, and may follow those `before`.
pub fn check_settings(config: &Config, before: Option<&Config>) -> Result<(), String> {
    let has_map = !config.shards.shards().is_empty();
    if !config.is_sharded() {
        let is_set = has_map || !config.shard.is_empty() || !config.sentinels.is_empty();
        return if is_set {
            Err("a map, a shard and Sentinels need 'cluster-enabled static'".into())
        } else {
            Ok(())
        };
    }
    if has_map && config.shard.is_empty() {
        return Err("cluster-shard must say which of cluster-shards this node serves".into());
    }
    let mut named = [&config.shard, &config.split_partner].into_iter().filter(|it| !it.is_empty());
    if let Some(name) = named.find(|name| config.shards.named(name).is_none()) {
        return Err(format!("cluster-shards has no shard '{name}'"));
    }
    if !config.shard.is_empty() && config.split_partner == config.shard {
        return Err("cluster-split-partner must be another shard than this node's".into());
    }
    let Some(had) = before.and_then(Config::own_shard) else { return Ok(()) };
    let own = config.own_shard().ok_or("a running node cannot give up its shard")?;
    match own.slots.iter().find(|&slot| !had.slots.contains(slot)) {
        Some(slot) => Err(format!("this node would gain slot {slot}, whose keys it does not have")),
        None => Ok(()),
    }
}

/// For a primary that has loaded its data. Keys of other shards would be missed there.
pub fn check_data(config: &Config, frozen: &Frozen) -> Result<(), String> {
    if frozen.databases().into_iter().any(|db| db > 0 && frozen.entries(db).next().is_some()) {
        return Err(
            "the data has keys outside database 0, which a sharded node cannot serve".into()
        );
    }
    let mut counts: HashMap<&str, usize> = HashMap::new();
    for owner in frozen.entries(0).filter_map(|(key, ..)| config.shards.owner(slot_of(key))) {
        *counts.entry(&owner.name).or_default() += 1;
    }
    counts.remove(&*config.split_partner);
    let own = counts.remove(&*config.shard).unwrap_or(0);
    let foreign: usize = counts.values().sum();
    let Some((name, _)) = counts.into_iter().max_by_key(|&(_, count)| count) else { return Ok(()) };
    let finding = format!(
        "{foreign} of the {} keys here belong to other shards than '{}', most to '{name}'",
        own + foreign,
        config.shard
    );
    if foreign > own {
        return Err(format!("{finding}; check cluster-shard, cluster-shards and dir"));
    }
    tracing::warn!("{finding}. No client will find them");
    Ok(())
}
