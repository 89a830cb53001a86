//! What a script can reach: a list of globals, and guards where stock Lua trusts its caller.

use crate::raw::{Args, GLOBALS, Guard, Index, Kind, Outcome, Raise, Stack, UPVALUE};
use crate::read_only::{self, refuse_proxy, see_through_proxy};
use crate::{api, libraries};

/// Left out are those that reach files or other scripts' environments, `load`, whose reader could
/// run the collector under the parser, and `newproxy`, which gives finalizers.
const STOCK_GLOBALS: [&str; 19] = [
    "_VERSION",
    "assert",
    "collectgarbage",
    "error",
    "gcinfo",
    "getmetatable",
    "ipairs",
    "next",
    "pairs",
    "rawequal",
    "rawget",
    "rawset",
    "select",
    "setmetatable",
    "tonumber",
    "tostring",
    "type",
    "unpack",
    "xpcall",
];

/// Lua's matcher recurses once for each repetition or parenthesis, and has no limit of its own.
const MAX_PATTERN_REPETITIONS: usize = 1000;
/// What Lua lets a C function push.
const MAX_UNPACKED: i64 = 8000;

/// Pushes the real table of a running script's globals, and puts a proxy in the place of Lua's own.
pub fn build(stack: &mut Stack<'_>, redis_version: &str) {
    read_only::prepare(stack);
    add_guards(stack);
    let globals = push_strict_table(stack);
    for name in STOCK_GLOBALS {
        stack.push_field(GLOBALS, name);
        stack.set_field(globals, name);
    }
    stack.set_natives(globals, &[("pcall", pcall), ("loadstring", loadstring)]);
    let mut publish = |name: &str, push: &dyn Fn(&mut Stack<'_>)| {
        push(stack);
        read_only::wrap(stack);
        stack.set_field(globals, name);
    };
    for name in ["coroutine", "string", "table"] {
        publish(name, &|stack| _ = stack.push_field(GLOBALS, name));
    }
    for name in api::TABLE_NAMES {
        publish(name, &|stack| api::push_for_running(stack, name, redis_version));
    }
    publish("math", &libraries::push_math);
    publish("os", &push_os);
    publish("bit", &libraries::push_bit);
    publish("cjson", &libraries::push_json);
    publish("cmsgpack", &libraries::push_msgpack);
    publish("struct", &libraries::push_struct);
    hide_string_metatable(stack, globals);

    stack.push_copy(globals);
    read_only::wrap(stack);
    stack.push_copy(-1);
    stack.set_field(globals, "_G");
    stack.replace(GLOBALS);
}

/// Pushes the real table of the globals that a library has while it is being loaded.
pub fn build_for_loading(stack: &mut Stack<'_>, redis_version: &str) {
    let globals = push_strict_table(stack);
    for name in api::TABLE_NAMES {
        let table = push_strict_table(stack);
        api::fill_for_loading(stack, table, name, redis_version);
        read_only::wrap(stack);
        stack.set_field(globals, name);
    }
}

/// A table in which reading what is not there is an error.
fn push_strict_table(stack: &mut Stack<'_>) -> Index {
    let (table, metatable) = (stack.new_table(), stack.new_table());
    stack.set_natives(metatable, &[("__index", undeclared)]);
    stack.set_metatable(table);
    table
}

fn undeclared(args: Args<'_>, _: &mut Stack<'_>) -> Outcome {
    Err(Raise::message(match args.as_bytes(2).map(String::from_utf8_lossy) {
        Some(name) => format!("Script attempted to access nonexistent global variable '{name}'"),
        None => "Second argument to luaProtectedTableError must be a string or number".to_owned(),
    }))
}

fn push_os(stack: &mut Stack<'_>) {
    let os = stack.new_table();
    stack.push_field(GLOBALS, "os");
    stack.push_field(os + 1, "clock");
    stack.set_field(os, "clock");
    stack.truncate(os);
}

fn hide_string_metatable(stack: &mut Stack<'_>, globals: Index) {
    stack.push_bytes("");
    stack.push_metatable(-1);
    let (metatable, shown) = (stack.top(), stack.new_table());
    stack.push_field(globals, "string");
    stack.set_field(shown, "__index");
    read_only::wrap(stack);
    stack.set_field(metatable, "__metatable");
    stack.pop(2);
}

fn add_guards(stack: &mut Stack<'_>) {
    // A new coroutine counts its instructions from zero, so short ones would never check in.
    let check_in: Guard = |_, stack| stack.shared().check_in();
    let guards: [(&str, &str, Guard); 15] = [
        ("_G", "next", see_through_proxy),
        ("_G", "rawget", see_through_proxy),
        ("_G", "rawset", refuse_proxy),
        ("_G", "setmetatable", refuse_proxy),
        ("_G", "unpack", limit_unpack),
        ("_G", "xpcall", wrap_handler),
        ("_G", "collectgarbage", note_collector_use),
        ("table", "insert", refuse_proxy),
        ("coroutine", "create", check_in),
        ("coroutine", "wrap", check_in),
        (
            "string",
            "find",
            |args, stack| {
                if args.is_given(4) && stack.is_true(4) { Ok(()) } else { limit_pattern(args, stack) }
            },
        ),
        ("string", "match", limit_pattern),
        ("string", "gmatch", limit_pattern),
        ("string", "gfind", limit_pattern),
        ("string", "gsub", limit_pattern),
    ];
    for (library, name, guard) in guards {
        stack.push_field(GLOBALS, library);
        stack.guard(name, guard);
        stack.pop(1);
    }
    stack.push_field(GLOBALS, "pairs");
    stack.push_field(GLOBALS, "next");
    stack.set_upvalue(-2);
    stack.pop(1);
}

fn note_collector_use(_: Args<'_>, stack: &mut Stack<'_>) -> Outcome<()> {
    stack.shared().has_tuned_collector.set(true);
    Ok(())
}

/// Lua's own check overflows an `int` when the ends are far apart.
fn limit_unpack(args: Args<'_>, _: &mut Stack<'_>) -> Outcome<()> {
    let first = i64::from(args.as_int(2).unwrap_or(1));
    let last = args.as_int(3).map_or(0, i64::from);
    if last - first >= MAX_UNPACKED { Err(Raise::message("too many results to unpack")) } else { Ok(()) }
}

fn limit_pattern(args: Args<'_>, _: &mut Stack<'_>) -> Outcome<()> {
    let pattern = args.as_bytes(2).filter(|pattern| pattern.len() > MAX_PATTERN_REPETITIONS).unwrap_or_default();
    let repetitions = pattern.iter().filter(|byte| b"?*+-()".contains(byte)).count();
    if repetitions > MAX_PATTERN_REPETITIONS { Err(Raise::message("pattern too complex")) } else { Ok(()) }
}

/// The handler of the error that stops a script would run where nothing can interrupt it.
fn wrap_handler(args: Args<'_>, stack: &mut Stack<'_>) -> Outcome<()> {
    if args.kind(2) == Kind::Function {
        stack.push_copy(2);
        stack.push_closure(|_, stack| {
            if !stack.shared().is_stopping() {
                stack.push_copy(UPVALUE);
                stack.push_copy(1);
                stack.call(1, Some(1), None);
            }
            Ok(1)
        });
        stack.replace(2);
    }
    Ok(())
}

/// As in Redis, it gives a command's error as a string, which is what older scripts expect.
fn pcall(args: Args<'_>, stack: &mut Stack<'_>) -> Outcome {
    if args.count() == 0 {
        return Err(Raise::argument(1, "value expected"));
    }
    let has_succeeded = stack.call_arguments();
    if !has_succeeded && stack.kind(1) == Kind::Table {
        match stack.push_field(1, "err") {
            Kind::String | Kind::Number => stack.replace(1),
            _ => stack.pop(1),
        }
    }
    stack.prepend_boolean(has_succeeded)?;
    Ok(stack.top() as usize)
}

fn loadstring(args: Args<'_>, stack: &mut Stack<'_>) -> Outcome {
    let source = args.bytes(1)?;
    let name = if args.is_given(2) { args.bytes(2)? } else { source };
    stack.push_nil();
    Ok(if stack.compile(source, name) { 1 } else { 2 })
}
