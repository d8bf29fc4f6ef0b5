//! Commands. Each part imports only those below it.
//!
//! | part | job |
//! | --- | --- |
//! | `dispatch` | takes a request to its handler: admission, locks, transactions |
//! | `table` | lists the families |
//! | `family` | a file of rows and handlers for each kind of command |
//! | `handler` | what a handler needs |

mod dispatch;
mod family;
mod handler;
mod table;

use std::io;
use std::sync::Arc;

pub use self::dispatch::{Batches, Dispatcher, Halt, LARGE_REPLY, Replayer};
pub use self::handler::{CommandError, Session};
use crate::config::Config;
use crate::keyspace::Clock;
use crate::node::{Commands, Node};
use crate::persist::Disk;
use crate::tls::Tls;

/// A node that runs the commands of the table.
pub fn new_node(config: Config, tls: Tls, clock: Clock, disk: Arc<dyn Disk>) -> io::Result<Node> {
    let commands = Commands {
        vocabulary: || table::TABLE.vocabulary(),
        replayer: |node, client, db| Box::new(Replayer::new(node, client, db)),
    };
    Node::new(config, tls, clock, disk, commands)
}
