//! One run of a script: whether it may start, and what is put back when it ends.

use keyfleet_lua::{Function, Invocation, ScriptFlags};

use super::Kind;
use super::busy::Watchdog;
use super::calls::{Calls, Rights};
use crate::args::Args;
use crate::table::flags::*;
use crate::table::{Call, Command};
use crate::{Engine, Error, Host, Outcome, admission};

pub(crate) struct Program<'a> {
    pub kind: Kind,
    /// A script's digest, or a function's name.
    pub name: &'a [u8],
    /// `None` for a script without a shebang, which is judged command by command.
    pub flags: Option<ScriptFlags>,
    pub function: &'a Function,
}

/// The request's words are the command, the script, the number of keys, the keys and the arguments.
pub(crate) fn run(
    engine: &mut Engine,
    host: &mut dyn Host,
    Call { client, args, reply }: Call<'_>,
    program: Program<'_>,
    key_count: usize,
) -> Outcome {
    let command = engine.table.resolve(args)?;
    let (keys, arguments) = args[3..].split_at(key_count);
    let rights = rights(engine, command, program.flags, keys, engine.clients[client].is_replaying())?;
    let invocation =
        Invocation { name: program.name, keys, args: arguments, memory_limit_bytes: engine.config.script_memory_limit };
    let watchdog = Watchdog::new(engine, client, program.kind, program.name, args);

    let mut calls = Calls::begin(engine, host, client, rights, watchdog);
    program.function.run(&mut calls, invocation, reply);
    let has_failed = calls.end();
    engine.stats.commands[command.id].failed += u64::from(has_failed);
    Ok(())
}

/// Admission has made most of these checks, but not for a script that was loaded, or a node that
/// changed, earlier in the same transaction.
pub(super) fn rights(
    engine: &Engine,
    command: &Command,
    declared: Option<ScriptFlags>,
    keys: Args<'_>,
    is_replayed: bool,
) -> Outcome<Rights> {
    let flags = declared.unwrap_or(ScriptFlags::ALLOW_CROSS_SLOT_KEYS);
    let is_read_only = command.flags.contains(READONLY) || flags.contains(ScriptFlags::NO_WRITES);
    let lacks_memory = engine.config.maxmemory != 0
        && engine.scripts.was_out_of_memory
        && !flags.intersects(ScriptFlags::ALLOW_OOM | ScriptFlags::NO_WRITES);
    if !is_replayed {
        match declared {
            Some(flags) => check_declared(engine, command, flags, lacks_memory)?,
            None if admission::is_stale(engine) => return Err(admission::STALE_ERROR),
            None => {}
        }
    }
    let keeps_to_one_slot = engine.config.cluster_enabled && !flags.contains(ScriptFlags::ALLOW_CROSS_SLOT_KEYS);
    let slot = keys.first().filter(|_| keeps_to_one_slot).map(|key| engine.data.keyspace.key(key).slot());
    Ok(Rights { is_replayed, is_read_only, lacks_memory, keeps_to_one_slot, slot, has_written: false })
}

fn check_declared(engine: &Engine, command: &Command, flags: ScriptFlags, lacks_memory: bool) -> Outcome {
    if flags.contains(ScriptFlags::NO_CLUSTER) && engine.config.cluster_enabled {
        return Err(Error::new("ERR Can not run script on cluster, 'no-cluster' flag is set."));
    }
    if admission::is_stale(engine) && !flags.contains(ScriptFlags::ALLOW_STALE) {
        return Err(Error::new(
            "MASTERDOWN Link with MASTER is down, replica-serve-stale-data is set to 'no' and 'allow-stale' flag is not \
             set on the script.",
        ));
    }
    if !flags.contains(ScriptFlags::NO_WRITES) {
        admission::check_write(engine).map_err(|error| match error.code() {
            "READONLY" => Error::new("READONLY Can not run script with write flag on readonly replica"),
            _ => error,
        })?;
        if command.flags.contains(READONLY) {
            return Err(Error::new("ERR Can not execute a script with write flag using *_ro command."));
        }
    }
    if lacks_memory {
        return Err(Error::new(
            "OOM allow-oom flag is not set on the script, can not run it when used memory > 'maxmemory'",
        ));
    }
    Ok(())
}
