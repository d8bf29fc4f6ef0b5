//! The native half of what a script can call. `sandbox.luau` puts it in its places.

mod json;
mod json_reader;
mod lua51;
mod msgpack;
mod native;
mod random;
mod redis;
mod search;
mod structs;

use mlua::{IntoLuaMulti, Lua, LuaString, MultiValue, Table, Value};

use super::current;
use super::host::OUT_OF_MEMORY;
use super::source::{self, QUICK_SOURCE, ScriptError};

/// `loadstring`, which takes only text.
fn compile(
    lua: &Lua,
    (code, name, globals): (LuaString, String, Table),
) -> mlua::Result<MultiValue> {
    let code = code.as_bytes();
    if code.len() > QUICK_SOURCE {
        current::with(|current| current.host.outgrew_memory())?;
    }
    let name = name.strip_prefix(['=', '@']).unwrap_or(&name);
    let memory_limit = current::with(|current| Ok(current.memory_limit))?;
    match source::compile(&code, memory_limit) {
        Ok(bytecode) => source::load(lua, &bytecode, name, globals)?.into_lua_multi(lua),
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
    natives.set("string", lua51::string_library(lua)?)?;
    natives.set("table", lua51::table_library(lua)?)?;
    natives.set("log", lua51::logarithm(lua)?)?;
    natives.set("SHORT_NEEDLE", search::SHORT_NEEDLE)?;
    natives.set("redis", redis::library(lua)?)?;
    natives.set("redis_constants", redis::constants(lua)?)?;
    natives.set("math", random::library(lua)?)?;
    natives.set("json", lua.create_function(json::library)?)?;
    natives.set("msgpack", msgpack::library(lua)?)?;
    natives.set("struct", structs::library(lua)?)?;
    Ok(natives)
}
