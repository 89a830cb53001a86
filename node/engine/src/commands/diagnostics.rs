//! MONITOR, and small facts about the node.

use crate::prelude::*;

pub(super) fn commands() -> Vec<Spec> {
    let admin = ADMIN | LOADING | STALE;
    let unsupported = |name, arity| Spec::engine(name, arity, ADMIN | NOSCRIPT | NO_ASYNC_LOADING, refuse_module);
    Group::SERVER.of([
        Spec::engine("monitor", 1, admin | NOSCRIPT, monitor).doc("", "Shows every command that the node runs."),
        Spec::engine("time", 1, LOADING | STALE | FAST, time)
            .tips(&["nondeterministic_output"])
            .doc("", "Returns the node's time."),
        Spec::engine("lolwut", -1, READONLY | FAST, lolwut)
            .doc("[VERSION version]", "Returns the version, and no art."),
        Spec::container(
            "module",
            "Keyfleet loads no modules.",
            [
                Spec::engine("list", 2, ADMIN | NOSCRIPT, module_list)
                    .tips(&["nondeterministic_output_order"])
                    .doc("", "Returns an empty list."),
                unsupported("load", -3).doc("path [arg [arg ...]]", "Refused."),
                unsupported("loadex", -3).doc("path [arg [arg ...]]", "Refused."),
                unsupported("unload", 3).doc("name", "Refused."),
            ],
        ),
    ])
}

fn monitor(engine: &mut Engine, Call { client, reply, .. }: Call) -> Outcome {
    if !engine.can_suspend(client) {
        return Err(Error::new("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    let flags = &mut engine.clients[client].flags;
    if !flags.intersects(ClientFlags::MONITOR | ClientFlags::REPLICA) {
        flags.insert(ClientFlags::MONITOR);
        engine.stats.monitors.push(client);
        reply.ok();
    }
    Ok(())
}

fn time(engine: &mut Engine, Call { reply, .. }: Call) -> Outcome {
    let now_us = engine.clock.now_us();
    reply.bulks([now_us / 1_000_000, now_us % 1_000_000].map(|part| part.to_string()));
    Ok(())
}

fn lolwut(_: &mut Engine, Call { reply, .. }: Call) -> Outcome {
    reply.verbatim(b"txt", format!("Keyfleet {}, as Redis ver. {}\n", env!("CARGO_PKG_VERSION"), crate::REDIS_VERSION));
    Ok(())
}

fn module_list(_: &mut Engine, Call { reply, .. }: Call) -> Outcome {
    reply.array(0);
    Ok(())
}

fn refuse_module(_: &mut Engine, _: Call) -> Outcome {
    Err(Error::new("ERR MODULE command not allowed: Keyfleet does not support modules"))
}
