//! The table rows of CLUSTER and its companions.

mod changes;
mod keys;
mod maps;
mod slot_stats;

use keyfleet_cluster::{Cluster, Command, Node};
use keyfleet_engine::prelude::*;
use keyfleet_engine::stats::Stats;
use keyfleet_store::Keyspace;

use super::Member;
use super::moves::commands as moves;
use super::words::node_id;
use crate::client_addresses::AddressView;

const DISABLED: Error = Error::new("ERR This instance has cluster support disabled");

/// The node that has a [`Member`], if this is a cluster.
pub trait Owner {
    /// Lends `work` the member, and then brings replication in line with it.
    fn with_member<T>(&mut self, engine: &mut Engine, work: impl FnOnce(&mut Engine, &mut Member) -> T) -> Option<T>;
}

/// Runs a command that only a cluster has.
pub fn with_member(
    engine: &mut Engine,
    owner: &mut impl Owner,
    call: Call<'_>,
    handler: impl FnOnce(&mut Engine, &mut Member, Call<'_>) -> Outcome,
) -> Outcome {
    owner.with_member(engine, |engine, member| handler(engine, member, call)).unwrap_or(Err(DISABLED))
}

/// What a subcommand may look at.
pub struct Query<'a> {
    member: &'a Member,
    keyspace: &'a Keyspace,
    stats: &'a Stats,
    addresses: AddressView<'a>,
}

impl<'a> Query<'a> {
    fn new(engine: &'a Engine, member: &'a Member, client: ClientId) -> Self {
        Self {
            member,
            keyspace: engine.keyspace(),
            stats: engine.stats(),
            addresses: AddressView::of(engine.asker(client)),
        }
    }
}

fn query(engine: &mut Engine, member: &mut Member, call: Call, answer: fn(&Query, Call) -> Outcome) -> Outcome {
    answer(&Query::new(engine, member, call.client), call)
}

/// It is answered once the change is in nodes.conf.
fn change(
    engine: &mut Engine,
    member: &mut Member,
    call: Call,
    parse: fn(&Query, Args) -> Outcome<Command>,
) -> Outcome {
    let command = parse(&Query::new(engine, member, call.client), call.args)?;
    let is_reset = matches!(command, Command::Reset { .. });
    member.command(engine, command)?;
    member.acknowledge_when_saved(engine, call);
    // Only a replica is reset with keys, and they are its old primary's.
    if is_reset && engine.keyspace().key_count() > 0 {
        engine.flush_all();
    }
    Ok(())
}

fn bump_epoch(engine: &mut Engine, member: &mut Member, call: Call) -> Outcome {
    let before = member.cluster.topology().myself.config_epoch;
    member.command(engine, Command::BumpEpoch)?;
    let epoch = member.cluster.topology().myself.config_epoch;
    call.reply.status(format!("{} {epoch}", if epoch == before { "STILL" } else { "BUMPED" }));
    Ok(())
}

fn known_node<'a>(cluster: &'a Cluster, arg: &[u8]) -> Outcome<&'a Node> {
    let id = node_id(arg)?;
    cluster.topology().get(id).ok_or_else(|| error!("ERR Unknown node {id}"))
}

/// A subcommand. Its handler is given this node's [`Member`], or is run through [`query`] or [`change`].
macro_rules! row {
    ($handlers:ident, $name:literal, $arity:literal, $flags:expr, $kind:ident($handler:path), $syntax:literal, $summary:literal) => {
        row!(
            $handlers,
            $name,
            $arity,
            $flags,
            |engine, member, call| $kind(engine, member, call, $handler),
            $syntax,
            $summary
        )
    };
    ($handlers:ident, $name:literal, $arity:literal, $flags:expr, $handler:expr, $syntax:literal, $summary:literal) => {
        $handlers
            .spec($name, $arity, $flags, |engine, owner, call| with_member(engine, owner, call, $handler))
            .doc($syntax, $summary)
    };
}

#[rustfmt::skip]
fn subcommands(handlers: &mut HostHandlers<impl Owner>) -> Vec<Spec> {
    let view = STALE | LOADING;
    let edit = ADMIN | STALE | NO_ASYNC_LOADING | NOSCRIPT;
    vec![
        row!(handlers, "info", 2, view, query(maps::info), "", "Returns the state of the cluster."),
        row!(handlers, "nodes", 2, view, query(maps::nodes), "", "Returns a line about each node."),
        row!(handlers, "slots", 2, view, query(maps::slots), "", "Returns the nodes that serve each run of slots."),
        row!(handlers, "shards", 2, view, query(maps::shards), "", "Returns each shard's slots and nodes."),
        row!(handlers, "links", 2, view, query(maps::links), "", "Returns the bus links to and from other nodes."),
        row!(handlers, "myid", 2, view, query(maps::my_id), "", "Returns this node's id."),
        row!(handlers, "myshardid", 2, view, query(maps::my_shard_id), "", "Returns the id of this node's shard."),
        row!(handlers, "replicas", 3, ADMIN | view, query(maps::replicas), "node-id", "Returns a line about each replica of a primary."),
        row!(handlers, "slaves", 3, ADMIN | view, query(maps::replicas), "node-id", "The old name of REPLICAS."),
        row!(handlers, "count-failure-reports", 3, ADMIN | view, query(maps::count_failure_reports), "node-id", "Returns how many primaries say that a node is failing."),
        row!(handlers, "keyslot", 3, view, query(keys::key_slot), "key", "Returns the slot of a key."),
        row!(handlers, "countkeysinslot", 3, STALE, query(keys::count_keys), "slot", "Returns how many keys of a slot are here."),
        row!(handlers, "getkeysinslot", 4, STALE, query(keys::get_keys), "slot count", "Returns some keys of a slot."),
        row!(handlers, "slot-stats", -4, view, query(slot_stats::slot_stats), "SLOTSRANGE first last|ORDERBY metric [LIMIT limit] [ASC|DESC]", "Returns the size and load of this shard's slots."),
        row!(handlers, "meet", -4, edit, change(changes::meet), "ip port [bus-port]", "Joins another node and this one in one cluster."),
        row!(handlers, "forget", 3, edit, change(changes::forget), "node-id", "Removes a node from the cluster."),
        row!(handlers, "replicate", 3, edit, change(changes::replicate), "node-id", "Makes this node a replica of a primary."),
        row!(handlers, "failover", -2, edit, change(changes::failover), "[FORCE|TAKEOVER [IFSILENT]]", "Makes this replica take its primary's place."),
        row!(handlers, "reset", -2, ADMIN | STALE | NOSCRIPT, change(changes::reset), "[HARD|SOFT]", "Makes this node forget the cluster."),
        row!(handlers, "addslots", -3, edit, change(changes::edit_slots), "slot [slot ...]", "Gives slots without an owner to this node."),
        row!(handlers, "addslotsrange", -4, edit, change(changes::edit_slots), "first last [first last ...]", "ADDSLOTS, for runs of slots."),
        row!(handlers, "delslots", -3, edit, change(changes::edit_slots), "slot [slot ...]", "Makes this node forget who owns slots."),
        row!(handlers, "delslotsrange", -4, edit, change(changes::edit_slots), "first last [first last ...]", "DELSLOTS, for runs of slots."),
        row!(handlers, "flushslots", 2, edit, change(changes::flush_slots), "", "Makes an empty node give up its slots."),
        row!(handlers, "setslot", -4, edit, change(changes::set_slot), "slot IMPORTING node-id|MIGRATING node-id|NODE node-id|STABLE", "Takes one step of moving a slot key by key."),
        row!(handlers, "set-config-epoch", 3, edit, change(changes::set_config_epoch), "epoch", "Gives a new node its first epoch."),
        row!(handlers, "bumpepoch", 2, edit, bump_epoch, "", "Gives this node the greatest epoch."),
        row!(handlers, "saveconfig", 2, edit, change(changes::save_config), "", "Writes nodes.conf."),
        row!(handlers, "migrateslots", -4, edit, moves::migrate_slots, "SLOTSRANGE first last [first last ...] NODE node-id [SLOTSRANGE ...]", "Starts moving slots atomically to other primaries."),
        row!(handlers, "getslotmigrations", 2, ADMIN | STALE, moves::list, "", "Returns the running and recent atomic moves."),
        row!(handlers, "cancelslotmigrations", 2, edit, moves::cancel, "", "Cancels the atomic moves from this node."),
        row!(handlers, "importslots", -3, edit, moves::import_slots, "step [argument ...]", "What the nodes of an atomic move tell each other."),
    ]
}

pub fn all(handlers: &mut HostHandlers<impl Owner>) -> Vec<Spec> {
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
    if !engine.config().cluster_enabled {
        return Err(DISABLED);
    }
    engine.clients_mut()[call.client].flags.set(flag, is_set);
    call.reply.ok();
    Ok(())
}
