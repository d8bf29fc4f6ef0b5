//! `redis-set split`: gives part of a shard's slots to a spare node, while clients go on.
//!
//! The slots are taken from every node of the old shard, and saved so, before the new node gets them.
//! Keys are dropped only after that. So no slot has two owners, and no key has none, wherever it is cut
//! off. Each step finds out from the nodes whether it has been done.

mod peer;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::{Parser, ValueEnum};
use redis_protocol::resp2::types::{OwnedFrame, Resp2Frame};

use self::peer::{Outcome, Peer};
use crate::cluster::sentinels::{self, Fields};
use crate::config::{Config, Endpoint, Shard, ShardMap, Slots};

/// Writes are paused only once the copy is this close behind, and go on if it then takes longer.
const CLOSE_BEHIND: Duration = Duration::from_millis(100);
const CATCH_UP_TIME: Duration = Duration::from_millis(400);
/// If this program dies, the pause ends by itself.
const PAUSE_MILLISECONDS: &str = "800";
/// A copy whose link stays down so long is not coming.
const LINK_TIME: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, PartialEq, PartialOrd, ValueEnum)]
enum Step {
    /// The new node follows the old one
    Copy,
    /// The old shard gives the slots up. They have no owner until the next step
    Take,
    /// The new node serves them
    Give,
    /// The Sentinels and the other shards hear of it
    Announce,
    /// Both drop the keys of the other
    Prune,
}

/// Splits a shard onto a new node. If it is cut off, run it again.
///
/// It logs in with REDIS_SET_PASSWORD, and REDIS_SET_USER if that is set.
#[derive(Parser)]
#[command(name = "redis-set split", no_binary_name = true)]
struct Flags {
    /// The shard's primary, as host:port
    from: Endpoint,
    /// An empty node with cluster-enabled static and no map, as clients will reach it
    to: Endpoint,
    /// The name of the new shard
    name: String,
    /// The slots to move, such as 4096-8191 [default: the upper half]
    #[arg(long)]
    slots: Option<Slots>,
    /// Stop after this step
    #[arg(long, default_value = "prune")]
    until: Step,
    /// A configuration file whose tls-replication and certificates to use
    #[arg(long)]
    tls: Option<PathBuf>,
}

struct Split {
    flags: Flags,
    access: Config,
    old: Peer,
    new: Peer,
    /// The old shard's name.
    shard: String,
    /// As it is to be.
    map: ShardMap,
    sentinels: Vec<Peer>,
}

fn variable(name: &str) -> String {
    std::env::var(name).unwrap_or_default()
}

fn connect(address: &Endpoint, access: &Config) -> Outcome<Peer> {
    let (user, password) = (variable("REDIS_SET_USER"), variable("REDIS_SET_PASSWORD"));
    Peer::connect(address, access, user.as_bytes(), password.as_bytes())
}

/// `map` with the new shard in it.
fn divided(map: &ShardMap, shard: &str, flags: &Flags) -> Outcome<ShardMap> {
    if let Some(existing) = map.named(&flags.name) {
        let is_same = existing.address == flags.to
            && flags.slots.as_ref().is_none_or(|it| *it == existing.slots);
        let taken = || {
            format!(
                "there is a shard '{}' already: {} at {}",
                flags.name, existing.slots, existing.address
            )
        };
        return is_same.then(|| map.clone()).ok_or_else(taken);
    }
    let mut shards = map.shards().to_vec();
    let old = shards
        .iter_mut()
        .find(|it| it.name == shard)
        .ok_or(format!("{} has no shard", flags.from))?;
    let upper_half = || old.slots.iter().skip(old.slots.iter().count().div_ceil(2)).collect();
    let moved: Slots = flags.slots.clone().unwrap_or_else(upper_half);
    if let Some(slot) = moved.iter().find(|&slot| !old.slots.contains(slot)) {
        return Err(format!("shard '{shard}' does not have slot {slot}"));
    }
    old.slots = old.slots.iter().filter(|&slot| !moved.contains(slot)).collect();
    if old.slots.ranges().is_empty() || moved.ranges().is_empty() {
        return Err("each of the two shards needs at least one slot".into());
    }
    shards.push(Shard { name: flags.name.clone(), slots: moved, address: flags.to.clone() });
    // As the nodes will read it, which checks the name.
    let checked = ShardMap::new(shards).and_then(|map| map.to_string().parse());
    checked.map_err(|why| why.to_string())
}

impl Split {
    fn start(flags: Flags) -> Outcome<Self> {
        let access = flags.tls.as_ref().map_or(Ok(Config::default()), Config::from_file);
        let access = access.map_err(|why| why.to_string())?;
        let (mut old, mut new) = (connect(&flags.from, &access)?, connect(&flags.to, &access)?);
        old.check_saves_map()?;
        new.check_saves_map()?;
        if !old.is_primary()? {
            return Err(format!("{} is a replica; name its primary", old.address));
        }
        let shard = old.setting("cluster-shard")?;
        let map = divided(&old.map()?, &shard, &flags)?;
        let partner = old.setting("cluster-split-partner")?;
        if !partner.is_empty() && partner != flags.name {
            return Err(format!(
                "the split of '{shard}' and '{partner}' has not ended; run that again first"
            ));
        }
        let password = old.setting("cluster-sentinel-auth")?;
        let mut sentinels = Vec::new();
        for address in old.setting("cluster-sentinels")?.split_whitespace() {
            let address = address.parse().map_err(|why| format!("{why}"))?;
            sentinels.push(Peer::connect(&address, &access, b"", password.as_bytes())?);
        }
        Ok(Self { flags, access, old, new, shard, map, sentinels })
    }

    /// What each Sentinel answers to a question about a shard, if it knows that.
    fn ask_sentinels(&mut self, question: &str, shard: &str) -> Vec<OwnedFrame> {
        let answers = self.sentinels.iter_mut().map(|it| it.ask(&["SENTINEL", question, shard]));
        answers.filter_map(Result::ok).collect()
    }

    /// Those that are attached, and any other that Sentinel could promote. All must be reached.
    fn old_replicas(&mut self) -> Outcome<Vec<Peer>> {
        let mut addresses = self.old.replicas()?;
        let known = self
            .ask_sentinels("REPLICAS", &self.shard.clone())
            .into_iter()
            .flat_map(sentinels::items);
        addresses.extend(known.filter_map(|it| sentinels::address(&sentinels::fields(it))));
        addresses.sort_by_key(Endpoint::to_string);
        addresses.dedup();
        let why = "Every replica must learn the map. If one is gone for good, run SENTINEL RESET";
        let reach =
            |address| connect(address, &self.access).map_err(|error| format!("{error}. {why}"));
        addresses.iter().map(reach).collect()
    }

    fn check_map(&self, node: &mut Peer) -> Outcome {
        let owned = |map: &ShardMap| {
            Vec::from_iter(map.shards().iter().map(|it| (it.name.clone(), it.slots.clone())))
        };
        let map = node.map()?;
        let after = if map.named(&self.flags.name).is_some() {
            Ok(map)
        } else {
            divided(&map, &self.shard, &self.flags)
        };
        match after.is_ok_and(|after| owned(&after) == owned(&self.map)) {
            true => Ok(()),
            false => Err(format!(
                "{} has another map than {}; finish the last split first",
                node.address, self.old.address
            )),
        }
    }

    /// The nodes of the other shards, as the old primary knows them.
    fn others(&mut self) -> Outcome<Vec<Peer>> {
        let nodes = self.old.ask(&["CLUSTER", "NODES"])?;
        let listed = nodes
            .as_str()
            .unwrap_or_default()
            .lines()
            .filter_map(|line| line.split([' ', '@']).nth(1)?.parse::<Endpoint>().ok());
        let mut others: Vec<Peer> = Vec::new();
        let mut addresses: Vec<Endpoint> = listed.collect();
        while let Some(address) = addresses.pop() {
            if address == self.flags.to || others.iter().any(|known| known.address == address) {
                continue;
            }
            let mut node = connect(&address, &self.access)?;
            if ![&self.shard, &self.flags.name].contains(&&node.setting("cluster-shard")?) {
                addresses.extend(node.replicas()?);
                others.push(node);
            }
        }
        Ok(others)
    }

    /// Whether the new node got all that the old one has now, within `patience`.
    fn catches_up(&mut self, patience: Duration) -> Outcome<bool> {
        let (id, offset) = self.old.position()?.ok_or("the old node has become a replica")?;
        let started = Instant::now();
        while !self.new.position()?.is_some_and(|own| own.0 == id && own.1 >= offset) {
            if started.elapsed() > patience {
                return Ok(false);
            }
            std::thread::sleep(POLL);
        }
        Ok(true)
    }

    fn wait_until_close_behind(&mut self) -> Outcome {
        let mut last_linked = Instant::now();
        while !self.catches_up(CLOSE_BEHIND)? {
            let mut info = self.new.report(&["INFO", "replication"])?;
            let is_copying = info.get("master_sync_in_progress").is_some_and(|it| it == "1");
            match info.remove("master_link_error").filter(|_| !is_copying) {
                None => last_linked = Instant::now(),
                Some(why) if last_linked.elapsed() > LINK_TIME => {
                    return Err(format!("the new node cannot follow: {why}"));
                }
                Some(_) => {}
            }
        }
        Ok(())
    }

    fn copy(&mut self) -> Outcome {
        for mut node in self.old_replicas()?.into_iter().chain(self.others()?) {
            node.check_saves_map()?;
            self.check_map(&mut node)?;
        }
        let new = &mut self.new;
        if new.setting("appendonly")? != "yes" {
            return Err(format!(
                "{} needs appendonly yes: it will have the only copy of its keys",
                new.address
            ));
        }
        let has_keys = new.report(&["INFO", "keyspace"])?.keys().any(|name| name.starts_with("db"));
        if new.is_primary()? && has_keys {
            return Err(format!("{} has keys, which a copy would replace", new.address));
        }
        if new.setting("masterauth")?.is_empty() {
            let (user, password) = (variable("REDIS_SET_USER"), variable("REDIS_SET_PASSWORD"));
            new.ask(&["CONFIG", "SET", "masteruser", &user, "masterauth", &password])?;
        }
        for name in ["cluster-sentinel-auth", "cluster-sentinels"] {
            new.ask(&["CONFIG", "SET", name, &self.old.setting(name)?])?;
        }
        let Endpoint { host, port } = &self.flags.from;
        new.ask(&["REPLICAOF", host, &port.to_string()])?;
        // Or else a restart would leave it as a primary with keys.
        new.ask(&["CONFIG", "REWRITE"])?;
        self.wait_until_close_behind()
    }

    /// With writes paused, so that the slots lack an owner only for a moment.
    fn take(&mut self) -> Outcome {
        loop {
            self.wait_until_close_behind()?;
            self.old.ask(&["CLIENT", "PAUSE", PAUSE_MILLISECONDS, "WRITE"])?;
            let has_all = self.catches_up(CATCH_UP_TIME)?;
            if has_all {
                self.old.assign(&self.map, &self.shard, &self.flags.name)?;
            }
            self.old.ask(&["CLIENT", "UNPAUSE"])?;
            if has_all {
                return self.tell_old_replicas();
            }
        }
    }

    /// They would take it from their primary by themselves, but perhaps too late.
    fn tell_old_replicas(&mut self) -> Outcome {
        self.old_replicas()?
            .iter_mut()
            .try_for_each(|it| it.assign(&self.map, &self.shard, &self.flags.name))
    }

    fn give(&mut self) -> Outcome {
        // The pause may have run out before the old node had the map.
        self.wait_until_close_behind()?;
        self.new.assign(&self.map, &self.flags.name, &self.shard)
    }

    /// Each Sentinel watches the new shard as it does the old.
    fn announce(&mut self) -> Outcome {
        let Flags { name, to, .. } = &self.flags;
        let logins = [
            ("auth-user", self.new.setting("masteruser")?),
            ("auth-pass", self.new.setting("masterauth")?),
        ];
        for sentinel in &mut self.sentinels {
            let old: Fields =
                sentinels::fields(sentinel.ask(&["SENTINEL", "MASTER", &self.shard])?);
            let field = |name: &str| old.get(name).map_or("", String::as_str);
            if sentinel.ask(&["SENTINEL", "MASTER", name]).is_err() {
                sentinel.ask(&[
                    "SENTINEL",
                    "MONITOR",
                    name,
                    &to.host,
                    &to.port.to_string(),
                    field("quorum"),
                ])?;
            }
            let timing = ["down-after-milliseconds", "failover-timeout", "parallel-syncs"]
                .map(|it| (it, field(it)));
            let logins = logins.iter().map(|(option, value)| (*option, value.as_str()));
            for (option, value) in logins.chain(timing).filter(|(_, value)| !value.is_empty()) {
                sentinel.ask(&["SENTINEL", "SET", name, option, value])?;
            }
        }
        for mut node in self.others()? {
            self.check_map(&mut node)?;
            let (shard, partner) =
                (node.setting("cluster-shard")?, node.setting("cluster-split-partner")?);
            node.assign(&self.map, &shard, &partner)?;
        }
        Ok(())
    }

    /// The old primary ends last, since its partner is what says that the split is unfinished.
    fn prune(&mut self) -> Outcome {
        self.new.ask(&["CLUSTER", "PRUNE"])?;
        self.new.assign(&self.map, &self.flags.name, "")?;
        self.old.ask(&["CLUSTER", "PRUNE"])?;
        let replicas = self.old.replicas()?.len().to_string();
        self.old.ask(&["WAIT", &replicas, &LINK_TIME.as_millis().to_string()])?;
        self.old.assign(&self.map, &self.shard, "")
    }

    fn run(mut self) -> Outcome {
        let own = self.new.setting("cluster-shard")?;
        let is_given = own == self.flags.name;
        if !is_given && !own.is_empty() {
            return Err(format!("{} serves shard '{own}' already", self.new.address));
        }
        let has_taken = self.old.map()?.named(&self.flags.name).is_some();
        if is_given && !has_taken {
            return Err(format!("{} is shard '{own}' of another map", self.new.address));
        }
        if !is_given && has_taken && self.old.setting("cluster-split-partner")?.is_empty() {
            return Err(format!(
                "shard '{}' has been split off already, and its keys are not here",
                self.flags.name
            ));
        }
        let first = if is_given { Step::Announce } else { Step::Copy };
        let last = self.flags.until;
        for &step in Step::value_variants().iter().filter(|&&step| first <= step && step <= last) {
            let (outcome, news) = match step {
                Step::Copy => (self.copy(), "The new node has a copy"),
                Step::Take => (self.take(), "The old shard has given up the slots"),
                Step::Give => (self.give(), "The new node serves them"),
                Step::Announce => (self.announce(), "The other nodes have the map"),
                Step::Prune => (self.prune(), "Each has dropped the other's keys"),
            };
            outcome?;
            println!("{news}");
        }
        println!("cluster-shards \"{}\"", self.map);
        Ok(())
    }
}

pub fn split(words: &[OsString]) -> Outcome {
    Split::start(Flags::parse_from(words))?.run()
}
