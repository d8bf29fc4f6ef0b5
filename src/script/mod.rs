//! Lua scripts, on Luau. It knows no command: a script reaches the server through `Host`.
//!
//! Each file imports only from those below it.
//!
//! | file | job |
//! | --- | --- |
//! | `machine`, `sandbox.luau` | each thread's interpreter, and what a script sees in it |
//! | `library` | `redis`, `cjson`, `cmsgpack` and `struct`; Lua 5.1's forms of Luau's functions |
//! | `launcher` | the way into the interpreter |
//! | `stack`, `convert`, `number` | between replies and Lua's values |
//! | `current`, `json_options` | the running script, as callbacks find it |
//! | `cache`, `source`, `zeros` | keeping a script, and compiling it |
//! | `running` | the scripts that run long, for `BUSY` and `SCRIPT KILL` |
//! | `host` | what a script needs from the server |

mod cache;
mod convert;
mod current;
mod host;
mod json_options;
mod launcher;
mod library;
mod machine;
mod number;
mod running;
mod source;
mod stack;
mod zeros;

pub use self::cache::{Cache, Found, Keep};
pub use self::host::{Host, REDIS_VERSION, Stop};
pub use self::machine::{Ending, Invocation, heap_bytes, run};
pub use self::running::{Kill, LongRun, Running};
pub use self::source::{QUICK_SOURCE, Script, ScriptError, declared_in, sha1_hex};
