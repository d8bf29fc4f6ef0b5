//! A script's inputs, and `redis.call`, on the interpreter's own stack. mlua's safe values
//! each take a reference and a protected call, which made a small script a third slower.
//!
//! Any function here that allocates may raise a Lua error. So none holds a value that needs
//! dropping while it pushes, and each makes room on the stack first.

use std::ffi::{CStr, c_int};

use mlua::ffi::{self, lua_State};

use super::host::{OUT_OF_MEMORY, Stop};
use super::{convert, current, number};
use crate::resp::{Args, OwnedArgs, Writer};
use crate::set::parse_int;

/// A thread of the interpreter.
#[derive(Clone, Copy)]
pub struct Stack(*mut lua_State);

fn take<'a>(input: &mut &'a [u8], len: usize) -> &'a [u8] {
    let taken = input.get(..len).unwrap_or_default();
    *input = input.get(len + 2..).unwrap_or_default();
    taken
}

impl Stack {
    /// # Safety
    /// `state` lives for as long as the result is used, and is in a protected call for any push.
    pub unsafe fn new(state: *mut lua_State) -> Self {
        Self(state)
    }

    fn make_room(self) {
        // SAFETY: the state is live, and protected.
        unsafe { ffi::lua_rawcheckstack(self.0, 4) }
    }

    fn push_string(self, bytes: &[u8]) {
        // SAFETY: the caller has made room, and Luau copies the bytes.
        unsafe { ffi::lua_pushlstring_(self.0, bytes.as_ptr().cast(), bytes.len()) }
    }

    /// A table with one field, which is how a script sees the types that Lua lacks.
    fn push_tagged(self, tag: &CStr, push_value: impl FnOnce()) {
        self.make_room();
        // SAFETY: there is room for the table and the one value that is pushed above it.
        unsafe {
            ffi::lua_createtable(self.0, 0, 1);
            push_value();
            ffi::lua_rawsetfield(self.0, -2, tag.as_ptr());
        }
    }

    fn push_list(self, len: usize, mut push_item: impl FnMut()) {
        self.make_room();
        let len = c_int::try_from(len).unwrap_or(c_int::MAX);
        // SAFETY: there is room for the table and the one value that is pushed above it.
        unsafe {
            ffi::lua_createtable(self.0, len, 0);
            for index in 1..=len {
                push_item();
                ffi::lua_rawseti_(self.0, -2, index);
            }
        }
    }

    fn push_entries(self, input: &mut &[u8], len: usize, has_values: bool) {
        // SAFETY: `push_tagged` has made room for the table and a pair. No key of ours is nil.
        unsafe {
            ffi::lua_createtable(self.0, 0, c_int::try_from(len).unwrap_or(0));
            for _ in 0..len {
                self.push_reply(input);
                if has_values {
                    self.push_reply(input)
                } else {
                    ffi::lua_pushboolean(self.0, 1)
                }
                ffi::lua_rawset(self.0, -3);
            }
        }
    }

    /// Takes one of the server's own replies from `input`, by Redis's rules.
    fn push_reply(self, input: &mut &[u8]) {
        let line = take(input, input.iter().position(|&byte| byte == b'\r').unwrap_or(0));
        let (&kind, text) = line.split_first().unwrap_or((&b'_', &[]));
        let number = parse_int(text).unwrap_or(0);
        let len = number as usize;
        // SAFETY: the caller has made room for one value, and each arm pushes one.
        unsafe {
            match kind {
                b':' => ffi::lua_pushnumber(self.0, number as f64),
                b'$' | b'*' if number < 0 => ffi::lua_pushboolean(self.0, 0),
                b'$' => self.push_string(take(input, len)),
                b'+' => self.push_tagged(c"ok", || self.push_string(text)),
                b'-' => self.push_tagged(c"err", || self.push_string(text)),
                b',' => self.push_tagged(c"double", || {
                    let number = crate::float::leading_double(text).map_or(0.0, |it| it.0);
                    ffi::lua_pushnumber(self.0, number);
                }),
                b'*' | b'>' => self.push_list(len, || self.push_reply(input)),
                b'~' => self.push_tagged(c"set", || self.push_entries(input, len, false)),
                b'%' => self.push_tagged(c"map", || self.push_entries(input, len, true)),
                b'=' => self.push_tagged(c"verbatim_string", || {
                    let (format, text) = take(input, len).split_at_checked(4).unwrap_or_default();
                    self.push_tagged(c"format", || {
                        self.push_string(&format[..format.len().min(3)])
                    });
                    self.push_string(text);
                    ffi::lua_rawsetfield(self.0, -2, c"string".as_ptr());
                }),
                _ => ffi::lua_pushnil(self.0),
            }
        }
    }

    /// Shows `read` the value at `index`, if it is a string.
    fn with_string<R>(self, index: c_int, read: impl FnOnce(&[u8]) -> R) -> Option<R> {
        // SAFETY: a string is not converted, and stays where it is while it is on the stack.
        unsafe {
            (ffi::lua_type(self.0, index) == ffi::LUA_TSTRING).then(|| {
                let mut len = 0;
                let start = ffi::lua_tolstring(self.0, index, &mut len);
                read(std::slice::from_raw_parts(start.cast(), len))
            })
        }
    }

    fn number(self, index: c_int) -> Option<f64> {
        // SAFETY: these only read.
        unsafe {
            (ffi::lua_type(self.0, index) == ffi::LUA_TNUMBER)
                .then(|| ffi::lua_tonumber(self.0, index))
        }
    }

    /// Copies the running function's arguments, unless they come to more than `limit` bytes.
    fn gather(self, request: &mut OwnedArgs, limit: usize) -> Result<(), &'static str> {
        request.truncate(0);
        // SAFETY: it only reads.
        let count = unsafe { ffi::lua_gettop(self.0) };
        if count == 0 {
            return Err("ERR Please specify at least one argument for this redis lib call");
        }
        for index in 1..=count {
            if self.with_string(index, |text| request.push(text)).is_none() {
                let bad = "ERR Lua redis lib command arguments must be strings or integers";
                number::with_shortest(self.number(index).ok_or(bad)?, |text| request.push(text));
            }
            // One string can be named many times, so a request may be far larger than the heap.
            if request.heap_bytes() > limit {
                return Err(OUT_OF_MEMORY);
            }
        }
        Ok(())
    }

    /// Runs the command that the arguments name. The result is a reply, which lasts until the
    /// host is next used, or the text of an error.
    fn ask(self, only_checks: bool) -> Result<Result<*const [u8], &'static str>, Stop> {
        current::with(|current| {
            if let Err(why) = self.gather(current.request, current.memory_limit) {
                if why == OUT_OF_MEMORY {
                    current.host.outgrew_memory()?;
                }
                return Ok(Err(why));
            }
            if only_checks {
                let verdict = current.host.permits(current.request.args());
                return Ok(
                    verdict.map(|may| std::ptr::from_ref::<[u8]>(if may { b"1" } else { b"" }))
                );
            }
            current.host.call(current.request.args(), current.protocol).map(|reply| Ok(reply as _))
        })
    }

    /// `raises` tells `redis.call` from `redis.pcall`.
    fn answer(self, only_checks: bool, raises: bool) -> c_int {
        let outcome = self.ask(only_checks);
        self.make_room();
        // SAFETY: there is room for one value, and pushing runs no script that could use the host.
        unsafe {
            let is_error = match outcome.as_ref().map(|outcome| outcome.map(|reply| &*reply)) {
                Err(Stop) => {
                    ffi::lua_pushboolean(self.0, 0);
                    ffi::lua_error(self.0);
                }
                Ok(Err(why)) => {
                    self.push_tagged(c"err", || self.push_string(why.as_bytes()));
                    true
                }
                Ok(Ok(verdict)) if only_checks => {
                    ffi::lua_pushboolean(self.0, (!verdict.is_empty()).into());
                    false
                }
                Ok(Ok(reply)) => {
                    self.push_reply(&mut { reply });
                    reply.starts_with(b"-")
                }
            };
            if is_error && raises {
                ffi::lua_error(self.0);
            }
        }
        1
    }

    pub fn push_strings(self, mut strings: Args) {
        self.push_list(strings.len(), || self.push_string(strings.next().unwrap_or_default()));
    }

    /// Makes the value at `table` hold only `strings`, if it is an ordinary list of their number.
    /// Says whether it did.
    pub fn try_refill(self, table: c_int, strings: Args) -> bool {
        // SAFETY: a C function starts with room for the one value that is pushed at a time.
        unsafe {
            let is_alike = ffi::lua_type(self.0, table) == ffi::LUA_TTABLE
                && ffi::lua_objlen(self.0, table) == strings.len()
                && ffi::lua_getreadonly(self.0, table) == 0;
            if !is_alike {
                return false;
            }
            if ffi::lua_getmetatable(self.0, table) != 0 {
                ffi::lua_pop(self.0, 1);
                return false;
            }
            ffi::lua_cleartable(self.0, table);
            for (text, index) in strings.zip(1..) {
                self.push_string(text);
                ffi::lua_rawseti_(self.0, table, index);
            }
        }
        true
    }

    /// Writes the top value if it is a string or a number. It raises no error.
    pub fn wrote_scalar(self, out: &mut Writer) -> bool {
        if let Some(number) = self.number(-1) {
            out.int(convert::truncate(number));
            return true;
        }
        self.with_string(-1, |text| out.bulk(text)).is_some()
    }
}

// Luau calls a C function inside the script's protected call.

pub unsafe extern "C-unwind" fn call(state: *mut lua_State) -> c_int {
    Stack(state).answer(false, true)
}

pub unsafe extern "C-unwind" fn pcall(state: *mut lua_State) -> c_int {
    Stack(state).answer(false, false)
}

pub unsafe extern "C-unwind" fn acl_check_cmd(state: *mut lua_State) -> c_int {
    Stack(state).answer(true, true)
}
