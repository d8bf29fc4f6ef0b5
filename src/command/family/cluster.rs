//! What cluster clients ask: where the slots are. And the steps of a split.

use tokio::task::block_in_place;

use super::prelude::*;
use super::topology::{Group, Place, Topology};
use crate::cluster::slot_of;
use crate::config::{SLOTS, ShardMap};
use crate::resp::{Footprint, Output};
use crate::set::parse_int;

commands! {
    /// Runs a command as if it had come alone. A proxy sends it to the node that has the tag.
    "via" "tag command [argument...]", -3, WRAPS | ANYTIME, None in ["connection"] =>
        |_, _| Err(CommandError::NotRoutable("via"));
    /// Describes the cluster.
    "cluster" "", -2, FAMILY, None => direct!(help, "cluster");
    /// Reports on the cluster's state.
    "cluster|info" "", 2, ANYTIME, None => direct!(info);
    /// Gives this node's name.
    "cluster|myid" "", 2, ANYTIME, None => direct!(id);
    /// Gives the name of this node's shard.
    "cluster|myshardid" "", 2, ANYTIME, None => direct!(shard_id);
    /// Describes the nodes, one on each line.
    "cluster|nodes" "", 2, ANYTIME, None => direct!(nodes);
    /// Lists the ranges of slots, with the nodes of each.
    "cluster|slots" "", 2, ANYTIME, None => direct!(slots);
    /// Lists the shards, with their slots and nodes.
    "cluster|shards" "", 2, ANYTIME, None => direct!(shards);
    /// Lists a node's replicas in the cluster.
    "cluster|replicas" "node-id", 3, ADMIN | STALE, None => direct!(replicas);
    /// The same as CLUSTER REPLICAS.
    "cluster|slaves" "node-id", 3, ADMIN | STALE, None => direct!(replicas);
    /// Lists the links to other nodes, of which there are none.
    "cluster|links" "", 2, ANYTIME, None =>
        direct!(|call: &mut Call, ()| check_enabled(call).map(|()| Vec::<i64>::new()));
    /// Gives the slot of a key.
    "cluster|keyslot" "name",
        3, ANYTIME, None => direct!(|call: &mut Call, name| check_enabled(call).map(|()| usize::from(slot_of(name))));
    /// Counts the keys of a slot, by looking at every key.
    "cluster|countkeysinslot" "slot", 3, STALE, Whole => direct!(countkeysinslot);
    /// Lists some keys of a slot, by looking at every key.
    "cluster|getkeysinslot" "slot count", 4, STALE, Whole => direct!(getkeysinslot);
    /// A step of a split: saves a map, this node's shard and its partner, and then serves by them.
    "cluster|assign" "shards shard partner", 5, ADMIN | STALE | NO_SCRIPT | NO_MULTI, None => direct!(assign);
    /// A step of a split: deletes the partner's keys here, and counts them.
    "cluster|prune" "", 2, ADMIN | NO_SCRIPT | NO_MULTI, None => direct!(prune);
    /// Lists the subcommands.
    "cluster|help" "", 2, ANYTIME, None => direct!(help, "cluster");
    /// Says that this connection will read from replicas.
    "readonly" "", 1, FAST | ANYTIME, None in ["connection"] => direct!(read_replicas, true);
    /// Undoes READONLY.
    "readwrite" "", 1, FAST | ANYTIME, None in ["connection"] => direct!(read_replicas, false);
    /// Has the next command served even if its slot is moving here, which none ever is.
    "asking" "", 1, FAST, None in ["connection"] =>
        direct!(|call: &mut Call, ()| check_enabled(call).map(|()| Done));
}

fn check_enabled(call: &Call) -> Result<()> {
    call.session.config.is_cluster().then_some(()).ok_or(CommandError::NoCluster)
}

fn topology(call: &Call) -> Result<Topology> {
    check_enabled(call).map(|()| Topology::seen_by(call))
}

fn info(call: &mut Call, (): ()) -> Result<Verbatim> {
    let (topology, config) = (topology(call)?, &call.session.config);
    let (state, slots) = if config.is_spare() { ("fail", 0) } else { ("ok", SLOTS) };
    let counts = [
        ("slots_assigned", slots),
        ("slots_ok", slots),
        ("slots_pfail", 0),
        ("slots_fail", 0),
        ("known_nodes", topology.places().count()),
        ("size", topology.groups.iter().filter(|it| !it.slots.ranges().is_empty()).count()),
        ("current_epoch", 0),
        ("my_epoch", 0),
        ("stats_messages_sent", 0),
        ("stats_messages_received", 0),
    ];
    let is_saved = config.origin.file.is_some() && !config.origin.overrides_shards;
    let own = config.is_sharded().then_some(("map_is_in_file", usize::from(is_saved)));
    let lines =
        counts.into_iter().chain(own).map(|(name, count)| format!("cluster_{name}:{count}\r\n"));
    Ok(Verbatim(format!("cluster_state:{state}\r\n{}", lines.collect::<String>())))
}

fn id(call: &mut Call, (): ()) -> Result<String> {
    Ok(topology(call)?.own().1.id.clone())
}

fn shard_id(call: &mut Call, (): ()) -> Result<String> {
    Ok(topology(call)?.own().0.id.clone())
}

/// Its line of `CLUSTER NODES`.
fn describe(group: &Group, place: &Place) -> String {
    let Place { id, ip, hostname, port, .. } = place;
    let comma = if hostname.is_empty() { "" } else { "," };
    let myself = if place.is_own { "myself," } else { "" };
    let start = format!("{id} {ip}:{port}@0{comma}{hostname} {myself}");
    if *id != group.primary.id {
        return format!("{start}slave {} 0 0 0 connected", group.primary.id);
    }
    let line =
        format!("{start}master - 0 0 0 connected {}", group.slots.to_string().replace(',', " "));
    line.trim_end().into()
}

fn nodes(call: &mut Call, (): ()) -> Result<Verbatim> {
    let line = |(group, place)| describe(group, place) + "\n";
    Ok(Verbatim(topology(call)?.places().map(line).collect()))
}

fn write_place(place: &Place, out: &mut Output) {
    out.array(4);
    place.endpoint().map(String::from).write(out);
    out.int(place.port.into());
    out.bulk(&place.id);
    let mut others = vec![("ip", &place.ip), ("hostname", &place.hostname)];
    others.retain(|&(kind, name)| kind != place.preferred && !name.is_empty());
    out.map(others.len());
    for (kind, name) in others {
        out.bulk(kind);
        out.bulk(name);
    }
}

fn slots(call: &mut Call, (): ()) -> Result<()> {
    let (topology, out) = (topology(call)?, &mut *call.out);
    let of_group = |group| Group::ranges(group).map(move |range| (range, group));
    let mut ranges: Vec<_> = topology.groups.iter().flat_map(of_group).collect();
    ranges.sort_by_key(|&((first, _), _)| first);
    out.array(ranges.len());
    for ((first, last), group) in ranges {
        out.array(3 + group.replicas.len());
        out.int(first);
        out.int(last);
        group.places().for_each(|place| write_place(place, out));
    }
    Ok(())
}

fn shards(call: &mut Call, (): ()) -> Result<()> {
    let (topology, out) = (topology(call)?, &mut *call.out);
    out.array(topology.groups.len());
    for group in &topology.groups {
        out.map(2);
        out.bulk("slots");
        group.ranges().flat_map(<[i64; 2]>::from).collect::<Vec<_>>().write(out);
        out.bulk("nodes");
        out.array(1 + group.replicas.len());
        for (index, place) in group.places().enumerate() {
            out.map(7 + usize::from(!place.hostname.is_empty()));
            out.bulk("id");
            out.bulk(&place.id);
            out.bulk(if topology.is_tls { "tls-port" } else { "port" });
            out.int(place.port.into());
            let endpoint = place.endpoint().unwrap_or("");
            ["ip", &place.ip, "endpoint", endpoint].iter().for_each(|it| out.bulk(it));
            if !place.hostname.is_empty() {
                ["hostname", &place.hostname].iter().for_each(|it| out.bulk(it));
            }
            ["role", if index == 0 { "master" } else { "replica" }]
                .iter()
                .for_each(|it| out.bulk(it));
            out.bulk("replication-offset");
            (if place.is_own { call.node.replication.offset() } else { 0 }).write(out);
            ["health", "online"].iter().for_each(|it| out.bulk(it));
        }
    }
    Ok(())
}

fn replicas(call: &mut Call, id: &[u8]) -> Result<Vec<String>> {
    let topology = topology(call)?;
    let group = topology.groups.iter().find(|group| group.primary.id.as_bytes() == id);
    let group = group.ok_or(CommandError::UnknownNode(Echo::of(id)))?;
    Ok(group.replicas.iter().map(|replica| describe(group, replica)).collect())
}

fn assign(
    call: &mut Call,
    (map, shard, partner): (&[u8], &[u8], &[u8]),
) -> Result<impl Reply + use<>> {
    let failed = |why: String| CommandError::Sharding(why.replace(char::is_control, " ").into());
    let [map, shard, partner] =
        [map, shard, partner].map(|it| String::from_utf8_lossy(it).into_owned());
    let map = map.parse::<ShardMap>().map_err(|why| failed(why.to_string()))?;
    let node = call.node.clone();
    Ok(call.later(async move {
        block_in_place(|| node.assign(map, &shard, &partner)).map(|()| Done).map_err(failed)
    }))
}

fn prune(call: &mut Call, (): ()) -> Result<impl Reply + use<>> {
    check_enabled(call)?;
    let node = call.node.clone();
    Ok(call.later(async move {
        block_in_place(|| node.drop_partners_keys())
            .map_err(|why| CommandError::Sharding(why.into()))
    }))
}

fn parse_slot(arg: &[u8]) -> Option<u16> {
    u16::try_from(parse_int(arg)?).ok().filter(|&slot| usize::from(slot) < SLOTS)
}

/// Gives `reply` the keys of the slot, once the locks are gone.
fn search_slot(
    call: &mut Call,
    slot: u16,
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
    check_enabled(call)?;
    integer(slot)?;
    let slot = parse_slot(slot).ok_or(CommandError::Slot)?;
    search_slot(call, slot, |keys, out| keys.count().write(out));
    Ok(())
}

fn getkeysinslot(call: &mut Call, (slot, count): (&[u8], &[u8])) -> Result<()> {
    check_enabled(call)?;
    integer(slot).and(integer(count))?;
    let (slot, count) =
        parse_slot(slot).zip(at_least(0, count)).ok_or(CommandError::SlotOrCount)?;
    search_slot(call, slot, move |keys, out| keys.take(count).collect::<Vec<_>>().write(out));
    Ok(())
}

fn read_replicas(call: &mut Call, (): (), does: bool) -> Result<Done> {
    check_enabled(call)?;
    call.session.modes.reads_replicas = does;
    Ok(Done)
}
