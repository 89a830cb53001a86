//! Whose claim to a slot wins: the one with the greater config epoch.

use tracing::{info, warn};

use crate::node::{Liveness, Node, Role};
use crate::outbox::{Outbox, To};
use crate::topology::Changes;
use crate::wire::{Body, Header, Traits};
use crate::{NodeId, Settings, SlotSet, Topology};

/// A primary's word, or a peer's word for it, that it owns `slots`.
pub(crate) struct Claim<'a> {
    pub owner: NodeId,
    pub config_epoch: u64,
    pub slots: &'a SlotSet,
}

/// Whether a packet was overtaken, on the peer's other link, by news of a later epoch.
pub(crate) fn is_stale(header: &Header, topology: &Topology) -> bool {
    let Some(node) = topology.get(header.sender) else { return false };
    // A candidate's packets already carry the epoch that it goes on to win.
    let was_standing = node.is_voter()
        && header.current_epoch == node.config_epoch
        && header.config_epoch < node.config_epoch
        && header.primary.and_then(|id| topology.get(id)).is_some_and(|old| old.shard == node.shard);
    header.current_epoch < node.config_epoch || was_standing
}

/// Takes in the role and slots that a heartbeat states.
pub(crate) fn hear_role(header: &Header, topology: &mut Topology, settings: &Settings, outbox: &mut Outbox) {
    let Header { sender, config_epoch, ref slots, .. } = *header;
    let Some(primary) = header.primary.filter(|primary| *primary != sender) else {
        return accept(&Claim { owner: sender, config_epoch, slots }, topology, settings, outbox);
    };
    // The loser of a failover may be heard before the winner. Its slots must not go unserved.
    let lost_to_own_replica = topology.peers.get(&primary).is_some_and(|winner| {
        winner.primary() == Some(sender)
            && topology.get(sender).is_some_and(|old| old.is_voter() && old.config_epoch < config_epoch)
    });
    if lost_to_own_replica {
        accept(&Claim { owner: primary, config_epoch, slots }, topology, settings, outbox);
    }
    topology.set_role(sender, Role::Replica(Some(primary)));
}

/// Takes in an UPDATE.
pub(crate) fn hear_update(claim: &Claim, topology: &mut Topology, settings: &Settings, outbox: &mut Outbox) {
    if topology.peers.get(&claim.owner).is_some_and(|node| node.config_epoch < claim.config_epoch) {
        accept(claim, topology, settings, outbox);
    }
}

pub(crate) fn accept(claim: &Claim, topology: &mut Topology, settings: &Settings, outbox: &mut Outbox) {
    let my_shard = topology.myself.shard;
    let Some(node) = topology.peers.get_mut(&claim.owner) else { return };
    let (promoted, old_primary) = (!node.is_primary(), node.primary());
    if promoted || node.config_epoch < claim.config_epoch {
        (node.role, node.config_epoch) = (Role::Primary, claim.config_epoch);
        if promoted && claim.slots.is_empty() {
            // It was reset, not elected, so it has left its shard.
            node.shard = node.id;
        }
        topology.changes |= Changes::VIEW;
    }
    if node.config_epoch == claim.config_epoch {
        node.disclaimed = node.slots.difference(claim.slots);
    }
    let mut won = claim.slots.difference(&node.slots);
    if won.is_empty() {
        return;
    }
    let (shard, same_shard, had_slots) = (node.shard, node.shard == my_shard, !node.slots.is_empty());
    for rival in topology.voters().filter(|rival| rival.config_epoch >= claim.config_epoch) {
        won = won.difference(&rival.claimed_slots());
    }
    if won.is_empty() {
        return;
    }

    if !had_slots {
        // What was known of its failure is older than its election. Its replicas would depose it at once.
        topology.peers.entry(claim.owner).and_modify(|node| node.liveness = Liveness::Up);
    }

    // A source that cannot hear its target would take the slots back, and undo what the target has served.
    let has_released = |node: &&Node| node.shard != shard && !node.disclaimed.intersection(&won).is_empty();
    for source in topology.peers.values().filter(has_released) {
        let update = Body::Update { owner: claim.owner, config_epoch: claim.config_epoch, slots: claim.slots.clone() };
        outbox.send(To::Node(source.id), update);
    }

    let head = topology.head_of(&topology.myself);
    let (head, head_slots) = (head.id, head.slots.clone());
    let lost = head_slots.intersection(&won);
    let is_moving = |slot| topology.in_transit.contains(slot) || topology.migrating.contains_key(&slot);
    // Its shard may not be known, but only a successor takes every slot at once, without a move.
    let is_heir = settings.safe_restart && !had_slots && lost == head_slots && !lost.iter().any(is_moving);
    topology.assign(&won, Some(claim.owner));
    topology.migrating.retain(|slot, _| !lost.contains(*slot));
    redirect_open_moves(claim.owner, shard, topology);
    if lost.is_empty() {
        return;
    }
    let emptied = topology.get(head).is_some_and(|head| head.slots.is_empty());
    let replaced = same_shard || old_primary == Some(head) || is_heir && topology.myself.is_primary();
    // The last slot may have gone to another shard, while the rest went to a successor in this one.
    let successor = topology.voters().find(|node| node.shard == my_shard && node.id != head).map(|node| node.id);
    let leader = if replaced { Some(claim.owner) } else { successor };
    if emptied && let Some(leader) = leader.or(settings.allow_replica_migration.then_some(claim.owner)) {
        info!("Configuration change detected. Reconfiguring myself as a replica of {leader}");
        topology.follow(leader);
    } else if topology.myself.is_primary() {
        outbox.lost_slots = outbox.lost_slots.union(&lost);
    } else if !replaced && settings.safe_restart {
        // This replica may lead before it has had its primary's deletes, and must then know that the keys are copies.
        topology.in_transit = topology.in_transit.union(&lost);
    }
}

/// A key-by-key move goes on with whichever node now leads the other shard.
fn redirect_open_moves(leader: NodeId, shard: NodeId, topology: &mut Topology) {
    for other in topology.migrating.values_mut().chain(topology.importing.values_mut()) {
        if topology.peers.get(other).is_some_and(|node| node.shard == shard && node.slots.is_empty()) {
            *other = leader;
        }
    }
}

/// The owners of slots that `header` claims with an older epoch than theirs.
pub(crate) fn newer_owners<'a>(header: &'a Header, topology: &'a Topology) -> impl Iterator<Item = &'a Node> {
    topology.voters().filter(|owner| {
        owner.config_epoch > header.config_epoch && !owner.claimed_slots().intersection(&header.slots).is_empty()
    })
}

/// Tells the sender of a stale claim who owns those slots now.
pub(crate) fn correct(header: &Header, to: To, topology: &Topology, outbox: &mut Outbox) {
    let head = topology.get(header.primary.unwrap_or(header.sender));
    if head.is_some_and(|head| head.slots == header.slots && head.config_epoch == header.config_epoch) {
        return;
    }
    // A replica must also learn of slots that its primary gained just before it died.
    let gained = head.filter(|head| head.is_voter() && head.config_epoch > header.config_epoch);
    let others = newer_owners(header, topology).filter(|owner| gained.is_none_or(|head| head.id != owner.id));
    for owner in others.chain(gained).filter(|owner| owner.id != header.sender) {
        let slots = owner.claimed_slots();
        outbox.send(to, Body::Update { owner: owner.id, config_epoch: owner.config_epoch, slots });
    }
}

/// For a primary that serves keys. If it gave up waiting for a replica, that replica may have taken over unheard before
/// it stopped. When it restarts with that claim, the writes made since must stand, so the claim is outbid.
pub(crate) fn outbid_late_sibling(header: &Header, topology: &mut Topology) {
    let myself = &topology.myself;
    let is_sibling = |node: &Node| node.shard == myself.shard || node.slots.is_empty() && header.slots == myself.slots;
    let is_late_sibling = |node: &Node| is_sibling(node) && node.contact.answers == 0;
    let has_restarted = header.traits.is_some_and(|traits| traits.contains(Traits::RECOVERING));
    let would_win = header.primary.is_none()
        && header.config_epoch > myself.config_epoch
        && !header.slots.intersection(&myself.slots).is_empty();
    if has_restarted && would_win && topology.peers.get(&header.sender).is_some_and(is_late_sibling) {
        info!("Node {} returns with a claim that nobody heard. I keep the slots.", header.sender);
        topology.myself.config_epoch = topology.next_epoch();
        topology.changes |= Changes::MYSELF;
    }
}

/// Two primaries must not share an epoch. The one with the smaller id takes a new one, unless the
/// other has just restarted: that one may have lost its data, and its rival may be its successor.
pub(crate) fn resolve_collision(header: &Header, topology: &mut Topology) {
    let myself = &topology.myself;
    let collides = header.primary.is_none() && myself.is_primary() && header.config_epoch == myself.config_epoch;
    let is_recovering = header.traits.is_some_and(|traits| traits.contains(Traits::RECOVERING));
    if collides && (myself.id < header.sender || is_recovering) {
        let epoch = topology.next_epoch();
        topology.myself.config_epoch = epoch;
        topology.changes |= Changes::MYSELF;
        info!("configEpoch collision with node {}. configEpoch set to {epoch}", header.sender);
    }
}

/// Replicas of replicas would never be elected, so this one moves up to the real primary.
pub(crate) fn flatten_chain(topology: &mut Topology) {
    let above = topology.my_primary().and_then(Node::primary);
    if let Some(top) = above.and_then(|id| topology.peers.get(&id)).filter(|top| top.is_primary()) {
        warn!("I'm a sub-replica! Reconfiguring myself as a replica of {}", top.id);
        topology.follow(top.id);
    }
}
