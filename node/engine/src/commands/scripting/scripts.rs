//! EVAL, EVALSHA and SCRIPT.

use super::{is_flush_mode, key_count, kill};
use crate::prelude::*;
use crate::scripts::{self, Kind, Program, Script, debugging};

const NO_SCRIPT: Error = Error::new("NOSCRIPT No matching script. Please use EVAL.");

pub(super) fn command() -> Spec {
    let subcommands = [
        Spec::engine("debug", 3, NOSCRIPT, debug)
            .doc("YES|SYNC|NO", "Has this connection's next EVAL run in the debugger."),
        Spec::engine("exists", -3, NOSCRIPT, exists)
            .tips(&["request_policy:all_shards", "response_policy:agg_logical_and"])
            .doc("sha1 [sha1 ...]", "Says which of these scripts are cached."),
        Spec::engine("flush", -2, NOSCRIPT, flush)
            .tips(tips::ALL_NODES_SUCCEED)
            .doc("[ASYNC|SYNC]", "Empties the script cache."),
        Spec::engine("kill", 2, NOSCRIPT | ALLOW_BUSY, |engine, call| kill(engine, Kind::Script, call.reply))
            .tips(tips::ONE_SHARD_SUCCEEDS)
            .doc("", "Stops the running script, unless it has written."),
        Spec::engine("load", 3, NOSCRIPT | STALE, load)
            .tips(tips::ALL_NODES_SUCCEED)
            .doc("script", "Compiles a script and keeps it until a flush."),
        Spec::engine("show", 3, NOSCRIPT, show).doc("sha1", "Gives the text of a cached script."),
    ];
    Spec::container("script", "Manages the cache of Lua scripts.", subcommands)
}

pub(super) fn eval(engine: &mut Engine, host: &mut dyn Host, call: Call) -> Outcome {
    let key_count = key_count(call.args, Error::NOT_INTEGER)?;
    if engine.clients[call.client].flags.contains(ClientFlags::DEBUGS) {
        return debugging::begin(engine, call, key_count);
    }
    let script = engine.scripts.cache.compile(call.args[1], engine.config.script_memory_limit)?;
    run(engine, host, call, &script, key_count)
}

pub(super) fn evalsha(engine: &mut Engine, host: &mut dyn Host, call: Call) -> Outcome {
    let key_count = key_count(call.args, Error::NOT_INTEGER)?;
    if engine.clients[call.client].flags.contains(ClientFlags::DEBUGS) {
        return Err(Error::new("ERR Please use EVAL instead of EVALSHA for debugging"));
    }
    let script = engine.scripts.cache.find(call.args[1]).ok_or(NO_SCRIPT)?.clone();
    run(engine, host, call, &script, key_count)
}

fn run(engine: &mut Engine, host: &mut dyn Host, call: Call, script: &Script, key_count: usize) -> Outcome {
    engine.scripts.cache.note_use(script);
    let program = Program { kind: Kind::Script, name: &script.digest, flags: script.flags, function: &script.function };
    scripts::run(engine, host, call, program, key_count)
}

fn load(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    reply.bulk(engine.scripts.cache.load(args[2], engine.config.script_memory_limit)?.digest);
    Ok(())
}

fn show(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    reply.bulk(&engine.scripts.cache.find(args[2]).ok_or(NO_SCRIPT)?.source);
    Ok(())
}

fn exists(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    reply.array(args.len() - 2);
    args[2..].iter().for_each(|digest| reply.integer(engine.scripts.cache.find(digest).is_some().into()));
    Ok(())
}

fn flush(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    if args.len() > 3 || !args[2..].iter().all(|word| is_flush_mode(word)) {
        return Err(Error::new("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    engine.scripts.cache.flush();
    reply.ok();
    Ok(())
}

fn debug(engine: &mut Engine, Call { client, args, reply }: Call) -> Outcome {
    const SYNC: ClientFlags = ClientFlags::DEBUGS.union(ClientFlags::DEBUGS_IN_SYNC);
    let mode = match &*keyword(args[2]) {
        b"NO" => ClientFlags::empty(),
        b"YES" => ClientFlags::DEBUGS,
        b"SYNC" => SYNC,
        _ => return Err(Error::new("ERR Use SCRIPT DEBUG YES/SYNC/NO")),
    };
    let flags = &mut engine.clients[client].flags;
    *flags = (*flags - SYNC) | mode;
    reply.ok();
    Ok(())
}
