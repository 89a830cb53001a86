//! How Lua calls Rust, and how Rust's errors become Lua's.

use std::ffi::{c_int, c_void};

use mlua_sys as ffi;

use super::{Args, Index, Shared, Stack};

pub(super) const INSTRUCTIONS_PER_CHECK: c_int = 10_000;

pub type Outcome<T = usize> = Result<T, Raise>;

/// A Lua function written in Rust. It pushes its results and says how many they are.
pub type Native = fn(Args<'_>, &mut Stack<'_>) -> Outcome;

/// Runs before one of Lua's own functions, and may refuse or replace its arguments.
pub type Guard = fn(Args<'_>, &mut Stack<'_>) -> Outcome<()>;

#[derive(Debug)]
pub enum Raise {
    /// A string, which gets the caller's position before it.
    Message(Box<str>),
    BadArgument(Index, Box<str>),
    /// A table whose `err` is this text, which starts with an error code.
    Reply(Box<str>),
    /// The value on top of the stack.
    Top,
}

impl Raise {
    pub fn message(text: impl Into<Box<str>>) -> Self {
        Self::Message(text.into())
    }

    pub fn argument(index: Index, text: impl Into<Box<str>>) -> Self {
        Self::BadArgument(index, text.into())
    }

    pub fn reply(text: impl Into<Box<str>>) -> Self {
        Self::Reply(text.into())
    }
}

/// What is left to do when nothing is owned any more. An error is on top of the stack.
#[derive(Clone, Copy)]
enum Exit {
    Return(c_int),
    Raise,
    BlameArgument(Index),
}

/// Runs Rust code for Lua. `level` is the function whose position a message gets.
///
/// # Safety
/// Lua has just called the caller, with this thread.
#[inline]
unsafe fn cross(state: *mut ffi::lua_State, level: c_int, work: impl FnOnce(&mut Stack<'_>) -> Outcome) -> Exit {
    let mut shared = std::ptr::null_mut();
    // SAFETY: the allocator's pointer is the `Shared` that outlives the state.
    let mut stack = unsafe {
        ffi::lua_getallocf(state, &mut shared);
        Stack::new(state, &*shared.cast::<Shared>())
    };
    stack.shared().memory.may_refuse.set(false);
    let exit = match work(&mut stack) {
        Ok(results) => Exit::Return(results as c_int),
        Err(error) => push_error(&mut stack, level, error),
    };
    stack.shared().memory.may_refuse.set(true);
    exit
}

#[cold]
fn push_error(stack: &mut Stack<'_>, level: c_int, error: Raise) -> Exit {
    if !matches!(error, Raise::Top) {
        stack.truncate(stack.floor());
    }
    match error {
        Raise::Top => {}
        Raise::Reply(text) => stack.push_wrapped("err", text.as_bytes()),
        Raise::Message(text) => {
            // SAFETY: there is room for a value.
            unsafe { ffi::luaL_where(stack.state(), level) };
            let message = [stack.bytes(-1).unwrap_or_default(), text.as_bytes()].concat();
            stack.push_bytes(message);
        }
        Raise::BadArgument(index, text) => {
            stack.push_bytes(text.as_bytes());
            return Exit::BlameArgument(index);
        }
    }
    Exit::Raise
}

/// # Safety
/// No Rust frame between here and Lua owns anything.
#[inline]
unsafe fn leave(state: *mut ffi::lua_State, exit: Exit) -> c_int {
    // SAFETY: the error is on top of the stack, and may jump over the callers.
    unsafe {
        match exit {
            Exit::Return(results) => results,
            Exit::Raise => ffi::lua_error(state),
            Exit::BlameArgument(index) => ffi::luaL_argerror(state, index, ffi::lua_tostring(state, -1)),
        }
    }
}

pub(super) unsafe extern "C-unwind" fn call_native(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: `Stack::push_closure` made the first upvalue from a `Native`. This frame owns nothing.
    unsafe {
        let native = std::mem::transmute::<*mut c_void, Native>(ffi::lua_touserdata(state, ffi::lua_upvalueindex(1)));
        leave(state, cross(state, 1, |stack| native(stack.args(), stack)))
    }
}

/// The original runs in the same call, so that its errors name the right function and line.
pub(super) unsafe extern "C-unwind" fn call_guarded(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: `Stack::guard` made the upvalues from a `Guard` and a C function that has no upvalues.
    // This frame owns nothing.
    unsafe {
        let guard = std::mem::transmute::<*mut c_void, Guard>(ffi::lua_touserdata(state, ffi::lua_upvalueindex(1)));
        leave(state, cross(state, 1, |stack| guard(stack.args(), stack).map(|()| 0)));
        ffi::lua_tocfunction(state, ffi::lua_upvalueindex(2)).map_or(0, |original| original(state))
    }
}

/// # Safety
/// The thread is alive.
pub(super) unsafe fn watch(shared: &Shared, state: *mut ffi::lua_State, instructions: c_int) {
    let lines = if shared.debugger.get().is_some() { ffi::LUA_MASKLINE } else { 0 };
    // SAFETY: it only sets fields of the thread.
    unsafe { ffi::lua_sethook(state, Some(check_in), ffi::LUA_MASKCOUNT | lines, instructions) };
}

unsafe extern "C-unwind" fn check_in(state: *mut ffi::lua_State, record: *mut ffi::lua_Debug) {
    // SAFETY: a hook has the room and the right to raise that a function has. This frame owns nothing.
    unsafe {
        let exit = cross(state, 0, |stack| {
            let shared = stack.shared();
            let verdict = match shared.debugger.get() {
                Some(debugger) if (*record).event == ffi::LUA_HOOKLINE => {
                    let verdict = shared.check_in().and_then(|()| debugger.before_line(stack));
                    if verdict.is_ok() {
                        return Ok(0);
                    }
                    verdict
                }
                _ => shared.check_in(),
            };
            // Once stopped, every instruction fails, so that catching the error gains nothing.
            let pace = if verdict.is_ok() { INSTRUCTIONS_PER_CHECK } else { 1 };
            watch(shared, state, pace);
            watch(shared, shared.main_thread.get(), pace);
            verdict.map(|()| 0)
        });
        leave(state, exit);
    }
}
