//! Commands. `family` has a file of table rows and handlers for each kind of command; the files
//! beside it take a request to its handler.

mod admission;
mod claims;
mod dispatch;
mod error;
mod family;
mod input;
mod listing;
mod lookahead;
mod node;
mod replay;
mod reply;
mod schedule;
mod session;
mod stats;
mod table;
mod transaction;

use std::sync::Arc;

pub use self::dispatch::Dispatcher;
pub use self::error::CommandError;
use self::input::{Input, Parse};
pub use self::lookahead::Lookahead;
pub use self::node::{Node, Phase, Stop};
pub use self::replay::Replayer;
pub use self::session::Session;
use crate::keyspace::Locked;
use crate::resp::{Args, Output};

/// Everything that a handler can reach. Most need only `keys`.
pub struct Call<'a, 'k> {
    keys: &'a mut Locked<'k>,
    session: &'a mut Session,
    node: &'a Arc<Node>,
    out: &'a mut Output,
}

impl<'a> Call<'a, '_> {
    #[inline]
    fn parse<T: Parse<'a>>(&self, args: Args<'a>) -> Result<T, CommandError> {
        Input::new(args, self.keys.claims()).take()
    }
}
