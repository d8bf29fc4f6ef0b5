//! The script that is running on this thread, as the interpreter's callbacks find it.

use std::cell::Cell;
use std::ffi::c_int;
use std::ptr::NonNull;

use mlua::{Lua, ffi};

use super::host::{Host, LEAST_MEMORY, Stop};
use super::json_options::Options;
use crate::resp::{OwnedArgs, Protocol};

/// Calls, loop turns and converted values between two polls of the host: a microsecond or so.
const TICKS: u32 = 128;

pub struct Current<'a> {
    pub host: &'a mut dyn Host,
    /// `redis.setresp`.
    pub protocol: Protocol,
    pub memory_limit: usize,
    /// Once set, every tick raises an error, so no `pcall` can hold the script back.
    pub is_stopped: bool,
    /// The state of `math.random`, from its first use.
    pub random: Option<u64>,
    pub json: Options,
    /// Room for a command's arguments.
    pub request: &'a mut OwnedArgs,
}

thread_local! {
    static CURRENT: Cell<Option<NonNull<()>>> = const { Cell::new(None) };
    static TICKS_LEFT: Cell<u32> = const { Cell::new(TICKS) };
}

/// Puts a value back in `CURRENT`, however its scope ends.
struct Restore(Option<NonNull<()>>);

impl Drop for Restore {
    fn drop(&mut self) {
        CURRENT.set(self.0);
    }
}

impl Current<'_> {
    /// Makes it the thread's current script while `work` runs. mlua's own scopes would create
    /// every callback again for each run, which costs more than a small script does.
    pub fn enter<R>(&mut self, work: impl FnOnce() -> R) -> R {
        let _restore = Restore(CURRENT.replace(Some(NonNull::from(self).cast())));
        TICKS_LEFT.set(TICKS);
        work()
    }
}

/// Fails if the script has been stopped, or `act` stops it.
pub fn with<R>(act: impl FnOnce(&mut Current) -> Result<R, Stop>) -> Result<R, Stop> {
    let taken = Restore(CURRENT.take());
    // SAFETY: `enter` holds the only borrow for as long as the pointer is in `CURRENT`, and it is
    // out of there while this reference lives. `act` takes any lifetime, so it keeps nothing.
    let current = unsafe { taken.0.ok_or(Stop)?.cast::<Current>().as_mut() };
    let outcome = if current.is_stopped { Err(Stop) } else { act(current) };
    if outcome.is_err() {
        current.is_stopped = true;
        TICKS_LEFT.set(0);
    }
    outcome
}

/// Counts a small step of work.
#[inline]
pub fn tick() -> Result<(), Stop> {
    if let Some(left) = TICKS_LEFT.get().checked_sub(1) {
        TICKS_LEFT.set(left);
        return Ok(());
    }
    TICKS_LEFT.set(TICKS);
    with(|current| current.host.poll())
}

/// Counts a step of work that has built `bytes` outside the interpreter's heap.
pub fn tick_building(bytes: usize) -> mlua::Result<()> {
    tick()?;
    if bytes <= LEAST_MEMORY || with(|current| Ok(bytes <= current.memory_limit))? {
        return Ok(());
    }
    Err(mlua::Error::MemoryError("not enough memory".into()))
}

impl From<Stop> for mlua::Error {
    fn from(Stop: Stop) -> Self {
        Self::runtime("the script was stopped")
    }
}

unsafe extern "C-unwind" fn interrupt(state: *mut ffi::lua_State, collector_phase: c_int) {
    // The collector takes no error. That it runs means that some step was a large one.
    if collector_phase >= 0 {
        return TICKS_LEFT.set(0);
    }
    if tick().is_err() {
        // SAFETY: Luau lets an interrupt raise an error, and this frame has nothing to drop.
        unsafe {
            ffi::lua_rawcheckstack(state, 1);
            ffi::lua_pushboolean(state, 0);
            ffi::lua_error(state);
        }
    }
}

/// mlua's safe interrupt costs several times as much as the loop turn that it follows.
pub fn install_interrupt(lua: &Lua) -> mlua::Result<()> {
    // SAFETY: the callbacks belong to this live state, and mlua sets no interrupt of its own.
    unsafe { lua.exec_raw((), |state| (*ffi::lua_callbacks(state)).interrupt = Some(interrupt)) }
}
