//! The calls that are under way in a thread, for the debugger.

use std::ffi::{CStr, c_char, c_int};

use mlua_sys as ffi;

use super::Stack;

pub struct Frame {
    /// What the caller calls the function, where Lua can tell.
    pub name: Option<String>,
    /// `None` outside the script's own text, as in a native or a chunk from `loadstring`.
    pub line: Option<usize>,
}

/// # Safety
/// The pointer is null, or leads to a string that is alive.
unsafe fn owned(text: *const c_char) -> Option<String> {
    // SAFETY: the caller's promise.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned())
}

impl Stack<'_> {
    /// Level 0 is the running function, and level 1 its caller.
    pub fn frame(&self, level: c_int) -> Option<Frame> {
        // SAFETY: all zeroes is a valid record, which Lua fills in with strings that the function keeps.
        unsafe {
            let mut record = std::mem::zeroed();
            let exists = ffi::lua_getstack(self.state(), level, &mut record) != 0
                && ffi::lua_getinfo(self.state(), c"Snl".as_ptr(), &mut record) != 0;
            exists.then(|| {
                let is_script = CStr::from_ptr(record.source).to_bytes() == crate::vm::SCRIPT_CHUNK;
                Frame { name: owned(record.name), line: record.currentline.try_into().ok().filter(|_| is_script) }
            })
        }
    }

    /// Pushes a frame's local variable, which counts from 1, and returns its name.
    pub fn push_local(&mut self, level: c_int, position: c_int) -> Option<String> {
        // SAFETY: as in `frame`. It pushes one value at most, and cannot raise.
        unsafe {
            let mut record = std::mem::zeroed();
            (ffi::lua_getstack(self.state(), level, &mut record) != 0)
                .then(|| owned(ffi::lua_getlocal(self.state(), &record, position)))?
        }
    }
}
