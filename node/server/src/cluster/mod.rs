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
use keyfleet_platform::Token;
pub use member::Member;
pub use settings::check;

use crate::net::{self, Network};
use crate::node::Node;
use crate::replication::Replication;

const TOKEN: Token = Token(net::FIRST_FOREIGN_TOKEN);
const DISABLED: Error = Error::new("ERR This instance has cluster support disabled");

/// `None` outside a cluster. It must precede the loading of data, which depends on the role.
pub fn start(engine: &mut Engine, net: &Network, replication: &mut Replication) -> anyhow::Result<Option<Member>> {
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
    steer_replication(&member, engine, replication);
    Ok(Some(member))
}

/// The work of every turn.
pub fn poll(node: &mut Node, engine: &mut Engine) {
    let is_ready = node.net.foreign_events.extract_if(.., |event| event.token == TOKEN).count() > 0;
    engine.stats.slots.replica_count = node.replication.replicas.all.len() as u64;
    let aof = &node.persistence.aof;
    let unless_off = |offset| if engine.config.appendonly { offset } else { Some(u64::MAX) };
    let durable_offset = unless_off(aof.durable_offset());
    let acknowledged_offset = unless_off(aof.acknowledged_offset(&engine.config));
    let fed_replica_count = node.replication.replicas.fed_count();
    let is_sync_wanted = with_node(node, engine, |engine, member| {
        member.moves.disk.durable_offset = durable_offset;
        member.moves.disk.acknowledged_offset = acknowledged_offset;
        member.moves.notices.note_replica_count(fed_replica_count);
        member.turn(engine, is_ready);
        std::mem::take(&mut member.moves.disk.is_sync_wanted)
    });
    if is_sync_wanted == Some(true) {
        node.persistence.aof.start_sync(engine, &node.replication);
    }
}

/// Lends `work` the member, if this is a cluster, and then brings replication in line with it.
pub fn with_node<T>(
    node: &mut Node,
    engine: &mut Engine,
    work: impl FnOnce(&mut Engine, &mut Member) -> T,
) -> Option<T> {
    let member = node.cluster.as_mut()?;
    member.offset = node.replication.offset(engine);
    member.position = node.replication.data_position(engine);
    member.is_aof_incomplete = engine.config.appendonly && !node.persistence.aof.is_complete();
    member.upstream_client = node.replication.upstream.as_ref().and_then(|upstream| upstream.client());
    let outcome = work(engine, member);
    steer_replication(member, engine, &mut node.replication);
    Some(outcome)
}

pub type MemberHandler = fn(&mut Engine, &mut Member, Call<'_>) -> Outcome;

/// Runs a command that only a cluster has.
pub fn with_member(engine: &mut Engine, node: &mut Node, call: Call<'_>, handler: MemberHandler) -> Outcome {
    with_node(node, engine, |engine, member| handler(engine, member, call)).unwrap_or(Err(DISABLED))
}

fn steer_replication(Member { cluster, .. }: &Member, engine: &mut Engine, replication: &mut Replication) {
    let topology = cluster.topology();
    replication.sync_refusal = if cluster.is_recovering() {
        Some(Error::new("LOADING This primary has restarted, and a replica may have newer data"))
    } else {
        // Whoever asks is the replica of a node that had this address before.
        let is_blank = topology.node_count() == 1 && topology.myself.slots.is_empty();
        is_blank.then_some(Error::new("NOMASTERLINK This node has not joined a cluster"))
    };
    replication.cluster_epoch = topology.myself.is_voter().then_some(topology.myself.config_epoch);
    if topology.myself.is_primary() {
        return replication.promote(engine);
    }
    let (primary, is_tls) = (topology.my_primary(), engine.config.tls_replication);
    let address = primary.and_then(|primary| Some((primary.address.ip?, primary.address.client_port(is_tls))));
    let followed = replication.upstream.as_ref().map(|upstream| (upstream.primary.host.parse(), upstream.primary.port));
    if followed.map(|(ip, port)| ip.ok().map(|ip| (ip, port))) != Some(address) {
        let (host, port) = address.map_or(("?".into(), 0), |(ip, port)| (ip.to_string(), port));
        replication.follow(engine, Endpoint { host, port });
    }
    // The protocol forgets this at a restart, so it is saved with the data's position.
    replication.history.is_foreign |= cluster.has_foreign_data() && !replication.is_link_up();
    // PSYNC does not say who answers, so only the bus can tell the primary from a wiped successor.
    let is_identified = !engine.config.safe_restart || primary.is_some_and(|primary| cluster.is_connected(primary.id));
    if let Some(upstream) = &mut replication.upstream {
        upstream.is_held = address.is_none() || !is_identified;
    }
}
