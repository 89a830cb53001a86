//! The facts that every rule needs, worked out once from an observation.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::change::{self, Copies};
use crate::model::{ClusterView, Member, NodeView, Observation, Peer, Replication, SLOT_COUNT, Slots, Team};
use crate::{Action, Goal, Step};

/// A member that answered.
#[derive(Clone, Copy)]
pub(super) struct Node<'a> {
    pub member: &'a Member,
    pub view: &'a NodeView,
    pub cluster: &'a ClusterView,
}

impl<'a> Node<'a> {
    fn of(member: &'a Member) -> Option<Self> {
        let view = member.view()?;
        Some(Self { member, view, cluster: view.cluster.as_ref()? })
    }

    pub fn id(self) -> &'a str {
        &self.cluster.myself.id
    }

    pub fn slots(self) -> &'a Slots {
        &self.cluster.myself.slots
    }

    pub fn follows(self) -> Option<&'a str> {
        self.cluster.myself.follows.as_deref()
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
            || self.cluster.peer(other.id()).is_some_and(|peer| {
                peer.address == Some(other.view.address)
                    && peer.follows.as_deref() == other.follows()
                    && peer.slots == *other.slots()
                    && !peer.failing
            })
    }

    pub fn does(self, step: Step) -> Action {
        self.member.does(step)
    }
}

pub(super) struct ShardSurvey<'a> {
    pub number: u32,
    pub team: &'a Team,
    pub nodes: Vec<Node<'a>>,
    /// Of the members that own slots, the one whose claim is newest.
    pub primary: Option<Node<'a>>,
    /// The primary, or in a shard that has no slots the member that is to be it.
    pub head: Option<Node<'a>>,
    /// Whether the spec no longer asks for it.
    pub is_surplus: bool,
    /// Whether other shards claim every slot.
    pub is_vacant: bool,
    /// How many members it should end up with.
    pub wanted: u32,
    /// Whether the places from `wanted` on seem to hold nothing that is needed.
    pub is_shrinking: bool,
}

impl<'a> ShardSurvey<'a> {
    fn new(number: u32, team: &'a Team, goal: Goal) -> Self {
        let nodes: Vec<_> = team.members.iter().filter_map(Node::of).collect();
        let leaders = nodes.iter().copied().filter(|node| node.leads());
        let primary = leaders.max_by_key(|node| node.cluster.myself.config_epoch);
        let is_surplus = number >= goal.shards;
        Self {
            number,
            team,
            nodes,
            primary,
            head: primary,
            is_surplus,
            is_vacant: false,
            wanted: 0,
            is_shrinking: false,
        }
    }

    /// The members that answered and are not on their way out.
    pub fn staying(&self) -> impl Iterator<Item = Node<'a>> {
        self.nodes.iter().copied().filter(|node| !node.member.leaving && !self.is_retiring(node.member))
    }

    pub fn is_retiring(&self, member: &Member) -> bool {
        self.is_shrinking && member.place.index >= self.wanted
    }

    /// Whether no unseen copy of any data can exist here.
    pub fn is_accounted_for(&self) -> bool {
        self.team.members.iter().all(|member| member.is_blank() || (member.view().is_some() && !member.leaving))
    }

    /// Whether every member that it should have is there to choose from.
    pub fn is_complete(&self) -> bool {
        self.staying().count() as u32 >= self.wanted && self.is_accounted_for()
    }

    /// The primary, unless the role is contested or about to change hands.
    pub fn firm_primary(&self) -> Option<Node<'a>> {
        let sole = self.nodes.iter().filter(|node| node.leads()).count() == 1;
        self.primary.filter(|node| sole && !node.member.leaving)
    }

    pub fn firm_head(&self) -> Option<Node<'a>> {
        if self.is_vacant { self.head } else { self.firm_primary() }
    }

    /// Whether it has slots, or had them when it was last seen.
    pub fn holds_data(&self) -> bool {
        self.primary.is_some() || !(self.is_vacant || self.team.recorded_slots.is_empty())
    }

    /// The best member to lead a shard that has no primary: one that has started to, or has keys, or
    /// else one on the host with the fewest of `primaries` and then of `rivals`.
    pub fn candidate(&self, primaries: &[Node], rivals: &[Node]) -> Option<Node<'a>> {
        self.staying().filter(|node| node.follows().is_none()).min_by_key(|node| {
            let followers = self.nodes.iter().filter(|other| other.follows() == Some(node.id())).count();
            let beside = |others: &[Node]| others.iter().filter(|it| it.member.host == node.member.host).count();
            (node.view.keys == 0, Reverse(followers), beside(primaries), beside(rivals))
        })
    }
}

pub(super) struct Survey<'a> {
    pub goal: Goal,
    pub shards: Vec<ShardSurvey<'a>>,
    /// Ids that some node knows and no answering member has, with each node's entry for them.
    pub ghosts: BTreeMap<&'a str, Vec<(Node<'a>, &'a Peer)>>,
    /// The slots that answering members claim for themselves.
    pub claimed: Slots,
    /// The slots that anyone ascribes to an answering member.
    pub held: Slots,
    /// The slots that anyone ascribes to anyone.
    pub assigned: Slots,
    pub is_moving: bool,
    /// Whether each slot has one working owner, on whom every staying node agrees, and none moves.
    pub is_agreed: bool,
}

impl<'a> Survey<'a> {
    pub fn new(goal: Goal, observation: &'a Observation) -> Self {
        let numbered = (0..).zip(&observation.shards);
        let shards: Vec<_> = numbered.map(|(number, team)| ShardSurvey::new(number, team, goal)).collect();
        let nodes: BTreeMap<_, _> = shards.iter().flat_map(|it| &it.nodes).map(|node| (node.id(), *node)).collect();

        let claimed = Slots::union(nodes.values().map(|node| node.slots()));
        let mut held = vec![&claimed];
        let mut ghosts: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for node in shards.iter().flat_map(|shard| &shard.nodes) {
            for peer in node.cluster.peers.iter().filter(|peer| !peer.handshake) {
                match nodes.get(peer.id.as_str()) {
                    Some(known) if *known.slots() == peer.slots => {}
                    Some(_) => held.push(&peer.slots),
                    None => ghosts.entry(peer.id.as_str()).or_default().push((*node, peer)),
                }
            }
        }
        let held = Slots::union(held);
        let assigned = Slots::union(ghosts.values().flatten().map(|(_, peer)| &peer.slots).chain([&held]));
        let is_moving = nodes.values().any(|node| node.cluster.moves.running);
        let mut survey = Self { goal, shards, ghosts, claimed, held, assigned, is_moving, is_agreed: false };
        survey.settle_shapes();
        survey.is_agreed = survey.owners_are_agreed();
        survey
    }

    /// Works out each shard's size to be, and its head.
    fn settle_shapes(&mut self) {
        let (goal, is_covered, is_new) = (self.goal, self.claimed.count() == SLOT_COUNT, self.assigned.is_empty());
        let mut heads: Vec<_> = self.shards.iter().filter_map(|shard| shard.primary).collect();
        for shard in &mut self.shards {
            shard.is_vacant = is_covered && shard.primary.is_none();
            shard.wanted = match (shard.is_surplus, shard.primary) {
                (true, None) => 0,
                (true, Some(_)) => shard.team.size.max(1),
                (false, _) => change::wanted_size(shard.team, shard.holds_data(), goal.replicas),
            };
            let is_unused = |member: &Member| {
                member.is_blank()
                    || Node::of(member).is_some_and(|node| node.view.keys == 0 && node.follows().is_none())
            };
            let mut beyond = shard.team.members.iter().filter(|member| member.place.index >= shard.wanted);
            shard.is_shrinking = !goal.is_refused
                && match shard.firm_primary() {
                    // One that has restarted and is not yet serving may be about to yield to a replica.
                    Some(primary) => primary.member.place.index < shard.wanted && primary.cluster.is_ok,
                    None => shard.is_vacant || (is_new && beyond.all(is_unused)),
                };
            if shard.is_vacant {
                shard.head = shard.candidate(&heads, &[]);
                heads.extend(shard.head);
            }
        }
    }

    fn owners_are_agreed(&self) -> bool {
        let owners: Vec<_> = self.nodes().filter(|node| node.leads()).collect();
        !self.is_moving
            && self.claimed.count() == SLOT_COUNT
            && owners.iter().map(|owner| owner.slots().count()).sum::<u32>() == SLOT_COUNT
            && owners.iter().all(|&owner| owner.cluster.is_ok && self.staying().all(|node| node.agrees_about(owner)))
    }

    pub fn copies(&self, shard: &ShardSurvey<'a>) -> Copies<'a> {
        let primary = shard.firm_primary();
        let heirs = primary.map_or(Vec::new(), |primary| self.heirs(shard, primary));
        Copies { team: shard.team, holds_data: shard.holds_data(), primary: primary.map(|node| node.member), heirs }
    }

    /// The members that could take over from `primary` right now, with every voter's consent.
    pub fn heirs(&self, shard: &ShardSurvey<'a>, primary: Node) -> Vec<&'a Member> {
        let in_sync = shard.nodes.iter().filter(|node| node.in_sync_with(primary) && primary.agrees_about(**node));
        let known = in_sync.filter(|node| self.voters_agree_about(**node));
        let fit = known.filter(|node| !node.view.is_aof_incomplete);
        fit.map(|node| node.member).filter(|member| member.ready && !member.leaving).collect()
    }

    pub fn voters_agree_about(&self, node: Node) -> bool {
        self.staying().filter(|voter| voter.leads()).all(|voter| voter.agrees_about(node))
    }

    pub fn nodes(&self) -> impl Iterator<Item = Node<'a>> {
        self.shards.iter().flat_map(|shard| shard.nodes.iter().copied())
    }

    pub fn staying(&self) -> impl Iterator<Item = Node<'a>> {
        self.shards.iter().flat_map(ShardSurvey::staying)
    }

    pub fn is_accounted_for(&self) -> bool {
        self.shards.iter().all(ShardSurvey::is_accounted_for)
    }

    /// The slots that anyone ascribes to the ghost `id` and no answering member claims.
    pub fn orphaned_slots(&self, id: &str) -> Slots {
        let entries = self.ghosts.get(id).into_iter().flatten();
        Slots::union(entries.map(|(_, peer)| &peer.slots)).without(&self.claimed)
    }

    /// The shard where the ghost `id` was, if a new node has its hostname: one belongs to one place.
    pub fn shard_that_replaced(&self, id: &str) -> Option<&ShardSurvey<'a>> {
        let hostname = self.ghosts.get(id)?.iter().find_map(|(_, ghost)| ghost.hostname.as_ref())?;
        let has_it = |node: &Node| node.cluster.myself.hostname.as_ref() == Some(hostname);
        self.shards.iter().find(|shard| shard.nodes.iter().any(has_it))
    }

    /// Whether the ghost `id` is no member's, and nobody hears from it.
    pub fn has_departed(&self, id: &str) -> bool {
        self.is_accounted_for() && self.ghosts.get(id).into_iter().flatten().all(|(_, ghost)| ghost.failing)
    }

    /// Whether a new epoch made by `node` alone would be the highest.
    pub fn knows_newest_epoch(&self, node: Node) -> bool {
        self.nodes().all(|other| other.cluster.current_epoch <= node.cluster.current_epoch)
    }
}
