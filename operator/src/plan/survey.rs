//! The facts that every rule needs, worked out once from an observation.

use std::collections::BTreeMap;

use super::{Action, Step};
use crate::model::{Member, NodeView, Observation, Peer, Replication, Shard, Slots};

/// A member that answered.
#[derive(Clone, Copy)]
pub(super) struct Node<'a> {
    pub member: &'a Member,
    pub view: &'a NodeView,
}

impl<'a> Node<'a> {
    pub fn id(self) -> &'a str {
        &self.view.myself.id
    }

    pub fn slots(self) -> &'a Slots {
        &self.view.myself.slots
    }

    pub fn follows(self) -> Option<&'a str> {
        self.view.myself.follows.as_deref()
    }

    pub fn leads(self) -> bool {
        self.follows().is_none() && !self.slots().is_empty()
    }

    pub fn in_sync_with(self, primary: Node) -> bool {
        self.follows() == Some(primary.id()) && self.view.replication == Replication::Linked
    }

    /// Whether this node's idea of `other` is the same as `other`'s own.
    pub fn agrees_about(self, other: Node) -> bool {
        self.id() == other.id()
            || self.view.peer(other.id()).is_some_and(|peer| {
                peer.address == Some(other.view.address)
                    && peer.follows.as_deref() == other.follows()
                    && peer.slots == *other.slots()
                    && !peer.failing
            })
    }

    pub fn does(self, step: Step) -> Action {
        let at = self.member.place;
        Action { at, step }
    }
}

pub(super) struct ShardSurvey<'a> {
    pub number: u32,
    pub observed: &'a Shard,
    pub nodes: Vec<Node<'a>>,
    /// Of the members that own slots, the one whose claim is newest.
    pub primary: Option<Node<'a>>,
    /// The slots that it last had, or else its even share.
    pub home: Slots,
}

impl<'a> ShardSurvey<'a> {
    fn new(number: u32, observed: &'a Shard, count: u32) -> Self {
        let answering = |member: &'a Member| member.view().map(|view| Node { member, view });
        let nodes: Vec<_> = observed.members.iter().filter_map(answering).collect();
        let leaders = nodes.iter().copied().filter(|node| node.leads());
        let primary = leaders.max_by_key(|node| node.view.myself.config_epoch);
        let home = match &observed.recorded_slots {
            slots if slots.is_empty() => Slots::share(number, count),
            slots => slots.clone(),
        };
        Self { number, observed, nodes, primary, home }
    }

    /// The members that answered and are not about to stop.
    pub fn staying(&self) -> impl Iterator<Item = Node<'a>> {
        self.nodes.iter().copied().filter(|node| !node.member.leaving)
    }

    /// Whether no member is unaccounted for, so that no unseen copy of the data can exist.
    pub fn all_answer(&self) -> bool {
        !self.nodes.is_empty() && self.staying().count() == self.observed.members.len()
    }

    /// The primary, unless the role is contested or about to change hands.
    pub fn firm_primary(&self) -> Option<Node<'a>> {
        let sole = self.nodes.iter().filter(|node| node.leads()).count() == 1;
        self.primary.filter(|node| sole && !node.member.leaving)
    }

    pub fn was_formed(&self) -> bool {
        !self.observed.recorded_slots.is_empty()
    }
}

pub(super) struct Survey<'a> {
    pub shards: Vec<ShardSurvey<'a>>,
    /// Ids that some node knows and no answering member has, with each node's entry for them.
    pub ghosts: BTreeMap<&'a str, Vec<(Node<'a>, &'a Peer)>>,
    /// The slots that answering members claim for themselves.
    pub claimed: Slots,
    /// The slots that anyone ascribes to an answering member.
    pub held: Slots,
    /// The slots that anyone ascribes to anyone.
    pub assigned: Slots,
}

impl<'a> Survey<'a> {
    pub fn new(observation: &'a Observation) -> Self {
        let count = observation.shards.len() as u32;
        let numbered = (0..).zip(&observation.shards);
        let shards: Vec<_> = numbered.map(|(number, shard)| ShardSurvey::new(number, shard, count)).collect();
        let nodes: BTreeMap<_, _> = shards.iter().flat_map(|it| &it.nodes).map(|node| (node.id(), *node)).collect();

        let claimed = Slots::union(nodes.values().map(|node| node.slots()));
        let mut held = vec![&claimed];
        let mut ghosts: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for node in shards.iter().flat_map(|shard| &shard.nodes) {
            for peer in node.view.peers.iter().filter(|peer| !peer.handshake) {
                match nodes.get(peer.id.as_str()) {
                    Some(known) if *known.slots() == peer.slots => {}
                    Some(_) => held.push(&peer.slots),
                    None => ghosts.entry(peer.id.as_str()).or_default().push((*node, peer)),
                }
            }
        }
        let held = Slots::union(held);
        let assigned = Slots::union(ghosts.values().flatten().map(|(_, peer)| &peer.slots).chain([&held]));
        Self { shards, ghosts, claimed, held, assigned }
    }

    pub fn nodes(&self) -> impl Iterator<Item = Node<'a>> {
        self.shards.iter().flat_map(|shard| shard.nodes.iter().copied())
    }

    pub fn staying(&self) -> impl Iterator<Item = Node<'a>> {
        self.shards.iter().flat_map(ShardSurvey::staying)
    }

    pub fn members(&self) -> impl Iterator<Item = &'a Member> {
        self.shards.iter().flat_map(|shard| &shard.observed.members)
    }

    pub fn all_answer(&self) -> bool {
        self.shards.iter().all(ShardSurvey::all_answer)
    }

    /// The slots that anyone ascribes to the ghost `id` and no answering member claims.
    pub fn orphaned_slots(&self, id: &str) -> Slots {
        let entries = self.ghosts.get(id).into_iter().flatten();
        Slots::union(entries.map(|(_, peer)| &peer.slots)).without(&self.claimed)
    }

    /// Whether a new epoch made by `node` alone would be the highest.
    pub fn knows_newest_epoch(&self, node: Node) -> bool {
        self.nodes().all(|other| other.view.current_epoch <= node.view.current_epoch)
    }
}
