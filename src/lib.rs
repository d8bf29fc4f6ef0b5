//! A server that speaks the Redis protocol and specialises in sets.
//!
//! The library starts one inside your tests:
//!
//! ```
//! use redis_set::{Config, Server};
//!
//! let server = Server::start(Config::ephemeral().with("databases", "2")?)?;
//! let mut redis = redis::Client::open(format!("redis://{}", server.addr()))?;
//! let added: usize = redis::cmd("SADD").arg("tags").arg(&["a", "b"]).query(&mut redis)?;
//! assert_eq!(added, 2);
//! server.stop();
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Modules
//!
//! Each imports only from those below it.
//!
//! | module | job |
//! | --- | --- |
//! | `cli` | flags, the daemon, the pid file |
//! | `server` | listeners, the connection loop, housekeeping |
//! | `command` | the command table, dispatch, and a file for each family of commands |
//! | `node` | the parts of one running server |
//! | `script` | the Lua sandbox, its libraries, and the cache of scripts |
//! | `replication` | the primary's side and the replica's |
//! | `cluster` | slots, and where Sentinel says that each shard is |
//! | `remote` | this server as a client of another |
//! | `persist` | snapshots, the append-only log, Redis's files |
//! | `clients` | the registry of connections, channels, tracking, monitors, the slow log, statistics |
//! | `acl` | users and their rights |
//! | `keyspace` | shards, locking, lanes for heavy work, expiry, eviction, the journal of effects |
//! | `logging`, `tls`, `file_limit` | the log, the certificates and the descriptors, from the settings |
//! | `config` | one table of settings, for the file, the flags and `CONFIG` |
//! | `resp` | bytes to requests, replies to bytes |
//! | `bits`, `hyperloglog` | strings as arrays of bits, and as Redis's sketches |
//! | `set` | the layouts of a set, the dictionary, algebra, Roaring bitmaps, and the vector kernels |
//! | `collections` | the shared array, directory and table that sets and the keyspace build on |
//! | `memory` | the allocator, the ledger of its bytes, and the budget that `maxmemory` sets |
//! | `fault`, `latency`, `glob`, `float` | what a panic does; spikes; pattern matching; C's decimals |
//!
//! Only what is documented here is promised. The hidden modules serve the program, the tests and
//! the benchmarks, and may change.

mod acl;
mod bits;
#[doc(hidden)]
pub mod cli;
mod clients;
mod cluster;
mod collections;
mod command;
#[doc(hidden)]
pub mod config;
mod fault;
mod file_limit;
mod float;
mod glob;
mod hyperloglog;
mod keyspace;
mod latency;
mod logging;
#[doc(hidden)]
pub mod memory;
mod node;
#[doc(hidden)]
pub mod persist;
mod remote;
mod replication;
#[doc(hidden)]
pub mod resp;
mod script;
mod server;
#[doc(hidden)]
pub mod set;
mod tls;

pub use self::config::{Config, ConfigError};
#[doc(hidden)]
pub use self::keyspace::Clock;
#[doc(hidden)]
pub use self::server::Surroundings;
pub use self::server::{Server, StartError};
