//! The commands, by family. To add one, write a row and a handler in its family's file.

mod acl;
mod algebra;
mod bitfield;
mod bitmaps;
mod client;
mod cluster;
mod config;
mod connection;
mod counters;
mod databases;
mod explain;
mod formula;
mod hyperloglogs;
mod import;
mod increx;
mod info;
mod introspection;
mod key_expiry;
mod keys;
mod latency;
mod member_expiry;
mod memory;
mod migrate;
mod multi;
mod persistence;
mod pubsub;
mod queries;
mod query_options;
mod rankings;
mod replication;
mod scan;
mod scripting;
mod server;
mod sets;
mod sort;
mod strings;
mod subsequence;
mod substrings;
mod syntax;
mod topology;
mod tracking;
mod waiting;

use super::table::Row;

/// Each file's rows, with the group that `COMMAND DOCS` gives them.
pub const FAMILIES: &[(&str, &[Row])] = &[
    ("set", sets::ROWS),
    ("set", algebra::ROWS),
    ("set", queries::ROWS),
    ("set", explain::ROWS),
    ("set", rankings::ROWS),
    ("set", import::ROWS),
    ("set", member_expiry::ROWS),
    ("set", sort::ROWS),
    ("string", strings::ROWS),
    ("string", substrings::ROWS),
    ("string", subsequence::ROWS),
    ("string", counters::ROWS),
    ("string", increx::ROWS),
    ("bitmap", bitmaps::ROWS),
    ("bitmap", bitfield::ROWS),
    ("hyperloglog", hyperloglogs::ROWS),
    ("scripting", scripting::ROWS),
    ("generic", keys::ROWS),
    ("generic", key_expiry::ROWS),
    ("generic", migrate::ROWS),
    ("generic", scan::ROWS),
    ("transactions", multi::ROWS),
    ("pubsub", pubsub::ROWS),
    ("connection", connection::ROWS),
    ("connection", client::ROWS),
    ("connection", tracking::ROWS),
    ("connection", waiting::ROWS),
    ("cluster", cluster::ROWS),
    ("server", acl::ROWS),
    ("server", databases::ROWS),
    ("server", server::ROWS),
    ("server", latency::ROWS),
    ("server", memory::ROWS),
    ("server", persistence::ROWS),
    ("server", replication::ROWS),
    ("server", config::ROWS),
    ("server", info::ROWS),
    ("server", introspection::ROWS),
];

/// What every family needs.
mod prelude {
    pub use crate::command::call::input::{Input, at_least, integer, label};
    pub use crate::command::call::reply::{Done, Later, Reply, Status, Verbatim};
    pub use crate::command::call::{Call, CommandError, Echo, check_room, help};
    pub use crate::command::session::{Nesting, State};
    pub use crate::command::table::KeyUse::{self, *};
    pub(super) use crate::command::table::{commands, direct, keyed};
    pub use crate::keyspace::{Key, Locked};
    pub use crate::resp::Args;

    pub type Result<T> = std::result::Result<T, CommandError>;
}
