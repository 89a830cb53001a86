//! SLOWLOG, MONITOR, and small facts about the node.

use crate::prelude::*;

const EVERYWHERE: &str = "request_policy:all_nodes";

pub(super) fn commands() -> Vec<Spec> {
    let admin = ADMIN | LOADING | STALE;
    let unsupported = |name, arity| Spec::engine(name, arity, ADMIN | NOSCRIPT | NO_ASYNC_LOADING, refuse_module);
    Group::SERVER.of([
        Spec::container(
            "slowlog",
            "Inspects the log of slow commands.",
            [
                Spec::engine("get", -2, admin, slowlog_get)
                    .tips(&[EVERYWHERE, "nondeterministic_output"])
                    .doc("[count]", "Returns the newest slow commands."),
                Spec::engine("len", 2, admin, slowlog_len)
                    .tips(&[EVERYWHERE, "response_policy:agg_sum", "nondeterministic_output"])
                    .doc("", "Counts the slow commands."),
                Spec::engine("reset", 2, admin, slowlog_reset)
                    .tips(&[EVERYWHERE, "response_policy:all_succeeded"])
                    .doc("", "Empties the log."),
            ],
        ),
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

fn slowlog_get(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    let count = match args[2..] {
        [] => 10,
        [count] => args::integer_or(count, -1..=i64::MAX, "ERR count should be greater than or equal to -1")? as usize,
        _ => return Err(Error::subcommand_syntax(args)),
    };
    reply.array(count.min(engine.stats.slowlog.len()));
    for call in engine.stats.slowlog.iter().take(count) {
        reply.array(6);
        [call.id as i64, call.at_seconds, call.duration.as_micros() as i64]
            .into_iter()
            .for_each(|number| reply.integer(number));
        reply.bulks(&call.args);
        reply.bulk(&call.client_address);
        reply.bulk(&call.client_name);
    }
    Ok(())
}

fn slowlog_len(engine: &mut Engine, Call { reply, .. }: Call) -> Outcome {
    reply.count(engine.stats.slowlog.len());
    Ok(())
}

fn slowlog_reset(engine: &mut Engine, Call { reply, .. }: Call) -> Outcome {
    engine.stats.slowlog.clear();
    reply.ok();
    Ok(())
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
