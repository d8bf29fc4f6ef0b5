//! What a script needs from the server, and what both sides agree on.

use crate::keyspace::Reach;
use crate::resp::{Args, Protocol};

/// No script gets less than this.
pub const LEAST_MEMORY: usize = 1 << 20;
pub const OUT_OF_MEMORY: &str = "ERR the script needs more memory than lua-memory-limit";
/// Clients and scripts choose features by this number.
pub const REDIS_VERSION: &str = "8.8.0";

/// The script has to end at once. The host knows why.
#[derive(Debug)]
pub struct Stop;

/// What a running script needs from the server.
pub trait Host {
    /// Runs a command, and gives its reply as it would go on the wire.
    fn call(&mut self, request: Args, protocol: Protocol) -> Result<&[u8], Stop>;

    /// Whether the user may run the command, or what is wrong with it.
    fn permits(&mut self, request: Args) -> Result<bool, &'static str>;

    /// Called often while the script runs.
    fn poll(&mut self) -> Result<(), Stop>;

    /// The script wants more memory than it was given. `Ok` makes that an ordinary error.
    fn outgrew_memory(&mut self) -> Result<(), Stop>;

    /// `level` is from 0 for debugging to 3 for a warning.
    fn log(&mut self, level: u8, text: &[u8]);

    fn set_reach(&mut self, reach: Reach);
}
