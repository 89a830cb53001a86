//! SAVE, BGSAVE, BGREWRITEAOF and LASTSAVE.

use keyfleet_engine::prelude::*;

use crate::node::Node;

pub fn commands(handlers: &mut HostHandlers<Node>) -> Vec<Spec> {
    Group::SERVER.of([
        handlers
            .spec("save", 1, ADMIN | NOSCRIPT | NO_ASYNC_LOADING | NO_MULTI, save)
            .doc("", "Writes the RDB file, and replies when it is on disk. Other clients are served meanwhile."),
        handlers
            .spec("bgsave", -1, ADMIN | NOSCRIPT | NO_ASYNC_LOADING, bgsave)
            .doc("[SCHEDULE]", "Starts to write the RDB file."),
        handlers
            .spec("bgrewriteaof", 1, ADMIN | NOSCRIPT | NO_ASYNC_LOADING, bgrewriteaof)
            .doc("", "Starts to replace the AOF with a snapshot."),
        handlers
            .spec("lastsave", 1, LOADING | STALE | FAST, lastsave)
            .acl(Categories::ADMIN | Categories::DANGEROUS)
            .tips(&["nondeterministic_output"])
            .doc("", "Returns the time of the last successful save."),
    ])
}

const IN_PROGRESS: Error = Error::new("ERR Background save already in progress");

fn start(engine: &mut Engine, node: &mut Node, waiter: Option<ClientId>) -> Outcome {
    let point = node.replication.point(engine);
    node.persistence.saver.start(engine, point, waiter).map_err(|error| error!("ERR the save cannot start: {error}"))
}

fn save(engine: &mut Engine, node: &mut Node, Call { client, .. }: Call) -> Outcome {
    if node.persistence.saver.job().is_some() { Err(IN_PROGRESS) } else { start(engine, node, Some(client)) }
}

fn bgsave(engine: &mut Engine, node: &mut Node, Call { client, args, reply }: Call) -> Outcome {
    if args.len() > 2 || args.get(1).is_some_and(|word| !word.eq_ignore_ascii_case(b"SCHEDULE")) {
        return Err(Error::SYNTAX);
    }
    if node.persistence.saver.job().is_some() {
        return Err(IN_PROGRESS);
    }
    // Inside a transaction, a snapshot would hold half of it.
    if engine.can_suspend(client) {
        start(engine, node, None)?;
        reply.status("Background saving started");
    } else {
        node.persistence.saver.is_scheduled = true;
        reply.status("Background saving scheduled");
    }
    Ok(())
}

fn bgrewriteaof(engine: &mut Engine, node: &mut Node, Call { client, reply, .. }: Call) -> Outcome {
    let rewriter = &mut node.persistence.aof.rewriter;
    if rewriter.started().is_some() {
        return Err(Error::new("ERR Background append only file rewriting already in progress"));
    }
    // It starts at the end of this turn, between transactions.
    rewriter.is_scheduled = true;
    reply.status(format!(
        "Background append only file rewriting {}",
        if engine.can_suspend(client) && !rewriter.is_postponed { "started" } else { "scheduled" }
    ));
    Ok(())
}

fn lastsave(_: &mut Engine, node: &mut Node, Call { reply, .. }: Call) -> Outcome {
    reply.integer(node.persistence.saver.last_saved_ms / 1000);
    Ok(())
}
