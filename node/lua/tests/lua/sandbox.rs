use std::time::Duration;

use keyfleet_lua::{LoadError, Purpose, Vm};

use crate::{Lua, MEMORY_LIMIT_BYTES};

#[test]
fn the_globals_are_exactly_these() {
    let names = Lua::new().show("(function() local t = {} for k in pairs(_G) do t[#t + 1] = k end table.sort(t) return table.concat(t, ' ') end)()");
    assert_eq!(
        names,
        "ARGV KEYS _G _VERSION assert bit cjson cmsgpack collectgarbage coroutine error gcinfo getmetatable ipairs \
         loadstring math next os pairs pcall rawequal rawget rawset redis select server setmetatable string struct table \
         tonumber tostring type unpack xpcall"
    );
}

#[test]
fn no_script_can_change_what_the_next_one_sees() {
    let lua = Lua::new();
    let tables = ["_G", "redis", "string", "math", "cjson", "getmetatable(_G)", "getmetatable('')"];
    for table in tables.into_iter().chain(["getmetatable('').__index", "select(2, pairs(os))", "rawget(_G, 'bit')"]) {
        for change in ["t.x = 1", "rawset(t, 'x', 1)", "setmetatable(t, {})", "table.insert(t, 1)"] {
            lua.assert_fails(&format!("local t = {table} {change}"), "Attempt to modify a readonly table");
        }
    }
    for change in ["x = 1", "type = 1", "loadstring('x = 1')()", "coroutine.wrap(function() x = 1 end)()"] {
        lua.assert_fails(change, "Attempt to modify a readonly table");
    }
    lua.assert_fails("return x", "user_script:1: Script attempted to access nonexistent global variable 'x'");
}

#[test]
fn only_text_is_loaded() {
    let lua = Lua::new();
    assert_eq!(lua.show("loadstring('return 1 + 1')()"), "2");
    assert_eq!(lua.show("select(2, loadstring(string.dump(function() end)))"), "attempt to load a binary chunk");
    assert!(lua.vm.compile(b"\x1bLuaQ", MEMORY_LIMIT_BYTES).is_err());
}

#[test]
fn a_chunk_keeps_its_name_while_the_collector_is_eager() {
    let script = "collectgarbage('setpause', 0) collectgarbage('setstepmul', 0) collectgarbage()
        local _, error = loadstring(('local a = function() return \"b\" end '):rep(100) .. '?', '=' .. ('n'):rep(9))
        return {ok = error}";
    assert_eq!(Lua::new().run(script), "+nnnnnnnnn:1: unexpected symbol near '?'");
}

#[test]
fn a_library_registers_functions_that_get_the_full_globals() {
    let lua = Lua { vm: Vm::new(Purpose::Libraries, "7.4.0"), ..Lua::new() };
    let load = |source: &str| lua.vm.load_library(source.as_bytes(), MEMORY_LIMIT_BYTES, Some(Duration::ZERO));
    let fault = |source| load(source).err().map(|error: LoadError| error.to_string()).unwrap_or_default();
    assert!(fault("return string.rep").ends_with("nonexistent global variable 'string'"));
    assert!(fault("while true do end").ends_with("FUNCTION LOAD timeout"));
    let functions =
        load("redis.register_function('twice', function(_, args) return string.rep(args[1], 2) end)").unwrap();
    assert_eq!(lua.call(&functions[0].function, &[b"ab"]), "$4 abab");
}
