//! The commands, by family. To add one, write a row and a handler in its family's file.

mod algebra;
mod client;
mod config;
mod connection;
mod databases;
mod info;
mod introspection;
mod key_expiry;
mod keys;
mod member_expiry;
mod multi;
mod persistence;
mod pubsub;
mod replication;
mod scan;
mod server;
mod sets;
mod strings;
mod syntax;

use super::table::Row;

/// Each file's rows, with the group that `COMMAND DOCS` gives them.
pub const ALL: &[(&str, &[Row])] = &[
    ("set", sets::ROWS),
    ("set", algebra::ROWS),
    ("set", member_expiry::ROWS),
    ("string", strings::ROWS),
    ("generic", keys::ROWS),
    ("generic", key_expiry::ROWS),
    ("generic", scan::ROWS),
    ("transactions", multi::ROWS),
    ("pubsub", pubsub::ROWS),
    ("connection", connection::ROWS),
    ("connection", client::ROWS),
    ("server", databases::ROWS),
    ("server", server::ROWS),
    ("server", persistence::ROWS),
    ("server", replication::ROWS),
    ("server", config::ROWS),
    ("server", info::ROWS),
    ("server", introspection::ROWS),
];

/// What every family needs.
mod prelude {
    pub(super) use super::introspection::help;
    pub use crate::command::error::Echo;
    pub use crate::command::input::{Input, at_least, integer};
    pub use crate::command::reply::{Done, Later, Reply, Status, Verbatim};
    pub(super) use crate::command::table::{commands, direct, keyed};
    pub use crate::command::{Call, CommandError};
    pub use crate::keyspace::{Key, Locked};
    pub use crate::resp::Args;

    pub type Result<T> = std::result::Result<T, CommandError>;
}
