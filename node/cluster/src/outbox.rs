//! What the sub-protocols want said. Headers and gossip are added later, in one place.

use crate::links::LinkId;
use crate::wire::{Beat, Body, Heartbeat};
use crate::{NodeId, SlotSet};

#[derive(Clone, Copy, Debug)]
pub(crate) enum To {
    Link(LinkId),
    Node(NodeId),
    Everyone,
}

#[derive(Debug, Default)]
pub(crate) struct Outbox {
    pub messages: Vec<(To, Body)>,
    /// Slots that another shard took from this primary, whose keys must go.
    pub lost_slots: SlotSet,
}

impl Outbox {
    pub fn send(&mut self, to: To, body: Body) {
        self.messages.push((to, body));
    }

    pub fn beat(&mut self, to: To, beat: Beat) {
        self.send(to, Body::Heartbeat(beat, Heartbeat::default()));
    }
}
