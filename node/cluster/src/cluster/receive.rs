//! Hands each part of a packet to the sub-protocol that it is for.

use keyfleet_position::Position;

use super::Cluster;
use crate::handover::Handover;
use crate::links::{Direction, Link, LinkId};
use crate::outbox::To;
use crate::output::Action;
use crate::ownership::{self, Claim};
use crate::topology::Changes;
use crate::wire::{Beat, Body, Header, Heartbeat, MessageFlags, NodeFlags, Packet, Traits};
use crate::{Millis, NodeId, detector, gossip, membership};

impl Cluster {
    pub fn handle_packet(&mut self, now: Millis, link: LinkId, packet: &Packet) {
        let Some(link) = self.links.hear(now, link) else { return };
        let Packet { header, body } = packet;
        self.traffic.received.add(body.kind());
        let beat = if let Body::Heartbeat(beat, _) = body { Some(*beat) } else { None };
        if let Some(beat @ (Beat::Ping | Beat::Meet)) = beat {
            self.membership.greet(now, &link, beat, header, &mut self.topology, &self.settings);
        }
        // Strangers are answered, so that they learn who is here, but not believed.
        if self.identify(now, &link, header) {
            self.hear_header(now, header);
            self.hear_body(now, &link, header, body);
        }
        if matches!(beat, Some(Beat::Ping | Beat::Meet)) {
            self.outbox.beat(To::Link(link.id), Beat::Pong);
        }
        self.settle(now);
    }

    /// Whether the sender is a member, and the one that this link leads to.
    fn identify(&mut self, now: Millis, link: &Link, header: &Header) -> bool {
        let Self { topology, membership, links, settings, outbox, output, .. } = self;
        let sender = header.sender;
        match (link.direction, link.node) {
            (_, Some(expected)) if expected == sender => {}
            (Direction::Dialed(_), Some(pending)) if membership.is_handshake(pending) => {
                if membership.finish(now, pending, header, topology, settings) {
                    links.bind(link.id, sender, output);
                } else {
                    links.close(link.id, output);
                    return false;
                }
            }
            (Direction::Dialed(address), Some(expected)) => {
                membership::lose_address(expected, address.ip(), sender, topology);
                detector::note_gone(now, expected, topology, settings, outbox);
                links.close(link.id, output);
                return false;
            }
            _ if topology.peers.contains_key(&sender) => links.bind(link.id, sender, output),
            _ => {}
        }
        topology.peers.contains_key(&sender)
    }

    fn hear_header(&mut self, now: Millis, header: &Header) {
        let topology = &mut self.topology;
        let Some(node) = topology.peers.get_mut(&header.sender) else { return };
        let was_recovering = node.has_trait(Traits::RECOVERING);
        node.offset = header.offset;
        node.position = header.position.unwrap_or(Position::without_term(header.offset));
        if std::mem::replace(&mut node.contact.heard_at, now) == 0 {
            // Only now is it known whether it reads extensions, so introduce this node in full.
            self.outbox.beat(To::Node(header.sender), Beat::Ping);
        }
        node.contact.traits = header.traits;
        node.contact.reads_extensions = header.message_flags.contains(MessageFlags::EXTENSIONS);
        let no_failover = header.flags.contains(NodeFlags::NO_FAILOVER);
        if std::mem::replace(&mut node.no_failover, no_failover) != no_failover {
            topology.changes |= Changes::VIEW;
        }
        // It has settled the matter with its replicas, so no election needs time to finish.
        if was_recovering && !node.has_trait(Traits::RECOVERING) && header.primary.is_none() {
            detector::revive(header.sender, topology);
        }
        self.hear_of_epoch(header.current_epoch.max(header.config_epoch));
        if !self.is_recovering() && self.leadership.freshness.has_keys() {
            ownership::outbid_late_sibling(header, &mut self.topology);
        }
        if self.topology.myself.primary() == Some(header.sender) {
            self.leadership.handover.hear_primary(now, header);
        }
    }

    fn hear_of_epoch(&mut self, epoch: u64) {
        if epoch > self.topology.current_epoch {
            self.topology.current_epoch = epoch;
            self.topology.changes |= Changes::VIEW;
        }
    }

    fn hear_body(&mut self, now: Millis, link: &Link, header: &Header, body: &Body) {
        let Self { topology, settings, outbox, leadership, .. } = self;
        match body {
            Body::Heartbeat(beat, heartbeat) => {
                self.hear_heartbeat(now, link, header, heartbeat);
                if *beat == Beat::Pong && link.is_dialed() {
                    self.hear_answer(now, header.sender);
                }
            }
            Body::Fail(id) => detector::hear_fail(now, header.sender, *id, topology),
            Body::Publish(publication) => self.output.push(Action::Deliver(publication.clone())),
            Body::VoteRequest => {
                let stepping_down = leadership.handover.offered_to().is_some();
                self.voter.hear_request(now, header, stepping_down, topology, settings, outbox);
            }
            Body::Vote => leadership.election.hear_vote(header, topology, outbox),
            &Body::Update { owner, config_epoch, ref slots } => {
                let claim = Claim { owner, config_epoch, slots };
                ownership::hear_update(&claim, topology, settings, outbox);
                self.hear_of_epoch(config_epoch);
            }
            Body::PauseRequest if header.primary == Some(topology.myself.id) => {
                let offered = leadership.handover.offered_to() == Some(header.sender);
                leadership.handover = Handover::pause(now, header.sender, offered, outbox);
            }
            Body::PauseRequest | Body::Other(_) => {}
        }
    }

    fn hear_heartbeat(&mut self, now: Millis, link: &Link, header: &Header, heartbeat: &Heartbeat) {
        let Self { topology, membership, settings, outbox, .. } = self;
        let sender = header.sender;
        if !ownership::is_stale(header, topology) {
            topology.peers.entry(sender).and_modify(|node| node.contact.claims_epoch = header.current_epoch);
            ownership::hear_role(header, topology, settings, outbox);
            ownership::correct(header, To::Link(link.id), topology, outbox);
            // A new epoch would let a primary that may have been replaced win its slots back.
            if self.leadership.recovery.is_none() {
                ownership::resolve_collision(header, topology);
            }
            ownership::flatten_chain(topology);
            gossip::absorb_extensions(now, sender, &heartbeat.extensions, topology, membership);
        }
        gossip::absorb(now, sender, &heartbeat.gossip, topology, membership, settings, outbox);
    }

    fn hear_answer(&mut self, now: Millis, sender: NodeId) {
        detector::hear_answer(now, sender, &mut self.topology, &self.settings);
        if let (Some(recovery), Some(peer)) = (&self.leadership.recovery, self.topology.get(sender)) {
            recovery.hear_answer(peer, &mut self.outbox);
        }
    }
}
