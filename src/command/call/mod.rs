//! What a handler sees: its arguments, its keys, its session and its reply.

mod echo;
mod error;
mod help;
pub mod input;
pub mod listing;
pub mod matching;
pub mod reply;
mod report;

use std::sync::Arc;

pub use self::echo::Echo;
pub use self::error::{CommandError, TrackingError};
pub use self::help::help;
use self::input::{Input, Parse};
pub use self::report::Report;
use super::session::Session;
use super::table::{Catalog, Command};
use crate::keyspace::{Claim, Locked};
use crate::memory;
use crate::node::Node;
use crate::resp::{Args, Output};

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

    #[inline(always)]
    pub fn parse<T: Parse<'a>>(&self, args: Args<'a>) -> Result<T, CommandError> {
        Input::new(args, self.claims).take()
    }
}

/// For work that holds something for each of `members`. Runs can have more than would ever fit.
pub fn check_room(members: usize, bytes_each: usize) -> Result<(), CommandError> {
    const SURELY_FITS: usize = 1 << 26;
    let bytes = members.saturating_mul(bytes_each);
    if bytes > SURELY_FITS && bytes > memory::installed() / 2 {
        return Err(CommandError::TooManyMembers(bytes));
    }
    Ok(())
}
