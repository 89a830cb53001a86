//! Each test sets up what a pass would observe, and reads the plan back as sentences.

mod changing;
mod forming;
mod healing;
mod scaling;

use std::net::SocketAddr;

use super::plan;
use crate::model::{ClusterView, Group, Member, NodeView, Observation, Peer, Place, Replication, Slots, State, Team};
use crate::{Goal, Plan, Reason, Step};

const NOTHING: [&str; 0] = [];

/// Members are called by their place, such as "1-0". That is also a node's first id.
struct World {
    shards: u32,
    replicas: u32,
    seen: Observation,
}

impl World {
    /// Nodes that have just started and know nobody.
    fn blank(shards: u32, replicas: u32) -> Self {
        let shard = |shard| Team {
            size: replicas + 1,
            members: (0..=replicas).map(|index| blank_member(Group::Shard(shard).at(index), "")).collect(),
            recorded_slots: Slots::default(),
        };
        let seen = Observation { shards: (0..shards).map(shard).collect(), can_roll: true, ..Observation::default() };
        Self { shards, replicas, seen }
    }

    /// A healthy cluster whose first member leads each shard.
    fn formed(shards: u32, replicas: u32) -> Self {
        let mut world = Self::blank(shards, replicas);
        for shard in 0..shards {
            world.seen.shards[shard as usize].recorded_slots = Slots::share(shard, shards);
            world.lead(&format!("{shard}-0"));
        }
        world.views().for_each(|view| view.keys = 10);
        world
    }

    fn members(&mut self) -> impl Iterator<Item = &mut Member> {
        self.seen.shards.iter_mut().flat_map(|shard| &mut shard.members)
    }

    fn member(&mut self, place: &str) -> &mut Member {
        self.members().find(|member| member.place.to_string() == place).unwrap()
    }

    fn views(&mut self) -> impl Iterator<Item = &mut NodeView> {
        self.members().filter_map(view_of)
    }

    fn view(&mut self, place: &str) -> &mut NodeView {
        view_of(self.member(place)).unwrap()
    }

    /// Makes `place` its shard's primary with every other member in sync, as everyone knows.
    fn lead(&mut self, place: &str) {
        let (id, number) = (self.view(place).bus().myself.id.clone(), shard_of(self.member(place).place));
        let shard = &mut self.seen.shards[number];
        for view in shard.members.iter_mut().filter_map(view_of) {
            let leads = view.bus().myself.id == id;
            view.bus().myself.slots = if leads { shard.recorded_slots.clone() } else { Slots::default() };
            view.bus().myself.follows = (!leads).then(|| id.clone());
            view.replication = if leads { Replication::NeverLinked } else { Replication::Linked };
        }
        self.gossip();
    }

    /// Every answering node learns how the others stand.
    fn gossip(&mut self) {
        let all: Vec<_> = self.views().map(|view| view.bus().myself.clone()).collect();
        let owned = Slots::union(all.iter().map(|peer| &peer.slots));
        for view in self.views() {
            view.bus().peers.retain(|peer| all.iter().all(|live| live.id != peer.id));
            view.bus().peers.iter_mut().for_each(|ghost| ghost.slots = ghost.slots.without(&owned));
            let ClusterView { myself, peers, .. } = view.bus();
            peers.extend(all.iter().filter(|peer| peer.id != myself.id).cloned());
        }
    }

    /// The member stops answering, and its replicas lose their link.
    fn lose(&mut self, place: &str, state: State) {
        let id = self.view(place).bus().myself.id.clone();
        (self.member(place).state, self.member(place).ready) = (state, false);
        let followers = self.views().filter(|view| view.cluster.as_ref().unwrap().myself.follows.as_ref() == Some(&id));
        followers.for_each(|view| view.replication = Replication::LinkLost);
    }

    /// The member comes back with no data and a new id, such as "1-0'".
    fn wipe(&mut self, place: &str) {
        self.lose(place, State::Stopped);
        let member = self.member(place);
        *member = blank_member(member.place, "'");
    }

    fn carry_out_forgets(&mut self) {
        for action in self.plan().actions {
            if let Step::Forget { id } = action.step {
                self.view(&action.at.to_string()).bus().peers.retain(|peer| peer.id != id);
            }
        }
    }

    fn outdate_all(&mut self) {
        self.members().for_each(|member| member.outdated = true);
    }

    fn plan(&self) -> Plan {
        plan(Goal { shards: self.shards, replicas: self.replicas, is_refused: false }, &self.seen)
    }

    fn sizes(&self) -> Vec<u32> {
        self.plan().sizes.into_values().collect()
    }

    /// The planned actions whose sentence has (`true`) or lacks (`false`) the word.
    fn sentences(&self, word: &str, has: bool) -> Vec<String> {
        let all = self.plan().actions.into_iter().map(|action| format!("{} {}", action.at, action.step));
        all.filter(|sentence| sentence.contains(word) == has).collect()
    }

    /// Everything but introductions.
    fn steps(&self) -> Vec<String> {
        self.sentences("meets", false)
    }

    fn reason(&self) -> Option<Reason> {
        self.plan().findings.iter().map(|finding| finding.reason).min()
    }
}

fn silent() -> State {
    State::Silent("it cannot be reached".into())
}

fn view_of(member: &mut Member) -> Option<&mut NodeView> {
    match &mut member.state {
        State::Answering(view) => Some(view),
        _ => None,
    }
}

fn blank_member(place: Place, mark: &str) -> Member {
    let address = SocketAddr::from(([10, mark.len() as u8, shard_of(place) as u8, place.index as u8], 6379));
    let myself = Peer {
        id: format!("{place}{mark}"),
        address: Some(address),
        hostname: Some(place.name("c")),
        ..Peer::default()
    };
    let cluster = ClusterView { myself, is_ok: true, ..ClusterView::default() };
    let view = NodeView { cluster: Some(cluster), ..NodeView::parse(address, "").unwrap() };
    Member { state: State::Answering(Box::new(view)), ready: true, may_hold_data: true, ..Member::absent("c", place) }
}

fn shard_of(place: Place) -> usize {
    let Group::Shard(number) = place.group else { panic!("a cluster has no sentinels") };
    number as usize
}

impl NodeView {
    fn bus(&mut self) -> &mut ClusterView {
        self.cluster.as_mut().unwrap()
    }
}
