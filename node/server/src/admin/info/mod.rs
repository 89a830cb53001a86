//! INFO.

mod activity;
mod memory;
mod server;

use keyfleet_engine::prelude::*;
use keyfleet_resp::Fields;

use crate::node::Node;

type Describe = fn(&Engine, &Node, &mut Fields);

/// Each section's title, whether a plain INFO has it, and what fills it.
const SECTIONS: [(&str, bool, Describe); 13] = [
    ("Server", true, server::server),
    ("Clients", true, activity::clients),
    ("Memory", true, memory::memory),
    ("Persistence", true, |engine, node, out| node.disk.describe(engine, node.replicator.snapshot(), out)),
    ("Stats", true, activity::stats),
    ("Replication", true, |engine, node, out| node.replicator.describe(engine, out)),
    ("CPU", true, server::cpu),
    ("Modules", true, |_, _, _| {}),
    ("Commandstats", false, activity::commandstats),
    ("Errorstats", true, activity::errorstats),
    ("Latencystats", false, activity::latencystats),
    ("Cluster", true, |engine, _, out| out.flag("cluster_enabled", engine.config.cluster_enabled)),
    ("Keyspace", true, memory::keyspace),
];

const SENTINEL_SECTIONS: [(&str, bool, Describe); 5] = [
    ("Server", true, server::server),
    ("Clients", true, activity::clients),
    ("CPU", true, server::cpu),
    ("Stats", true, activity::stats),
    ("Sentinel", true, |_, node, out| node.sentinel.iter().for_each(|monitor| crate::sentinel::describe(monitor, out))),
];

pub fn command(handlers: &mut HostHandlers<Node>) -> Spec {
    handlers
        .spec("info", -1, LOADING | STALE, info)
        .acl(Categories::DANGEROUS)
        .tips(tips::SHARD_REPORTS)
        .doc("[section [section ...]]", "Returns the node's state and statistics.")
}

fn info(engine: &mut Engine, node: &mut Node, Call { args, reply, .. }: Call) -> Outcome {
    let is_named = |name: &str| args[1..].iter().any(|arg| arg.eq_ignore_ascii_case(name.as_bytes()));
    let (wants_all, wants_default) =
        (is_named("all") || is_named("everything"), args.len() == 1 || is_named("default"));
    let is_wanted = |title: &str, is_default| wants_all || wants_default && is_default || is_named(title);
    reply.verbatim(b"txt", text(engine, node, is_wanted));
    Ok(())
}

/// `is_wanted` is given each section's title, and whether a plain INFO has it.
pub fn text(engine: &Engine, node: &Node, is_wanted: impl Fn(&str, bool) -> bool) -> String {
    let mut out = Fields::default();
    for &(title, is_default, describe) in if node.sentinel.is_some() { &SENTINEL_SECTIONS[..] } else { &SECTIONS } {
        if is_wanted(title, is_default) {
            out.start_section(title);
            describe(engine, node, &mut out);
        }
    }
    out.into_text()
}
