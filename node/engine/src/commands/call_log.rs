//! SLOWLOG, and Valkey's COMMANDLOG, of which it is one part.

use std::collections::VecDeque;

use crate::prelude::*;
use crate::stats::{LoggedCall, Measure};
use crate::table::EngineHandler;

const TO_ALL_NODES: &str = "request_policy:all_nodes";

pub(super) fn commands() -> Vec<Spec> {
    let row = |name, arity, handler: EngineHandler| Spec::engine(name, arity, ADMIN | LOADING | STALE, handler);
    let get = |arity| row("get", arity, get).tips(&[TO_ALL_NODES, "nondeterministic_output"]);
    let len =
        |arity| row("len", arity, len).tips(&[TO_ALL_NODES, "response_policy:agg_sum", "nondeterministic_output"]);
    let reset = |arity| row("reset", arity, reset).tips(tips::ALL_NODES_SUCCEED);
    Group::SERVER.of([
        Spec::container(
            "slowlog",
            "Inspects the log of slow commands.",
            [
                get(-2).doc("[count]", "Returns the newest slow commands."),
                len(2).doc("", "Counts the slow commands."),
                reset(2).doc("", "Empties the log."),
            ],
        ),
        Spec::container(
            "commandlog",
            "Inspects the logs of slow commands, large requests and large replies.",
            [
                get(4).doc("count <SLOW|LARGE-REQUEST|LARGE-REPLY>", "Returns a log's newest commands."),
                len(3).doc("<SLOW|LARGE-REQUEST|LARGE-REPLY>", "Counts a log's commands."),
                reset(3).doc("<SLOW|LARGE-REQUEST|LARGE-REPLY>", "Empties a log."),
            ],
        ),
    ])
}

/// The log that a request is about, and its other arguments.
fn chosen_log<'a, 'b>(engine: &'a mut Engine, args: Args<'b>) -> Outcome<(&'a mut VecDeque<LoggedCall>, Args<'b>)> {
    let mut rest = &args[2..];
    let names_log = engine.table.get(args[0]).is_some_and(|command| command.name == "commandlog");
    let measure = match if names_log { rest.split_off_last().map(|name| keyword(name)) } else { None }.as_deref() {
        None | Some(b"SLOW") => Measure::Micros,
        Some(b"LARGE-REQUEST") => Measure::RequestBytes,
        Some(b"LARGE-REPLY") => Measure::ReplyBytes,
        _ => return Err(Error::new("ERR type should be one of the following: slow, large-request, large-reply")),
    };
    Ok((&mut engine.stats.call_logs[measure as usize].calls, rest))
}

fn get(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    let (calls, rest) = chosen_log(engine, args)?;
    let count = match rest {
        [] => 10,
        [count] => args::integer_or(count, -1..=i64::MAX, "ERR count should be greater than or equal to -1")? as usize,
        _ => return Err(Error::subcommand_syntax(args)),
    };
    reply.array(count.min(calls.len()));
    for call in calls.iter().take(count) {
        reply.array(6);
        [call.id as i64, call.at_seconds, call.size as i64].into_iter().for_each(|number| reply.integer(number));
        reply.bulks(&call.args);
        reply.bulk(&call.client_address);
        reply.bulk(&call.client_name);
    }
    Ok(())
}

fn len(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    reply.count(chosen_log(engine, args)?.0.len());
    Ok(())
}

fn reset(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    chosen_log(engine, args)?.0.clear();
    reply.ok();
    Ok(())
}
