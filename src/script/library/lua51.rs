//! Luau's functions with Lua 5.1's answers, where the two differ.
//!
//! Each adjusts its arguments, and then runs Luau's own in the same frame. That costs a few
//! nanoseconds, and errors still name the script's line.

use std::ffi::{CStr, c_int};

use mlua::ffi::{self, lua_CFunction, lua_State};
use mlua::{Function, Lua, Table};

use super::search::{self, SPECIAL, string_argument};
use crate::script::{convert, current};

/// Lua 5.1 formats a shorter string with C, which ends it at a zero byte.
const WHOLE_STRING: usize = 100;

/// The pattern as Luau has to be given it, if that differs. Lua 5.1 ends one at a zero byte, and has
/// no class `%g`.
fn respell_pattern(pattern: &[u8]) -> Option<Vec<u8>> {
    memchr::memchr3(0, b'g', b'G', pattern)?;
    let mut rest = &pattern[..memchr::memchr(0, pattern).unwrap_or(pattern.len())];
    let mut out = Vec::with_capacity(rest.len());
    // Where the first item of the set that is open lies in `out`.
    let mut set_start = None;
    while let Some(&first) = rest.first() {
        let len = match rest {
            [b'%', b'b', ..] if set_start.is_none() => 4,
            [b'%', ..] => 2,
            [b'[', b'^', ..] if set_start.is_none() => 2,
            _ => 1,
        };
        let item = rest.split_off(..len.min(rest.len())).unwrap_or_default();
        match (first, set_start) {
            (b'[', None) => set_start = Some(out.len() + len),
            (b']', Some(start)) if out.len() > start => set_start = None,
            _ => {}
        }
        out.extend(if matches!(item, b"%g" | b"%G") { &item[1..] } else { item });
    }
    (out != pattern).then_some(out)
}

/// The same for a replacement, in which Lua 5.1 lets `%` escape any byte.
fn respell_replacement(replacement: &[u8]) -> Option<Vec<u8>> {
    memchr::memchr(b'%', replacement)?;
    let (mut out, mut bytes) = (Vec::with_capacity(replacement.len()), replacement.iter());
    while let Some(&byte) = bytes.next() {
        match (byte == b'%').then(|| bytes.next().copied().unwrap_or(0)) {
            None => out.push(byte),
            Some(next @ (b'%' | b'0'..=b'9')) => out.extend([byte, next]),
            Some(next) => out.push(next),
        }
    }
    (out != replacement).then_some(out)
}

/// The call of a C function, which has room for several more values and may raise an error.
#[derive(Clone, Copy)]
struct Frame(*mut lua_State);

impl Frame {
    fn count(self) -> c_int {
        // SAFETY: it only reads.
        unsafe { ffi::lua_gettop(self.0) }
    }

    /// It is not to be used once the argument has been replaced.
    fn string<'a>(self, index: c_int) -> Option<&'a [u8]> {
        // SAFETY: the callers keep to that.
        (index <= self.count()).then(|| unsafe { string_argument(self.0, index) })?
    }

    /// As Lua 5.1 converts it on a 64-bit machine. Luau keeps only 32 bits.
    fn integer(self, index: c_int) -> Option<i64> {
        if index > self.count() {
            return None;
        }
        let mut is_number = 0;
        // SAFETY: it only reads.
        let number = unsafe { ffi::lua_tonumberx(self.0, index, &mut is_number) };
        (is_number != 0).then(|| convert::truncate(number))
    }

    fn replace_string(self, index: c_int, bytes: &[u8]) {
        // SAFETY: the argument exists, and Luau copies the bytes.
        unsafe {
            ffi::lua_pushlstring_(self.0, bytes.as_ptr().cast(), bytes.len());
            ffi::lua_replace(self.0, index);
        }
    }

    /// Brings a position within the reach of Luau, and to `most` at most.
    fn limit(self, index: c_int, most: usize) {
        let Some(position) = self.integer(index) else { return };
        let limited = position.clamp(-i64::from(i32::MAX), most as i64);
        if limited != position {
            // SAFETY: the argument exists.
            unsafe {
                ffi::lua_pushnumber(self.0, limited as f64);
                ffi::lua_replace(self.0, index);
            }
        }
    }

    /// A search that is to start past the end starts at the end.
    fn limit_start(self) {
        self.limit(3, self.string(1).map_or(i32::MAX as usize, |text| text.len() + 1));
    }

    fn respell(self, index: c_int, respell: fn(&[u8]) -> Option<Vec<u8>>) {
        if let Some(respelled) = self.string(index).and_then(respell) {
            self.replace_string(index, &respelled);
        }
    }

    fn run_original(self) -> c_int {
        // SAFETY: `adapt` has put it there, and none of these has upvalues of its own.
        unsafe { ffi::lua_tocfunction(self.0, ffi::lua_upvalueindex(1)).map_or(0, |it| it(self.0)) }
    }
}

/// `string.sub` and `string.byte`.
unsafe extern "C-unwind" fn between(state: *mut lua_State) -> c_int {
    let frame = Frame(state);
    frame.limit(2, i32::MAX as usize);
    frame.limit(3, i32::MAX as usize);
    frame.run_original()
}

unsafe extern "C-unwind" fn find(state: *mut lua_State) -> c_int {
    let frame = Frame(state);
    frame.limit_start();
    // SAFETY: it only reads.
    let is_plain = frame.count() >= 4 && unsafe { ffi::lua_toboolean(state, 4) } != 0;
    let pattern = frame.string(2).filter(|_| !is_plain).unwrap_or_default();
    if pattern.iter().take_while(|&&byte| byte != 0).any(|byte| SPECIAL.contains(byte)) {
        frame.respell(2, respell_pattern);
    } else if pattern.contains(&0) {
        // SAFETY: there is room for four arguments.
        unsafe {
            ffi::lua_settop(state, 3);
            ffi::lua_pushboolean(state, 1);
        }
    }
    frame.run_original()
}

/// `string.match`, and `string.gmatch`, which has no use for a start.
unsafe extern "C-unwind" fn matching(state: *mut lua_State) -> c_int {
    let frame = Frame(state);
    frame.limit_start();
    frame.respell(2, respell_pattern);
    frame.run_original()
}

unsafe extern "C-unwind" fn gsub(state: *mut lua_State) -> c_int {
    let frame = Frame(state);
    frame.respell(2, respell_pattern);
    frame.respell(3, respell_replacement);
    frame.run_original()
}

unsafe extern "C-unwind" fn format(state: *mut lua_State) -> c_int {
    let frame = Frame(state);
    let text = frame.string(1).unwrap_or_default();
    let (mut at, mut argument, mut respelled) = (0, 1, None);
    while let Some(offset) = text.get(at..).and_then(|rest| memchr::memchr(b'%', rest)) {
        let start = at + offset + 1;
        let options = text[start..].iter().take_while(|it| b"-+ #.0123456789".contains(it));
        let letter = start + options.count();
        at = letter + 1;
        argument += c_int::from(text.get(letter) != Some(&b'%'));
        match text.get(letter) {
            Some(b's') => {
                let short = frame.string(argument).filter(|it| it.len() < WHOLE_STRING);
                if let Some(start) = short.and_then(|it| it.get(..memchr::memchr(0, it)?)) {
                    frame.replace_string(argument, start);
                }
            }
            Some(b'c') if letter == start && frame.integer(argument) == Some(0) => {
                respelled.get_or_insert_with(|| text.to_vec())[letter] = b's';
                frame.replace_string(argument, b"");
            }
            _ => {}
        }
    }
    if let Some(respelled) = respelled {
        frame.replace_string(1, &respelled);
    }
    frame.run_original()
}

/// `table.insert`. Before the first index, Lua 5.1 still moves all that follows.
unsafe extern "C-unwind" fn insert(state: *mut lua_State) -> c_int {
    let frame = Frame(state);
    let position = frame.integer(2).filter(|_| frame.count() == 3).map(|it| it as c_int);
    // SAFETY: the first argument is checked to be a table, and one value is pushed at a time.
    unsafe {
        if let Some(position @ ..=0) = position
            && ffi::lua_type(state, 1) == ffi::LUA_TTABLE
        {
            for index in (position..=ffi::lua_objlen(state, 1) as c_int).rev() {
                if current::tick().is_err() {
                    break;
                }
                ffi::lua_rawgeti_(state, 1, index);
                ffi::lua_rawseti_(state, 1, index + 1);
            }
        }
    }
    frame.run_original()
}

/// `math.log`, which takes no base.
unsafe extern "C-unwind" fn log(state: *mut lua_State) -> c_int {
    let frame = Frame(state);
    // SAFETY: it only drops arguments.
    unsafe { ffi::lua_settop(state, frame.count().min(1)) };
    frame.run_original()
}

fn adapt(
    lua: &Lua,
    original: Function,
    name: &'static CStr,
    adapter: lua_CFunction,
) -> mlua::Result<Function> {
    // SAFETY: the one argument becomes the upvalue of the one result.
    unsafe {
        lua.exec_raw(original, |state| ffi::lua_pushcclosured(state, adapter, name.as_ptr(), 1))
    }
}

fn adapt_all(
    lua: &Lua,
    library: &str,
    adapters: &[(&'static CStr, lua_CFunction)],
) -> mlua::Result<Table> {
    let (originals, adapted): (Table, _) = (lua.globals().get(library)?, lua.create_table()?);
    for &(name, adapter) in adapters {
        adapted.set(name, adapt(lua, originals.get(name)?, name, adapter)?)?;
    }
    Ok(adapted)
}

pub fn string_library(lua: &Lua) -> mlua::Result<Table> {
    let adapters: [(&CStr, lua_CFunction); 6] = [
        (c"sub", between),
        (c"byte", between),
        (c"match", matching),
        (c"gmatch", matching),
        (c"gsub", gsub),
        (c"format", format),
    ];
    let library = adapt_all(lua, "string", &adapters)?;
    library.set("find", adapt(lua, search::function(lua)?, c"find", find)?)?;
    library.set("gfind", library.get::<Function>("gmatch")?)?;
    Ok(library)
}

pub fn table_library(lua: &Lua) -> mlua::Result<Table> {
    adapt_all(lua, "table", &[(c"insert", insert)])
}

pub fn logarithm(lua: &Lua) -> mlua::Result<Function> {
    adapt_all(lua, "math", &[(c"log", log)])?.get("log")
}
