//! A value in its RDB form.

use keyfleet_rdb::{LoadedValue, Payload, Usage, Version, WriteOptions};

use crate::data::usage::UsageRules;
use crate::prelude::*;

pub(super) fn commands() -> Vec<Spec> {
    const SYNTAX: &str = "key ttl serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]";
    let restorer = |name, flags| Spec::data(name, -4, flags, restore).key(1, OW | UPDATE).acl(Categories::DANGEROUS);
    vec![
        Spec::data("dump", 2, READONLY, dump)
            .key(1, RO | ACCESS)
            .tips(&["nondeterministic_output"])
            .doc("key", "Returns a value in the form that RESTORE takes."),
        restorer("restore", WRITE | DENYOOM).doc(SYNTAX, "Makes a key from what DUMP returned."),
        restorer("restore-asking", WRITE | DENYOOM | ASKING).doc(SYNTAX, "RESTORE, for a slot that is being imported."),
    ]
}

fn dump(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let options = WriteOptions { compression: db.config.rdbcompression, ..WriteOptions::default() };
    let payload = |value| keyfleet_rdb::dump(value, WriteOptions { version: Version::exact_for(value), ..options });
    reply.bulk_or_null(db.read(args[1]).map(Entry::value).map(payload));
    Ok(())
}

#[derive(Default)]
struct Options {
    replaces: bool,
    is_absolute: bool,
    usage: Option<Usage>,
}

fn parse_options(mut rest: Args) -> Outcome<Options> {
    let mut options = Options::default();
    while let Some(word) = rest.split_off_first() {
        let mut number = || args::integer(rest.split_off_first().ok_or(Error::SYNTAX)?);
        match (&*keyword(word), options.usage) {
            (b"REPLACE", _) => options.replaces = true,
            (b"ABSTTL", _) => options.is_absolute = true,
            (b"IDLETIME", None | Some(Usage::IdleSeconds(_))) => {
                let seconds =
                    number()?.try_into().map_err(|_| Error::new("ERR Invalid IDLETIME value, must be >= 0"))?;
                options.usage = Some(Usage::IdleSeconds(seconds));
            }
            (b"FREQ", None | Some(Usage::Frequency(_))) => {
                let count =
                    number()?.try_into().map_err(|_| Error::new("ERR Invalid FREQ value, must be >= 0 and <= 255"))?;
                options.usage = Some(Usage::Frequency(count));
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(options)
}

fn restore(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let (key, options) = (args[1], parse_options(&args[4..])?);
    if !options.replaces && db.exists(key) {
        return Err(Error::new("BUSYKEY Target key name already exists."));
    }
    let expires_at_ms = match args::integer(args[2])? {
        ..0 => return Err(Error::new("ERR Invalid TTL value, must be >= 0")),
        0 => None,
        ttl => Some(if options.is_absolute { ttl } else { ttl.saturating_add(db.now_ms()) }),
    };
    let payload = Payload::open(args[3], true).map_err(|error| error!("ERR {error}"))?;
    let value = payload.value(&db.limits(), db.data.module_types).map_err(|error| {
        tracing::debug!("A RESTORE payload was refused {error}");
        Error::new("ERR Bad data format")
    })?;
    reply.ok();
    if expires_at_ms.is_some_and(|at_ms| db.is_past(at_ms)) {
        if db.delete(key) {
            db.propagate_removal(key);
        }
        return Ok(());
    }
    let entry = match value {
        LoadedValue::String(string) => Entry::new(key, OwnedValue::String(&string), expires_at_ms),
        LoadedValue::Object(object) => Entry::new(key, OwnedValue::Object(object), expires_at_ms),
    };
    entry.set_access(UsageRules::from(db.config).import(options.usage, db.now_ms()));
    db.insert(key, entry);
    db.changed(key, Events::GENERIC, "restore", 1);
    if let Some(at_ms) = expires_at_ms.filter(|_| !options.is_absolute) {
        let at_ms = at_ms.to_string();
        db.propagate(&[&args[..2], &[at_ms.as_bytes()], &args[3..], &[b"ABSTTL"]].concat());
    }
    Ok(())
}
