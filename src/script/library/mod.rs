//! The native half of what a script can call. `sandbox.luau` puts it in its places.

pub mod json;
mod json_reader;
mod msgpack;
mod random;
mod redis;
mod structs;

use mlua::{IntoLuaMulti, Lua, LuaString, MultiValue, Table, Value};

use super::source::{self, ScriptError};
use super::{Stop, current, machine};

pub const OUT_OF_MEMORY: &str = "ERR the script needs more memory than lua-memory-limit";
/// Compiling this much takes about as long as a script may hold locks.
const QUICK_SOURCE: usize = 4096;

enum Failure {
    /// The script's fault, which it gets as a string.
    Refused(String),
    Lua(mlua::Error),
}

impl From<mlua::Error> for Failure {
    fn from(error: mlua::Error) -> Self {
        Failure::Lua(error)
    }
}

impl From<Stop> for Failure {
    fn from(stop: Stop) -> Self {
        Failure::Lua(stop.into())
    }
}

type Outcome<T> = Result<T, Failure>;

fn refuse<T>(why: impl Into<String>) -> Outcome<T> {
    Err(Failure::Refused(why.into()))
}

/// Lua's name for the type.
fn type_of(value: &Value) -> &'static str {
    match value.type_name() {
        "integer" => "number",
        "lightuserdata" => "userdata",
        name => name,
    }
}

/// One call of a native function. Its arguments count from one, as Lua's errors do.
struct Arguments<'a> {
    lua: &'a Lua,
    name: &'static str,
    values: MultiValue,
}

impl Arguments<'_> {
    fn len(&self) -> usize {
        self.values.len()
    }

    /// `None` for nil too.
    fn get(&self, position: usize) -> Option<&Value> {
        self.values.get(position - 1).filter(|value| !value.is_nil())
    }

    fn bad<T>(&self, position: usize, why: &str) -> Outcome<T> {
        refuse(format!("bad argument #{position} to '{}' ({why})", self.name))
    }

    fn mistyped<T>(&self, position: usize, expected: &str) -> Outcome<T> {
        let got = self.values.get(position - 1).map_or("no value", type_of);
        self.bad(position, &format!("{expected} expected, got {got}"))
    }

    fn as_number(&self, position: usize) -> mlua::Result<Option<f64>> {
        self.lua.coerce_number(self.get(position).cloned().unwrap_or_default())
    }

    fn as_string(&self, position: usize) -> mlua::Result<Option<LuaString>> {
        self.lua.coerce_string(self.get(position).cloned().unwrap_or_default())
    }

    fn number(&self, position: usize) -> Outcome<f64> {
        self.as_number(position)?.map_or_else(|| self.mistyped(position, "number"), Ok)
    }

    fn integer_or(&self, position: usize, default: i64) -> Outcome<i64> {
        if self.get(position).is_none() { Ok(default) } else { Ok(self.number(position)? as i64) }
    }

    fn string(&self, position: usize) -> Outcome<LuaString> {
        self.as_string(position)?.map_or_else(|| self.mistyped(position, "string"), Ok)
    }
}

struct Library<'a> {
    lua: &'a Lua,
    table: Table,
}

impl<'a> Library<'a> {
    fn new(lua: &'a Lua) -> mlua::Result<Self> {
        Ok(Self { lua, table: lua.create_table()? })
    }

    /// The function returns whether it worked, and then its results or its error.
    fn add<R: IntoLuaMulti>(
        &self,
        name: &'static str,
        body: impl Fn(&Arguments) -> Outcome<R> + 'static,
    ) -> mlua::Result<()> {
        let function = self.lua.create_function(move |lua, values| {
            match body(&Arguments { lua, name, values }) {
                Ok(results) => (true, results).into_lua_multi(lua),
                Err(Failure::Refused(why)) => (false, why).into_lua_multi(lua),
                Err(Failure::Lua(error)) => Err(error),
            }
        })?;
        self.table.raw_set(name, function)
    }
}

/// `loadstring`, which takes only text.
fn compile(
    lua: &Lua,
    (code, name, globals): (LuaString, String, Table),
) -> mlua::Result<MultiValue> {
    let code = code.as_bytes();
    if code.len() > QUICK_SOURCE {
        current::with(|current| current.host.outgrew_memory())?;
    }
    match source::compile(&code) {
        Ok(bytecode) => machine::load(lua, &bytecode, &name, globals)?.into_lua_multi(lua),
        Err(ScriptError::Syntax(why)) => (Value::Nil, format!("{name}:{why}")).into_lua_multi(lua),
        Err(error) => (Value::Nil, error.to_string()).into_lua_multi(lua),
    }
}

pub fn natives(lua: &Lua) -> mlua::Result<Table> {
    let outgrew = |_: &Lua, ()| Ok(current::with(|current| current.host.outgrew_memory())?);
    let natives = lua.create_table()?;
    natives.set("OUT_OF_MEMORY", OUT_OF_MEMORY)?;
    natives.set("outgrew_memory", lua.create_function(outgrew)?)?;
    natives.set("compile", lua.create_function(compile)?)?;
    natives.set("redis", redis::library(lua)?)?;
    natives.set("redis_constants", redis::constants(lua)?)?;
    natives.set("math", random::library(lua)?)?;
    natives.set("json", lua.create_function(json::library)?)?;
    natives.set("msgpack", msgpack::library(lua)?)?;
    natives.set("struct", structs::library(lua)?)?;
    Ok(natives)
}
