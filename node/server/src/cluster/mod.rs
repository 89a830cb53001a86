//! Redis Cluster: `keyfleet_cluster`'s protocol on real sockets and files, steering the rest of the node.
//!
//! | Modules | Job |
//! |---|---|
//! | `member` | Drives the protocol |
//! | `bus`, `link`, `nodes_file` | Its sockets and its file |
//! | `routing` | MOVED, ASK, TRYAGAIN, CROSSSLOT and CLUSTERDOWN |
//! | `commands`, `debug`, `settings` | CLUSTER, and the directives |
//! | `moves`, `cleaner` | Atomic slot moves, and deleting the keys of lost slots |

mod bus;
mod cleaner;
mod commands;
pub mod debug;
mod link;
mod member;
mod moves;
mod nodes_file;
mod routing;
mod settings;

use anyhow::Context;
pub use commands::all as commands;
use keyfleet_config::Endpoint;
use keyfleet_engine::prelude::*;
use keyfleet_log::Offsets;
use keyfleet_platform::Token;
use keyfleet_replication::{ClusterState, SyncRefusal};
pub use member::Member;
pub use settings::check;

use crate::net::{self, Network};
use crate::node::Node;
use crate::replication::Replicator;

const TOKEN: Token = Token(net::FIRST_FOREIGN_TOKEN);
const DISABLED: Error = Error::new("ERR This instance has cluster support disabled");

/// `None` outside a cluster. It must precede the loading of data, which depends on the role.
pub fn start(engine: &mut Engine, net: &Network, replicator: &mut Replicator) -> anyhow::Result<Option<Member>> {
    if !engine.config.cluster_enabled {
        return Ok(None);
    }
    check(&engine.config).map_err(|(name, cause)| anyhow::anyhow!("{name}: {cause}"))?;
    let port = settings::bus_port(&engine.config)
        .context("The port is too high: the cluster bus is 10,000 above it. Use 55535 or less, or set cluster-port")?;
    let platform = net.background.platform.clone();
    let listeners = net::listen_on_all(&*platform.network, &engine.config, port)?;
    let bus = bus::Bus::new(platform, listeners, net.tls.clone()).context("Can't start the cluster bus")?;
    let member = Member::start(engine, bus, port)?;
    net.poller.register(member.bus.descriptor(), TOKEN)?;
    steer_replication(&member, engine, replicator);
    Ok(Some(member))
}

/// The work of every turn.
pub fn poll(node: &mut Node, engine: &mut Engine) {
    let is_ready = node.net.foreign_events.extract_if(.., |event| event.token == TOKEN).count() > 0;
    if node.cluster.is_none() {
        return;
    }
    let protocol = &node.replicator.protocol;
    engine.stats.slots.replica_count = protocol.replica_links().count() as u64;
    let aof = node.disk.aof();
    let log = engine.log();
    let unless_off = |offsets: Option<Offsets>| {
        if engine.config.appendonly { offsets.map(|offsets| offsets.aof) } else { Some(u64::MAX) }
    };
    let durable_offset = unless_off(aof.durable(log));
    let acknowledged_offset = unless_off(aof.promised(&engine.config, log).filter(|_| aof.is_complete()));
    let behind_bytes =
        (protocol.pinned_bytes(log) + aof.unwritten_bytes(log)) as usize + engine.memory.buffers.replicas;
    let fed_replica_count = protocol.fed_replica_count();
    let is_sync_wanted = with_node(node, engine, |engine, member| {
        member.moves.disk.durable_offset = durable_offset;
        member.moves.disk.acknowledged_offset = acknowledged_offset;
        member.moves.disk.behind_bytes = behind_bytes;
        member.moves.notices.note_replica_count(fed_replica_count);
        member.turn(engine, is_ready);
        std::mem::take(&mut member.moves.disk.is_sync_wanted)
    });
    if is_sync_wanted == Some(true) {
        node.disk.aof_mut().start_sync(engine, &node.replicator);
    }
}

/// Lends `work` the member, if this is a cluster, and then brings replication in line with it.
pub fn with_node<T>(
    node: &mut Node,
    engine: &mut Engine,
    work: impl FnOnce(&mut Engine, &mut Member) -> T,
) -> Option<T> {
    let member = node.cluster.as_mut()?;
    member.offset = engine.log().offsets().replicas;
    member.position = node.replicator.position(engine);
    member.is_aof_incomplete = node.disk.aof().is_incomplete(&engine.config);
    member.upstream_client = node.replicator.protocol.link_to_primary().and_then(|link| engine.clients.find(link.0));
    let outcome = work(engine, member);
    steer_replication(member, engine, &mut node.replicator);
    Some(outcome)
}

pub type MemberHandler = fn(&mut Engine, &mut Member, Call<'_>) -> Outcome;

/// Runs a command that only a cluster has.
pub fn with_member(engine: &mut Engine, node: &mut Node, call: Call<'_>, handler: MemberHandler) -> Outcome {
    with_node(node, engine, |engine, member| handler(engine, member, call)).unwrap_or(Err(DISABLED))
}

fn steer_replication(Member { cluster, .. }: &Member, engine: &mut Engine, replicator: &mut Replicator) {
    let topology = cluster.topology();
    let is_unjoined = topology.node_count() == 1 && topology.myself.slots.is_empty();
    let primary = topology.my_primary();
    let address = primary.and_then(|primary| {
        Some(Endpoint {
            host: primary.address.ip?.to_string(),
            port: primary.address.client_port(engine.config.tls_replication),
        })
    });
    // PSYNC does not say who answers, so only the bus can tell the primary from a wiped successor.
    let is_verified = !engine.config.safe_restart || primary.is_some_and(|primary| cluster.is_connected(primary.id));
    let state = ClusterState {
        epoch: topology.myself.is_voter().then_some(topology.myself.config_epoch),
        sync_refusal: if cluster.is_recovering() {
            Some(SyncRefusal::Recovering)
        } else {
            is_unjoined.then_some(SyncRefusal::Unjoined)
        },
        is_handing_over: cluster.writes_paused(),
        has_foreign_data: cluster.has_foreign_data(),
        is_primary_unverified: address.is_none() || !is_verified,
    };
    let followed =
        (!topology.myself.is_primary()).then(|| address.unwrap_or_else(|| Endpoint { host: "?".into(), port: 0 }));
    replicator.update(engine, |protocol, turn| protocol.handle_cluster(turn, state, followed));
}
