//! `cluster-enabled single`: one node that owns every slot, for programs on cluster clients.

use crc::{CRC_16_XMODEM, Crc};

use super::prelude::*;
use crate::command::table::tags::tag_of;
use crate::resp::{Footprint, Output, Writer};
use crate::set::parse_int;

commands! {
    /// Runs a command as if it had come alone. A proxy sends it to the node that has the tag.
    "via" "tag command [argument...]", -3, WRAPS | ANYTIME, None in ["connection"] =>
        |_, _| Err(CommandError::NotRoutable("via"));
    /// Describes the cluster, which is this one node.
    "cluster" "", -2, FAMILY, None => direct!(help, "cluster");
    /// Reports on the cluster's state.
    "cluster|info" "", 2, ANYTIME, None => direct!(info);
    /// Gives this node's name.
    "cluster|myid" "", 2, ANYTIME, None => direct!(id);
    /// Gives the name of this node's shard.
    "cluster|myshardid" "", 2, ANYTIME, None => direct!(id);
    /// Describes the nodes, one on each line.
    "cluster|nodes" "", 2, ANYTIME, None => direct!(nodes);
    /// Lists the ranges of slots, with the node of each.
    "cluster|slots" "", 2, ANYTIME, None => direct!(slots);
    /// Lists the shards, with their slots and nodes.
    "cluster|shards" "", 2, ANYTIME, None => direct!(shards);
    /// Lists a node's replicas in the cluster, of which there are none.
    "cluster|replicas" "node-id", 3, ADMIN | STALE, None => direct!(replicas);
    /// The same as CLUSTER REPLICAS.
    "cluster|slaves" "node-id", 3, ADMIN | STALE, None => direct!(replicas);
    /// Lists the links to other nodes, of which there are none.
    "cluster|links" "", 2, ANYTIME, None =>
        direct!(|call: &mut Call, ()| own_node(call).map(|_| Vec::<i64>::new()));
    /// Gives the slot of a key.
    "cluster|keyslot" "name",
        3, ANYTIME, None => direct!(|call: &mut Call, name| own_node(call).map(|_| slot_of(name)));
    /// Counts the keys of a slot, by looking at every key.
    "cluster|countkeysinslot" "slot", 3, STALE, Whole => direct!(countkeysinslot);
    /// Lists some keys of a slot, by looking at every key.
    "cluster|getkeysinslot" "slot count", 4, STALE, Whole => direct!(getkeysinslot);
    /// Lists the subcommands.
    "cluster|help" "", 2, ANYTIME, None => direct!(help, "cluster");
    /// Says that this connection will read from replicas.
    "readonly" "", 1, FAST | ANYTIME, None in ["connection"] => direct!(read_replicas, true);
    /// Undoes READONLY.
    "readwrite" "", 1, FAST | ANYTIME, None in ["connection"] => direct!(read_replicas, false);
    /// Has the next command served even if its slot is moving here, which none ever is.
    "asking" "", 1, FAST, None in ["connection"] =>
        direct!(|call: &mut Call, ()| own_node(call).map(|_| Done));
}

const SLOTS: usize = 16_384;

fn slot_of(key: &[u8]) -> usize {
    const CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);
    usize::from(CRC.checksum(tag_of(key))) % SLOTS
}

struct OwnNode {
    id: String,
    ip: String,
    /// It may be empty.
    hostname: String,
    /// `cluster-preferred-endpoint-type`.
    preferred: &'static str,
    port: u16,
    is_tls: bool,
}

impl OwnNode {
    /// `None` tells a client to keep to the address that it has.
    fn endpoint(&self) -> Option<&str> {
        match self.preferred {
            "ip" => Some(&self.ip),
            "hostname" if self.hostname.is_empty() => Some("?"),
            "hostname" => Some(&self.hostname),
            _ => None,
        }
    }
}

/// Unless another is announced, its address is the one that this client has reached.
fn own_node(call: &Call) -> Result<OwnNode> {
    let (config, peer) = (&call.session.config, &call.session.client.peer);
    if !config.is_cluster {
        return Err(CommandError::NoCluster);
    }
    let reached = peer
        .local_address
        .parse()
        .unwrap_or(std::net::SocketAddr::from(([127, 0, 0, 1], config.port)));
    let is_tls = config.tls_port != 0 && reached.port() == config.tls_port;
    let ports = [if is_tls { config.cluster_tls_port } else { 0 }, config.cluster_port];
    let ip = Some(config.cluster_ip.clone()).filter(|ip| !ip.is_empty());
    Ok(OwnNode {
        id: call.node.run_id.clone(),
        ip: ip.unwrap_or_else(|| reached.ip().to_string()),
        hostname: config.cluster_hostname.clone(),
        preferred: config.cluster_endpoint,
        port: ports.into_iter().find(|&port| port != 0).unwrap_or(reached.port()),
        is_tls,
    })
}

fn info(call: &mut Call, (): ()) -> Result<Verbatim> {
    own_node(call)?;
    let counts = [
        ("slots_assigned", SLOTS),
        ("slots_ok", SLOTS),
        ("slots_pfail", 0),
        ("slots_fail", 0),
        ("known_nodes", 1),
        ("size", 1),
        ("current_epoch", 0),
        ("my_epoch", 0),
        ("stats_messages_sent", 0),
        ("stats_messages_received", 0),
    ];
    let lines = counts.map(|(name, count)| format!("cluster_{name}:{count}\r\n"));
    Ok(Verbatim(format!("cluster_state:ok\r\n{}", lines.concat())))
}

fn id(call: &mut Call, (): ()) -> Result<String> {
    Ok(own_node(call)?.id)
}

fn nodes(call: &mut Call, (): ()) -> Result<Verbatim> {
    let OwnNode { id, ip, hostname, port, .. } = own_node(call)?;
    let comma = if hostname.is_empty() { "" } else { "," };
    let address = format!("{ip}:{port}@0{comma}{hostname}");
    Ok(Verbatim(format!("{id} {address} myself,master - 0 0 0 connected 0-{}\n", SLOTS - 1)))
}

fn write_range(out: &mut Writer) {
    out.int(0);
    out.int(SLOTS as i64 - 1);
}

fn slots(call: &mut Call, (): ()) -> Result<()> {
    let (node, out) = (own_node(call)?, &mut *call.out);
    out.array(1);
    out.array(3);
    write_range(out);
    out.array(4);
    node.endpoint().map(String::from).write(out);
    out.int(node.port.into());
    out.bulk(&node.id);
    let mut others = vec![("ip", &node.ip), ("hostname", &node.hostname)];
    others.retain(|&(kind, name)| kind != node.preferred && !name.is_empty());
    out.map(others.len());
    for (kind, name) in others {
        out.bulk(kind);
        out.bulk(name);
    }
    Ok(())
}

fn shards(call: &mut Call, (): ()) -> Result<()> {
    let (node, out) = (own_node(call)?, &mut *call.out);
    out.array(1);
    out.map(2);
    out.bulk("slots");
    out.array(2);
    write_range(out);
    out.bulk("nodes");
    out.array(1);
    out.map(7 + usize::from(!node.hostname.is_empty()));
    out.bulk("id");
    out.bulk(&node.id);
    out.bulk(if node.is_tls { "tls-port" } else { "port" });
    out.int(node.port.into());
    ["ip", &node.ip, "endpoint", node.endpoint().unwrap_or("")].iter().for_each(|it| out.bulk(it));
    if !node.hostname.is_empty() {
        ["hostname", &node.hostname].iter().for_each(|it| out.bulk(it));
    }
    ["role", "master"].iter().for_each(|it| out.bulk(it));
    out.bulk("replication-offset");
    call.node.replication.offset().write(out);
    ["health", "online"].iter().for_each(|it| out.bulk(it));
    Ok(())
}

fn replicas(call: &mut Call, id: &[u8]) -> Result<Vec<String>> {
    let is_own = own_node(call)?.id.as_bytes() == id;
    is_own.then(Vec::new).ok_or(CommandError::UnknownNode(Echo::of(id)))
}

fn parse_slot(arg: &[u8]) -> Option<usize> {
    usize::try_from(parse_int(arg)?).ok().filter(|&slot| slot < SLOTS)
}

/// Gives `reply` the keys of the slot, once the locks are gone.
fn search_slot(
    call: &mut Call,
    slot: usize,
    reply: impl FnOnce(&mut dyn Iterator<Item = &[u8]>, &mut Output) + Send + 'static,
) {
    let frozen = call.keys.freeze_db();
    call.out.later(Footprint::of_keyspace(0), async move {
        let mut out = Output::default();
        let mut keys = frozen.entries(0).map(|(key, ..)| key).filter(|key| slot_of(key) == slot);
        tokio::task::block_in_place(|| reply(&mut keys, &mut out));
        std::mem::take(&mut out.bytes)
    });
}

fn countkeysinslot(call: &mut Call, slot: &[u8]) -> Result<()> {
    own_node(call)?;
    integer(slot)?;
    let slot = parse_slot(slot).ok_or(CommandError::Slot)?;
    search_slot(call, slot, |keys, out| keys.count().write(out));
    Ok(())
}

fn getkeysinslot(call: &mut Call, (slot, count): (&[u8], &[u8])) -> Result<()> {
    own_node(call)?;
    integer(slot).and(integer(count))?;
    let (slot, count) =
        parse_slot(slot).zip(at_least(0, count)).ok_or(CommandError::SlotOrCount)?;
    search_slot(call, slot, move |keys, out| keys.take(count).collect::<Vec<_>>().write(out));
    Ok(())
}

fn read_replicas(call: &mut Call, (): (), does: bool) -> Result<Done> {
    own_node(call)?;
    call.session.modes.reads_replicas = does;
    Ok(Done)
}
