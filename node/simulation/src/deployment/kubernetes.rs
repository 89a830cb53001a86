//! What Kubernetes would do: keep each group at its size, restart what dies, and keep volumes.
//!
//! Every end of a node's process passes through here, and is recorded in the history as a fault.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use keyfleet_planner::model::{Group, Member, Observation, Place, State};

use super::{Shape, hostname};
use crate::history::Fault;
use crate::stage::Stage;
use crate::world::{self, Exit, Host, Process, Time};

const POLL: Duration = Duration::from_millis(20);
/// Between SIGTERM and SIGKILL, as in the operator's pods.
const GRACE: Duration = Duration::from_secs(120);
/// How long a node may go on acknowledging after a sync has failed on another of its threads.
const FAILED_SYNC_NOTICE: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Kubernetes {
    pub sizes: BTreeMap<Group, u32>,
    /// What new pods are made from.
    pub template: Option<Shape>,
    hosts: BTreeMap<Place, Host>,
    pods: BTreeMap<Place, Pod>,
    volumes: BTreeSet<Place>,
    /// A claim that is deleted stays until its pod has gone.
    doomed_volumes: BTreeSet<Place>,
    /// No process starts at a place before its time here.
    next_starts: BTreeMap<Place, Time>,
    /// Counts the changes that would wake the operator.
    pub change_count: u64,
}

struct Pod {
    shape: Shape,
    /// The size that shard 0 had when the pod was made.
    servers: u32,
    /// Kubernetes believes that it runs, also while its host has no power.
    process: Option<Process>,
    has_run: bool,
    leaving_since: Option<Time>,
}

pub fn supervise(stage: &Stage) {
    loop {
        stage.kubernetes.borrow_mut().reconcile(stage);
        world::sleep(POLL);
    }
}

impl Kubernetes {
    pub fn host(&self, place: Place) -> Host {
        self.hosts[&place]
    }

    /// Every place that has ever had a pod.
    pub fn hosts(&self) -> Vec<(Place, Host)> {
        self.hosts.iter().map(|(place, host)| (*place, *host)).collect()
    }

    pub fn process(&self, place: Place) -> Option<Process> {
        self.pods.get(&place)?.process.filter(|process| process.is_running())
    }

    pub fn running(&self) -> Vec<Place> {
        self.pods.keys().copied().filter(|place| self.process(*place).is_some()).collect()
    }

    fn reconcile(&mut self, stage: &Stage) {
        let Some(shape) = self.template else { return };
        let wanted: Vec<_> = self.sizes.iter().flat_map(|(group, size)| (0..*size).map(|it| group.at(it))).collect();
        for place in self.pods.keys().copied().collect::<Vec<_>>() {
            if !wanted.contains(&place) {
                self.delete_pod(stage, place, Fault::Retirement);
            }
            if self.host(place).has_power() {
                self.tend(stage, place);
            }
        }
        for place in self.doomed_volumes.extract_if(.., |place| !self.pods.contains_key(place)) {
            stage.history.borrow_mut().drop_copy(place);
            self.hosts[&place].replace_disk();
        }
        for place in wanted {
            if !self.pods.contains_key(&place) {
                self.create_pod(stage, place, shape);
            }
        }
    }

    fn create_pod(&mut self, stage: &Stage, place: Place, shape: Shape) {
        let host = *self.hosts.entry(place).or_insert_with(|| Host::new(&hostname(place)));
        host.change_address();
        host.set_clock_ahead(stage.duration(1, 50));
        let servers = self.sizes[&Group::Shard(0)];
        self.pods.insert(place, Pod { shape, servers, process: None, has_run: false, leaving_since: None });
        self.volumes.extend(stage.settings.has_volume(place).then_some(place));
        self.hold_back(place, stage.duration(20, 1000));
    }

    /// The kubelet's work.
    fn tend(&mut self, stage: &Stage, place: Place) {
        let now = world::now();
        let pod = self.pods.get_mut(&place).expect("it has a pod");
        if let Some(process) = pod.process {
            if pod.leaving_since.is_some_and(|since| now > since + GRACE) {
                process.kill();
            }
            let Some(exit) = process.exit() else { return };
            pod.process = None;
            let is_leaving = pod.leaving_since.is_some();
            self.note_exit(stage, place, exit, is_leaving);
        } else if pod.leaving_since.is_some() {
            self.remove_pod(stage, place);
        } else if now >= self.next_starts[&place] {
            let host = self.hosts[&place];
            let arguments = stage.settings.arguments(place, host.ip(), pod.shape, pod.servers);
            let serve = move |platform| keyfleet_node::serve(platform, &arguments).map_err(|it| format!("{it:#}"));
            let process = host.start(serve);
            stage.history.borrow_mut().note_start(place, process);
            pod.process = Some(process);
            pod.has_run = true;
            self.change_count += 1;
        }
    }

    fn note_exit(&mut self, stage: &Stage, place: Place, exit: Exit, is_leaving: bool) {
        self.change_count += 1;
        let mut history = stage.history.borrow_mut();
        history.note_end(place);
        let cause = match exit {
            Exit::Killed => return,
            Exit::Finished if is_leaving => return,
            Exit::Finished => "no reason".to_owned(),
            Exit::Failed(cause) => cause,
            Exit::Panicked(message) => return stage.report(format!("{place} panicked: {message}")),
        };
        tracing::info!("{place} has exited: {cause}");
        if history.has_disk_trouble(place) {
            history.begin(place, Fault::Crash);
            self.hold_back(place, Duration::from_secs(1));
        } else if let Some(failed_at) = self.host(place).last_failed_sync() {
            if history.has_led_since(place, failed_at + FAILED_SYNC_NOTICE) {
                return stage
                    .report(format!("{place} took writes after a sync failed, and refuses its files: {cause}"));
            }
            tracing::info!("a person deletes the volume of {place}, which a failed sync may have damaged");
            history.begin(place, Fault::VolumeLoss);
            drop(history);
            self.delete_volume(place);
            self.remove_pod(stage, place);
        } else {
            stage.report(format!("{place} has exited, and nothing is wrong with its disk: {cause}"));
        }
    }

    /// Starts no process at the place for this long.
    pub fn hold_back(&mut self, place: Place, duration: Duration) {
        let next_start = self.next_starts.entry(place).or_default();
        *next_start = (*next_start).max(world::now() + duration);
    }

    /// Sends SIGTERM, and removes the pod when its process has ended.
    pub fn delete_pod(&mut self, stage: &Stage, place: Place, fault: Fault) {
        let Some(pod) = self.pods.get_mut(&place).filter(|pod| pod.leaving_since.is_none()) else { return };
        pod.leaving_since = Some(world::now());
        self.change_count += 1;
        stage.history.borrow_mut().begin(place, fault);
        if let Some(process) = pod.process {
            process.terminate();
        }
    }

    /// Its process must have ended.
    pub fn remove_pod(&mut self, stage: &Stage, place: Place) {
        self.pods.remove(&place);
        self.change_count += 1;
        self.host(place).change_address();
        if !self.volumes.contains(&place) {
            self.doomed_volumes.remove(&place);
            stage.history.borrow_mut().drop_copy(place);
            self.host(place).replace_disk();
        }
    }

    pub fn delete_volume(&mut self, place: Place) {
        self.doomed_volumes.extend(self.volumes.take(&place));
    }

    /// Kubernetes's half of an observation, and where to ask for the other.
    pub fn observe(&self, stage: &Stage, shape: Shape) -> (Observation, Vec<(Place, SocketAddr)>) {
        let can_roll = self.template.is_some_and(|template| template.revision == shape.revision);
        let mut observation = Observation { can_roll, ..Observation::default() };
        observation.team_mut(Group::Shard(shape.shards - 1));
        let mut places: BTreeSet<_> = self.pods.keys().chain(&self.volumes).copied().collect();
        for (&group, &size) in &self.sizes {
            observation.team_mut(group).size = size;
            places.extend((0..size).map(|index| group.at(index)));
        }
        let mut addresses = Vec::new();
        for place in places {
            let team = observation.team_mut(place.group);
            let has_volume = self.volumes.contains(&place);
            let known_as = stage.settings.known_as(place);
            let port = known_as.port;
            let absent = Member { name: hostname(place), known_as, ..Member::absent("", place) };
            let mut member = Member { has_volume, may_hold_data: has_volume, ..absent };
            if let Some(pod) = self.pods.get(&place) {
                member.may_hold_data |= pod.has_run;
                member.leaving = pod.leaving_since.is_some() || place.index >= team.size;
                member.outdated = pod.shape.revision != shape.revision;
                member.host = Some(hostname(place));
                if pod.process.is_some() {
                    member.state = State::Silent(String::new());
                    addresses.push((place, SocketAddr::new(self.host(place).ip(), port)));
                }
            }
            team.members.push(member);
        }
        (observation, addresses)
    }
}
