//! Turns what the sub-protocols want said into packets on links.

use std::sync::Arc;

use super::Cluster;
use crate::links::LinkId;
use crate::outbox::To;
use crate::output::Action;
use crate::wire::{Beat, Body, Header, MAX_PUBLICATION_BYTES, NodeFlags, Packet, Publication};
use crate::{Millis, NodeId, gossip};

/// Each member adds this to the gap between two announcements, so a burst of changes shares one.
const NEWS_SPACING_MS: Millis = 2;

impl Cluster {
    /// Passes a published message to every node, or to this shard's if it is sharded.
    pub fn publish(&mut self, publication: Publication) {
        if publication.channel.len() + publication.message.len() > MAX_PUBLICATION_BYTES {
            return;
        }
        let (sharded, body) = (publication.sharded, Body::Publish(Arc::new(publication)));
        let topology = &self.topology;
        let head = topology.head_of(&topology.myself).id;
        for node in topology.peers.values() {
            if !sharded || node.id == head || node.primary() == Some(head) {
                self.outbox.send(To::Node(node.id), body.clone());
            }
        }
        self.flush(self.now);
    }

    pub(super) fn flush(&mut self, now: Millis) {
        if self.has_news && now >= self.next_news_at {
            self.has_news = false;
            self.next_news_at = now + NEWS_SPACING_MS * self.topology.node_count() as Millis;
            self.outbox.beat(To::Everyone, Beat::Pong);
        }
        if !self.outbox.lost_slots.is_empty() {
            self.output.push(Action::DropKeys(std::mem::take(&mut self.outbox.lost_slots)));
        }
        for (to, body) in std::mem::take(&mut self.outbox.messages) {
            let reaching = |id: &NodeId| self.links.reaching(*id);
            let links: Vec<_> = match to {
                To::Link(link) => vec![link],
                To::Node(id) => reaching(&id).into_iter().collect(),
                To::Everyone => self.topology.peers.keys().filter_map(reaching).collect(),
            };
            links.into_iter().for_each(|link| self.transmit(now, link, body.clone()));
        }
    }

    fn transmit(&mut self, now: Millis, link: LinkId, mut body: Body) {
        let Some(listener) = self.links.get(link).map(|link| link.node) else { return };
        if let Body::Heartbeat(_, heartbeat) = &mut body {
            let Self { topology, settings, membership, rng, .. } = self;
            // A stranger is told nothing about the other members.
            if let Some(listener) = listener.and_then(|id| topology.peers.get(&id)) {
                heartbeat.gossip = gossip::select(now, listener, topology, settings, rng);
                if listener.contact.reads_extensions {
                    heartbeat.extensions = gossip::extensions(now, listener, topology, membership);
                }
            }
        }
        self.traffic.sent.add(body.kind());
        self.output.send(link, Box::new(Packet { header: self.header(listener), body }));
    }

    fn header(&self, listener: Option<NodeId>) -> Header {
        let myself = &self.topology.myself;
        let head = self.topology.head_of(myself);
        let (message_flags, traits) = self.leadership.flags_for(listener, &self.topology);
        Header {
            sender: myself.id,
            address: self.settings.address.swapped_if(self.settings.tls),
            current_epoch: self.topology.current_epoch,
            config_epoch: head.config_epoch,
            offset: self.leadership.stated_offset(&self.topology),
            slots: if myself.is_primary() { myself.claimed_slots() } else { head.slots.clone() },
            primary: myself.primary(),
            flags: gossip::flags_of(myself) | NodeFlags::MYSELF,
            cluster_ok: self.health.outage().is_none(),
            message_flags,
            traits: Some(traits),
            position: Some(myself.position),
        }
    }
}
