//! DEBUG, which test suites lean on. It is off unless `enable-debug-command` allows it.

use std::time::Duration;

use keyfleet_disk::{Loaded, Loader};
use keyfleet_engine::data::usage::idle_ms;
use keyfleet_engine::prelude::*;
use keyfleet_engine::{encoding, glob};
use keyfleet_store::value::Digest;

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

/// They tune internals of Redis that Keyfleet does not have.
const WITHOUT_EFFECT: [&[u8]; 5] =
    [b"QUICKLIST-PACKED-THRESHOLD", b"DICT-RESIZING", b"REPLYBUFFER", b"JMAP", b"LISTPACK"];

pub fn command(handlers: &mut HostHandlers<Node>) -> Spec {
    handlers
        .spec("debug", -2, ADMIN | NOSCRIPT | LOADING | STALE | PROTECTED, debug)
        .doc("subcommand [arg [arg ...]]", "Tools for testing. DEBUG HELP lists them.")
}

fn debug(engine: &mut Engine, node: &mut Node, call: Call) -> Outcome {
    if let Some(handler) = crate::cluster::debug::subcommand(call.args) {
        return crate::cluster::with_member(engine, node, call, handler);
    }
    let Call { client, args, reply } = call;
    match (&*keyword(args[1]), &args[2..]) {
        (b"HELP", []) => {
            reply.array(HELP.len());
            HELP.iter().for_each(|line| reply.status(line));
        }
        (b"DIGEST", []) => reply.status(Digest::of_keyspace(&engine.data.keyspace).to_string()),
        (b"DIGEST-VALUE", keys) => {
            reply.array(keys.len());
            for entry in keys.iter().map(|key| stored(engine, client, key)) {
                reply.status(entry.map_or(Digest::default(), |entry| Digest::default().with_value(entry)).to_string());
            }
        }
        (b"OBJECT", [key, ..]) => {
            reply.status(describe(stored(engine, client, key).ok_or(Error::NO_SUCH_KEY)?, engine))
        }
        (b"ERROR", [text]) => reply.error(text),
        (b"PROTOCOL", [kind]) => sample(kind, reply)?,
        (b"STRINGMATCH-LEN", []) => {
            reply.status(format!("Apparently Redis did not crash: test passed, {} matches", match_at_random()))
        }
        (word, values) => {
            act(engine, node, client, word, values).unwrap_or_else(|| Err(Error::subcommand_syntax(args)))?;
            reply.ok();
        }
    }
    Ok(())
}

/// The subcommands whose reply is OK. `None` for one that does not exist.
fn act(engine: &mut Engine, node: &mut Node, client: ClientId, word: &[u8], values: Args) -> Option<Outcome> {
    match (word, values) {
        (b"SLEEP", [seconds]) => {
            let duration = args::double(seconds).ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
            node.net.background.threads.sleep(duration.unwrap_or_default());
        }
        (b"SET-ACTIVE-EXPIRE", [switch]) => engine.data.sweeps_expired = *switch != b"0",
        (b"SET-DISABLE-DENY-SCRIPTS", [switch]) => engine.scripts.allows_any_command = *switch != b"0",
        (b"PAUSE-CRON", [switch]) => node.vitals.is_cron_paused = *switch != b"0",
        (b"LOG", [text]) => tracing::warn!("DEBUG LOG: {}", String::from_utf8_lossy(text)),
        (b"REPLICATE", [_, ..]) => {
            engine.data.effects.push(keyfleet_engine::data::Audience::REPLICAS, engine.clients[client].db, values)
        }
        (b"CHANGE-REPL-ID", []) => node.replicator.protocol.disown_history(),
        (b"LOADAOF", []) if engine.can_suspend(client) && !engine.conditions.is_loading => {
            return Some(keyfleet_disk::reload_aof(node, engine).map_err(|error| error!("ERR {error:#}")));
        }
        (b"CONFIG-REWRITE-FORCE-ALL", []) => return Some(super::config::rewrite_file(engine, node, true)),
        (b"RELOAD", options) => return Some(reload(engine, node, options)),
        (b"POPULATE", [count, options @ ..]) if options.len() <= 2 => {
            return Some(populate(engine.db(client), count, options));
        }
        _ if WITHOUT_EFFECT.contains(&word) => {}
        _ => return None,
    }
    Some(Ok(()))
}

/// Even an entry whose time has passed.
fn stored<'a>(engine: &'a Engine, client: ClientId, key: &[u8]) -> Option<&'a Entry> {
    let keyspace = &engine.data.keyspace;
    keyspace.database(engine.clients[client].db).get(keyspace.key(key))
}

fn describe(entry: &Entry, engine: &Engine) -> String {
    const TYPE_AND_FOOTER_BYTES: usize = 11;
    let options = keyfleet_rdb::WriteOptions { compression: engine.config.rdbcompression, ..Default::default() };
    format!(
        "Value at:0x0 refcount:1 encoding:{} serializedlength:{} lru:{} lru_seconds_idle:{}",
        encoding(entry),
        keyfleet_rdb::dump(entry.value(), options).len() - TYPE_AND_FOOTER_BYTES,
        entry.access(),
        idle_ms(entry.access(), engine.clock.now_ms()) / 1000
    )
}

fn reload(engine: &mut Engine, node: &mut Node, options: Args) -> Outcome {
    if !options.iter().all(|option| matches!(&*keyword(option), b"MERGE" | b"NOFLUSH" | b"NOSAVE")) {
        return Err(Error::new("ERR DEBUG RELOAD only supports the MERGE, NOFLUSH and NOSAVE options."));
    }
    if engine.conditions.is_loading {
        return Err(Error::new("ERR DEBUG RELOAD cannot run during a load"));
    }
    let has = |wanted: &[u8]| options.iter().any(|option| option.eq_ignore_ascii_case(wanted));
    if !has(b"NOSAVE") {
        node.disk.save_now(engine, &node.replicator).map_err(|error| error!("ERR the data was not saved: {error}"))?;
    }
    let platform = &node.net.background.platform;
    let file = platform.files.reader(&engine.config.dbfilename);
    let loaded = file.map_err(Into::into).and_then(|file| Loader::new(engine, platform).load(file));
    let loaded = loaded.map_err(|error| error!("ERR Error trying to load the RDB dump: {error:#}"))?;
    if has(b"NOFLUSH") {
        let added = add_loaded(engine, &loaded, has(b"MERGE"));
        added.map_err(|error| error!("ERR Error trying to load the RDB dump: {error}"))?;
    } else {
        node.disk.replace_data(engine, loaded, true);
    }
    tracing::info!("DB reloaded by DEBUG RELOAD");
    Ok(())
}

/// Adds all of it or none. As in Redis, it is not replicated.
fn add_loaded(engine: &mut Engine, loaded: &Loaded, replaces: bool) -> Outcome {
    let databases = loaded.keyspace.databases().iter().enumerate();
    let mut entries = databases.flat_map(|(db, database)| database.iter().map(move |entry| (db, entry)));
    let keyspace = &engine.data.keyspace;
    let exists = |(db, entry): &(usize, &Entry)| keyspace.database(*db).get(keyspace.key(entry.key())).is_some();
    if let Some((_, entry)) = entries.find(exists).filter(|_| !replaces) {
        return Err(error!("ERR the key '{}' exists already", args::shown(entry.key())));
    }
    engine.scripts.libraries.add_sources(&loaded.libraries, replaces)?;
    engine.data.merge(&loaded.keyspace);
    Ok(())
}

/// As in Redis, the keys are not replicated.
fn populate(mut db: Db, count: &[u8], options: Args) -> Outcome {
    let (prefix, size) =
        (options.first().copied().unwrap_or(b"key"), options.get(1).map_or(Ok(0), |size| args::count(size))?);
    db.check_string_len(size)?;
    for number in 0..args::count(count)? {
        let (key, mut value) =
            ([prefix, format!(":{number}").as_bytes()].concat(), format!("value:{number}").into_bytes());
        value.resize(if size == 0 { value.len() } else { size }, 0);
        if !db.exists(&key) {
            db.put(&key, OwnedValue::String(&value), None);
            db.changed_quietly(&key, 0);
        }
    }
    Ok(())
}

fn match_at_random() -> usize {
    let mut rng = fastrand::Rng::with_seed(0);
    let mut text = || (0..rng.usize(..32)).filter_map(|_| rng.choice(b"*?[]^-\\ab").copied()).collect::<Vec<u8>>();
    (0..100_000).filter(|_| glob::matches(&text(), &text())).count()
}

fn sample(kind: &[u8], reply: &mut Replies) -> Outcome {
    match &*keyword(kind) {
        b"STRING" => reply.bulk("Hello World"),
        b"INTEGER" => reply.integer(12345),
        b"DOUBLE" => reply.double_text(b"3.141"),
        b"BIGNUM" => reply.big_number(b"1234567999999999999999999999999999999"),
        b"NULL" => reply.null(),
        b"TRUE" => reply.boolean(true),
        b"FALSE" => reply.boolean(false),
        b"VERBATIM" => reply.verbatim(b"txt", "This is a verbatim\nstring"),
        kind @ (b"ARRAY" | b"SET") => {
            reply.aggregate(if kind == b"SET" { Aggregate::Set } else { Aggregate::Array }, 3);
            (0..3).for_each(|number| reply.integer(number));
        }
        b"MAP" => {
            reply.map(3);
            for number in 0..3 {
                reply.integer(number);
                reply.boolean(number == 1);
            }
        }
        b"ATTRIB" => {
            if reply.is_resp3() {
                reply.raw(b"|1\r\n");
                reply.field("key-popularity").array(2);
                reply.field("key:123").integer(90);
            }
            reply.bulk("Some real reply following the attribute");
        }
        b"PUSH" if reply.is_resp3() => {
            reply.bulk("Some real reply following the push reply");
            reply.push(2);
            reply.field("server-cpu-usage").integer(42);
        }
        _ => {
            return Err(Error::new(
                "ERR Wrong protocol type name. Use string|integer|double|bignum|null|array|set|map|attrib|push|verbatim|true|false",
            ));
        }
    }
    Ok(())
}
