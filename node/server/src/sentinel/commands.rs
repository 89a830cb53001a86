//! A sentinel's rows of the command table, and the subcommands that change what it monitors.

use keyfleet_engine::glob;
use keyfleet_engine::prelude::*;
use keyfleet_sentinel::{Address, Refused, hello_channel};

use super::programs::is_program;
use super::{Monitor, queries, settings};
use crate::client_addresses::AddressView;

/// A node that is a sentinel.
pub trait Owner {
    fn monitor(&mut self) -> &mut Monitor;
}

/// A row whose handler gets the monitor. A query gets the client's view of addresses in place of the engine.
macro_rules! row {
    ($handlers:ident, $name:expr, $arity:expr, $flags:expr, queries::$handler:ident) => {
        $handlers.spec($name, $arity, $flags, |engine, owner, call| {
            queries::$handler(AddressView::of(engine.asker(call.client)), owner.monitor(), call)
        })
    };
    ($handlers:ident, $name:expr, $arity:expr, $flags:expr, settings::$handler:ident) => {
        $handlers.spec($name, $arity, $flags, |_, owner, call| settings::$handler(owner.monitor(), call))
    };
    ($handlers:ident, $name:expr, $arity:expr, $flags:expr, $handler:path) => {
        $handlers.spec($name, $arity, $flags, |engine, owner, call| $handler(engine, owner.monitor(), call))
    };
}

pub fn all(handlers: &mut HostHandlers<impl Owner>) -> Vec<Spec> {
    let mut all = Group::new("sentinel", Categories::empty()).of([Spec::container(
        "sentinel",
        "Inspects and steers a sentinel.",
        subcommands(handlers),
    )]);
    all.extend(
        Group::SERVER.of([row!(handlers, "role", 1, NOSCRIPT | LOADING | STALE | FAST, queries::role)
            .acl(Categories::ADMIN | Categories::DANGEROUS)
            .doc("", "Returns the names of the monitored primaries.")]),
    );
    all.extend(
        Group::PUBSUB.of([row!(handlers, "publish", 3, PUBSUB | LOADING | STALE | FAST, publish)
            .doc("channel message", "Takes another sentinel's hello message.")]),
    );
    all
}

fn subcommands(handlers: &mut HostHandlers<impl Owner>) -> Vec<Spec> {
    let mut all = vec![
        row!(handlers, "ckquorum", 3, ADMIN, queries::ckquorum)
            .doc("name", "Checks that enough sentinels could fail over."),
        row!(handlers, "config", -4, ADMIN, config)
            .doc("GET pattern [pattern ...] | SET name value [name value ...]", "Reads or changes global settings."),
        row!(handlers, "debug", -2, ADMIN, settings::debug)
            .doc("[period milliseconds ...]", "Lists or changes the timers."),
        row!(handlers, "failover", 3, ADMIN, failover).doc("name", "Fails over without asking the other sentinels."),
        row!(handlers, "flushconfig", 2, ADMIN, flushconfig).doc("", "Writes the state to disk."),
        row!(handlers, "forget", 5, ADMIN, forget).doc("name host port", "Forgets one replica or sentinel."),
        row!(handlers, "info-cache", -2, ADMIN, queries::info_cache)
            .doc("[name ...]", "Returns each server's last INFO."),
        row!(handlers, "learn", 5, ADMIN, learn).doc("name host port", "Adds a server to a primary's replicas."),
        row!(handlers, "monitor", 6, ADMIN, monitor).doc("name host port quorum", "Starts to monitor a primary."),
        row!(handlers, "myid", 2, ADMIN, queries::myid).doc("", "Returns this sentinel's id."),
        row!(handlers, "pending-scripts", 2, ADMIN, queries::pending_scripts)
            .doc("", "Lists the scripts that run or wait."),
        row!(handlers, "remove", 3, ADMIN, remove).doc("name", "Stops monitoring a primary."),
        row!(handlers, "reset", 3, ADMIN, reset)
            .doc("pattern", "Forgets the replicas and sentinels of matching primaries."),
        row!(handlers, "sentinels", 3, ADMIN, queries::sentinels).doc("name", "Lists a primary's other sentinels."),
        row!(handlers, "set", -5, ADMIN, set)
            .doc("name option value [option value ...]", "Changes a primary's options."),
        row!(handlers, "simulate-failure", -3, ADMIN, settings::simulate_failure)
            .doc("[CRASH-AFTER-ELECTION] [CRASH-AFTER-PROMOTION] [HELP]", "Ends the process during its next failover."),
    ];
    // Redis's names, then Valkey's.
    for [one, every, replicas, address, opinion] in [
        ["master", "masters", "slaves", "get-master-addr-by-name", "is-master-down-by-addr"],
        ["primary", "primaries", "replicas", "get-primary-addr-by-name", "is-primary-down-by-addr"],
    ] {
        all.extend([
            row!(handlers, one, 3, ADMIN, queries::primary).doc("name", "Returns the state of a primary."),
            row!(handlers, every, 2, ADMIN, queries::primaries).doc("", "Lists the monitored primaries."),
            row!(handlers, replicas, 3, ADMIN, queries::replicas).doc("name", "Lists a primary's replicas."),
            row!(handlers, address, 3, ADMIN, queries::address).doc("name", "Returns where clients should write."),
            row!(handlers, opinion, 6, ADMIN, give_opinion)
                .doc("host port epoch id|*", "Says whether a primary is down, and gives a vote."),
        ]);
    }
    all.sort_by_key(|spec| spec.name);
    all
}

pub fn refusal(Refused(text): Refused) -> Error {
    error!("{text}")
}

fn acknowledge(engine: &mut Engine, monitor: &mut Monitor, call: Call, outcome: Result<(), Refused>) -> Outcome {
    outcome.map(|()| monitor.reply_when_saved(engine, call, Replies::ok)).map_err(refusal)
}

fn config(engine: &mut Engine, monitor: &mut Monitor, call: Call) -> Outcome {
    match &*keyword(call.args[2]) {
        b"GET" => settings::get(engine.config(), monitor, call),
        b"SET" => {
            let changed = settings::set(engine.config().clone(), monitor, &call.args[3..])?;
            engine.edit_config(|config| *config = changed);
            acknowledge(engine, monitor, call, Ok(()))
        }
        _ => Err(Error::new(
            "ERR Only SENTINEL CONFIG GET <param> [<param> ...] / SET <param> <value> [...] are supported.",
        )),
    }
}

fn monitor(engine: &mut Engine, monitor: &mut Monitor, call: Call) -> Outcome {
    let outcome = monitor.sentinel.monitor(monitor.now(), [2, 3, 4, 5].map(|index| call.args[index]));
    acknowledge(engine, monitor, call, outcome)
}

fn remove(engine: &mut Engine, monitor: &mut Monitor, call: Call) -> Outcome {
    let outcome = monitor.sentinel.remove(call.args[2]);
    acknowledge(engine, monitor, call, outcome)
}

fn set(engine: &mut Engine, monitor: &mut Monitor, call: Call) -> Outcome {
    let outcome = monitor.sentinel.set(call.args[2], &call.args[3..], is_program);
    acknowledge(engine, monitor, call, outcome)
}

fn flushconfig(engine: &mut Engine, monitor: &mut Monitor, call: Call) -> Outcome {
    monitor.sentinel.request_save();
    acknowledge(engine, monitor, call, Ok(()))
}

fn failover(_: &mut Engine, monitor: &mut Monitor, Call { args, reply, .. }: Call) -> Outcome {
    monitor.sentinel.force_failover(monitor.now(), args[2]).map(|()| reply.ok()).map_err(refusal)
}

fn reset(engine: &mut Engine, monitor: &mut Monitor, call: Call) -> Outcome {
    let count = monitor.sentinel.reset(monitor.now(), |name| glob::matches(call.args[2], name.as_bytes()));
    monitor.reply_when_saved(engine, call, |reply| reply.count(count));
    Ok(())
}

fn learn(engine: &mut Engine, monitor: &mut Monitor, call: Call) -> Outcome {
    let is_new = monitor.sentinel.learn(monitor.now(), call.args[2], call.args[3], call.args[4]).map_err(refusal)?;
    monitor.reply_when_saved(engine, call, |reply| reply.integer(is_new.into()));
    Ok(())
}

fn forget(engine: &mut Engine, monitor: &mut Monitor, call: Call) -> Outcome {
    let was_known = monitor.sentinel.forget(call.args[2], call.args[3], call.args[4]).map_err(refusal)?;
    monitor.reply_when_saved(engine, call, |reply| reply.integer(was_known.into()));
    Ok(())
}

fn give_opinion(engine: &mut Engine, monitor: &mut Monitor, call: Call) -> Outcome {
    args::integer(call.args[3])?;
    let epoch = args::integer(call.args[4])?.max(0) as u64;
    let opinion = |address| monitor.sentinel.give_opinion(monitor.now(), &address, epoch, call.args[5]);
    let (is_down, vote) = Address::parse(call.args[2], call.args[3]).map(opinion).unwrap_or_default();
    let write = |reply: &mut Replies| {
        reply.array(3);
        reply.integer(is_down.into());
        reply.bulk(vote.leader.as_deref().unwrap_or("*"));
        reply.integer(vote.epoch as i64);
    };
    match vote.leader {
        Some(_) => monitor.reply_when_saved(engine, call, write),
        None => write(call.reply),
    }
    Ok(())
}

fn publish(engine: &mut Engine, monitor: &mut Monitor, Call { args, reply, .. }: Call) -> Outcome {
    if args[1] != hello_channel(&engine.config().deployment_id).as_bytes() {
        return Err(Error::new("ERR Only HELLO messages are accepted by Sentinel instances."));
    }
    monitor.sentinel.handle_hello(monitor.now(), args[2]);
    reply.integer(1);
    Ok(())
}
