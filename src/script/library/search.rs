//! `string.find`. Luau's search for plain text is quadratic and cannot be interrupted, so a long
//! needle goes to a linear one.

use std::ffi::c_int;
use std::sync::OnceLock;

use mlua::ffi::{self, lua_CFunction, lua_State};
use mlua::{Function, Lua, Table};

/// Up to this length, Luau's search costs about as much as reading the text.
pub const SHORT_NEEDLE: usize = 64;
/// A pattern without any of these is plain text.
pub const SPECIAL: &[u8] = b"^$*+?.([%-";

/// Luau's own, which is the same in every interpreter.
static ORIGINAL: OnceLock<lua_CFunction> = OnceLock::new();

/// # Safety
/// `state` is in a call, and the result is not used after the argument has left its stack.
pub unsafe fn string_argument<'a>(state: *mut lua_State, index: c_int) -> Option<&'a [u8]> {
    // SAFETY: the caller's promise. A string is not converted, so nothing can raise an error.
    unsafe {
        (ffi::lua_type(state, index) == ffi::LUA_TSTRING).then(|| {
            let mut len = 0;
            let start = ffi::lua_tolstring(state, index, &mut len);
            std::slice::from_raw_parts(start.cast(), len)
        })
    }
}

/// Takes the place of Luau's in the same frame, so that errors read the same.
unsafe extern "C-unwind" fn find(state: *mut lua_State) -> c_int {
    // SAFETY: Luau calls it under protection and with room for two results, and nothing here needs
    // dropping if an error is raised.
    unsafe {
        let is_plain = |needle: &&[u8]| {
            ffi::lua_toboolean(state, 4) != 0 || !needle.iter().any(|byte| SPECIAL.contains(byte))
        };
        let needle =
            string_argument(state, 2).filter(|it| it.len() > SHORT_NEEDLE).filter(is_plain);
        let Some((needle, text)) = needle.and_then(|it| Some((it, string_argument(state, 1)?)))
        else {
            return ORIGINAL.get().map_or(0, |original| original(state));
        };
        let start = match ffi::luaL_optinteger_(state, 3, 1) {
            from_end @ ..0 => text.len().saturating_sub(from_end.unsigned_abs() as usize),
            from_start => (from_start as usize).saturating_sub(1),
        };
        let Some(offset) = text.get(start..).and_then(|it| memchr::memmem::find(it, needle)) else {
            ffi::lua_pushnil(state);
            return 1;
        };
        ffi::lua_pushnumber(state, (start + offset + 1) as f64);
        ffi::lua_pushnumber(state, (start + offset + needle.len()) as f64);
        2
    }
}

pub fn function(lua: &Lua) -> mlua::Result<Function> {
    let original: Function = lua.globals().get::<Table>("string")?.get("find")?;
    // SAFETY: the one argument is a C function, and is replaced by the one result.
    unsafe {
        lua.exec_raw(original, |state| {
            if let Some(original) = ffi::lua_tocfunction(state, -1) {
                _ = ORIGINAL.set(original);
            }
            ffi::lua_pop(state, 1);
            ffi::lua_pushcfunctiond(state, find, c"find".as_ptr());
        })
    }
}
