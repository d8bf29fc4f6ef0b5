//! Each thread's interpreter. Nothing that one script does in it can be seen by the next.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use mlua::{Function, Lua, LuaOptions, LuaString, StdLib, Table};

use super::current::{self, Current};
use super::host::{Host, LEAST_MEMORY, OUT_OF_MEMORY};
use super::launcher::{Exit, Inputs, Launcher};
use super::source::{self, Script, load};
use super::{convert, library};
use crate::memory::{Account, Charge};
use crate::resp::{Args, OwnedArgs, Protocol, Writer};

/// An interpreter is replaced once it holds this much between scripts, in functions and garbage.
const KEPT_MEMORY: usize = 8 << 20;
/// More than short scripts leave between two rounds of the collector.
const KEPT_GARBAGE: usize = 2 << 20;
/// Up to this much bytecode, `redis.call` and the like are looked up once, as it is loaded. Each
/// lookup that fails costs microseconds, and loading cannot be interrupted.
const RESOLVED_BYTECODE: usize = 4096;

pub struct Invocation<'a> {
    pub script: &'a Script,
    pub keys: Args<'a>,
    pub args: Args<'a>,
    pub memory_limit: usize,
}

pub enum Ending {
    Replied,
    /// An error was raised at this line.
    Failed(Vec<u8>, i64),
    /// The host stopped it at this line.
    Stopped(i64),
}

struct Machine {
    lua: Lua,
    launcher: Launcher,
    /// Takes what a script has raised, and gives its text and its line.
    explain: Function,
    /// The globals that never change. Luau looks names up in these while they are marked safe.
    constants: Table,
    /// By `Script::id`.
    functions: HashMap<u64, Function>,
    /// The one that ran last is kept apart from the others.
    latest: Option<(u64, Function)>,
    request: OwnedArgs,
    /// For what the heap holds between scripts.
    charge: Charge,
    /// What it held after the last full collection.
    live_bytes: usize,
}

static HEAP_BYTES: AtomicUsize = AtomicUsize::new(0);

/// Of all interpreters, as their last scripts left them.
pub fn heap_bytes() -> usize {
    HEAP_BYTES.load(Relaxed)
}

impl Drop for Machine {
    fn drop(&mut self) {
        HEAP_BYTES.fetch_sub(self.charge.bytes(), Relaxed);
    }
}

thread_local! {
    static MACHINE: RefCell<Option<Machine>> = const { RefCell::new(None) };
}

impl Machine {
    fn new() -> mlua::Result<Self> {
        let libraries = StdLib::COROUTINE
            | StdLib::TABLE
            | StdLib::OS
            | StdLib::STRING
            | StdLib::MATH
            | StdLib::BIT
            | StdLib::DEBUG;
        let lua = Lua::new_with(libraries, LuaOptions::new().catch_rust_panics(false))?;
        let sandbox = source::compile(include_bytes!("sandbox.luau"), usize::MAX)
            .map_err(mlua::Error::external)?;
        let sandbox = load(&lua, &sandbox, "sandbox", lua.globals())?;
        let (globals, constants, describe, explain): (Table, Table, Function, Function) =
            sandbox.call(library::natives(&lua)?)?;
        globals.set_safeenv(true);
        lua.set_globals(constants.clone())?;
        let launcher = Launcher::new(&lua, describe, globals)?;
        current::install_interrupt(&lua)?;
        Ok(Self {
            lua,
            launcher,
            explain,
            constants,
            functions: HashMap::new(),
            latest: None,
            request: OwnedArgs::default(),
            charge: Charge::new(Account::Work),
            live_bytes: 0,
        })
    }

    fn load(&self, script: &Script) -> mlua::Result<Function> {
        self.lua.set_memory_limit(0)?;
        self.constants.set_safeenv(script.bytecode.len() <= RESOLVED_BYTECODE);
        let function =
            load(&self.lua, &script.bytecode, "user_script", self.launcher.globals.clone());
        self.constants.set_safeenv(false);
        function
    }

    /// The collector runs only as scripts allocate, so an idle thread would keep its garbage.
    fn tidy(&mut self) {
        let mut bytes = self.lua.used_memory();
        if (self.live_bytes + KEPT_GARBAGE..=KEPT_MEMORY).contains(&bytes) {
            _ = self.lua.gc_collect();
            bytes = self.lua.used_memory();
            self.live_bytes = bytes;
        }
        // It changes by whole pages, and so seldom.
        if bytes != self.charge.bytes() {
            HEAP_BYTES.fetch_add(bytes.wrapping_sub(self.charge.bytes()), Relaxed);
            self.charge.set(bytes);
        }
    }

    fn call(&mut self, invocation: &Invocation, out: &mut Writer) -> mlua::Result<Ending> {
        let Invocation { script, keys, args, memory_limit } = *invocation;
        let function = match &mut self.latest {
            Some((id, function)) if *id == script.id => function,
            latest => {
                self.functions.extend(latest.take());
                let known = self.functions.remove(&script.id);
                let function = known.map_or_else(|| self.load(script), Ok)?;
                &mut self.latest.insert((script.id, function)).1
            }
        };
        let lua = &self.lua;
        lua.set_memory_limit(lua.used_memory().saturating_add(memory_limit))?;
        match self.launcher.call(lua, function, Inputs { keys, args }, out)? {
            Exit::Written => {}
            Exit::Returned(result) => convert::write_reply(result, out)?,
            Exit::Raised(problem) => {
                let (text, line): (LuaString, i64) = self.explain.call(problem)?;
                return Ok(Ending::Failed(text.as_bytes().to_vec(), line));
            }
        }
        Ok(Ending::Replied)
    }
}

fn is_lack_of_memory(error: &mlua::Error) -> bool {
    match error {
        mlua::Error::CallbackError { cause, .. } => is_lack_of_memory(cause),
        error => matches!(error, mlua::Error::MemoryError(_)),
    }
}

/// What is left of an error that no script has seen.
fn fail(error: &mlua::Error) -> Ending {
    if !is_lack_of_memory(error) {
        return Ending::Failed(format!("ERR {error}").into(), 1);
    }
    _ = current::with(|current| current.host.outgrew_memory());
    Ending::Failed(OUT_OF_MEMORY.into(), 1)
}

/// Runs a script. Only if it ends with `Replied` is there anything new in `out`.
pub fn run(invocation: &Invocation, host: &mut dyn Host, out: &mut Writer) -> Ending {
    let start = out.bytes.len();
    let ending = MACHINE.with_borrow_mut(|slot| {
        let machine = match slot {
            Some(machine) => machine,
            None => match Machine::new() {
                Ok(machine) => slot.insert(machine),
                Err(error) => return fail(&error),
            },
        };
        let mut request = std::mem::take(&mut machine.request);
        let mut current = Current {
            host,
            protocol: Protocol::Resp2,
            memory_limit: invocation.memory_limit,
            is_stopped: false,
            random: None,
            json: Default::default(),
            request: &mut request,
        };
        let ending = current.enter(|| machine.call(invocation, out).unwrap_or_else(|it| fail(&it)));
        let ending = match ending {
            Ending::Failed(_, line) if current.is_stopped => Ending::Stopped(line),
            _ if current.is_stopped => Ending::Stopped(1),
            ending => ending,
        };
        if request.heap_bytes() < LEAST_MEMORY / 16 {
            machine.request = request;
        }
        machine.tidy();
        if machine.charge.bytes() > KEPT_MEMORY {
            *slot = None;
        }
        ending
    });
    if !matches!(ending, Ending::Replied) {
        out.bytes.truncate(start);
    }
    ending
}
