//! Each test sets up what a pass would observe, and reads the plan back as sentences.

mod changing;
mod forming;
mod healing;

use std::net::SocketAddr;

use super::{Plan, Reason, plan};
use crate::model::{Member, NodeView, Observation, Peer, Place, Replication, Shard, Slots, State};

const NOTHING: [&str; 0] = [];

/// Members are called by their place, such as "1-0". That is also a node's first id.
struct World {
    replicas: u32,
    seen: Observation,
}

impl World {
    /// Nodes that have just started and know nobody.
    fn blank(shards: u32, replicas: u32) -> Self {
        let shard = |shard| Shard {
            size: replicas + 1,
            members: (0..=replicas).map(|index| blank_member(Place { shard, index }, "")).collect(),
            recorded_slots: Slots::default(),
        };
        Self { replicas, seen: Observation { shards: (0..shards).map(shard).collect(), can_roll: true } }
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
        let (id, number) = (self.view(place).myself.id.clone(), self.member(place).place.shard);
        let shard = &mut self.seen.shards[number as usize];
        for view in shard.members.iter_mut().filter_map(view_of) {
            let leads = view.myself.id == id;
            view.myself.slots = if leads { shard.recorded_slots.clone() } else { Slots::default() };
            view.myself.follows = (!leads).then(|| id.clone());
            view.replication = if leads { Replication::NeverLinked } else { Replication::Linked };
        }
        self.gossip();
    }

    /// Every answering node learns how the others stand.
    fn gossip(&mut self) {
        let all: Vec<_> = self.views().map(|view| view.myself.clone()).collect();
        let owned = Slots::union(all.iter().map(|peer| &peer.slots));
        for view in self.views() {
            view.peers.retain(|peer| all.iter().all(|live| live.id != peer.id));
            view.peers.iter_mut().for_each(|ghost| ghost.slots = ghost.slots.without(&owned));
            view.peers.extend(all.iter().filter(|peer| peer.id != view.myself.id).cloned());
        }
    }

    /// The member stops answering, and its replicas lose their link.
    fn lose(&mut self, place: &str, state: State) {
        let id = self.view(place).myself.id.clone();
        (self.member(place).state, self.member(place).ready) = (state, false);
        let followers = self.views().filter(|view| view.myself.follows.as_ref() == Some(&id));
        followers.for_each(|view| view.replication = Replication::LinkLost);
    }

    /// The member comes back with no data and a new id, such as "1-0'".
    fn wipe(&mut self, place: &str) {
        self.lose(place, State::Stopped);
        let member = self.member(place);
        *member = blank_member(member.place, "'");
    }

    fn outdate_all(&mut self) {
        self.members().for_each(|member| member.outdated = true);
    }

    fn plan(&self) -> Plan {
        plan(self.replicas, &self.seen)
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
    let address = SocketAddr::from(([10, mark.len() as u8, place.shard as u8, place.index as u8], 6379));
    let view = NodeView {
        address,
        myself: Peer {
            id: format!("{place}{mark}"),
            address: Some(address),
            hostname: Some(place.name("c")),
            ..Peer::default()
        },
        peers: Vec::new(),
        current_epoch: 0,
        cluster_ok: true,
        keys: 0,
        replication: Replication::NeverLinked,
        offset: 0,
        has_current_password: true,
    };
    Member { state: State::Answering(Box::new(view)), ready: true, ..Member::absent("c", place) }
}
