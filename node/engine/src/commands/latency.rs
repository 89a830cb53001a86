//! LATENCY.

use std::collections::BTreeMap;

use crate::prelude::*;
use crate::stats::LatencyHistory;
use crate::table::EngineHandler;

const GRAPH_ROWS: u64 = 4;

pub(super) fn commands() -> Vec<Spec> {
    let row = |name, arity, handler: EngineHandler| {
        Spec::engine(name, arity, ADMIN | NOSCRIPT | LOADING | STALE, handler).tips(&[
            "nondeterministic_output",
            "request_policy:all_nodes",
            "response_policy:special",
        ])
    };
    Group::SERVER.of([Spec::container(
        "latency",
        "Inspects the node's latency.",
        [
            row("latest", 2, latest).doc("", "Returns the newest spike of each event."),
            row("history", 3, history).doc("event", "Returns an event's spikes."),
            row("graph", 3, graph).doc("event", "Draws an event's spikes."),
            row("doctor", 2, doctor).doc("", "Sums up the spikes in words."),
            row("histogram", -2, histogram).doc("[command [command ...]]", "Returns how long commands' calls took."),
            row("reset", -2, reset)
                .tips(&["request_policy:all_nodes", "response_policy:agg_sum"])
                .doc("[event [event ...]]", "Forgets events' spikes."),
        ],
    )])
}

fn history_of<'a>(engine: &'a Engine, event: &[u8]) -> Option<&'a LatencyHistory> {
    engine.stats.latency.get(str::from_utf8(event).ok()?)
}

fn latest(engine: &mut Engine, Call { reply, .. }: Call) -> Outcome {
    reply.array(engine.stats.latency.len());
    for (event, history) in &engine.stats.latency {
        let (at, ms) = history.samples.back().copied().unwrap_or_default();
        reply.array(4);
        reply.bulk(event);
        [at, ms as i64, history.max_ms as i64].into_iter().for_each(|number| reply.integer(number));
    }
    Ok(())
}

fn history(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    let history = history_of(engine, args[2]);
    reply.array(history.map_or(0, |history| history.samples.len()));
    for &(at, ms) in history.into_iter().flat_map(|history| &history.samples) {
        reply.array(2);
        reply.integer(at);
        reply.integer(ms as i64);
    }
    Ok(())
}

fn graph(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    let event = args::shown(args[2]);
    let history = history_of(engine, args[2]).ok_or_else(|| error!("ERR No samples available for event '{event}'"))?;
    let spikes = || history.samples.iter().map(|&(_, ms)| ms);
    let (high, low) = (spikes().max().unwrap_or(0), spikes().min().unwrap_or(0));
    let mut text = format!("{event} - high {high} ms, low {low} ms (all time high {} ms)\n", history.max_ms);
    for row in (0..GRAPH_ROWS).rev() {
        text.extend(spikes().map(|ms| if ms * GRAPH_ROWS > row * high { '#' } else { ' ' }).chain(['\n']));
    }
    reply.verbatim(b"txt", text);
    Ok(())
}

fn doctor(engine: &mut Engine, Call { reply, .. }: Call) -> Outcome {
    let describe = |(event, history): (&&str, &LatencyHistory)| {
        let count = history.samples.len() as u64;
        let mean = history.samples.iter().map(|&(_, ms)| ms).sum::<u64>() / count.max(1);
        format!("{event}: {count} latency spikes, {mean} ms on average and {} ms at worst.\n", history.max_ms)
    };
    let text = match (engine.stats.latency.is_empty(), engine.config.latency_monitor_threshold) {
        (true, 0) => {
            "Latency monitoring is off. Turn it on with CONFIG SET latency-monitor-threshold <milliseconds>.\n".into()
        }
        (true, threshold) => format!("Nothing has taken {threshold} ms or more.\n"),
        (false, _) => {
            engine.stats.latency.iter().map(describe).collect::<String>() + "SLOWLOG GET names the slow commands.\n"
        }
    };
    reply.verbatim(b"txt", text);
    Ok(())
}

fn reset(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    let before = engine.stats.latency.len();
    engine
        .stats
        .latency
        .retain(|event, _| args.len() > 2 && !args[2..].iter().any(|name| name.eq_ignore_ascii_case(event.as_bytes())));
    reply.count(before - engine.stats.latency.len());
    Ok(())
}

fn histogram(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    let named: Vec<_> =
        args[2..].iter().filter_map(|name| engine.table.get_by_full_name(name)).map(|command| command.id).collect();
    let all = engine.table.all().iter().zip(&engine.stats.commands).filter(|(_, stats)| stats.histogram.total() > 0);
    let chosen: Vec<_> = all
        .filter(|(command, _)| {
            args.len() == 2 || named.iter().any(|&id| id == command.id || Some(id) == command.parent)
        })
        .collect();
    reply.map(chosen.len());
    for (command, stats) in chosen {
        let buckets: BTreeMap<u64, u64> =
            stats.histogram.cumulative().map(|(nanos, calls)| (nanos.next_power_of_two() / 1000, calls)).collect();
        reply.field(&command.full_name).map(2);
        reply.field("calls").integer(stats.histogram.total() as i64);
        reply.field("histogram_usec").map(buckets.len());
        buckets.into_iter().flat_map(<[u64; 2]>::from).for_each(|number| reply.integer(number as i64));
    }
    Ok(())
}
