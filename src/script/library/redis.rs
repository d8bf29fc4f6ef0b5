//! The `redis` table.

use mlua::{Lua, LuaString, MultiValue, Table, Value};

use super::native::{Arguments, Library, Outcome, refuse};
use crate::keyspace::Reach;
use crate::resp::Protocol;
use crate::script::host::REDIS_VERSION;
use crate::script::source::sha1_hex;
use crate::script::{current, stack};

const LOG_LEVELS: [&str; 4] = ["LOG_DEBUG", "LOG_VERBOSE", "LOG_NOTICE", "LOG_WARNING"];
/// Each by its number.
const REACHES: [(&str, Reach); 4] = [
    ("REPL_NONE", Reach::Nobody),
    ("REPL_AOF", Reach::Log),
    ("REPL_REPLICA", Reach::Replicas),
    ("REPL_ALL", Reach::All),
];

/// One string can be named many times, so a line may be far larger than the heap.
fn check_size(values: &MultiValue) -> mlua::Result<()> {
    let len = |value: &Value| value.as_string().map_or(0, |text| text.as_bytes().len());
    current::tick_building(values.iter().map(len).sum())
}

fn sha1hex(arguments: &Arguments) -> Outcome<LuaString> {
    if arguments.len() != 1 {
        return refuse("wrong number of arguments");
    }
    let text = arguments.as_string(1)?;
    let sha = text.map_or_else(|| sha1_hex(b""), |text| sha1_hex(&text.as_bytes()));
    Ok(arguments.lua.create_string(sha)?)
}

fn log(arguments: &Arguments) -> Outcome<()> {
    if arguments.len() < 2 {
        return refuse("redis.log() requires two arguments or more.");
    }
    let Some(level) = arguments.as_number(1)? else {
        return refuse("First argument must be a number (log level).");
    };
    if !(0..LOG_LEVELS.len() as i64).contains(&(level as i64)) {
        return refuse("Invalid log level.");
    }
    check_size(&arguments.values)?;
    let mut words = Vec::new();
    for position in 2..=arguments.len() {
        words.extend(arguments.as_string(position)?.map(|word| word.as_bytes().to_vec()));
    }
    Ok(current::with(|current| {
        current.host.log(level as u8, &words.join(&b' '));
        Ok(())
    })?)
}

fn only_number(arguments: &Arguments) -> Outcome<i64> {
    if arguments.len() != 1 {
        return refuse(format!("redis.{}() requires one argument.", arguments.name));
    }
    Ok(arguments.as_number(1)?.unwrap_or(0.0) as i64)
}

fn setresp(arguments: &Arguments) -> Outcome<()> {
    let protocol = match only_number(arguments)? {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => return refuse("RESP version must be 2 or 3."),
    };
    Ok(current::with(|current| {
        current.protocol = protocol;
        Ok(())
    })?)
}

fn set_repl(arguments: &Arguments) -> Outcome<()> {
    let Some(&(_, reach)) = REACHES.get(only_number(arguments)? as usize) else {
        return refuse(
            "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
        );
    };
    Ok(current::with(|current| {
        current.host.set_reach(reach);
        Ok(())
    })?)
}

pub fn library(lua: &Lua) -> mlua::Result<Table> {
    let library = Library::new(lua)?;
    library.add("sha1hex", sha1hex)?;
    library.add("log", log)?;
    library.add("setresp", setresp)?;
    library.add("set_repl", set_repl)?;
    Ok(library.table)
}

/// What needs no wrapping.
pub fn constants(lua: &Lua) -> mlua::Result<Table> {
    let levels = LOG_LEVELS.into_iter().zip(0..);
    let reaches = REACHES.into_iter().map(|(name, _)| name).zip(0..);
    let constants = lua.create_table_from(levels.chain(reaches).chain([("REPL_SLAVE", 2)]))?;
    let parts = REDIS_VERSION.split('.').flat_map(str::parse::<u32>);
    constants.set("REDIS_VERSION", REDIS_VERSION)?;
    constants.set("REDIS_VERSION_NUM", parts.fold(0, |number, part| number << 8 | part))?;
    let functions: [(&str, mlua::lua_CFunction); 3] =
        [("call", stack::call), ("pcall", stack::pcall), ("acl_check_cmd", stack::acl_check_cmd)];
    for (name, function) in functions {
        // SAFETY: each keeps to the rules of Lua's stack, as its file explains.
        constants.set(name, unsafe { lua.create_c_function(function)? })?;
    }
    Ok(constants)
}
