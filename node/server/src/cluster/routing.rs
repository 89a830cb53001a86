//! Whether a command runs here, or which redirection its client gets.

use keyfleet_cluster::{Access, Cluster, Node, Query, Route, Slot, key_slot};
use keyfleet_config::{Endpoint, EndpointType};
use keyfleet_engine::Routing;
use keyfleet_engine::client::ClientId;
use keyfleet_engine::prelude::*;

use crate::client_addresses::AddressView;

pub const DOWN: Error = Error::new("CLUSTERDOWN The cluster is down");
const CROSS_SLOT: Error = Error::new("CROSSSLOT Keys in request don't hash to the same slot");
const TRY_AGAIN: Error = Error::new("TRYAGAIN Multiple keys request during rehashing of slot");

#[inline]
pub fn route(cluster: &Cluster, engine: &Engine, Routing { client, command, keys, flags }: Routing<'_>) -> Outcome {
    let slot = key_slot(keys[0]);
    if keys[1..].iter().any(|key| key_slot(key) != slot) {
        return Err(CROSS_SLOT);
    }
    let client = &engine.clients()[client];
    let access = if flags.contains(WRITE) {
        Access::Write
    } else if flags.contains(PUBSUB) && !flags.contains(READONLY) {
        Access::Channel
    } else {
        Access::Read
    };
    let query = Query {
        slot,
        access,
        replica_reads: client.flags.contains(ClientFlags::REPLICA_READS),
        asking: client.flags.contains(ClientFlags::ASKING) || command.flags.contains(ASKING),
    };
    match cluster.route(query) {
        Route::Serve => Ok(()),
        // MIGRATE works on whichever keys of an open slot are here, at either end.
        _ if command.name == "migrate" && is_open(cluster, slot) => Ok(()),
        route => redirect(route, slot, keys, engine, client.id),
    }
}

fn is_open(cluster: &Cluster, slot: Slot) -> bool {
    let topology = cluster.topology();
    cluster.outage().is_none() && (topology.migrating.contains_key(&slot) || topology.importing.contains_key(&slot))
}

#[cold]
fn redirect(route: Route<'_>, slot: Slot, keys: &[&[u8]], engine: &Engine, client: ClientId) -> Outcome {
    let keyspace = engine.keyspace();
    let now_ms = engine.clock().now_ms();
    let is_here = |key: &&&[u8]| {
        let entry = keyspace.database(0).get(keyspace.key(key));
        entry.is_some_and(|entry| entry.expires_at_ms().is_none_or(|at_ms| at_ms >= now_ms))
    };
    let present = || keys.iter().filter(is_here).count();
    let send_to = |code: &str, node: &Node| {
        let (host, port) = endpoint(node, AddressView::of(engine.asker(client)));
        Err(error!("{code} {slot} {}:{port}", host.unwrap_or_default()))
    };
    match route {
        Route::Serve => Ok(()),
        Route::Migrating(target) => match present() {
            0 => send_to("ASK", target),
            count if count < keys.len() => Err(TRY_AGAIN),
            _ => Ok(()),
        },
        Route::Importing if keys.iter().any(|key| *key != keys[0]) && present() < keys.len() => Err(TRY_AGAIN),
        Route::Importing => Ok(()),
        Route::Moved(owner) => send_to("MOVED", owner),
        Route::Unassigned => Err(Error::new("CLUSTERDOWN Hash slot not served")),
        Route::Down => Err(DOWN),
        Route::DownForWrites => Err(Error::new("CLUSTERDOWN The cluster is down and only accepts read commands")),
    }
}

/// The address that `client-addresses` has for a node.
pub fn outside<'a>(node: &Node, addresses: AddressView<'a>) -> Option<&'a Endpoint> {
    let port = node.address.client_port(addresses.is_tls);
    match node.hostname.is_empty() {
        true => addresses.substitute(&node.address.ip_text(), port),
        false => addresses.substitute(&node.hostname, port),
    }
}

/// The host and port that clients are given for a node. No host tells them to use the one they know.
pub fn endpoint(node: &Node, addresses: AddressView) -> (Option<String>, u16) {
    if let Some(Endpoint { host, port }) = outside(node, addresses) {
        return (Some(host.clone()), *port);
    }
    let host = match addresses.config.cluster_preferred_endpoint_type {
        EndpointType::Ip => Some(node.address.ip_text()),
        EndpointType::Hostname if node.hostname.is_empty() => Some("?".into()),
        EndpointType::Hostname => Some(node.hostname.clone()),
        EndpointType::Unknown => None,
    };
    (host, node.address.client_port(addresses.is_tls))
}

/// Redirects the clients that wait for keys or listen to shard channels which are served here no more.
pub fn evict_waiters(cluster: &Cluster, engine: &mut Engine) {
    engine.fail_blocked(|engine, client, blocked| {
        let keys = args::borrowed(&blocked.wait.keys);
        let (command, slot) = (blocked.command, key_slot(keys.first()?));
        // The keys that it waits for may yet arrive in a slot that is open.
        let routing = Routing { client, command, keys: &keys, flags: command.flags };
        route(cluster, engine, routing).err().filter(|_| !is_open(cluster, slot))
    });
    let topology = cluster.topology();
    let served = &topology.head_of(&topology.myself).slots;
    engine.keep_only_served(|slot| served.contains(slot), key_slot);
}
