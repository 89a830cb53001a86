//! What Kubernetes would do: keep each group at its size, restart what dies, and keep volumes.

use std::collections::{BTreeMap, BTreeSet};

use keyfleet_planner::model::{Group, KnownAs, Member, Observation, Place, Slots, State};
use keyfleet_planner::{Action, Plan, Step};

#[derive(Clone, Copy, Debug)]
pub struct Spec {
    pub shards: u32,
    pub replicas: u32,
    #[allow(dead_code, reason = "the cluster's simulation has none")]
    pub sentinels: u32,
}

/// The processes of one kind of resource, and their data. Data is a set of slots whose keys are held.
pub trait Nodes {
    const MAX_SHARDS: u32;
    const MAX_SENTINELS: u32;

    fn new(has_storage: bool, seed: u64) -> Self;
    fn plan(spec: Spec, is_refused: bool, observation: &Observation) -> Plan;
    fn known_as(_: Place) -> KnownAs {
        KnownAs::default()
    }
    /// What new pods start from.
    fn set_template(&mut self, _: Spec, _sizes: &BTreeMap<Group, u32>) {}
    fn now_ms(&self) -> u64;
    fn run_for(&mut self, duration_ms: u64);

    /// Starts a process from the place's disk, at a new address if the last was given up.
    fn start(&mut self, place: Place);
    /// SIGTERM.
    fn ask_to_stop(&mut self, place: Place);
    fn may_exit(&self, place: Place) -> bool;
    /// Ends the process, if there is one. With storage its data stays on its disk.
    fn kill(&mut self, place: Place);
    fn give_up_address(&mut self, place: Place);
    fn wipe_disk(&mut self, place: Place);

    /// A running process's answer to the operator, and to the readiness probe.
    fn ask(&mut self, place: Place) -> (State, bool);
    fn perform(&mut self, action: &Action);

    /// Gives every slot its keys, once the resource has formed.
    fn fill(&mut self);
    /// What the place holds, in memory or on disk.
    fn data(&self, place: Place) -> Slots;
    /// Whether its removal has begun: it is a replica that the others have been told to forget.
    fn is_given_up(&self, _: Place) -> bool {
        false
    }
    /// The slots whose keys their present owners hold.
    fn served(&self) -> Slots;
    /// False during a step that the simulation takes to be atomic.
    fn may_be_disturbed(&self) -> bool;
    fn describe(&self) -> String;
}

/// A primary gives up its handover after this.
const GRACE_MS: u64 = 5200;

struct Pod {
    revision: u32,
    /// When its process is next started. None while it runs.
    starts_at: Option<u64>,
    has_run: bool,
    leaving_since: Option<u64>,
}

pub struct Platform<N> {
    pub nodes: N,
    pub has_storage: bool,
    pub sizes: BTreeMap<Group, u32>,
    /// Of new pods.
    pub revision: u32,
    pods: BTreeMap<Place, Pod>,
    volumes: BTreeSet<Place>,
    /// A claim that is deleted stays until its pod has gone.
    doomed_volumes: BTreeSet<Place>,
    rng: fastrand::Rng,
}

impl<N: Nodes> Platform<N> {
    pub fn new(has_storage: bool, seed: u64) -> Self {
        Self {
            nodes: N::new(has_storage, seed),
            has_storage,
            sizes: BTreeMap::new(),
            revision: 0,
            pods: BTreeMap::new(),
            volumes: BTreeSet::new(),
            doomed_volumes: BTreeSet::new(),
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn running(&self) -> Vec<Place> {
        self.pods.iter().filter(|(_, pod)| pod.starts_at.is_none()).map(|(place, _)| *place).collect()
    }

    fn start_time(&mut self) -> u64 {
        let longest_ms = [100, 600, 2500][self.rng.usize(..3)];
        self.nodes.now_ms() + self.rng.u64(20..longest_ms)
    }

    pub fn run_for(&mut self, duration_ms: u64) {
        for _ in 0..duration_ms.div_ceil(20) {
            self.nodes.run_for(duration_ms.min(20));
            self.supervise();
        }
    }

    fn supervise(&mut self) {
        let now = self.nodes.now_ms();
        let wanted = self.sizes.iter().flat_map(|(group, &size)| (0..size).map(|index| group.at(index)));
        let wanted: BTreeSet<_> = wanted.collect();
        for place in self.pods.keys().copied().collect::<Vec<_>>() {
            if !wanted.contains(&place) {
                self.evict(place);
            }
            let pod = self.pods.get_mut(&place).expect("it was just listed");
            match (pod.leaving_since, pod.starts_at) {
                (Some(_), Some(_)) => self.remove(place),
                (Some(since), None) if self.nodes.may_exit(place) || now > since + GRACE_MS => self.remove(place),
                (None, Some(at)) if at <= now => {
                    (pod.starts_at, pod.has_run) = (None, true);
                    self.nodes.start(place);
                }
                _ => {}
            }
        }
        for place in self.doomed_volumes.extract_if(.., |place| !self.pods.contains_key(place)) {
            self.nodes.wipe_disk(place);
        }
        for place in wanted {
            if !self.pods.contains_key(&place) {
                let starts_at = Some(self.start_time());
                self.pods
                    .insert(place, Pod { revision: self.revision, starts_at, has_run: false, leaving_since: None });
                self.volumes.extend((self.has_storage && place.group != Group::Sentinels).then_some(place));
            }
        }
    }

    pub fn evict(&mut self, place: Place) {
        let Some(pod) = self.pods.get_mut(&place).filter(|pod| pod.leaving_since.is_none()) else { return };
        pod.leaving_since = Some(self.nodes.now_ms());
        if pod.starts_at.is_none() {
            self.nodes.ask_to_stop(place);
        }
    }

    /// The process dies, and is started again in the same pod.
    pub fn crash(&mut self, place: Place) {
        self.nodes.kill(place);
        let starts_at = Some(self.start_time());
        self.pods.get_mut(&place).expect("only what runs can crash").starts_at = starts_at;
    }

    /// The pod goes at once.
    pub fn remove(&mut self, place: Place) {
        self.nodes.kill(place);
        self.nodes.give_up_address(place);
        self.pods.remove(&place);
        if !self.volumes.contains(&place) {
            self.nodes.wipe_disk(place);
        }
    }

    pub fn delete_volume(&mut self, place: Place) {
        self.doomed_volumes.extend(self.volumes.take(&place));
    }

    /// Every slot that has a copy somewhere. With `lasting`, not counting copies that are on their way out.
    pub fn copies(&self, lasting: bool) -> Slots {
        let is_wanted = |place: &Place| self.sizes.get(&place.group).is_some_and(|size| place.index < *size);
        let pods =
            self.pods.iter().filter(|(place, pod)| !lasting || (pod.leaving_since.is_none() && is_wanted(place)));
        let places = pods.map(|(place, _)| place).chain(&self.volumes);
        let places = places.filter(|place| !lasting || !self.nodes.is_given_up(**place));
        Slots::union(&places.map(|place| self.nodes.data(*place)).collect::<Vec<_>>())
    }

    /// The nodes go on running between one answer and the next.
    pub fn observe(&mut self, spec: Spec, revision: u32) -> Observation {
        let mut observation = Observation { can_roll: self.revision == revision, ..Observation::default() };
        observation.team_mut(Group::Shard(spec.shards - 1));
        let mut places: BTreeSet<_> = self.pods.keys().chain(&self.volumes).copied().collect();
        for (&group, &size) in &self.sizes {
            observation.team_mut(group).size = size;
            places.extend((0..size).map(|index| group.at(index)));
        }
        for place in places {
            let (team, has_volume) = (observation.team_mut(place.group), self.volumes.contains(&place));
            let mut member = Member { has_volume, may_hold_data: has_volume, ..Member::absent("sim", place) };
            member.known_as = N::known_as(place);
            if let Some(pod) = self.pods.get(&place) {
                member.may_hold_data |= pod.has_run;
                member.leaving = pod.leaving_since.is_some() || place.index >= team.size;
                member.outdated = pod.revision != revision;
                let block = if let Group::Shard(number) = place.group { number } else { 0 };
                member.host = Some(format!("host-{}", (block + place.index) % 3));
            }
            team.members.push(member);
        }
        let mut order = self.running();
        self.rng.shuffle(&mut order);
        for place in order {
            self.nodes.run_for(self.rng.u64(..3));
            let member = observation.members_mut().find(|member| member.place == place).expect("it has a pod");
            (member.state, member.ready) = self.nodes.ask(place);
        }
        observation
    }

    pub fn perform(&mut self, action: &Action) {
        match action.step {
            Step::Replace => self.evict(action.at),
            Step::DiscardVolume => self.delete_volume(action.at),
            _ => self.nodes.perform(action),
        }
        self.nodes.run_for(self.rng.u64(..4));
    }
}
