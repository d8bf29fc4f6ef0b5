//! The `redis` table.

use mlua::{Lua, LuaString, MultiValue, Table, Value};

use super::{Arguments, Failure, Library, Outcome, refuse};
use crate::keyspace::Reach;
use crate::resp::{OwnedArgs, Protocol};
use crate::script::source::sha1_hex;
use crate::script::{REDIS_VERSION, convert, current, number};

const LOG_LEVELS: [&str; 4] = ["LOG_DEBUG", "LOG_VERBOSE", "LOG_NOTICE", "LOG_WARNING"];
/// Each by its number.
const REACHES: [(&str, Reach); 4] = [
    ("REPL_NONE", Reach::Nobody),
    ("REPL_AOF", Reach::Log),
    ("REPL_REPLICA", Reach::Replicas),
    ("REPL_ALL", Reach::All),
];

fn gather(values: &MultiValue, request: &mut OwnedArgs) -> Result<(), &'static str> {
    request.truncate(0);
    if values.is_empty() {
        return Err("Please specify at least one argument for this redis lib call");
    }
    for value in values {
        match *value {
            Value::String(ref text) => request.push(&text.as_bytes()),
            Value::Integer(whole) if whole.unsigned_abs() <= 1 << 62 => {
                request.push(itoa::Buffer::new().format(whole).as_bytes());
            }
            _ => {
                let bad = "Lua redis lib command arguments must be strings or integers";
                request.push(number::shortest(convert::as_number(value).ok_or(bad)?).as_bytes());
            }
        }
    }
    Ok(())
}

/// One string can be named many times, so a request may be far larger than the heap.
fn check_size(values: &MultiValue) -> mlua::Result<()> {
    let len = |value: &Value| value.as_string().map_or(0, |text| text.as_bytes().len());
    current::tick_building(values.iter().map(len).sum())
}

/// Gives the reply, and whether it is an error.
pub fn call(lua: &Lua, values: MultiValue) -> mlua::Result<(Value, bool)> {
    check_size(&values)?;
    current::with(|current| {
        if let Err(why) = gather(&values, current.request) {
            return Ok(convert::tagged(lua, "err", format!("ERR {why}")).map(|it| (it, true)));
        }
        let mut reply = current.host.call(current.request.args(), current.protocol)?;
        let is_error = reply.starts_with(b"-");
        Ok(convert::read_reply(lua, &mut reply).map(|value| (value, is_error)))
    })?
}

fn acl_check_cmd(arguments: &Arguments) -> Outcome<bool> {
    check_size(&arguments.values)?;
    let verdict = current::with(|current| {
        let gathered = gather(&arguments.values, current.request);
        Ok(gathered.and_then(|()| current.host.permits(current.request.args())))
    })?;
    verdict.map_err(|why| Failure::Refused(why.into()))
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
    library.add("acl_check_cmd", acl_check_cmd)?;
    library.add("sha1hex", sha1hex)?;
    library.add("log", log)?;
    library.add("setresp", setresp)?;
    library.add("set_repl", set_repl)?;
    Ok(library.table)
}

pub fn constants(lua: &Lua) -> mlua::Result<Table> {
    let levels = LOG_LEVELS.into_iter().zip(0..);
    let reaches = REACHES.into_iter().map(|(name, _)| name).zip(0..);
    let constants = lua.create_table_from(levels.chain(reaches).chain([("REPL_SLAVE", 2)]))?;
    let parts = REDIS_VERSION.split('.').flat_map(str::parse::<u32>);
    constants.set("REDIS_VERSION", REDIS_VERSION)?;
    constants.set("REDIS_VERSION_NUM", parts.fold(0, |number, part| number << 8 | part))?;
    Ok(constants)
}
