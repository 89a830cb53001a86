//! Keeps a link to every peer, and a ping on it when one is due.

use crate::links::{Direction, Link, Links};
use crate::membership::Membership;
use crate::outbox::{Outbox, To};
use crate::output::Output;
use crate::wire::Beat;
use crate::{Millis, Settings, Topology};

/// A link that has been silent for less than this is never given up, however short the timeout.
const MIN_LINK_PATIENCE_MS: Millis = 500;
/// Each member adds this to the time between pings, which bounds a node's traffic.
const PING_SPACING_MS: Millis = 40;

/// A failure is noticed one node timeout after the next ping, so small clusters ping often.
fn ping_interval_ms(topology: &Topology, settings: &Settings) -> Millis {
    let shortest = if settings.fast_failover { 500 } else { 1000 };
    let paced = (topology.node_count() as Millis * PING_SPACING_MS).max(shortest);
    settings.ping_interval_ms.unwrap_or(paced.min(settings.node_timeout_ms / 2))
}

/// Closes links to nodes that left or moved, and links that may be dead without TCP knowing.
pub(crate) fn prune(
    now: Millis,
    links: &mut Links,
    topology: &Topology,
    membership: &Membership,
    settings: &Settings,
    out: &mut Output,
) {
    let patience = (settings.node_timeout_ms / 2).max(MIN_LINK_PATIENCE_MS);
    links.close_where(out, |link: &Link| {
        let active_at = link.heard_at.unwrap_or(link.created_at);
        let Some(id) = link.node else { return now > active_at + 4 * patience };
        let Some(node) = topology.peers.get(&id) else { return !membership.is_handshake(id) };
        let Direction::Dialed(address) = link.direction else { return false };
        let stuck = |since: Millis| now > since.max(active_at) + patience;
        node.address.bus() != Some(address) || node.contact.waiting_since.is_some_and(stuck)
    });
}

pub(crate) fn dial_and_ping(
    now: Millis,
    links: &mut Links,
    topology: &mut Topology,
    settings: &Settings,
    outbox: &mut Outbox,
    out: &mut Output,
) {
    let interval = ping_interval_ms(topology, settings);
    for node in topology.peers.values_mut() {
        let contact = &mut node.contact;
        let link = match links.dialed_to(node.id) {
            Some(link) if contact.waiting_since.is_none() && now >= contact.answered_at + interval => Some(link.id),
            Some(_) => continue,
            None => node.address.bus().map(|address| links.dial(now, node.id, address, out)),
        };
        // A peer that cannot even be dialed must time out like one that does not answer.
        contact.waiting_since.get_or_insert(now);
        if let Some(link) = link {
            outbox.beat(To::Link(link), Beat::Ping);
        }
    }
}
