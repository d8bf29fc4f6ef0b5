//! The commands, by family. To add one, write a row and a handler in its family's file.

pub mod acl;
pub mod algebra;
pub mod cluster;
pub mod counters;
pub mod scripting;
pub mod sort;
pub mod substrings;
pub mod tracking;
pub mod waiting;

pub mod client;
pub mod config;
pub mod connection;
pub mod databases;
pub mod import;
pub mod info;
pub mod introspection;
pub mod key_expiry;
pub mod keys;
pub mod member_expiry;
pub mod migrate;
pub mod multi;
pub mod persistence;
pub mod pubsub;
pub mod queries;
mod query_options;
pub mod replication;
pub mod scan;
pub mod server;
pub mod sets;
pub mod strings;
mod syntax;

/// What every family needs.
mod prelude {
    pub use crate::command::handler::KeyUse::{self, *};
    pub use crate::command::handler::input::{Input, at_least, integer, label};
    pub use crate::command::handler::reply::{Done, Later, Reply, Status, Verbatim};
    pub use crate::command::handler::{Call, CommandError, Echo, help};
    pub(super) use crate::command::handler::{commands, direct, keyed};
    pub use crate::keyspace::{Key, Locked};
    pub use crate::resp::Args;

    pub type Result<T> = std::result::Result<T, CommandError>;
}
