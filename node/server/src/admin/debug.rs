//! DEBUG, which test suites lean on. It is off unless `enable-debug-command` allows it.

use std::time::Duration;

use keyfleet_disk::Loader;
use keyfleet_engine::prelude::*;

use crate::cluster;
use crate::node::Node;

const HELP: &[&str] = &[
    "DEBUG <subcommand> [<arg> [value] [opt] ...]. Subcommands are:",
    "CHANGE-REPL-ID: forget the replication history, so that replicas need a full sync.",
    "CLUSTERLINK KILL ..., DROP-CLUSTER-PACKET-FILTER <type>: break the cluster bus.",
    "CONFIG-REWRITE-FORCE-ALL: CONFIG REWRITE, with a line for every directive.",
    "DIGEST, DIGEST-VALUE <key> ...: fingerprints of all data, or of values.",
    "ERROR <text>: reply with this error.",
    "LOADAOF: load the AOF in place of the data.",
    "LOG <text>: write to the log.",
    "OBJECT <key>: describe a value.",
    "PAUSE-CRON <0|1>: stop the periodic work.",
    "POPULATE <count> [<prefix>] [<size>]: make string keys.",
    "PROTOCOL <type>: reply with a sample of a RESP3 type.",
    "RELOAD [NOSAVE] [NOFLUSH] [MERGE]: save the RDB file and load it; with NOFLUSH, beside the data.",
    "REPLICATE <command> ...: send a command to the replicas alone.",
    "SET-ACTIVE-EXPIRE <0|1>: stop the search for expired keys.",
    "SET-DISABLE-DENY-SCRIPTS <0|1>: let scripts run noscript commands.",
    "SLEEP <seconds>: hold up the node.",
    "STRINGMATCH-LEN: match random patterns.",
    "HELP",
];

pub fn command(handlers: &mut HostHandlers<Node>) -> Spec {
    handlers
        .spec("debug", -2, ADMIN | NOSCRIPT | LOADING | STALE | PROTECTED, debug)
        .doc("subcommand [arg [arg ...]]", "Tools for testing. DEBUG HELP lists them.")
}

fn debug(engine: &mut Engine, node: &mut Node, call: Call) -> Outcome {
    if let Some(handler) = cluster::debug::subcommand(call.args) {
        return cluster::with_member(engine, node, call, |engine, member, call| handler(member, engine.clock(), call));
    }
    match (&*keyword(call.args[1]), &call.args[2..]) {
        (b"HELP", []) => {
            call.reply.array(HELP.len());
            HELP.iter().for_each(|line| call.reply.status(line));
            return Ok(());
        }
        (b"SLEEP", [seconds]) => {
            let duration = args::double(seconds).ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
            node.net.background.threads.sleep(duration.unwrap_or_default());
        }
        (b"PAUSE-CRON", [switch]) => node.vitals.is_cron_paused = *switch != b"0",
        (b"CHANGE-REPL-ID", []) => node.replicator.protocol.disown_history(),
        (b"LOADAOF", []) if engine.can_suspend(call.client) && !engine.conditions().is_loading => {
            keyfleet_disk::reload_aof(node, engine).map_err(|error| error!("ERR {error:#}"))?;
        }
        (b"CONFIG-REWRITE-FORCE-ALL", []) => super::config::rewrite_file(engine, node, true)?,
        (b"RELOAD", options) => reload(engine, node, options)?,
        _ => return keyfleet_engine::debug::run(engine, call),
    }
    call.reply.ok();
    Ok(())
}

fn reload(engine: &mut Engine, node: &mut Node, options: Args) -> Outcome {
    if !options.iter().all(|option| matches!(&*keyword(option), b"MERGE" | b"NOFLUSH" | b"NOSAVE")) {
        return Err(Error::new("ERR DEBUG RELOAD only supports the MERGE, NOFLUSH and NOSAVE options."));
    }
    if engine.conditions().is_loading {
        return Err(Error::new("ERR DEBUG RELOAD cannot run during a load"));
    }
    let has = |wanted: &[u8]| options.iter().any(|option| option.eq_ignore_ascii_case(wanted));
    if !has(b"NOSAVE") {
        node.disk.save_now(engine, &node.replicator).map_err(|error| error!("ERR the data was not saved: {error}"))?;
    }
    let platform = &node.net.background.platform;
    let file = platform.files.reader(&engine.config().dbfilename);
    let loaded = file.map_err(Into::into).and_then(|file| Loader::new(engine, platform).load(file));
    let loaded = loaded.map_err(|error| error!("ERR Error trying to load the RDB dump: {error:#}"))?;
    if has(b"NOFLUSH") {
        let added = engine.merge_data(&loaded.keyspace, &loaded.libraries, has(b"MERGE"));
        added.map_err(|error| error!("ERR Error trying to load the RDB dump: {error}"))?;
    } else {
        node.disk.replace_data(engine, loaded, true);
    }
    tracing::info!("DB reloaded by DEBUG RELOAD");
    Ok(())
}
