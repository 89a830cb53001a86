//! MULTI, EXEC and WATCH.

use crate::client::Transaction;
use crate::prelude::*;
use crate::{acl, dispatch};

pub(super) fn commands() -> Vec<Spec> {
    let control = NOSCRIPT | LOADING | STALE | FAST | ALLOW_BUSY;
    Group::TRANSACTIONS.of([
        Spec::engine("multi", 1, control | UNQUEUED, multi).doc("", "Starts to queue commands."),
        Spec::host("exec", 1, NOSCRIPT | LOADING | STALE | SKIP_SLOWLOG | UNQUEUED, exec)
            .doc("", "Runs the queued commands as one."),
        Spec::engine("discard", 1, control | UNQUEUED, discard).doc("", "Drops the queued commands."),
        Spec::engine("watch", -2, control | UNQUEUED, watch)
            .keys(KeySpec::range(1, -1, 1, RO))
            .doc("key [key ...]", "Makes the next EXEC do nothing if one of these keys changes."),
        Spec::engine("unwatch", 1, control, unwatch).doc("", "Forgets the watched keys."),
    ])
}

fn multi(engine: &mut Engine, Call { client, reply, .. }: Call) -> Outcome {
    let transaction = &mut engine.clients[client].transaction;
    if transaction.is_some() {
        return Err(Error::new("ERR MULTI calls can not be nested"));
    }
    *transaction = Some(Transaction::default());
    reply.ok();
    Ok(())
}

fn discard(engine: &mut Engine, call: Call) -> Outcome {
    engine.clients[call.client].transaction.take().ok_or(Error::new("ERR DISCARD without MULTI"))?;
    unwatch(engine, call)
}

fn watch(engine: &mut Engine, Call { client, args, reply }: Call) -> Outcome {
    if engine.clients[client].transaction.is_some() {
        return Err(Error::new("ERR WATCH inside MULTI is not allowed"));
    }
    for key in &args[1..] {
        let existed = engine.db(client).exists(key);
        // A key that was found expired just now must not break its own watch.
        crate::data::signals::deliver(engine);
        engine.watches.add(&mut engine.clients[client], key, existed);
        engine.refresh_interest();
    }
    reply.ok();
    Ok(())
}

fn unwatch(engine: &mut Engine, Call { client, reply, .. }: Call) -> Outcome {
    clear_watches(engine, client);
    reply.ok();
    Ok(())
}

/// Returns whether every watched key is as it was.
fn clear_watches(engine: &mut Engine, id: ClientId) -> bool {
    let (client, keyspace, now_ms) = (&mut engine.clients[id], &engine.data.keyspace, engine.clock.now_ms());
    let has_expired = client.watched.iter().filter(|watch| watch.existed).any(|watch| {
        let entry = keyspace.database(watch.db).get(keyspace.key(&watch.key));
        entry.is_none_or(|entry| entry.expires_at_ms().is_some_and(|at_ms| at_ms < now_ms))
    });
    let is_intact = !has_expired && !client.flags.contains(ClientFlags::WATCH_BROKEN);
    engine.watches.clear(client);
    engine.refresh_interest();
    is_intact
}

fn exec(engine: &mut Engine, host: &mut dyn Host, Call { client, reply, .. }: Call) -> Outcome {
    let transaction = engine.clients[client].transaction.take().ok_or(Error::new("ERR EXEC without MULTI"))?;
    let is_intact = clear_watches(engine, client);
    if transaction.is_spoiled {
        return Err(Error::new("EXECABORT Transaction discarded because of previous errors."));
    }
    if !is_intact {
        reply.null_array();
        return Ok(());
    }
    reply.array(transaction.commands.len());
    engine.nesting += 1;
    for (command, args) in &transaction.commands {
        let args = &args::borrowed(args);
        match acl::check(engine, client, command, args, acl::Context::Transaction) {
            Ok(()) => _ = dispatch::run(engine, host, command, Call { client, args, reply }, true),
            Err(error) => dispatch::report(engine, client, Some(command), &error, reply),
        }
    }
    engine.nesting -= 1;
    Ok(())
}
