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

fn save(engine: &mut Engine, node: &mut Node, Call { client, .. }: Call) -> Outcome {
    node.disk.start_save(engine, &node.replicator, Some(client))
}

fn bgsave(engine: &mut Engine, node: &mut Node, Call { client, args, reply }: Call) -> Outcome {
    if args.len() > 2 || args.get(1).is_some_and(|word| !word.eq_ignore_ascii_case(b"SCHEDULE")) {
        return Err(Error::SYNTAX);
    }
    // Inside a transaction, a snapshot would hold half of it.
    if engine.can_suspend(client) {
        node.disk.start_save(engine, &node.replicator, None)?;
        reply.status("Background saving started");
    } else {
        node.disk.schedule_save()?;
        reply.status("Background saving scheduled");
    }
    Ok(())
}

fn bgrewriteaof(engine: &mut Engine, node: &mut Node, Call { client, reply, .. }: Call) -> Outcome {
    let is_postponed = node.disk.aof_mut().request_rewrite()?;
    let state = if engine.can_suspend(client) && !is_postponed { "started" } else { "scheduled" };
    reply.status(format!("Background append only file rewriting {state}"));
    Ok(())
}

fn lastsave(_: &mut Engine, node: &mut Node, Call { reply, .. }: Call) -> Outcome {
    reply.integer(node.disk.last_saved_ms() / 1000);
    Ok(())
}
