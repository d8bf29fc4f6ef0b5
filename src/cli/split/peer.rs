//! A node or a Sentinel that a split gives orders to.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use redis_protocol::resp2::types::{OwnedFrame, Resp2Frame};

use crate::cluster::sentinels::fields;
use crate::config::{Config, Endpoint, ShardMap};
use crate::remote::Remote;

const CONNECT_TIME: Duration = Duration::from_secs(2);
/// A node answers a change of map once its heavy writes have ended, and `PRUNE` once it is done.
const PATIENCE: Duration = Duration::from_secs(3600);

pub type Outcome<T = ()> = Result<T, String>;

pub struct Peer {
    pub address: Endpoint,
    remote: Remote,
}

impl Peer {
    /// `access` has the settings of TLS. An empty password is none.
    pub fn connect(
        address: &Endpoint,
        access: &Config,
        user: &[u8],
        password: &[u8],
    ) -> Outcome<Self> {
        let failed = |why: String| format!("cannot reach {address}: {why}");
        let remote =
            Remote::connect(address, access.tls_replication, CONNECT_TIME, access, &Arc::default());
        let mut remote = remote.map_err(|error| failed(error.to_string()))?;
        if !password.is_empty() {
            let reply = remote.log_in(user, password).map_err(|error| failed(error.to_string()))?;
            reply.map_err(|_| failed("it refused the password".into()))?;
        }
        remote.ask(&[b"PING"]).map_err(|error| failed(error.to_string()))?.map_err(failed)?;
        remote.wire().patience = PATIENCE;
        Ok(Self { address: address.clone(), remote })
    }

    pub fn ask(&mut self, words: &[&str]) -> Outcome<OwnedFrame> {
        let request: Vec<&[u8]> = words.iter().map(|word| word.as_bytes()).collect();
        let reply = self.remote.ask(&request).unwrap_or_else(|error| Err(error.to_string()));
        let command = words[..words.len().min(2)].join(" ");
        reply.map_err(|why| format!("{command} failed on {}: {why}", self.address))
    }

    pub fn setting(&mut self, name: &str) -> Outcome<String> {
        Ok(fields(self.ask(&["CONFIG", "GET", name])?).remove(name).unwrap_or_default())
    }

    pub fn map(&mut self) -> Outcome<ShardMap> {
        self.setting("cluster-shards")?.parse().map_err(|why| format!("{}: {why}", self.address))
    }

    /// The lines of a report such as `INFO`, by name.
    pub fn report(&mut self, words: &[&str]) -> Outcome<HashMap<String, String>> {
        let reply = self.ask(words)?;
        let lines = reply.as_str().unwrap_or_default().lines().filter_map(|it| it.split_once(':'));
        Ok(lines.map(|(name, value)| (name.into(), value.into())).collect())
    }

    pub fn is_primary(&mut self) -> Outcome<bool> {
        Ok(self.report(&["INFO", "replication"])?.get("role").is_some_and(|role| role == "master"))
    }

    /// Its history and how much of it it has, unless it is a replica whose link is down.
    pub fn position(&mut self) -> Outcome<Option<(String, u64)>> {
        let mut info = self.report(&["INFO", "replication"])?;
        let is_linked = info.get("master_link_status").is_none_or(|status| status == "up");
        let offset = info.get("master_repl_offset").and_then(|offset| offset.parse().ok());
        Ok(info.remove("master_replid").zip(offset).filter(|_| is_linked))
    }

    /// The addresses that its replicas have announced.
    pub fn replicas(&mut self) -> Outcome<Vec<Endpoint>> {
        let address = |line: &String| {
            let mut values = line.split(',').filter_map(|field| Some(field.split_once('=')?.1));
            format!("{}:{}", values.next()?, values.next()?).parse().ok()
        };
        let info = self.report(&["INFO", "replication"])?;
        Ok((0..)
            .map_while(|index| info.get(&format!("slave{index}")))
            .filter_map(address)
            .collect())
    }

    /// Fails unless a map that it saves now is the one that it would start with.
    pub fn check_saves_map(&mut self) -> Outcome {
        let info = self.report(&["CLUSTER", "INFO"])?;
        if info.get("cluster_map_is_in_file").is_none_or(|is_so| is_so != "1") {
            return Err(format!(
                "{} needs cluster-enabled static, and its shards and replicaof from a configuration file alone",
                self.address
            ));
        }
        self.ask(&["CONFIG", "REWRITE"]).map(drop)
    }

    pub fn assign(&mut self, map: &ShardMap, shard: &str, partner: &str) -> Outcome {
        self.ask(&["CLUSTER", "ASSIGN", &map.to_string(), shard, partner]).map(drop)
    }
}
