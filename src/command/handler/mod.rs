//! What a handler needs: its row, its arguments, its session and its reply.

pub mod admission;
mod catalog;
mod claims;
mod error;
pub mod flags;
mod footprint;
mod help;
pub mod input;
mod invoke;
pub mod listing;
pub mod matching;
mod queue;
pub mod rehearsal;
pub mod reply;
mod report;
mod rights;
mod row;
mod script_host;
pub mod session;
pub mod tags;

use std::sync::Arc;

pub use self::catalog::{Catalog, Command};
pub use self::claims::{Claims, Keys, migrated};
pub use self::error::{CommandError, Echo, TrackingError};
pub use self::flags::Flags;
pub use self::help::help;
use self::input::{Input, Parse};
pub use self::invoke::{redacted, show_monitors};
pub use self::queue::Transaction;
pub use self::report::Report;
pub use self::rights::KeyUse;
pub use self::row::Row;
pub(super) use self::row::{commands, direct, keyed};
pub use self::script_host::run_script;
pub use self::session::Session;
use crate::keyspace::{Claim, Locked};
use crate::node::Node;
use crate::resp::{Args, Output};

/// Work of more nanoseconds than this moves to the pool; moving costs about a tenth of it.
pub const HEAVY: usize = 500_000;

/// Everything that a handler can reach. Most need only `keys`.
pub struct Call<'a, 'k> {
    pub keys: &'a mut Locked<'k>,
    pub session: &'a mut Session,
    pub node: &'a Arc<Node>,
    pub out: &'a mut Output,
    pub catalog: &'static Catalog,
    pub command: &'static Command,
    /// Keys that have been hashed, among them the command's own.
    pub claims: &'a [Claim<'a>],
}

impl<'a, 'k> Call<'a, 'k> {
    #[inline]
    pub fn new(
        keys: &'a mut Locked<'k>,
        session: &'a mut Session,
        node: &'a Arc<Node>,
        out: &'a mut Output,
        catalog: &'static Catalog,
        command: &'static Command,
    ) -> Self {
        Self { claims: keys.claims(), keys, session, node, out, catalog, command }
    }

    #[inline]
    pub fn parse<T: Parse<'a>>(&self, args: Args<'a>) -> Result<T, CommandError> {
        Input::new(args, self.claims).take()
    }
}
