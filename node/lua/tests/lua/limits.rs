use crate::{Lua, MEMORY_LIMIT_BYTES, STOPPED};

/// Runs with as much stack as the node's main thread has.
fn on_main_stack(test: impl FnOnce() + Send + 'static) {
    std::thread::Builder::new().stack_size(8 << 20).spawn(test).unwrap().join().unwrap();
}

#[test]
fn a_script_that_outgrows_its_memory_fails_and_gives_it_back() {
    let lua = Lua::new();
    let tree = "local t = {('x'):rep(1000)} for i = 1, 15 do t = {t, t} end";
    for script in [
        "local t = {} while true do t[#t + 1] = {} end".to_owned(),
        "return ('x'):rep(2^30)".into(),
        "local t = {} while true do t[#t + 1] = redis.call('x', #t) end".into(),
        "local t = {} while true do t[#t + 1] = coroutine.create(function() end) end".into(),
        "return cjson.decode('[' .. ('{},'):rep(200000) .. '1]')".into(),
        "return cmsgpack.unpack('\\221\\255\\255\\255\\255' .. ('\\144'):rep(200000))".into(),
        "cjson.encode_sparse_array(false, 0) return cjson.encode({[2^30] = 1})".into(),
        "local s, t = ('x'):rep(2^16), {} for i = 1, 1000 do t[i] = s end redis.call(unpack(t))".into(),
        format!("{tree} return cjson.encode(t)"),
        format!("{tree} return cmsgpack.pack(t)"),
    ] {
        lua.assert_fails(&script, "not enough memory");
        assert!(lua.vm.used_bytes() < MEMORY_LIMIT_BYTES / 8, "{script}");
    }
    lua.assert_fails(&format!("{tree} return t"), "does not fit");
    assert_eq!(lua.run("return 1"), ":1");
}

#[test]
fn errors_are_survived_with_the_memory_full() {
    let script = "local list, done = nil, coroutine.create(function() end)
        coroutine.resume(done)
        local function grow() while true do list = {list} end end
        local function deep() return 1 + deep() end
        for i = 1, 20 do
            pcall(grow) pcall(coroutine.resume, done) pcall(xpcall, error, error) pcall(deep)
            pcall(loadstring, 'return {}') pcall(redis.call, 'x') pcall(bit.band, {})
        end";
    let lua = Lua::new();
    lua.run(script);
    assert_eq!(lua.run("return 1"), ":1");
}

#[test]
fn a_script_cannot_leave_the_collector_off() {
    let lua = Lua::new();
    lua.run("collectgarbage('setpause', 1e6) collectgarbage('stop')");
    assert_eq!(lua.run("for i = 1, 200000 do local t = {i} end return 1"), ":1");
}

#[test]
fn recursion_of_every_kind_ends_in_an_error() {
    on_main_stack(|| {
        let lua = Lua::new();
        for (script, cause) in [
            ("local function f() return 1 + f() end f()", "stack overflow"),
            ("local function f() assert(pcall(f)) end f()", "stack overflow"),
            ("local function f() string.gsub('a', 'a', f) end f()", "stack overflow"),
            ("local function f() coroutine.wrap(f)() end f()", "stack overflow"),
            ("assert(loadstring('return ' .. ('('):rep(1e4)))", "too many syntax levels"),
            ("string.find(('a'):rep(1e5), ('a?'):rep(1e5))", "pattern too complex"),
            ("unpack({}, -2^31, 2^31 - 1)", "too many results"),
            ("local t = {} t[1] = t cjson.encode_max_depth(1e9) cjson.encode(t)", "excessive nesting (1001)"),
            (
                "cjson.decode_max_depth(1e9) cjson.decode(('{\"a\":'):rep(1e5))",
                "too many nested data structures (1001)",
            ),
            ("cmsgpack.unpack(('\\145'):rep(1e5))", "Too many nested"),
            ("cmsgpack.unpack(('\\1'):rep(1e5))", "stack overflow"),
            ("struct.unpack(('b'):rep(1e5), ('b'):rep(1e5))", "stack overflow"),
        ] {
            lua.assert_fails(script, cause);
        }
        assert!(lua.run("local t = {} t[1] = t return t").ends_with("*1 -ERR reached lua stack limit"));
        assert!(lua.run("local t = {} t.map = {t} return t").ends_with(":1 -ERR reached lua stack limit"));
        let deepest = "local t = {} t.a = t
            local function f(n) if n == 0 then pcall(cjson.encode, t) else string.gsub('a', 'a', function() f(n - 1) end) end end
            f(190) return 1";
        assert_eq!(lua.run(deepest), ":1");
    });
}

#[test]
fn no_script_outlives_the_order_to_stop() {
    for script in [
        "while true do end",
        "while true do pcall(function() while true do end end) end",
        "while true do redis.pcall('x') end",
        "while true do xpcall(function() while true do end end, function() while true do end end) end",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
        "local function f(n) for i = 1, n > 0 and 100 or 0 do coroutine.wrap(f)(n - 1) end end f(20)",
    ] {
        let lua = Lua { check_ins: 5, ..Lua::new() };
        assert!(lua.run(script).starts_with('-'), "{script}");
        assert_eq!(lua.run("for i = 1, 1000 do end return 1"), ":1");
    }
    Lua { check_ins: 0, ..Lua::new() }.assert_fails("while true do end", STOPPED);
}

#[test]
fn a_dropped_script_frees_its_code() {
    let lua = Lua::new();
    let text = "x".repeat(10_000);
    for number in 0..1000 {
        assert_eq!(lua.run(&format!("return #'{number:04}{text}'")), ":10004");
    }
}
