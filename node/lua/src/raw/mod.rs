//! The interpreter's C interface behind a safe face.
//!
//! Lua raises an error with `longjmp`, which must not cross a Rust frame that owns anything. So no
//! operation of [`Stack`] can raise one:
//!
//! - None of them runs a metamethod, and scripts cannot make objects that have a finalizer.
//! - The allocator refuses memory only while Lua's own code runs. Rust code is always served, and
//!   keeps to the limit by asking [`Stack::check_memory`].
//! - Lua code is entered only by a protected call.
//! - A [`Native`] returns its error, and the frame that then raises it owns nothing.
//!
//! Nothing unwinds either, so all this holds with `panic = "abort"`.
#![allow(unsafe_code)]

mod frames;
mod memory;
mod native;
mod stack;

use std::cell::{Cell, OnceCell, RefCell};
use std::ptr::NonNull;

use keyfleet_resp::Replies;
use memory::Memory;
use mlua_sys as ffi;
pub use native::{Guard, Native, Outcome, Raise};
pub use stack::{Args, GLOBALS, Index, Kind, REGISTRY, Stack, UPVALUE};

use crate::registration::Registration;
use crate::{Debugger, Server};

/// Lua makes these messages where it could not survive a refused allocation, so they exist for good.
const UNPROTECTED_MESSAGES: [&str; 3] =
    ["error in error handling", "C stack overflow", "cannot resume non-suspended coroutine"];

/// What the natives of one interpreter share.
#[derive(Default)]
pub struct Shared {
    memory: Memory,
    main_thread: Cell<*mut ffi::lua_State>,
    /// Set during [`Interpreter::enter`], except while it is lent out.
    server: Cell<Option<NonNull<dyn Server>>>,
    /// Why the running script must stop.
    stop: Cell<Option<&'static str>>,
    /// The reply of the script's last command, in the protocol that the script has chosen.
    pub command_reply: RefCell<Replies>,
    /// The functions of the library that is being loaded.
    pub registrations: RefCell<Option<Vec<Registration>>>,
    pub has_tuned_collector: Cell<bool>,
    pub debugger: OnceCell<Debugger>,
}

pub struct Interpreter {
    shared: NonNull<Shared>,
    is_entered: Cell<bool>,
}

impl Interpreter {
    /// It has the base, string, table, math and os libraries, whole.
    pub fn new() -> Self {
        let interpreter = Self { shared: NonNull::from(Box::leak(Box::default())), is_entered: Cell::new(false) };
        // SAFETY: `shared` outlives the state, and nothing is refused memory yet, so nothing raises.
        unsafe {
            let state = ffi::lua_newstate(memory::reallocate, interpreter.shared.as_ptr().cast());
            interpreter.shared().main_thread.set(state);
            for open in [ffi::luaopen_base, ffi::luaopen_string, ffi::luaopen_table, ffi::luaopen_math, ffi::luaopen_os]
            {
                ffi::lua_pushcfunction(state, open);
                ffi::lua_call(state, 0, 0);
            }
            native::watch(interpreter.shared(), state, native::INSTRUCTIONS_PER_CHECK);
        }
        interpreter.enter(None, |stack| {
            for message in UNPROTECTED_MESSAGES {
                stack.push_bytes(message);
                stack.keep();
            }
        });
        interpreter
    }

    pub fn shared(&self) -> &Shared {
        // SAFETY: it is freed only by `drop`, and never borrowed mutably.
        unsafe { self.shared.as_ref() }
    }

    /// From now on the debugger hears of every line. There is only ever one.
    pub fn attach(&self, debugger: Debugger) -> &Debugger {
        let shared = self.shared();
        let debugger = shared.debugger.get_or_init(|| debugger);
        // SAFETY: the thread is alive.
        unsafe { native::watch(shared, shared.main_thread.get(), native::INSTRUCTIONS_PER_CHECK) };
        debugger
    }

    pub fn used_bytes(&self) -> usize {
        self.shared().memory.used_bytes.get()
    }

    pub fn set_memory_limit(&self, bytes: usize) {
        self.shared().memory.limit_bytes.set(bytes.min(crate::MAX_MEMORY_BYTES));
    }

    /// Whether memory has been refused since this was last asked.
    pub fn take_refusal(&self) -> bool {
        self.shared().memory.has_refused.take()
    }

    /// Lends `work` the empty stack of the main thread.
    pub fn enter<T>(&self, server: Option<&mut dyn Server>, work: impl FnOnce(&mut Stack<'_>) -> T) -> T {
        assert!(!self.is_entered.replace(true), "a script does not start another");
        let shared = self.shared();
        // SAFETY: only the lifetime changes, and the pointer is taken back before the borrow ends.
        let server = server.map(|server| unsafe {
            std::mem::transmute::<NonNull<dyn Server + '_>, NonNull<dyn Server>>(NonNull::from(server))
        });
        shared.server.set(server);
        // SAFETY: the thread is alive, and is not running.
        let mut stack = unsafe { Stack::new(shared.main_thread.get(), shared) };
        let result = work(&mut stack);
        stack.truncate(0);
        shared.server.set(None);
        if shared.stop.take().is_some() {
            // SAFETY: the thread is alive.
            unsafe { native::watch(shared, shared.main_thread.get(), native::INSTRUCTIONS_PER_CHECK) };
        }
        self.is_entered.set(false);
        result
    }
}

impl Drop for Interpreter {
    fn drop(&mut self) {
        // SAFETY: nothing borrows either any more, and the state goes before its allocator's counters.
        unsafe {
            ffi::lua_close(self.shared().main_thread.get());
            drop(Box::from_raw(self.shared.as_ptr()));
        }
    }
}

impl Shared {
    pub fn with_server<T>(&self, work: impl FnOnce(&mut dyn Server) -> T) -> Outcome<T> {
        let mut server = self.server.take().ok_or_else(|| Raise::reply("ERR No script is running"))?;
        // SAFETY: `enter` holds the only borrow, and the pointer is out of its cell meanwhile.
        let result = work(unsafe { server.as_mut() });
        self.server.set(Some(server));
        Ok(result)
    }

    pub fn is_stopping(&self) -> bool {
        self.stop.get().is_some()
    }

    /// Stops the script with an error that it cannot catch.
    pub fn halt(&self, reason: &'static str) -> Outcome<()> {
        self.stop.set(Some(reason));
        self.check_in()
    }

    /// Lets the server look up from a long script, and stop it.
    pub fn check_in(&self) -> Outcome<()> {
        if !self.is_stopping() {
            self.stop.set(self.with_server(|server| server.check_in())?.err());
        }
        self.stop.get().map_or(Ok(()), |reason| Err(Raise::reply(reason)))
    }
}
