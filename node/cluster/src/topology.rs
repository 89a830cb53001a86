//! This node's view of the cluster: who is in it, who follows whom and who owns which slots.
//! It is what nodes.conf holds.

use std::collections::BTreeMap;

use crate::node::{Node, Role};
use crate::{NodeId, Slot, SlotSet};

bitflags::bitflags! {
    /// What must follow from the edits made since the last flush.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Changes: u8 {
        /// Write nodes.conf and judge the cluster's health again.
        const VIEW = 1;
        /// Send nothing more until nodes.conf is on disk.
        const PROMISE = 1 << 1 | Self::VIEW.bits();
        /// Tell every peer soon.
        const NEWS = 1 << 2;
        /// A peer came, went or moved, so the links need attention.
        const ADDRESSES = 1 << 3 | Self::VIEW.bits();
        /// This node's own role, slots or epoch changed.
        const MYSELF = Self::PROMISE.bits() | Self::NEWS.bits();
    }
}

#[derive(Clone, Debug)]
pub struct Topology {
    pub myself: Node,
    pub(crate) peers: BTreeMap<NodeId, Node>,
    pub current_epoch: u64,
    pub last_vote_epoch: u64,
    /// Slots whose keys are leaving one by one, and for where.
    pub migrating: BTreeMap<Slot, NodeId>,
    /// Slots whose keys are arriving one by one, and from where.
    pub importing: BTreeMap<Slot, NodeId>,
    /// Slots in an atomic move. Unless this shard owns one, its keys here are mere copies.
    pub in_transit: SlotSet,
    /// Those of them whose copies here are whole, since their owner has stopped writes. Not saved.
    pub sealed: SlotSet,
    pub(crate) changes: Changes,
}

impl Topology {
    pub(crate) fn alone(myself: Node) -> Self {
        Self {
            myself,
            peers: BTreeMap::new(),
            current_epoch: 0,
            last_vote_epoch: 0,
            migrating: BTreeMap::new(),
            importing: BTreeMap::new(),
            in_transit: SlotSet::default(),
            sealed: SlotSet::default(),
            changes: Changes::PROMISE | Changes::ADDRESSES,
        }
    }

    pub fn get(&self, id: NodeId) -> Option<&Node> {
        if id == self.myself.id { Some(&self.myself) } else { self.peers.get(&id) }
    }

    pub(crate) fn get_mut(&mut self, id: NodeId) -> Option<&mut Node> {
        if id == self.myself.id { Some(&mut self.myself) } else { self.peers.get_mut(&id) }
    }

    /// Every node, this one first.
    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        std::iter::once(&self.myself).chain(self.peers.values())
    }

    fn nodes_mut(&mut self) -> impl Iterator<Item = &mut Node> {
        std::iter::once(&mut self.myself).chain(self.peers.values_mut())
    }

    pub fn node_count(&self) -> usize {
        self.peers.len() + 1
    }

    pub fn owner(&self, slot: Slot) -> Option<&Node> {
        self.nodes().find(|node| node.slots.contains(slot))
    }

    pub fn replicas_of(&self, primary: NodeId) -> impl Iterator<Item = &Node> {
        self.nodes().filter(move |node| node.primary() == Some(primary))
    }

    pub fn my_primary(&self) -> Option<&Node> {
        self.peers.get(&self.myself.primary()?)
    }

    /// The node whose slots and epoch `node` stands for: its primary, or else itself.
    pub fn head_of<'a>(&'a self, node: &'a Node) -> &'a Node {
        node.primary().and_then(|id| self.get(id)).unwrap_or(node)
    }

    pub fn voters(&self) -> impl Iterator<Item = &Node> {
        self.nodes().filter(|node| node.is_voter())
    }

    pub(crate) fn quorum(&self) -> usize {
        self.voters().count() / 2 + 1
    }

    pub fn reaches_majority(&self) -> bool {
        self.voters().map(|node| if node.is_up() { 1 } else { -1 }).sum::<i32>() > 0
    }

    pub(crate) fn add(&mut self, node: Node) {
        self.peers.insert(node.id, node);
        self.changes |= Changes::ADDRESSES;
    }

    pub(crate) fn remove(&mut self, id: NodeId) {
        self.peers.remove(&id);
        self.migrating.retain(|_, target| *target != id);
        self.importing.retain(|_, source| *source != id);
        self.peers.values_mut().for_each(|node| _ = node.failure_reports.remove(&id));
        self.changes |= Changes::ADDRESSES;
    }

    /// Gives `slots` to `owner`, or to nobody, whoever had them.
    pub(crate) fn assign(&mut self, slots: &SlotSet, owner: Option<NodeId>) {
        let replicated = self.nodes().any(|node| !node.is_primary());
        let mine_before = self.myself.slots.clone();
        for node in self.nodes_mut() {
            if Some(node.id) == owner {
                node.wants_replicas |= node.slots.is_empty() && replicated;
                node.slots = node.slots.union(slots);
            } else if !node.slots.is_empty() {
                node.slots = node.slots.difference(slots);
            }
            if !node.disclaimed.is_empty() {
                node.disclaimed = node.disclaimed.difference(slots);
            }
        }
        let mine_changed = self.myself.slots != mine_before;
        self.changes |= if mine_changed { Changes::MYSELF } else { Changes::VIEW };
    }

    /// Records a role. A replica owns no slots and belongs to its primary's shard.
    pub(crate) fn set_role(&mut self, id: NodeId, role: Role) {
        let mut shard = None;
        if let Role::Replica(Some(primary)) = role
            && let Some(primary) = self.get_mut(primary)
        {
            primary.wants_replicas = true;
            shard = Some(primary.shard);
        }
        let Some(node) = self.get_mut(id) else { return };
        let changed = node.role != role || shard.is_some_and(|shard| shard != node.shard);
        node.role = role;
        node.shard = shard.unwrap_or(node.shard);
        if role != Role::Primary {
            (node.slots, node.disclaimed) = Default::default();
        }
        if changed {
            self.changes |= if id == self.myself.id { Changes::MYSELF } else { Changes::VIEW };
        }
    }

    /// Moves a primary and its replicas to `shard`.
    pub(crate) fn set_shard(&mut self, primary: NodeId, shard: NodeId) {
        self.nodes_mut()
            .filter(|node| node.id == primary || node.primary() == Some(primary))
            .for_each(|node| node.shard = shard);
        self.changes |= Changes::VIEW;
    }

    pub(crate) fn follow(&mut self, primary: NodeId) {
        self.migrating.clear();
        self.importing.clear();
        if self.get(primary).is_none_or(|primary| primary.shard != self.myself.shard) {
            self.sealed = SlotSet::default();
        }
        self.set_role(self.myself.id, Role::Replica(Some(primary)));
    }

    /// Makes this replica a primary with its old primary's slots.
    pub(crate) fn promote_myself(&mut self) {
        let slots = self.my_primary().map(|old| old.slots.clone()).unwrap_or_default();
        self.set_role(self.myself.id, Role::Primary);
        self.assign(&slots, Some(self.myself.id));
    }

    pub(crate) fn next_epoch(&mut self) -> u64 {
        self.current_epoch = self.current_epoch.saturating_add(1);
        self.changes |= Changes::PROMISE;
        self.current_epoch
    }

    /// Takes a new epoch without a vote, unless this node's is already the greatest.
    pub(crate) fn outrank_everyone(&mut self) -> bool {
        let mine = self.myself.config_epoch;
        let outranked =
            mine == 0 || mine < self.current_epoch || self.peers.values().any(|node| node.config_epoch >= mine);
        if outranked {
            self.myself.config_epoch = self.next_epoch();
            self.changes |= Changes::MYSELF;
        }
        outranked
    }
}
