//! What the driver must do, and the rule that nothing is promised before it is on disk.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

use crate::links::LinkId;
use crate::wire::{Body, Packet, Publication};
use crate::{NodeId, SlotSet};

/// Packets that may wait for a slow disk. Later ones are dropped, as a network might drop them.
const MAX_HELD_PACKETS: usize = 65_536;
const MAX_HELD_PUBLICATION_BYTES: usize = 64 << 20;

#[derive(Debug)]
pub enum Action {
    /// Open a connection. Packets for it may follow before it is established.
    Connect(LinkId, SocketAddr),
    Send(LinkId, Box<Packet>),
    Close(LinkId),
    /// Look up a hostname and answer with `handle_resolved`, also when that fails.
    Resolve(NodeId, String),
    /// Deliver a peer's message to local subscribers.
    Deliver(Arc<Publication>),
    /// Delete the keys of slots that now belong to another shard.
    DropKeys(SlotSet),
}

/// Counts versions of nodes.conf.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Revision(u64);

/// Write `contents` to nodes.conf, durably, then call `handle_saved` with `revision`.
#[derive(Debug)]
pub struct Save {
    pub revision: Revision,
    pub contents: String,
}

#[derive(Debug, Default)]
pub(crate) struct Output {
    ready: VecDeque<Action>,
    /// Packets, each with the revision that must be on disk before it leaves.
    held: VecDeque<(Revision, LinkId, Box<Packet>)>,
    held_publication_bytes: usize,
    latest: Revision,
    promised: Revision,
    saving: Revision,
    saved: Revision,
}

impl Output {
    pub fn push(&mut self, action: Action) {
        self.ready.push_back(action);
    }

    pub fn send(&mut self, link: LinkId, packet: Box<Packet>) {
        if self.has_kept_promises() {
            return self.push(Action::Send(link, packet));
        }
        let bytes = publication_bytes(&packet);
        let crowded = bytes > 0 && self.held_publication_bytes > MAX_HELD_PUBLICATION_BYTES;
        if self.held.len() < MAX_HELD_PACKETS && !crowded {
            self.held_publication_bytes += bytes;
            self.held.push_back((self.promised, link, packet));
        }
    }

    pub fn poll(&mut self) -> Option<Action> {
        self.ready.pop_front()
    }

    /// Notes a change to save. If it is a promise, later packets wait for it.
    pub fn revise(&mut self, promise: bool) {
        self.latest.0 += 1;
        if promise {
            self.promised = self.latest;
        }
    }

    /// The revision to write next. One write runs at a time, so that changes share it.
    pub fn begin_save(&mut self) -> Option<Revision> {
        (self.saving == self.saved && self.saved < self.latest).then(|| {
            self.saving = self.latest;
            self.latest
        })
    }

    pub fn finish_save(&mut self, revision: Revision) {
        self.saved = self.saved.max(revision);
        while let Some((_, link, packet)) = self.held.pop_front_if(|held| held.0 <= revision) {
            self.held_publication_bytes -= publication_bytes(&packet);
            self.push(Action::Send(link, packet));
        }
    }

    pub fn has_kept_promises(&self) -> bool {
        self.promised <= self.saved
    }

    pub fn latest(&self) -> Revision {
        self.latest
    }

    pub fn saved(&self) -> Revision {
        self.saved
    }
}

fn publication_bytes(packet: &Packet) -> usize {
    match &packet.body {
        Body::Publish(publication) => publication.channel.len() + publication.message.len(),
        _ => 0,
    }
}
