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

/// Takes a pointer to `Inputs`, and the script's function. Its upvalues are the globals, and the last
/// `KEYS` and `ARGV`. Nothing of an earlier script can reach those, so they serve again.
unsafe extern "C-unwind" fn enter(state: *mut lua_State) -> c_int {
    // SAFETY: only `Launcher::call` calls it, with those two, and under protection. The globals have
    // both names already, so nothing can raise an error while they are writable.
    unsafe {
        let (stack, globals) = (Stack::new(state), ffi::lua_upvalueindex(1));
        let inputs = *ffi::lua_tolightuserdata(state, 1).cast::<Inputs>();
        for (upvalue, name, strings) in [(2, c"KEYS", inputs.keys), (3, c"ARGV", inputs.args)] {
            if stack.try_refill(ffi::lua_upvalueindex(upvalue), strings) {
                continue;
            }
            stack.push_strings(strings);
            ffi::lua_pushvalue(state, -1);
            ffi::lua_replace(state, ffi::lua_upvalueindex(upvalue));
            ffi::lua_setreadonly(state, globals, 0);
            ffi::lua_rawsetfield(state, globals, name.as_ptr());
            ffi::lua_setreadonly(state, globals, 1);
        }
        ffi::lua_call(state, 0, 1);
    }
    1
}

impl Launcher {
    pub fn new(lua: &Lua, describe: Function, globals: Table) -> mlua::Result<Self> {
        let upvalues = (&globals, Value::Nil, Value::Nil);
        // SAFETY: it takes the three values that are there, and no script can reach the function.
        let enter =
            unsafe { lua.exec_raw(upvalues, |state| ffi::lua_pushcclosure(state, enter, 3))? };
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
            ffi::lua_pushlightuserdata(state, (&raw mut inputs).cast());
            raw.push(script)?;
            let exit = if ffi::lua_pcall(state, 2, 1, top + 1) != ffi::LUA_OK {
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
