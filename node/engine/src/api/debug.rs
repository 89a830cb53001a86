//! The subcommands of DEBUG that need nothing of the host.

use keyfleet_log::Audience;
use keyfleet_store::value::Digest;

use crate::commands::keys::encoding;
use crate::data::usage::idle_ms;
use crate::glob;
use crate::prelude::*;

/// They tune internals of Redis that Keyfleet does not have.
const WITHOUT_EFFECT: [&[u8]; 5] =
    [b"QUICKLIST-PACKED-THRESHOLD", b"DICT-RESIZING", b"REPLYBUFFER", b"JMAP", b"LISTPACK"];

/// Refuses a subcommand that it does not know.
pub fn run(engine: &mut Engine, Call { client, args, reply }: Call) -> Outcome {
    match (&*keyword(args[1]), &args[2..]) {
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
            act(engine, client, word, values).unwrap_or_else(|| Err(Error::subcommand_syntax(args)))?;
            reply.ok();
        }
    }
    Ok(())
}

/// The subcommands whose reply is OK. `None` for one that does not exist.
fn act(engine: &mut Engine, client: ClientId, word: &[u8], values: Args) -> Option<Outcome> {
    match (word, values) {
        (b"SET-ACTIVE-EXPIRE", [switch]) => engine.data.sweeps_expired = *switch != b"0",
        (b"SET-DISABLE-DENY-SCRIPTS", [switch]) => engine.scripts.allows_any_command = *switch != b"0",
        (b"LOG", [text]) => tracing::warn!("DEBUG LOG: {}", String::from_utf8_lossy(text)),
        (b"REPLICATE", [_, ..]) => engine.data.effects.push(Audience::REPLICAS, engine.clients[client].db, values),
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
