//! What struck each place, and the lives of its processes.

use std::time::Duration;

use keyfleet_planner::model::{Group, Place};

use super::History;
use crate::world::{self, Process, Time};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Crash,
    PowerCut,
    VolumeLoss,
    /// A person deletes the pod.
    Eviction,
    /// The operator deletes the pod, in a roll or for good. Alone, it explains no loss.
    Retirement,
    /// `may_be_replying` if it stopped between its last check that it leads and a reply.
    Freeze {
        may_be_replying: bool,
    },
    /// It is cut off from the other side, in one direction or both.
    Partition {
        hears_sentinel: bool,
        hears_replica: bool,
    },
    /// Only some of its links are cut, which gives nobody a reason to replace it.
    BrokenLinks,
    /// Its disk is full, slow or about to fail a sync.
    DiskTrouble,
    /// A person has it replaced without a handover.
    ForcedFailover,
}

#[derive(Clone, Copy, Debug)]
pub struct Incident {
    pub place: Place,
    pub fault: Fault,
    pub start: Time,
    /// When the process ended, if the fault ends it.
    pub stop: Option<Time>,
    /// When it was mended, or the next process started. `Time::MAX` until then.
    pub end: Time,
}

pub struct Life {
    pub place: Place,
    pub start: Time,
    pub end: Time,
    /// When it sent its primary an acknowledgement.
    pub followed_at: Vec<Time>,
    /// When it acknowledged a client's write.
    pub led_at: Vec<Time>,
}

impl Fault {
    pub fn ends_process(self) -> bool {
        self.is_sudden_end() || matches!(self, Self::Eviction | Self::Retirement)
    }

    fn is_sudden_end(self) -> bool {
        matches!(self, Self::Crash | Self::PowerCut | Self::VolumeLoss)
    }

    fn name(self) -> String {
        format!("{self:?}").split(' ').next().unwrap_or_default().to_owned()
    }
}

impl History {
    /// Records a fault that lasts until the place's next process starts.
    pub fn begin(&mut self, place: Place, fault: Fault) {
        self.begin_for(place, fault, Duration::MAX);
        if fault.is_sudden_end() || !self.lives_at(place).any(|life| life.end == Time::MAX) {
            self.note_end(place);
        }
    }

    pub fn begin_for(&mut self, place: Place, fault: Fault, duration: Duration) {
        let start = world::now();
        self.incidents.push(Incident { place, fault, start, stop: None, end: start.saturating_add(duration) });
        self.tally.add(&format!("faults: {}", fault.name()), 1);
    }

    pub fn note_start(&mut self, place: Place, process: Process) {
        let start = world::now();
        self.lives.insert(process, Life { place, start, end: Time::MAX, followed_at: Vec::new(), led_at: Vec::new() });
        for incident in self.incidents.iter_mut().filter(|it| it.place == place && it.end == Time::MAX) {
            incident.end = start;
        }
    }

    /// No process runs at the place any more.
    pub fn note_end(&mut self, place: Place) {
        let now = world::now();
        for life in self.lives.values_mut().filter(|life| life.place == place) {
            life.end = life.end.min(now);
        }
        for incident in self.incidents.iter_mut().filter(|it| it.place == place && it.fault.ends_process()) {
            incident.stop.get_or_insert(now);
        }
    }

    pub fn drop_copy(&mut self, place: Place) {
        self.dropped_copies.push((place, world::now()));
    }

    pub(super) fn lives_at(&self, place: Place) -> impl Iterator<Item = &Life> {
        self.lives.values().filter(move |life| life.place == place)
    }

    pub(super) fn incidents_at(&self, place: Place) -> impl Iterator<Item = &Incident> + Clone {
        self.incidents.iter().filter(move |incident| incident.place == place)
    }

    /// Now, or so recently that a process may have only just noticed.
    pub fn has_disk_trouble(&self, place: Place) -> bool {
        let recently = world::now().saturating_sub(Duration::from_secs(1));
        self.incidents_at(place).any(|it| it.fault == Fault::DiskTrouble && it.end >= recently)
    }

    /// Whether the place has acknowledged a write since `time`.
    pub fn has_led_since(&self, place: Place, time: Time) -> bool {
        self.lives_at(place).any(|life| life.led_at.last().is_some_and(|last| *last > time))
    }

    pub(super) fn has_sudden_end(&self) -> bool {
        self.incidents.iter().any(|it| it.fault.is_sudden_end())
    }

    pub fn has_faults(&self) -> bool {
        !self.incidents.is_empty()
    }

    /// Whether anything since `time` could explain any loss at all.
    pub fn may_have_lost_since(&self, time: Time) -> bool {
        let is_harmless = |fault| matches!(fault, Fault::BrokenLinks | Fault::DiskTrouble | Fault::Retirement);
        self.may_run_out_of_memory || self.incidents.iter().any(|it| it.end >= time && !is_harmless(it.fault))
    }

    /// The member of the group that last acknowledged a write, and when.
    pub fn last_leader(&self, group: Group) -> Option<(Place, Time)> {
        let lives = self.lives.values().filter(|life| life.place.group == group);
        lives.filter_map(|life| Some((life.place, *life.led_at.last()?))).max_by_key(|(_, time)| *time)
    }

    /// Whether the place has begun a full sync since `time`.
    pub fn has_full_sync_since(&self, place: Place, time: Time) -> bool {
        self.full_syncs.iter().any(|(other, began)| *other == place && *began >= time)
    }

    /// After an audit, nothing that came before explains the loss of a write that it found.
    pub fn forget_faults(&mut self) {
        let is_partition = |incident: &Incident| matches!(incident.fault, Fault::Partition { .. });
        self.healed_partitions = self.incidents.drain(..).filter(is_partition).collect();
        self.dropped_copies.clear();
        self.may_run_out_of_memory = false;
    }
}
