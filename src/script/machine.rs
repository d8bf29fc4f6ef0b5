//! Each thread's interpreter. Nothing that one script does in it can be seen by the next.

use std::cell::RefCell;
use std::collections::HashMap;

use mlua::chunk::ChunkMode;
use mlua::{Function, Lua, LuaOptions, StdLib, Table, Value};

use super::current::{self, Current};
use super::source::{self, Script};
use super::stack::Stack;
use super::{Host, convert, library};
use crate::resp::{Args, OwnedArgs, Protocol, Writer};

/// No script gets less than this.
pub const LEAST_MEMORY: usize = 1 << 20;
/// An interpreter is replaced once it holds this much between scripts, in functions and garbage.
const KEPT_MEMORY: usize = 8 << 20;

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
    /// Takes a script's function, its keys and its arguments. Returns its result, or else an error
    /// and its line.
    runner: Function,
    globals: Table,
    /// By `Script::id`.
    functions: HashMap<u64, Function>,
    /// The one that ran last is kept apart from the others.
    latest: Option<(u64, Function)>,
    request: OwnedArgs,
}

thread_local! {
    static MACHINE: RefCell<Option<Machine>> = const { RefCell::new(None) };
}

/// `name` is what errors call the code.
pub(super) fn load(
    lua: &Lua,
    bytecode: &[u8],
    name: &str,
    globals: Table,
) -> mlua::Result<Function> {
    let chunk = lua.load(bytecode).set_name(format!("={name}")).set_mode(ChunkMode::Binary);
    chunk.set_environment(globals).into_function()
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
        let sandbox =
            source::compile(include_bytes!("sandbox.luau")).map_err(mlua::Error::external)?;
        let sandbox = load(&lua, &sandbox, "sandbox", lua.globals())?;
        let (runner, globals): (Function, Table) = sandbox.call(library::natives(&lua)?)?;
        // Lets Luau look up `redis.call` and the like once, when it loads a script.
        globals.set_safeenv(true);
        current::install_interrupt(&lua)?;
        Ok(Self {
            lua,
            runner,
            globals,
            functions: HashMap::new(),
            latest: None,
            request: OwnedArgs::default(),
        })
    }

    fn load(&mut self, script: &Script) -> mlua::Result<()> {
        if self.latest.as_ref().is_some_and(|(id, _)| *id == script.id) {
            return Ok(());
        }
        self.functions.extend(self.latest.take());
        let function = match self.functions.remove(&script.id) {
            Some(function) => function,
            None => {
                self.lua.set_memory_limit(0)?;
                load(&self.lua, &script.bytecode, "user_script", self.globals.clone())?
            }
        };
        self.latest = Some((script.id, function));
        Ok(())
    }

    fn call(&mut self, invocation: &Invocation, out: &mut Writer) -> mlua::Result<Ending> {
        self.load(invocation.script)?;
        let lua = &self.lua;
        lua.set_memory_limit(lua.used_memory().saturating_add(invocation.memory_limit))?;
        let functions = (&self.runner, self.latest.as_ref().map(|(_, function)| function));
        let start = out.bytes.len();
        // SAFETY: `exec_raw` protects the call, with the two functions on the stack.
        let (result, line): (Value, Option<i64>) = unsafe {
            lua.exec_raw(functions, |state| {
                Stack::new(state).run(invocation.keys, invocation.args, out)
            })?
        };
        if out.bytes.len() > start {
            return Ok(Ending::Replied);
        }
        if let Some(line) = line {
            let text = result.as_string().map(|text| text.as_bytes().to_vec());
            return Ok(Ending::Failed(text.unwrap_or_default(), line));
        }
        convert::write_reply(result, out)?;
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
    Ending::Failed(library::OUT_OF_MEMORY.into(), 1)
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
        if machine.lua.used_memory() > KEPT_MEMORY {
            *slot = None;
        }
        ending
    });
    if !matches!(ending, Ending::Replied) {
        out.bytes.truncate(start);
    }
    ending
}
