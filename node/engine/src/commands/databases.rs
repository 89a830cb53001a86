//! Commands on whole databases.

use crate::data::Dataset;
use crate::prelude::*;

pub(super) fn commands() -> Vec<Spec> {
    let dangerous = Categories::KEYSPACE | Categories::DANGEROUS;
    Group::SERVER.of([
        Spec::data("dbsize", 1, READONLY | FAST, dbsize)
            .acl(Categories::KEYSPACE)
            .tips(&["request_policy:all_shards", "response_policy:agg_sum"])
            .doc("", "Counts the database's keys."),
        Spec::data("flushdb", -1, WRITE, flushdb)
            .acl(dangerous)
            .tips(tips::ALL_SHARDS_SUCCEED)
            .doc("[ASYNC|SYNC]", "Deletes the database's keys."),
        Spec::engine("flushall", -1, WRITE, flushall)
            .acl(dangerous)
            .tips(tips::ALL_SHARDS_SUCCEED)
            .doc("[ASYNC|SYNC]", "Deletes the keys of every database."),
        Spec::data("swapdb", 3, WRITE | FAST, swapdb).acl(dangerous).doc("index1 index2", "Exchanges two databases."),
    ])
}

pub(super) fn database_index(data: &Dataset, arg: &[u8]) -> Outcome<usize> {
    checked_index(data, args::integer_in(arg, i32::MIN.into()..=i32::MAX.into())?)
}

fn checked_index(data: &Dataset, index: i64) -> Outcome<usize> {
    usize::try_from(index).ok().filter(|&index| index < data.keyspace.databases().len()).ok_or(Error::DB_OUT_OF_RANGE)
}

fn dbsize(db: &mut Db, _: Args, reply: &mut Replies) -> Outcome {
    reply.count(db.database().len());
    Ok(())
}

fn flush(db: &mut Db, args: Args, index: Option<usize>) -> Outcome {
    let is_async = match args[1..] {
        [] => db.config.lazyfree_lazy_user_flush,
        [mode] if mode.eq_ignore_ascii_case(b"ASYNC") => true,
        [mode] if mode.eq_ignore_ascii_case(b"SYNC") => false,
        _ => return Err(Error::SYNTAX),
    };
    db.data.flush(index);
    if !is_async {
        drop(db.data.keyspace.take_garbage());
    }
    // Even when nothing was here, a replica may have keys of its own.
    db.propagate(args);
    Ok(())
}

fn flushdb(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    flush(db, args, Some(db.index())).map(|()| reply.ok())
}

/// With `save` rules, the host replies once a restart can no longer bring the keys back.
fn flushall(engine: &mut Engine, Call { client, args, reply }: Call) -> Outcome {
    flush(&mut engine.db(client), args, None)?;
    let is_heard = !engine.clients[client].flags.contains(ClientFlags::UNHEARD);
    let waits = is_heard && engine.can_suspend(client) && !engine.config.save.is_empty();
    engine.flushers.get_or_insert_default().extend(waits.then_some(client));
    if waits {
        engine.suspend(client)
    } else {
        reply.ok()
    }
    Ok(())
}

fn swapdb(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    if db.config.cluster_enabled {
        return Err(Error::new("ERR SWAPDB is not allowed in cluster mode"));
    }
    let range = i32::MIN.into()..=i32::MAX.into();
    let first = args::integer_or(args[1], range.clone(), "ERR invalid first DB index")?;
    let second = args::integer_or(args[2], range, "ERR invalid second DB index")?;
    let (first, second) = (checked_index(db.data, first)?, checked_index(db.data, second)?);
    db.data.swap(first, second);
    reply.ok();
    Ok(())
}
