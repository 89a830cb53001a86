//! Finding keys without knowing their names.

use crate::commands::scan::{ScanKind, ScanOptions};
use crate::glob;
use crate::prelude::*;

/// Where expired keys cannot be removed, all keys may be expired ones.
const MAX_RANDOM_TRIES: usize = 100;

pub(super) fn commands() -> Vec<Spec> {
    vec![
        Spec::data("keys", 2, READONLY, keys)
            .acl(Categories::DANGEROUS)
            .tips(&["request_policy:all_shards", "nondeterministic_output_order"])
            .doc("pattern", "Lists all keys that match a pattern."),
        Spec::data("scan", -2, READONLY, scan)
            .tips(&["nondeterministic_output", "request_policy:special", "response_policy:special"])
            .doc("cursor [MATCH pattern] [COUNT count] [TYPE type]", "Lists keys, a few at a time."),
        Spec::data("randomkey", 1, READONLY, randomkey)
            .tips(&["request_policy:all_shards", "response_policy:special", "nondeterministic_output"])
            .doc("", "Returns a random key."),
    ]
}

fn keys(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let header = reply.defer();
    let found = db.database().listed().filter(|entry| glob::matches(args[1], entry.key()) && db.is_visible(entry));
    let count = found.map(|entry| reply.bulk(entry.key())).count();
    reply.finish(header, Aggregate::Array, count);
    Ok(())
}

fn scan(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let options = ScanOptions::parse(&args[1..], ScanKind::Keys)?;
    let mut found = Vec::new();
    let cursor = options.run(|cursor, seen| {
        db.database().scan(cursor, |entry| {
            *seen += 1;
            let has_type =
                options.type_name.is_none_or(|wanted| wanted.eq_ignore_ascii_case(entry.type_name().as_bytes()));
            if has_type && options.matches(entry.key()) {
                found.push(entry.key().to_vec());
            }
        })
    });
    found.retain(|key| db.exists(key));
    reply.array(2);
    reply.bulk_integer(cursor);
    reply.bulks(found);
    Ok(())
}

fn randomkey(db: &mut Db, _: Args, reply: &mut Replies) -> Outcome {
    let (mut rng, mut tries) = (db.rng(), 0);
    let found = loop {
        let key = db.database().random(&mut rng).map(|entry| entry.key().to_vec());
        tries += usize::from(db.caller.expiry != crate::data::Expiry::Remove);
        if key.as_ref().is_none_or(|key| db.exists(key)) || tries == MAX_RANDOM_TRIES {
            break key;
        }
    };
    reply.bulk_or_null(found);
    Ok(())
}
