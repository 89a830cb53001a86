//! One call's part of a Lua thread's stack.
//!
//! Every `unsafe` block here leans on the same three things. The thread is alive and is the one that
//! runs. No call can raise an error (see the parent module). And the callers, all in this crate, keep
//! to Lua's stack discipline: they name slots that exist, give a table where one is asked for, and
//! call [`Stack::reserve`] before they go more than 20 values deep. Debug builds check the last, since
//! they compile Lua with its API assertions.

use std::ffi::{CStr, CString, c_int, c_void};
use std::marker::PhantomData;

use mlua_sys as ffi;

use super::native::{call_guarded, call_native};
use super::{Guard, Native, Outcome, Raise, Shared};

/// Counts from 1 at the bottom, or from -1 at the top.
pub type Index = c_int;

pub const REGISTRY: Index = ffi::LUA_REGISTRYINDEX;
pub const GLOBALS: Index = ffi::LUA_GLOBALSINDEX;
/// The value that the running native was given by [`Stack::push_closure`].
pub const UPVALUE: Index = ffi::lua_upvalueindex(2);

const DEFAULT_COLLECTOR_PERCENT: c_int = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// An argument that was not given.
    Absent,
    Nil,
    Boolean,
    /// `cjson.null`, the only userdata that scripts meet.
    Null,
    Number,
    String,
    Table,
    Function,
    Thread,
}

/// A call's arguments. [`Stack`] never removes them, so their strings last as long as the call.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    state: *mut ffi::lua_State,
    count: Index,
    call: PhantomData<&'a Shared>,
}

pub struct Stack<'a> {
    state: *mut ffi::lua_State,
    shared: &'a Shared,
    /// How many slots at the bottom are arguments.
    floor: Index,
}

/// Calls one function of the C interface on `self`'s thread.
macro_rules! lua {
    ($self:ident.$function:ident($($arg:expr),*)) => {
        // SAFETY: see the top of the file.
        unsafe { ffi::$function($self.state $(, $arg)*) }
    };
}

#[inline]
fn kind_of(code: c_int) -> Kind {
    match code {
        ffi::LUA_TNONE => Kind::Absent,
        ffi::LUA_TNIL => Kind::Nil,
        ffi::LUA_TBOOLEAN => Kind::Boolean,
        ffi::LUA_TNUMBER => Kind::Number,
        ffi::LUA_TSTRING => Kind::String,
        ffi::LUA_TTABLE => Kind::Table,
        ffi::LUA_TFUNCTION => Kind::Function,
        ffi::LUA_TTHREAD => Kind::Thread,
        _ => Kind::Null,
    }
}

impl<'a> Args<'a> {
    #[inline]
    pub fn count(self) -> Index {
        self.count
    }

    #[inline]
    pub fn kind(self, index: Index) -> Kind {
        if (1..=self.count).contains(&index) { kind_of(lua!(self.lua_type(index))) } else { Kind::Absent }
    }

    /// A string, or a number, which becomes one.
    #[inline]
    pub fn as_bytes(self, index: Index) -> Option<&'a [u8]> {
        // SAFETY: the argument keeps the string alive.
        (1..=self.count).contains(&index).then(|| unsafe { string_at(self.state, index) })?
    }

    /// A number, or a string that spells one.
    #[inline]
    pub fn as_number(self, index: Index) -> Option<f64> {
        let is_number = (1..=self.count).contains(&index) && lua!(self.lua_isnumber(index)) != 0;
        is_number.then(|| lua!(self.lua_tonumber(index)))
    }

    /// The `int` that Lua's own functions would read, however far out of range the number is.
    pub fn as_int(self, index: Index) -> Option<i32> {
        self.as_number(index).map(|_| lua!(self.lua_tointeger_(index)) as i32)
    }
}

/// # Safety
/// The slot keeps its value for `'a`.
#[inline]
unsafe fn string_at<'a>(state: *mut ffi::lua_State, index: Index) -> Option<&'a [u8]> {
    let mut len = 0;
    // SAFETY: Lua's strings neither move nor change.
    unsafe {
        let start = ffi::lua_tolstring(state, index, &mut len);
        (!start.is_null()).then(|| std::slice::from_raw_parts(start.cast(), len))
    }
}

/// Reading.
impl<'a> Stack<'a> {
    /// # Safety
    /// The thread belongs to `shared`, and only this uses it for `'a`.
    #[inline]
    pub(super) unsafe fn new(state: *mut ffi::lua_State, shared: &'a Shared) -> Self {
        let stack = Self { state, shared, floor: 0 };
        Self { floor: stack.top(), ..stack }
    }

    pub(super) fn state(&self) -> *mut ffi::lua_State {
        self.state
    }

    pub(super) fn floor(&self) -> Index {
        self.floor
    }

    #[inline]
    pub(super) fn args(&self) -> Args<'a> {
        Args { state: self.state, count: self.floor, call: PhantomData }
    }

    #[inline]
    pub fn shared(&self) -> &'a Shared {
        self.shared
    }

    #[inline]
    pub fn top(&self) -> Index {
        lua!(self.lua_gettop())
    }

    #[inline]
    pub fn kind(&self, index: Index) -> Kind {
        kind_of(lua!(self.lua_type(index)))
    }

    #[inline]
    pub fn is_true(&self, index: Index) -> bool {
        lua!(self.lua_toboolean(index)) != 0
    }

    /// Zero if it is no number.
    #[inline]
    pub fn number(&self, index: Index) -> f64 {
        lua!(self.lua_tonumber(index))
    }

    /// A string, or a number, which becomes one in its slot.
    #[inline]
    pub fn bytes(&self, index: Index) -> Option<&[u8]> {
        // SAFETY: changing a slot takes `&mut self`.
        unsafe { string_at(self.state, index) }
    }

    /// The chunk name and line of the innermost Lua function that has led to this native.
    pub fn position(&self) -> Option<(String, i32)> {
        const MAX_NATIVE_LEVELS: c_int = 4;
        // SAFETY: all zeroes is a valid record, which Lua fills in with a string that the function keeps.
        (1..=MAX_NATIVE_LEVELS).find_map(|level| unsafe {
            let mut record = std::mem::zeroed();
            let is_lua = ffi::lua_getstack(self.state, level, &mut record) != 0
                && ffi::lua_getinfo(self.state, c"Sl".as_ptr(), &mut record) != 0
                && record.currentline >= 0;
            is_lua.then(|| (CStr::from_ptr(record.source).to_string_lossy().into_owned(), record.currentline))
        })
    }

    /// Fails unless the interpreter is within its limit, with so many bytes to spare.
    #[inline]
    pub fn check_memory(&self, bytes: usize) -> Outcome<()> {
        if self.shared.memory.has_room(bytes) { Ok(()) } else { Err(Raise::message("not enough memory")) }
    }
}

/// Pushing and popping.
impl Stack<'_> {
    /// Makes room for so many more values.
    #[inline]
    pub fn reserve(&mut self, slots: Index) -> Outcome<()> {
        let has_room = self.top() + slots <= self.floor + ffi::LUA_MINSTACK || lua!(self.lua_checkstack(slots)) != 0;
        if has_room { Ok(()) } else { Err(Raise::message("stack overflow")) }
    }

    #[inline]
    pub fn truncate(&mut self, top: Index) {
        assert!(top >= self.floor, "arguments stay");
        lua!(self.lua_settop(top));
    }

    #[inline]
    pub fn pop(&mut self, count: Index) {
        self.truncate(self.top() - count);
    }

    /// Pops a value into a slot, which must not hold a string that is an argument.
    pub fn replace(&mut self, index: Index) {
        assert!(!(1..=self.floor).contains(&index) || self.kind(index) != Kind::String, "string arguments stay");
        lua!(self.lua_replace(index));
    }

    #[inline]
    pub fn push_copy(&mut self, index: Index) {
        lua!(self.lua_pushvalue(index));
    }

    pub fn push_nil(&mut self) {
        lua!(self.lua_pushnil());
    }

    pub fn push_null(&mut self) {
        lua!(self.lua_pushlightuserdata(std::ptr::null_mut()));
    }

    #[inline]
    pub fn push_boolean(&mut self, value: bool) {
        lua!(self.lua_pushboolean(value.into()));
    }

    #[inline]
    pub fn push_number(&mut self, value: impl Into<f64>) {
        lua!(self.lua_pushnumber(value.into()));
    }

    #[inline]
    pub fn push_bytes(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        let start = if bytes.is_empty() { c"".as_ptr() } else { bytes.as_ptr().cast() };
        lua!(self.lua_pushlstring_(start, bytes.len()));
    }

    /// The sizes are hints, for the items and for the other fields.
    #[inline]
    pub fn push_table(&mut self, items: usize, fields: usize) {
        const MAX_HINT: usize = 1 << 16;
        lua!(self.lua_createtable(items.min(MAX_HINT) as c_int, fields.min(MAX_HINT) as c_int));
    }

    /// A table with one field, which is a string.
    pub fn push_wrapped(&mut self, name: &str, text: &[u8]) {
        self.push_table(0, 1);
        self.push_bytes(name);
        self.push_bytes(text);
        lua!(self.lua_rawset(-3));
    }

    pub fn push_native(&mut self, native: Native) {
        lua!(self.lua_pushlightuserdata(native as *mut c_void));
        lua!(self.lua_pushcclosure(call_native, 1));
    }

    /// Pops a value, and pushes a native that finds it at [`UPVALUE`].
    pub fn push_closure(&mut self, native: Native) {
        lua!(self.lua_pushlightuserdata(native as *mut c_void));
        lua!(self.lua_insert(-2));
        lua!(self.lua_pushcclosure(call_native, 2));
    }

    /// Puts a guard before one of Lua's own functions, a field of the table on top.
    pub fn guard(&mut self, name: &str, guard: Guard) {
        lua!(self.lua_pushlightuserdata(guard as *mut c_void));
        self.push_field(self.top() - 1, name);
        assert!(lua!(self.lua_iscfunction(-1)) != 0 && lua!(self.lua_getupvalue(-1, 1)).is_null());
        lua!(self.lua_pushcclosure(call_guarded, 2));
        self.set_field(self.top() - 1, name);
    }

    /// Pops a value into a function's first upvalue.
    pub fn set_upvalue(&mut self, function: Index) {
        assert!(!lua!(self.lua_setupvalue(function, 1)).is_null());
    }
}

/// Tables, without their metamethods. A table's index must not count from the top.
impl Stack<'_> {
    /// Replaces the key on top with its value.
    #[inline]
    pub fn look_up(&mut self, table: Index) -> Kind {
        lua!(self.lua_rawget_(table));
        self.kind(-1)
    }

    #[inline]
    pub fn push_field(&mut self, table: Index, name: &str) -> Kind {
        self.push_bytes(name);
        self.look_up(table)
    }

    #[inline]
    pub fn push_item(&mut self, table: Index, position: i32) -> Kind {
        lua!(self.lua_rawgeti_(table, position));
        self.kind(-1)
    }

    /// Pops a value and, below it, its key.
    #[inline]
    pub fn set(&mut self, table: Index) -> Outcome<()> {
        match self.kind(-2) {
            Kind::Nil => return Err(Raise::message("table index is nil")),
            Kind::Number if self.number(-2).is_nan() => return Err(Raise::message("table index is NaN")),
            _ => lua!(self.lua_rawset(table)),
        }
        Ok(())
    }

    #[inline]
    pub fn set_field(&mut self, table: Index, name: &str) {
        self.push_bytes(name);
        lua!(self.lua_insert(-2));
        lua!(self.lua_rawset(table));
    }

    #[inline]
    pub fn set_item(&mut self, table: Index, position: i32) {
        lua!(self.lua_rawseti_(table, position));
    }

    /// Visits each field, with its key at the index given and its value above it. `visit` must
    /// change neither the table nor the key.
    #[inline]
    pub fn for_each(&mut self, table: Index, mut visit: impl FnMut(&mut Self, Index) -> Outcome<()>) -> Outcome<()> {
        self.reserve(4)?;
        let key = self.top() + 1;
        self.push_nil();
        while lua!(self.lua_next(table)) != 0 {
            visit(self, key)?;
            self.truncate(key);
        }
        Ok(())
    }

    /// Pushes nothing if there is none.
    #[inline]
    pub fn push_metatable(&mut self, index: Index) -> bool {
        lua!(self.lua_getmetatable(index)) != 0
    }

    pub fn set_metatable(&mut self, table: Index) {
        lua!(self.lua_setmetatable(table));
    }

    /// Pops a value into the registry, and returns its position there.
    pub fn keep(&mut self) -> i32 {
        lua!(self.luaL_ref(REGISTRY))
    }

    pub fn release(&mut self, position: i32) {
        lua!(self.luaL_unref(REGISTRY, position));
    }
}

/// Running Lua's own code.
impl Stack<'_> {
    /// Pushes the function, or else a message and returns false. Bytecode is refused: it can do anything.
    pub fn compile(&mut self, source: &[u8], chunk_name: &[u8]) -> bool {
        if source.first() == ffi::LUA_SIGNATURE.first() {
            self.push_bytes("attempt to load a binary chunk");
            return false;
        }
        let name = CString::new(chunk_name.split(|&byte| byte == 0).next().unwrap_or_default()).unwrap_or_default();
        // The parser does not anchor the chunk's name, so a collection would free it while in use.
        lua!(self.lua_gc(ffi::LUA_GCSTOP, 0));
        self.shared.memory.may_refuse.set(true);
        let status = lua!(self.luaL_loadbuffer(source.as_ptr().cast(), source.len(), name.as_ptr()));
        self.shared.memory.may_refuse.set(false);
        lua!(self.lua_gc(ffi::LUA_GCRESTART, 0));
        status == ffi::LUA_OK
    }

    /// Calls the function below so many arguments, and leaves its results in their place; or else an
    /// error, which has passed through `handler`, and returns false.
    #[inline]
    pub fn call(&mut self, arguments: Index, results: Option<Index>, handler: Option<Index>) -> bool {
        assert!(self.top() - arguments > self.floor, "arguments stay");
        self.shared.memory.may_refuse.set(true);
        let status = lua!(self.lua_pcall(arguments, results.unwrap_or(ffi::LUA_MULTRET), handler.unwrap_or(0)));
        self.shared.memory.may_refuse.set(false);
        status == ffi::LUA_OK
    }

    /// Calls the first argument with the others, and leaves all results, or an error, in their place.
    /// The caller must not hold a string from [`Args`].
    pub fn call_arguments(&mut self) -> bool {
        let arguments = std::mem::take(&mut self.floor) - 1;
        self.call(arguments, None, None)
    }

    /// Puts a boolean below all else, after [`Self::call_arguments`].
    pub fn prepend_boolean(&mut self, value: bool) -> Outcome<()> {
        assert_eq!(self.floor, 0, "arguments stay");
        self.reserve(1)?;
        self.push_boolean(value);
        lua!(self.lua_insert(1));
        Ok(())
    }

    pub fn collect_garbage(&mut self) {
        lua!(self.lua_gc(ffi::LUA_GCCOLLECT, 0));
    }

    /// Undoes what a script has done with `collectgarbage`.
    pub fn reset_collector(&mut self) {
        lua!(self.lua_gc(ffi::LUA_GCSETPAUSE, DEFAULT_COLLECTOR_PERCENT));
        lua!(self.lua_gc(ffi::LUA_GCSETSTEPMUL, DEFAULT_COLLECTOR_PERCENT));
        lua!(self.lua_gc(ffi::LUA_GCRESTART, 0));
    }
}
