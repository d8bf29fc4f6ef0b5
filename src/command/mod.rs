//! Commands.
//!
//! | part | job |
//! | --- | --- |
//! | `table` | rows, their flags, and where their keys are |
//! | `call` | what a handler sees: arguments, replies, errors |
//! | `session` | what a connection remembers |
//! | `execute` | takes a request to its handler: batch, admit, run, account |
//! | `family` | a file of rows and handlers for each kind of command |

mod call;
mod execute;
mod family;
mod session;
mod table;

use std::io;
use std::sync::{Arc, LazyLock};

pub use self::call::CommandError;
pub use self::execute::{Batches, Dispatcher, Halt, LARGE_REPLY, Replayer};
pub use self::session::{Session, State};
use self::table::Catalog;
use crate::config::Config;
use crate::keyspace::Clock;
use crate::node::{Commands, Node};
use crate::persist::Disk;
use crate::tls::Tls;

static TABLE: LazyLock<Catalog> = LazyLock::new(|| Catalog::new(family::FAMILIES));

/// A node that runs the commands of the table.
pub fn new_node(config: Config, tls: Tls, clock: Clock, disk: Arc<dyn Disk>) -> io::Result<Node> {
    let commands = Commands {
        vocabulary: || TABLE.vocabulary(),
        replayer: |node, client, db| Box::new(Replayer::new(node, client, db)),
    };
    Node::new(config, tls, clock, disk, commands)
}
