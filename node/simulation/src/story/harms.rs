//! Each thing that can be done to a node. A harm is recorded in the history, and is mended when its time is up.

use std::time::Duration;

use keyfleet_planner::model::{Group, Place};

use super::Story;
use crate::history::Fault;
use crate::world::{Call, DiskFaults, Host};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Harm {
    Crash,
    PowerCut,
    Eviction,
    /// The process is killed with its pod, and returns at another address.
    PodLoss,
    VolumeLoss,
    Freeze,
    Partition,
    FullDisk,
    FailedSync,
    SlowDisk,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Direction {
    Both,
    Outward,
    Inward,
}

impl Harm {
    pub const STOPS: &[Self] = &[Self::Crash, Self::PodLoss, Self::PowerCut, Self::PowerCut, Self::Eviction];
    /// Those after which a primary is replaced.
    pub const OUTAGES: &[Self] = &[
        Self::Crash,
        Self::PowerCut,
        Self::Eviction,
        Self::PodLoss,
        Self::VolumeLoss,
        Self::Freeze,
        Self::Partition,
        Self::Partition,
    ];
    pub const OF_PODS: &[Self] = &[Self::Crash, Self::Eviction, Self::PodLoss, Self::VolumeLoss];
    pub const OF_DISKS: &[Self] = &[Self::FullDisk, Self::FailedSync, Self::SlowDisk];
}

impl Story {
    /// Either too short for anyone to notice, or around the timeout, or well beyond it.
    pub(super) fn any_duration(&self) -> Duration {
        let timeout_ms = self.stage.settings.timeout.as_millis() as u32;
        match self.stage.below(8) {
            0..=2 => self.stage.duration(10, timeout_ms),
            3..=6 => self.stage.duration(timeout_ms, 3 * timeout_ms),
            _ => self.stage.duration(3 * timeout_ms, 8 * timeout_ms),
        }
    }

    /// Makes writes dense, and waits for a moment in the middle of the node's work.
    pub(super) fn await_busy_moment(&self, place: Place) {
        self.hurry(Duration::from_millis(60));
        self.pause(5, 30);
        let Some(process) = self.stage.kubernetes.borrow().process(place) else { return };
        let is_wanted = self.stage.pick(&[
            (|_| true) as fn(Call) -> bool,
            |call| matches!(call, Call::Send(_)),
            |call| matches!(call, Call::Append | Call::SyncFile | Call::OtherDisk),
        ]);
        let mut calls_to_skip = self.stage.below(6);
        process.run_until(Duration::from_millis(30), move |call| {
            let is_due = is_wanted(call) && calls_to_skip == 0;
            calls_to_skip -= usize::from(is_wanted(call) && !is_due);
            is_due
        });
    }

    /// It does not wait, so several harms in a row strike in the same instant.
    pub(super) fn harm(&self, place: Place, harm: Harm, duration: Duration) {
        let stage = &self.stage;
        let Some(process) = stage.kubernetes.borrow().process(place) else { return };
        tracing::info!("== {harm:?} of {place} for {duration:.3?}");
        let host = process.host();
        let record = |fault| stage.history.borrow_mut().begin(place, fault);
        self.expect_mending_in(duration);
        match harm {
            Harm::Crash => {
                process.kill();
                record(Fault::Crash);
            }
            Harm::PowerCut => {
                host.cut_power();
                record(Fault::PowerCut);
                self.after(duration, move |_| host.restore_power());
            }
            Harm::Eviction => stage.kubernetes.borrow_mut().delete_pod(stage, place, Fault::Eviction),
            Harm::PodLoss => {
                process.kill();
                record(Fault::Crash);
                stage.kubernetes.borrow_mut().remove_pod(stage, place);
            }
            Harm::VolumeLoss => {
                process.kill();
                record(Fault::VolumeLoss);
                let mut kubernetes = stage.kubernetes.borrow_mut();
                kubernetes.delete_volume(place);
                kubernetes.remove_pod(stage, place);
            }
            Harm::Freeze => {
                let may_be_replying = process.is_about_to_send();
                stage.history.borrow_mut().begin_for(place, Fault::Freeze { may_be_replying }, duration);
                process.freeze();
                return self.after(duration, move |_| process.thaw());
            }
            Harm::Partition => return self.partition(place, duration),
            Harm::FullDisk | Harm::FailedSync | Harm::SlowDisk => return self.trouble_disk(place, harm, duration),
        }
        stage.kubernetes.borrow_mut().hold_back(place, duration);
    }

    fn trouble_disk(&self, place: Place, harm: Harm, duration: Duration) {
        let stage = &self.stage;
        let mut faults = DiskFaults::default();
        match harm {
            Harm::FullDisk => faults.free_bytes = Some(stage.pick(&[0, stage.below(200), stage.below(20_000)])),
            Harm::FailedSync => faults.syncs_until_failure = Some(stage.below(3) as u32),
            _ => faults.delay = stage.duration(5, 500),
        }
        self.set_disk_faults(place, faults, duration);
    }

    pub(super) fn set_disk_faults(&self, place: Place, faults: DiskFaults, duration: Duration) {
        let host = self.stage.kubernetes.borrow().host(place);
        self.stage.history.borrow_mut().begin_for(place, Fault::DiskTrouble, duration);
        host.change_disk_faults(|current| *current = faults);
        self.after(duration, move |_| host.change_disk_faults(|current| *current = DiskFaults::default()));
    }

    /// Cuts the node off from the other nodes, sometimes with a companion. Clients reach both sides.
    fn partition(&self, place: Place, duration: Duration) {
        let stage = &self.stage;
        let mut side = vec![place];
        let companion = stage.pick(&stage.kubernetes.borrow().running());
        side.extend((companion != place && stage.one_in(3)).then_some(companion));
        let (inside, outside): (Vec<_>, Vec<_>) =
            stage.kubernetes.borrow().hosts().into_iter().partition(|it| side.contains(&it.0));
        let mut outside: Vec<_> = outside.into_iter().map(|(_, host)| host).collect();
        outside.extend(stage.one_in(2).then_some(self.operator_host));
        let direction = stage.pick(&[Direction::Both, Direction::Both, Direction::Outward, Direction::Inward]);
        tracing::info!("== with {companion}: {}, {direction:?}", side.len() > 1);
        let hears_sentinel = side.iter().any(|other| other.group == Group::Sentinels);
        let has_two_sentinels = side.len() > 1 && side.iter().all(|other| other.group == Group::Sentinels);
        if has_two_sentinels || hears_sentinel && self.running_in(Group::Sentinels).len() < 3 {
            // It may be a majority, and then it is the servers on the other side that are cut off.
            let mut servers = self.running_in(Group::Shard(0));
            servers.retain(|server| !side.contains(server));
            let fault =
                Fault::Partition { hears_sentinel: false, hears_replica: servers.len() > 1 || has_two_sentinels };
            for server in servers {
                stage.history.borrow_mut().begin_for(server, fault, duration);
            }
        }
        let shard_count = stage.status.borrow().plan.shards.len();
        if side.len() > 1 && 2 * side.len() > shard_count && shard_count > 1 && side[0].group != side[1].group {
            // They may be most of the primaries, and then it is the other shards that are cut off.
            let mut others = stage.kubernetes.borrow().running();
            others.retain(|other| side.iter().all(|inside| inside.group != other.group));
            for other in others {
                let fault = Fault::Partition { hears_sentinel: false, hears_replica: true };
                stage.history.borrow_mut().begin_for(other, fault, duration);
            }
        }
        for (victim, host) in inside {
            let hears_replica = direction == Direction::Outward
                || side.iter().any(|other| *other != victim && other.group == victim.group);
            stage.history.borrow_mut().begin_for(victim, Fault::Partition { hears_sentinel, hears_replica }, duration);
            self.cut(host, &outside, direction, duration);
        }
    }

    /// Cuts only the links between `place` and `others`.
    pub(super) fn break_links(&self, place: Place, others: &[Place], direction: Direction, duration: Duration) {
        tracing::info!("== links between {place} and {others:?} break for {duration:.3?}, {direction:?}");
        let kubernetes = self.stage.kubernetes.borrow();
        let others: Vec<_> = others.iter().map(|other| kubernetes.host(*other)).collect();
        self.stage.history.borrow_mut().begin_for(place, Fault::BrokenLinks, duration);
        self.cut(kubernetes.host(place), &others, direction, duration);
    }

    fn cut(&self, host: Host, others: &[Host], direction: Direction, duration: Duration) {
        let mut paths = Vec::new();
        for &other in others {
            paths.extend((direction != Direction::Inward).then_some((host, other)));
            paths.extend((direction != Direction::Outward).then_some((other, host)));
        }
        for (from, to) in &paths {
            from.cut_path_to(*to);
        }
        self.after(duration, move |_| {
            for (from, to) in paths {
                from.mend_path_to(to);
            }
        });
    }

    /// Kills the operator in the middle of whatever it does next, and starts another later.
    pub(super) fn stop_operator(&self, duration: Duration) {
        let process = self.operator.get();
        if !process.is_running() {
            return;
        }
        let mut sends_to_skip = self.stage.below(20);
        process.run_until(self.stage.duration(1, 300), move |call| {
            let is_due = sends_to_skip == 0;
            sends_to_skip -= usize::from(matches!(call, Call::Send(_)) && !is_due);
            is_due
        });
        tracing::info!("== the operator is down for {duration:.3?}");
        self.count("faults: operator killed");
        process.kill();
        let operator = self.operator.clone();
        let host = self.operator_host;
        self.after(duration, move |stage| operator.set(super::start_operator(stage, host)));
    }
}
