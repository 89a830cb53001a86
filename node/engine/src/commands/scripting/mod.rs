//! EVAL, FCALL, and the commands that manage scripts and function libraries.

mod functions;
mod scripts;

use keyfleet_resp::parse_integer;

use crate::prelude::*;
use crate::scripts::Kind;
use crate::table::HostHandler;

pub(super) fn commands() -> Vec<Spec> {
    let run = |name, handler: HostHandler| {
        let (flags, key_flags) = match str::ends_with(name, "_ro") {
            true => (READONLY, RO | ACCESS),
            false => (MAY_REPLICATE, RW | ACCESS | UPDATE),
        };
        Spec::host(name, -3, flags | NOSCRIPT | STALE | SKIP_MONITOR | NO_MANDATORY_KEYS | RUNS_SCRIPT, handler)
            .keys(KeySpec::counted(2, key_flags))
    };
    const SCRIPT: &str = "script numkeys [key [key ...]] [arg [arg ...]]";
    const DIGEST: &str = "sha1 numkeys [key [key ...]] [arg [arg ...]]";
    const FUNCTION: &str = "function numkeys [key [key ...]] [arg [arg ...]]";
    Group::SCRIPTING.of([
        run("eval", scripts::eval).doc(SCRIPT, "Runs a Lua script."),
        run("eval_ro", scripts::eval).doc(SCRIPT, "Runs a Lua script that may only read."),
        run("evalsha", scripts::evalsha).doc(DIGEST, "Runs a cached script."),
        run("evalsha_ro", scripts::evalsha).doc(DIGEST, "Runs a cached script that may only read."),
        run("fcall", functions::fcall).doc(FUNCTION, "Runs a function of a library."),
        run("fcall_ro", functions::fcall).doc(FUNCTION, "Runs a function that may only read."),
        scripts::command(),
        functions::command(),
    ])
}

fn key_count(args: Args, not_a_number: Error) -> Outcome<usize> {
    match parse_integer(args[2]).ok_or(not_a_number)? {
        ..0 => Err(Error::new("ERR Number of keys can't be negative")),
        count if count as usize > args.len() - 3 => {
            Err(Error::new("ERR Number of keys can't be greater than number of args"))
        }
        count => Ok(count as usize),
    }
}

/// Either way, the interpreter is freed at once.
fn is_flush_mode(word: &[u8]) -> bool {
    matches!(&*keyword(word), b"SYNC" | b"ASYNC")
}

fn kill(engine: &mut Engine, kind: Kind, reply: &mut Replies) -> Outcome {
    engine.scripts.kill(kind).map(|()| reply.ok())
}
