//! The `redis` table.

use keyfleet_resp::{DoubleText, Protocol};
use smallvec::SmallVec;

use crate::raw::{Args, Index, Kind, Outcome, Raise, Stack, UPVALUE};
use crate::{Unchecked, debugger, from_reply, registration, sha1_hex};

/// Redis's name for the table, and Valkey's.
pub const TABLE_NAMES: [&str; 2] = ["redis", "server"];

const LOG_LEVELS: [(&str, u32); 4] = [("LOG_DEBUG", 0), ("LOG_VERBOSE", 1), ("LOG_NOTICE", 2), ("LOG_WARNING", 3)];
const REPL_AOF: u32 = 1;
const REPL_REPLICA: u32 = 2;
const REPL_ALL: u32 = REPL_AOF | REPL_REPLICA;
const MAX_LOGGED_BYTES: usize = 1024;

pub fn push_for_running(stack: &mut Stack<'_>, name: &str, redis_version: &str) {
    let table = stack.new_table();
    fill_common(stack, table, redis_version);
    stack.set_natives(
        table,
        &[
            ("call", |args, stack| if call(args, stack)? { Ok(1) } else { Err(Raise::Top) }),
            ("pcall", |args, stack| call(args, stack).map(|_| 1)),
            ("error_reply", error_reply),
            ("status_reply", status_reply),
            ("sha1hex", sha1hex),
            ("setresp", setresp),
            ("set_repl", set_repl),
            // Effects are always what is replicated.
            ("replicate_commands", |_, stack| return_boolean(stack, true)),
            ("breakpoint", debugger::breakpoint),
            ("debug", debugger::debug),
        ],
    );
    stack.push_bytes(name);
    stack.set_closures(table, &[("acl_check_cmd", acl_check_cmd)]);
    let targets =
        [("NONE", 0), ("AOF", REPL_AOF), ("SLAVE", REPL_REPLICA), ("REPLICA", REPL_REPLICA), ("ALL", REPL_ALL)];
    for (name, value) in targets {
        stack.push_number(value);
        stack.set_field(table, &format!("REPL_{name}"));
    }
}

pub fn fill_for_loading(stack: &mut Stack<'_>, table: Index, name: &str, redis_version: &str) {
    fill_common(stack, table, redis_version);
    stack.push_bytes(name);
    stack.set_closures(table, &[("register_function", registration::register_function)]);
}

fn fill_common(stack: &mut Stack<'_>, table: Index, redis_version: &str) {
    stack.set_natives(table, &[("log", log)]);
    let number = redis_version.split('.').fold(0, |number, part| number << 8 | part.parse().unwrap_or(0_u32));
    for (name, value) in LOG_LEVELS.into_iter().chain([("REDIS_VERSION_NUM", number)]) {
        stack.push_number(value);
        stack.set_field(table, name);
    }
    stack.push_bytes(redis_version);
    stack.set_field(table, "REDIS_VERSION");
}

/// The name under which the script reached the running native's table.
pub fn table_name(stack: &Stack<'_>) -> String {
    String::from_utf8_lossy(stack.bytes(UPVALUE).unwrap_or_default()).into_owned()
}

fn return_boolean(stack: &mut Stack<'_>, value: bool) -> Outcome {
    stack.push_boolean(value);
    Ok(1)
}

/// Lends `work` the arguments as the words of a command. Strings are not copied.
fn with_words<T>(args: Args<'_>, work: impl FnOnce(&[&[u8]]) -> T) -> Result<T, &'static str> {
    const MAX_EXACT_INTEGER: f64 = (i64::MAX / 2) as f64;
    if args.count() == 0 {
        return Err("ERR Please specify at least one argument for this redis lib call");
    }
    // Lua's own conversion of a number would keep only 14 digits.
    let mut digits = SmallVec::<[u8; 128]>::new();
    let mut numbers = SmallVec::<[(usize, usize); 8]>::new();
    let mut words = SmallVec::<[&[u8]; 16]>::new();
    for index in 1..=args.count() {
        match args.kind(index) {
            Kind::String => words.push(args.as_bytes(index).unwrap_or_default()),
            Kind::Number => {
                match args.as_number(index).unwrap_or_default() {
                    whole if whole.abs() <= MAX_EXACT_INTEGER && whole as i64 as f64 == whole => {
                        digits.extend_from_slice(itoa::Buffer::new().format(whole as i64).as_bytes());
                    }
                    number => digits.extend_from_slice(&DoubleText::from(number)),
                }
                numbers.push((words.len(), digits.len()));
                words.push(b"");
            }
            _ => return Err("ERR Lua redis lib command arguments must be strings or integers"),
        }
    }
    let mut start = 0;
    for &(word, end) in &numbers {
        words[word] = &digits[std::mem::replace(&mut start, end)..end];
    }
    Ok(work(&words))
}

/// Pushes a command's reply. Returns false if it is an error.
fn call(args: Args<'_>, stack: &mut Stack<'_>) -> Outcome<bool> {
    let shared = stack.shared();
    // A few slow commands take as long as many instructions.
    shared.check_in()?;
    let mut reply = shared.command_reply.borrow_mut();
    let sent = with_words(args, |words| {
        // One string can be given thousands of times, and the server copies each.
        stack.check_memory(words.iter().map(|word| word.len()).sum::<usize>())?;
        shared.with_server(|server| server.call(words, &mut reply))?;
        if let Some(debugger) = shared.debugger.get() {
            debugger.after_command(words, reply.contiguous());
        }
        Ok(())
    });
    match sent {
        Ok(sent) => sent?,
        Err(text) => {
            stack.push_wrapped("err", text.as_bytes());
            return Ok(false);
        }
    }
    let bytes = reply.contiguous();
    let pushed = from_reply::push(stack, bytes).map(|()| !bytes.starts_with(b"-"));
    reply.clear();
    pushed
}

fn acl_check_cmd(args: Args<'_>, stack: &mut Stack<'_>) -> Outcome {
    let verdict = with_words(args, |words| stack.shared().with_server(|server| server.permits(words)));
    let fault = match verdict.map_err(Raise::reply)?? {
        Ok(is_permitted) => return return_boolean(stack, is_permitted),
        Err(Unchecked::UnknownCommand) => "Invalid command passed to",
        Err(Unchecked::WrongArity) => "Wrong number of args for",
    };
    Err(Raise::reply(format!("ERR {fault} {}.acl_check_cmd()", table_name(stack))))
}

fn only_string<'a>(args: Args<'a>) -> Option<&'a [u8]> {
    (args.count() == 1 && args.kind(1) == Kind::String).then(|| args.as_bytes(1))?
}

const BAD_REPLY_ARGUMENTS: &[u8] = b"ERR wrong number or type of arguments";

fn status_reply(args: Args<'_>, stack: &mut Stack<'_>) -> Outcome {
    match only_string(args) {
        Some(text) => stack.push_wrapped("ok", text),
        None => stack.push_wrapped("err", BAD_REPLY_ARGUMENTS),
    }
    Ok(1)
}

/// The first word is the error's code, unless it is the only one.
fn error_reply(args: Args<'_>, stack: &mut Stack<'_>) -> Outcome {
    let text = only_string(args).unwrap_or(BAD_REPLY_ARGUMENTS);
    let mut text = text.strip_prefix(b"-").unwrap_or(text);
    while let [start @ .., b'\r' | b'\n'] = text {
        text = start;
    }
    stack.check_memory(text.len())?;
    stack.push_wrapped("err", &[if text.contains(&b' ') { &b""[..] } else { b"ERR " }, text].concat());
    Ok(1)
}

fn sha1hex(args: Args<'_>, stack: &mut Stack<'_>) -> Outcome {
    if args.count() != 1 {
        return Err(Raise::reply("ERR wrong number of arguments"));
    }
    stack.return_bytes(&sha1_hex(args.as_bytes(1).unwrap_or_default()))
}

fn setresp(args: Args<'_>, stack: &mut Stack<'_>) -> Outcome {
    let protocol = match (args.count(), args.as_int(1)) {
        (1, Some(2)) => Protocol::Resp2,
        (1, Some(3)) => Protocol::Resp3,
        (1, _) => return Err(Raise::reply("ERR RESP version must be 2 or 3.")),
        _ => return Err(Raise::reply("ERR redis.setresp() requires one argument.")),
    };
    stack.shared().command_reply.borrow_mut().set_protocol(protocol);
    Ok(0)
}

fn set_repl(args: Args<'_>, stack: &mut Stack<'_>) -> Outcome {
    if args.count() != 1 {
        return Err(Raise::reply("ERR redis.set_repl() requires one argument."));
    }
    let Some(targets @ 0..=REPL_ALL) = args.as_int(1).map(i32::cast_unsigned) else {
        return Err(Raise::reply("ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE."));
    };
    stack
        .shared()
        .with_server(|server| server.set_replication(targets & REPL_AOF != 0, targets & REPL_REPLICA != 0))?;
    Ok(0)
}

fn log(args: Args<'_>, _: &mut Stack<'_>) -> Outcome {
    if args.count() < 2 {
        return Err(Raise::reply("ERR redis.log() requires two arguments or more."));
    }
    let level = args.as_int(1).ok_or_else(|| Raise::reply("ERR First argument must be a number (log level)."))?;
    let words = (2..=args.count()).filter_map(|index| args.as_bytes(index));
    let bytes: Vec<u8> =
        words.flat_map(|word| b" ".iter().chain(word)).skip(1).take(MAX_LOGGED_BYTES).copied().collect();
    // A script's text must not pose as another line of the log.
    let line = String::from_utf8_lossy(&bytes).replace(char::is_control, " ");
    match level {
        0 => tracing::trace!("{line}"),
        1 => tracing::debug!("{line}"),
        2 => tracing::info!("{line}"),
        3 => tracing::warn!("{line}"),
        _ => return Err(Raise::reply("ERR Invalid debug level.")),
    }
    Ok(0)
}
