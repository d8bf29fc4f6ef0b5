//! The nodes of the cluster, as one client is told of them.

use std::net::SocketAddr;

use super::prelude::*;
use crate::cluster::{Report, is_own};
use crate::config::{Endpoint, SLOTS, Shard, Slots};
use crate::script::sha1_hex;

/// One node.
pub struct Place {
    pub id: String,
    pub ip: String,
    /// It may be empty.
    pub hostname: String,
    /// `cluster-preferred-endpoint-type`.
    pub preferred: &'static str,
    pub port: u16,
    pub is_own: bool,
}

/// The nodes of one shard.
pub struct Group {
    pub id: String,
    pub slots: Slots,
    pub primary: Place,
    pub replicas: Vec<Place>,
}

pub struct Topology {
    pub groups: Vec<Group>,
    pub is_tls: bool,
}

/// Every node has to give the same, and none hears from the others.
fn id_of(name: &str) -> String {
    String::from_utf8_lossy(&sha1_hex(name.as_bytes())).into()
}

impl Place {
    fn at(address: Endpoint, is_own: bool) -> Self {
        let id = id_of(&address.to_string());
        Self {
            id,
            ip: address.host,
            hostname: String::new(),
            preferred: "ip",
            port: address.port,
            is_own,
        }
    }

    /// `None` tells a client to keep to the address that it has.
    pub fn endpoint(&self) -> Option<&str> {
        match self.preferred {
            "ip" => Some(&self.ip),
            "hostname" if self.hostname.is_empty() => Some("?"),
            "hostname" => Some(&self.hostname),
            _ => None,
        }
    }
}

impl Group {
    /// The primary comes first.
    pub fn places(&self) -> impl Iterator<Item = &Place> {
        [&self.primary].into_iter().chain(&self.replicas)
    }

    /// The first and the last slot of each.
    pub fn ranges(&self) -> impl Iterator<Item = (i64, i64)> {
        self.slots.ranges().iter().map(|range| ((*range.start()).into(), (*range.end()).into()))
    }

    /// `reached` stands for this node where nobody has listed it.
    fn of(call: &Call, shard: &Shard, reached: &Endpoint) -> Self {
        let (config, cluster) = (&call.session.config, &call.node.cluster);
        let Report { mut primary, mut replicas } = cluster.locate(config, shard);
        let is_own_shard = shard.name == config.shard;
        let leads = is_own_shard && config.replicaof.is_none() && !cluster.is_deposed();
        let listed = replicas.iter().position(|replica| is_own_shard && is_own(config, replica));
        let own = listed.map_or_else(|| reached.clone(), |index| replicas.remove(index));
        if leads && cluster.was_replica() && !is_own(config, &primary) {
            primary = own.clone();
        }
        let mut replicas: Vec<Place> =
            replicas.into_iter().map(|it| Place::at(it, false)).collect();
        if is_own_shard && !leads {
            replicas.push(Place::at(own, true));
        }
        let (id, slots) = (id_of(&shard.name), shard.slots.clone());
        Self { id, slots, primary: Place::at(primary, leads), replicas }
    }
}

impl Topology {
    pub fn seen_by(call: &Call) -> Self {
        let (config, peer) = (&call.session.config, &call.session.client.peer);
        let local =
            peer.local_address.parse().unwrap_or(SocketAddr::from(([127, 0, 0, 1], config.port)));
        let is_tls = config.tls_port != 0 && local.port() == config.tls_port;
        // Unless another is announced, its address is the one that this client has reached.
        let ports = [if is_tls { config.cluster_tls_port } else { 0 }, config.cluster_port];
        let ip = Some(config.cluster_ip.clone()).filter(|ip| !ip.is_empty());
        let reached = Endpoint {
            host: ip.unwrap_or_else(|| local.ip().to_string()),
            port: ports.into_iter().find(|&port| port != 0).unwrap_or(local.port()),
        };
        if config.own_shard().is_some() {
            let groups =
                config.shards.shards().iter().map(|shard| Group::of(call, shard, &reached));
            return Self { groups: groups.collect(), is_tls };
        }
        let primary = Place {
            id: call.node.run_id.clone(),
            hostname: config.cluster_hostname.clone(),
            preferred: config.cluster_endpoint,
            ..Place::at(reached, true)
        };
        let slots = (0..if config.is_spare() { 0 } else { SLOTS as u16 }).collect();
        Self {
            groups: vec![Group { id: primary.id.clone(), slots, primary, replicas: Vec::new() }],
            is_tls,
        }
    }

    pub fn places(&self) -> impl Iterator<Item = (&Group, &Place)> {
        self.groups.iter().flat_map(|group| group.places().map(move |place| (group, place)))
    }

    pub fn own(&self) -> (&Group, &Place) {
        self.places().find(|(_, place)| place.is_own).expect("a node lists itself")
    }
}
