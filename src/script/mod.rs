//! Lua scripts, on Luau. It knows no command: a script reaches the server through `Host`.
//!
//! | file | job |
//! | --- | --- |
//! | `source`, `cache` | compiling a script, and keeping it |
//! | `running` | the scripts that run long, for `BUSY` and `SCRIPT KILL` |
//! | `machine`, `sandbox.luau` | each thread's interpreter, and what a script sees in it |
//! | `entry`, `current` | the way into the interpreter, and from it back to the host |
//! | `stack`, `convert`, `number` | between replies and Lua's values |
//! | `library` | `redis`, `cjson`, `cmsgpack` and `struct` |

mod cache;
mod convert;
mod current;
mod entry;
mod library;
mod machine;
mod number;
mod running;
mod source;
mod stack;

pub use self::cache::{Cache, Keep};
pub use self::machine::{Ending, Invocation, run};
pub use self::running::{Kill, LongRun, Running};
pub use self::source::{Script, ScriptError};
use crate::keyspace::Reach;
use crate::resp::{Args, Protocol};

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
