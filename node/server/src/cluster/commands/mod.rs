//! The table rows of CLUSTER and its companions.

pub mod changes;
mod keys;
pub mod maps;
mod slot_stats;

use keyfleet_cluster::{Cluster, Node, NodeId};
use keyfleet_engine::prelude::*;

use super::moves::commands as moves;
use super::{DISABLED, with_member};

pub fn node_id(arg: &[u8]) -> Outcome<NodeId> {
    NodeId::parse(arg).ok_or_else(|| error!("ERR Unknown node {}", args::shown(arg)))
}

fn known_node<'a>(cluster: &'a Cluster, arg: &[u8]) -> Outcome<&'a Node> {
    let id = node_id(arg)?;
    cluster.topology().get(id).ok_or_else(|| error!("ERR Unknown node {id}"))
}

/// A subcommand, whose handler is given this node's [`super::Member`].
macro_rules! row {
    ($handlers:ident, $name:literal, $arity:literal, $flags:expr, $handler:path, $syntax:literal, $summary:literal) => {
        $handlers
            .spec($name, $arity, $flags, |engine, node, call| with_member(engine, node, call, $handler))
            .doc($syntax, $summary)
    };
}

#[rustfmt::skip]
fn subcommands(handlers: &mut HostHandlers<crate::node::Node>) -> Vec<Spec> {
    let (view, change) = (STALE | LOADING, ADMIN | STALE | NO_ASYNC_LOADING | NOSCRIPT);
    vec![
        row!(handlers, "info", 2, view, maps::info, "", "Returns the state of the cluster."),
        row!(handlers, "nodes", 2, view, maps::nodes, "", "Returns a line about each node."),
        row!(handlers, "slots", 2, view, maps::slots, "", "Returns the nodes that serve each run of slots."),
        row!(handlers, "shards", 2, view, maps::shards, "", "Returns each shard's slots and nodes."),
        row!(handlers, "links", 2, view, maps::links, "", "Returns the bus links to and from other nodes."),
        row!(handlers, "myid", 2, view, maps::my_id, "", "Returns this node's id."),
        row!(handlers, "myshardid", 2, view, maps::my_shard_id, "", "Returns the id of this node's shard."),
        row!(handlers, "replicas", 3, ADMIN | view, maps::replicas, "node-id", "Returns a line about each replica of a primary."),
        row!(handlers, "slaves", 3, ADMIN | view, maps::replicas, "node-id", "The old name of REPLICAS."),
        row!(handlers, "count-failure-reports", 3, ADMIN | view, maps::count_failure_reports, "node-id", "Returns how many primaries say that a node is failing."),
        row!(handlers, "keyslot", 3, view, keys::key_slot, "key", "Returns the slot of a key."),
        row!(handlers, "countkeysinslot", 3, STALE, keys::count_keys, "slot", "Returns how many keys of a slot are here."),
        row!(handlers, "getkeysinslot", 4, STALE, keys::get_keys, "slot count", "Returns some keys of a slot."),
        row!(handlers, "slot-stats", -4, view, slot_stats::slot_stats, "SLOTSRANGE first last|ORDERBY metric [LIMIT limit] [ASC|DESC]", "Returns the size and load of this shard's slots."),
        row!(handlers, "meet", -4, change, changes::meet, "ip port [bus-port]", "Joins another node and this one in one cluster."),
        row!(handlers, "forget", 3, change, changes::forget, "node-id", "Removes a node from the cluster."),
        row!(handlers, "replicate", 3, change, changes::replicate, "node-id", "Makes this node a replica of a primary."),
        row!(handlers, "failover", -2, change, changes::failover, "[FORCE|TAKEOVER]", "Makes this replica take its primary's place."),
        row!(handlers, "reset", -2, ADMIN | STALE | NOSCRIPT, changes::reset, "[HARD|SOFT]", "Makes this node forget the cluster."),
        row!(handlers, "addslots", -3, change, changes::edit_slots, "slot [slot ...]", "Gives slots without an owner to this node."),
        row!(handlers, "addslotsrange", -4, change, changes::edit_slots, "first last [first last ...]", "ADDSLOTS, for runs of slots."),
        row!(handlers, "delslots", -3, change, changes::edit_slots, "slot [slot ...]", "Makes this node forget who owns slots."),
        row!(handlers, "delslotsrange", -4, change, changes::edit_slots, "first last [first last ...]", "DELSLOTS, for runs of slots."),
        row!(handlers, "flushslots", 2, change, changes::flush_slots, "", "Makes an empty node give up its slots."),
        row!(handlers, "setslot", -4, change, changes::set_slot, "slot IMPORTING node-id|MIGRATING node-id|NODE node-id|STABLE", "Takes one step of moving a slot key by key."),
        row!(handlers, "set-config-epoch", 3, change, changes::set_config_epoch, "epoch", "Gives a new node its first epoch."),
        row!(handlers, "bumpepoch", 2, change, changes::bump_epoch, "", "Gives this node the greatest epoch."),
        row!(handlers, "saveconfig", 2, change, changes::save_config, "", "Writes nodes.conf."),
        row!(handlers, "migrateslots", -4, change, moves::migrate_slots, "SLOTSRANGE first last [first last ...] NODE node-id [SLOTSRANGE ...]", "Starts moving slots atomically to other primaries."),
        row!(handlers, "getslotmigrations", 2, ADMIN | STALE, moves::list, "", "Returns the running and recent atomic moves."),
        row!(handlers, "cancelslotmigrations", 2, change, moves::cancel, "", "Cancels the atomic moves from this node."),
        row!(handlers, "importslots", -3, change, moves::import_slots, "step [argument ...]", "What the nodes of an atomic move tell each other."),
    ]
}

pub fn all(handlers: &mut HostHandlers<crate::node::Node>) -> Vec<Spec> {
    let switch = |name, flags, handler, summary| {
        Spec::engine(name, 1, flags, handler).acl(Categories::CONNECTION).doc("", summary)
    };
    Group::CLUSTER.of([
        Spec::container("cluster", "Shows and changes the cluster.", subcommands(handlers)),
        switch(
            "asking",
            FAST,
            |engine, call| set_flag(engine, call, ClientFlags::ASKING, true),
            "Lets the next command use a slot that is being imported.",
        ),
        switch(
            "readonly",
            FAST | LOADING | STALE,
            |engine, call| set_flag(engine, call, ClientFlags::REPLICA_READS, true),
            "Lets this connection read from a replica.",
        ),
        switch(
            "readwrite",
            FAST | LOADING | STALE,
            |engine, call| set_flag(engine, call, ClientFlags::REPLICA_READS, false),
            "Undoes READONLY.",
        ),
    ])
}

fn set_flag(engine: &mut Engine, call: Call, flag: ClientFlags, is_set: bool) -> Outcome {
    if !engine.config.cluster_enabled {
        return Err(DISABLED);
    }
    engine.clients[call.client].flags.set(flag, is_set);
    call.reply.ok();
    Ok(())
}
