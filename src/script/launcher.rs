//! The way into a script: one protected call. mlua's own makes two closures each time, and its
//! `xpcall` a third, which together cost a tenth of a small script.

use std::ffi::c_int;

use mlua::ffi::{self, lua_State};
use mlua::{Function, Lua, Table, Value};

use super::stack::Stack;
use crate::resp::{Args, Writer};

/// A script's `KEYS` and `ARGV`.
#[derive(Clone, Copy)]
pub struct Inputs<'a> {
    pub keys: Args<'a>,
    pub args: Args<'a>,
}

pub enum Exit {
    /// It returned a number or a string, which has gone to the output.
    Written,
    Returned(Value),
    /// What `describe` made of its error.
    Raised(Value),
}

pub struct Launcher {
    enter: Function,
    /// Called with an error while the script's frames are still there.
    describe: Function,
    pub globals: Table,
}

/// Takes the globals, a pointer to `Inputs`, and the script's function.
unsafe extern "C-unwind" fn enter(state: *mut lua_State) -> c_int {
    // SAFETY: only `Launcher::call` calls it, with those three, and under protection. The globals have
    // both names already, so nothing can raise an error while they are writable.
    unsafe {
        let inputs = *ffi::lua_tolightuserdata(state, 2).cast::<Inputs>();
        Stack::new(state).push_strings(inputs.keys);
        Stack::new(state).push_strings(inputs.args);
        ffi::lua_setreadonly(state, 1, 0);
        ffi::lua_rawsetfield(state, 1, c"ARGV".as_ptr());
        ffi::lua_rawsetfield(state, 1, c"KEYS".as_ptr());
        ffi::lua_setreadonly(state, 1, 1);
        ffi::lua_call(state, 0, 1);
    }
    1
}

impl Launcher {
    pub fn new(lua: &Lua, describe: Function, globals: Table) -> mlua::Result<Self> {
        // SAFETY: no script can reach the function.
        let enter = unsafe { lua.create_c_function(enter)? };
        Ok(Self { enter, describe, globals })
    }

    pub fn call(
        &self,
        lua: &Lua,
        script: &Function,
        mut inputs: Inputs,
        out: &mut Writer,
    ) -> mlua::Result<Exit> {
        // SAFETY: an idle state has room for five values, and pushing these allocates nothing.
        // `inputs` outlives the call, and the stack ends as it began.
        lua.exec_raw_lua(|raw| unsafe {
            let state = raw.state();
            let top = ffi::lua_gettop(state);
            raw.push(&self.describe)?;
            raw.push(&self.enter)?;
            raw.push(&self.globals)?;
            ffi::lua_pushlightuserdata(state, (&raw mut inputs).cast());
            raw.push(script)?;
            let exit = if ffi::lua_pcall(state, 3, 1, top + 1) != ffi::LUA_OK {
                Exit::Raised(raw.pop_value())
            } else if Stack::new(state).wrote_scalar(out) {
                Exit::Written
            } else {
                Exit::Returned(raw.pop_value())
            };
            ffi::lua_settop(state, top);
            Ok(exit)
        })
    }
}
