//! FCALL and FUNCTION.

use std::time::Duration;

use keyfleet_rdb::{Payload, Version, WriteOptions};

use super::{is_flush_mode, key_count, kill};
use crate::args::shown;
use crate::data::Audience;
use crate::glob;
use crate::prelude::*;
use crate::scripts::{self, Kind, Libraries, Limits, Program};

const MAX_LOAD_TIME: Duration = Duration::from_millis(500);
const ENGINE_NAME: &str = "LUA";

pub(super) fn command() -> Spec {
    let change = |name, arity, flags, handler| {
        Spec::engine(name, arity, flags | WRITE | NOSCRIPT, handler).tips(tips::ALL_SHARDS_SUCCEED)
    };
    let subcommands = [
        change("delete", 3, WRITE, delete).doc("library-name", "Removes a library and its functions."),
        Spec::engine("dump", 2, NOSCRIPT, dump).doc("", "Serialises all libraries."),
        change("flush", -2, WRITE, flush).doc("[ASYNC|SYNC]", "Removes all libraries."),
        Spec::engine("kill", 2, NOSCRIPT | ALLOW_BUSY, |engine, call| kill(engine, Kind::Function, call.reply))
            .tips(tips::ONE_SHARD_SUCCEEDS)
            .doc("", "Stops the running function, unless it has written."),
        Spec::engine("list", -2, NOSCRIPT, list)
            .tips(&["nondeterministic_output_order"])
            .doc("[LIBRARYNAME library-name-pattern] [WITHCODE]", "Describes the libraries."),
        change("load", -3, DENYOOM, load).doc("[REPLACE] function-code", "Adds a library."),
        change("restore", -3, DENYOOM, restore)
            .doc("serialized-value [FLUSH|APPEND|REPLACE]", "Adds the libraries that FUNCTION DUMP gave."),
        Spec::engine("stats", 2, NOSCRIPT | ALLOW_BUSY, stats)
            .tips(tips::SHARD_REPORTS)
            .doc("", "Describes the running function, and counts the libraries."),
    ];
    Spec::container("function", "Manages libraries of Lua functions.", subcommands)
}

pub(super) fn fcall(engine: &mut Engine, host: &mut dyn Host, call: Call) -> Outcome {
    let found = engine.scripts.libraries.function(call.args[1]).ok_or(Error::new("ERR Function not found"))?.clone();
    let key_count = key_count(call.args, Error::new("ERR Bad number of keys provided"))?;
    let name = found.name.as_bytes();
    let program = Program { kind: Kind::Function, name, flags: Some(found.flags), function: &found.function };
    scripts::run(engine, host, call, program, key_count)
}

fn limits(engine: &Engine, client: ClientId) -> Limits {
    match engine.clients[client].is_replaying() {
        true => Limits::REPLAY,
        false => Limits { memory_bytes: engine.config.script_memory_limit, time: Some(MAX_LOAD_TIME) },
    }
}

/// Counts a change to the libraries, and replicates it as the request that made it.
fn record_change(engine: &mut Engine, client: ClientId, args: Args) {
    engine.data.changes += 1;
    engine.data.effects.push(Audience::all(), engine.clients[client].db, args);
}

fn load(engine: &mut Engine, Call { client, args, reply }: Call) -> Outcome {
    let (options, source) = (&args[2..args.len() - 1], args[args.len() - 1]);
    if let Some(unknown) = options.iter().find(|option| !option.eq_ignore_ascii_case(b"REPLACE")) {
        return Err(error!("ERR Unknown option given: {}", shown(unknown)));
    }
    let limits = limits(engine, client);
    reply.bulk(engine.scripts.libraries.load(source, !options.is_empty(), limits)?);
    record_change(engine, client, args);
    Ok(())
}

fn delete(engine: &mut Engine, Call { client, args, reply }: Call) -> Outcome {
    engine.scripts.libraries.delete(args[2])?;
    record_change(engine, client, args);
    reply.ok();
    Ok(())
}

fn flush(engine: &mut Engine, Call { client, args, reply }: Call) -> Outcome {
    match args[2..] {
        [] => {}
        [mode] if is_flush_mode(mode) => {}
        [_] => return Err(Error::new("ERR FUNCTION FLUSH only supports SYNC|ASYNC option")),
        _ => return Err(Error::subcommand_syntax(args)),
    }
    engine.scripts.libraries = Libraries::default();
    record_change(engine, client, args);
    reply.ok();
    Ok(())
}

fn dump(engine: &mut Engine, Call { reply, .. }: Call) -> Outcome {
    let options = WriteOptions { version: Version::V10, compression: engine.config.rdbcompression, checksum: true };
    reply.bulk(keyfleet_rdb::dump_functions(engine.scripts.libraries.sources().map(|source| &source[..]), options));
    Ok(())
}

fn restore(engine: &mut Engine, Call { client, args, reply }: Call) -> Outcome {
    if args.len() > 4 {
        return Err(Error::subcommand_syntax(args));
    }
    let policy = keyword(args.get(3).copied().unwrap_or(b"APPEND"));
    if !matches!(&*policy, b"APPEND" | b"REPLACE" | b"FLUSH") {
        return Err(Error::new("ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE."));
    }
    let payload = Payload::open(args[2], true).map_err(|cause| error!("ERR {cause}"))?;
    let sources = payload.functions().map_err(|cause| error!("ERR The payload does not hold functions: {cause}"))?;
    let limits = limits(engine, client);
    if &*policy == b"FLUSH" {
        let mut libraries = Libraries::default();
        libraries.restore(&sources, false, limits)?;
        engine.scripts.libraries = libraries;
    } else {
        engine.scripts.libraries.restore(&sources, &*policy == b"REPLACE", limits)?;
    }
    record_change(engine, client, args);
    reply.ok();
    Ok(())
}

fn list(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    let (mut has_code, mut pattern, mut words) = (false, None, args[2..].iter());
    while let Some(word) = words.next() {
        match &*keyword(word) {
            b"WITHCODE" if !has_code => has_code = true,
            b"LIBRARYNAME" if pattern.is_none() => {
                pattern = Some(words.next().ok_or(Error::new("ERR library name argument was not given"))?);
            }
            _ => return Err(error!("ERR Unknown argument {}", shown(word))),
        }
    }
    let is_wanted = |name: &str| pattern.is_none_or(|pattern| glob::matches_ignoring_case(pattern, name.as_bytes()));
    let libraries: Vec<_> = engine.scripts.libraries.iter().filter(|library| is_wanted(&library.name)).collect();
    reply.array(libraries.len());
    for library in libraries {
        reply.map(3 + usize::from(has_code));
        ["library_name", &library.name, "engine", ENGINE_NAME, "functions"].iter().for_each(|word| reply.bulk(word));
        reply.array(library.functions.len());
        for function in &library.functions {
            reply.map(3);
            ["name", &function.name, "description"].iter().for_each(|word| reply.bulk(word));
            reply.bulk_or_null(function.description.as_ref());
            reply.bulk("flags");
            reply.set(function.flags.names().count());
            function.flags.names().for_each(|name| reply.status(name));
        }
        if has_code {
            reply.bulk("library_code");
            reply.bulk(&library.source);
        }
    }
    Ok(())
}

fn stats(engine: &mut Engine, Call { reply, .. }: Call) -> Outcome {
    let scripts = &engine.scripts;
    let running = scripts.busy.as_ref().filter(|busy| busy.kind == Kind::Function);
    if running.is_none() {
        scripts.refuse_if_busy()?;
    }
    reply.map(2);
    reply.bulk("running_script");
    if let Some(running) = running {
        reply.map(3);
        reply.bulk("name");
        reply.bulk(&running.name);
        reply.bulk("command");
        reply.bulks(&running.request);
        reply.bulk("duration_ms");
        reply.integer(engine.clock.since(running.started).as_millis() as i64);
    } else {
        reply.null();
    }
    reply.bulk("engines");
    reply.map(1);
    reply.bulk(ENGINE_NAME);
    reply.map(2);
    reply.bulk("libraries_count");
    reply.count(scripts.libraries.library_count());
    reply.bulk("functions_count");
    reply.count(scripts.libraries.function_count());
    Ok(())
}
