//! The command table. Arity errors, locking, admission, statistics and `COMMAND` derive from it.

use std::sync::LazyLock;

use super::family::*;
use super::handler::{Catalog, Row};

/// Each file's rows, with the group that `COMMAND DOCS` gives them.
const FAMILIES: &[(&str, &[Row])] = &[
    ("set", sets::ROWS),
    ("set", algebra::ROWS),
    ("set", queries::ROWS),
    ("set", import::ROWS),
    ("set", member_expiry::ROWS),
    ("set", sort::ROWS),
    ("string", strings::ROWS),
    ("string", substrings::ROWS),
    ("string", counters::ROWS),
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
    ("server", persistence::ROWS),
    ("server", replication::ROWS),
    ("server", config::ROWS),
    ("server", info::ROWS),
    ("server", introspection::ROWS),
];

pub static TABLE: LazyLock<Catalog> = LazyLock::new(|| Catalog::new(FAMILIES));
