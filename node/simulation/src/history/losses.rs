//! Whether a fault explains the loss of an acknowledged write. The numbers are the cases of docs/failure-modes.md.
//!
//! A fault can explain the loss of a write only if it struck a node that had the write. And then:
//!
//! - A primary that is cut off may lose what it takes until it must have noticed (2, 3).
//! - Otherwise every other copy of the write in that shard must be in trouble too, at that time or before the shard
//!   has recovered. If one of those copies survives on a disk, a node without the write may lead only because it was
//!   following until the fault (1, 7), or because that copy stayed away for long (6).

use std::time::Duration;

use keyfleet_planner::model::Place;

use super::History;
use super::faults::{Fault, Incident, Life};
use super::writes::{Outcome, Write};
use crate::deployment::{Kind, Settings, Storage};
use crate::world::Time;

/// Under `everysec`, a power cut takes "about two seconds". A replica's AOF is given as long.
const UNSYNCED_TIME: Duration = Duration::from_millis(2200);
/// Beyond the timeout, for TCP's backoff, DNS and gossip, before a node that is back counts as reachable by all.
const REJOIN_TIME: Duration = Duration::from_secs(3);
/// For the pings, hellos and timers by which a primary notices that it is cut off.
const NOTICE_TIME: Duration = Duration::from_millis(1500);
/// How long a primary that a person has had replaced may go on until the sentinels tell it.
const DEMOTION_TIME: Duration = Duration::from_secs(15);

struct Loss<'a> {
    history: &'a History,
    settings: &'a Settings,
    write: &'a Write,
}

impl History {
    /// The case that allows it, if one does.
    pub(super) fn explain_loss(&self, settings: &Settings, write: &Write) -> Option<&'static str> {
        let loss = Loss { history: self, settings, write };
        let by_fault = self.incidents.iter().find_map(|incident| loss.explain_by(incident));
        // Connections are slow to recover, so a failover can follow a partition that had healed before the last audit.
        let by_fault = by_fault.or_else(|| self.healed_partitions.iter().find_map(|it| loss.explain_as_cut_off(it)));
        by_fault.or(self.may_run_out_of_memory.then_some("evicted"))
    }
}

impl Loss<'_> {
    fn explain_by(&self, incident: &Incident) -> Option<&'static str> {
        let taken_at = self.acknowledged_by(incident.place).filter(|time| *time >= incident.start);
        let delay = taken_at.map(|time| time - incident.start);
        if self.is_taken_unaware_of_successor(incident) {
            return Some("case 13, a lone primary gave up waiting");
        }
        match incident.fault {
            Fault::BrokenLinks | Fault::DiskTrouble => None,
            Fault::ForcedFailover => {
                let is_recent = delay.is_some_and(|delay| delay <= DEMOTION_TIME);
                (is_recent || self.is_on_only_some(incident)).then_some("case 9, a forced failover")
            }
            Fault::Partition { .. } if self.strikes_last_copy(incident, incident.start) => Some(self.cut_off_case()),
            Fault::Partition { .. } => self.explain_as_cut_off(incident),
            Fault::Freeze { may_be_replying } => {
                let is_after_thaw = taken_at.is_some_and(|time| time >= incident.end);
                let case = if is_after_thaw { "case 12, frozen before a reply" } else { "case 1, frozen" };
                (self.strikes_last_copy(incident, incident.start) && (may_be_replying || !is_after_thaw))
                    .then_some(case)
            }
            Fault::Retirement if !self.meets_another_fault(incident) => None,
            Fault::Eviction | Fault::Retirement => {
                // It may be replaced, and drop its data for a full sync, before it exits.
                let syncs = self.history.full_syncs.iter().filter(|it| it.0 == incident.place && it.1 > incident.start);
                self.explain_by_stop(incident, syncs.map(|it| it.1).fold(incident.stop?, Time::min))
            }
            Fault::Crash | Fault::PowerCut | Fault::VolumeLoss => self.explain_by_stop(incident, incident.stop?),
        }
    }

    /// The victim took the write after it was cut off, and before it must have noticed.
    fn explain_as_cut_off(&self, incident: &Incident) -> Option<&'static str> {
        let Fault::Partition { hears_sentinel, hears_replica } = incident.fault else { return None };
        let delay = self.acknowledged_by(incident.place)?.checked_sub(incident.start)?;
        (delay <= self.time_to_notice(incident, hears_sentinel, hears_replica)).then(|| self.cut_off_case())
    }

    fn cut_off_case(&self) -> &'static str {
        if self.settings.kind == Kind::Cluster { "case 2, cut off" } else { "case 3, cut off" }
    }

    /// Whether the only shard's primary took the write after a restart, having waited in vain for a sibling that
    /// this incident kept it from hearing.
    fn is_taken_unaware_of_successor(&self, incident: &Incident) -> bool {
        let (Outcome::Acknowledged(time), Some(process)) = (self.write.outcome, self.write.taken_by) else {
            return false;
        };
        let taker = &self.history.lives[&process];
        let gave_up_at = taker.start + 2 * self.settings.timeout;
        let has_restarted = self.history.incidents_at(taker.place).any(|it| it.stop.is_some() && it.end == taker.start);
        let leads_other_shard =
            |life: &Life| life.place.group != taker.place.group && life.led_at.iter().any(|at| *at > taker.start);
        self.settings.kind == Kind::Cluster
            && !incident.fault.ends_process()
            && incident.place.group == taker.place.group
            && has_restarted
            && incident.start <= gave_up_at
            && (gave_up_at..=incident.end.saturating_add(self.settings.timeout + REJOIN_TIME)).contains(&time)
            && !self.history.lives.values().any(leads_other_shard)
    }

    fn explain_by_stop(&self, incident: &Incident, stop: Time) -> Option<&'static str> {
        if !self.strikes_last_copy(incident, stop) {
            return None;
        }
        let recovered = self.recovery_of(incident);
        let holders = self.holders_in_shard(incident.place, stop);
        let keepers: Vec<_> = holders.iter().copied().filter(|place| self.keeps(*place, stop, recovered)).collect();
        let is_shutdown = matches!(incident.fault, Fault::Eviction | Fault::Retirement);
        let is_hindered = |other: &Incident| {
            let is_other = other.place != incident.place || other.fault != incident.fault;
            is_other && other.start <= stop && self.recovery_of(other) >= incident.start
        };
        if self.has_follower_without_write(incident, stop, &holders) {
            if is_shutdown && self.had_heir(incident) && !self.history.incidents.iter().any(is_hindered) {
                // Nothing stood in the way of a handover.
                return None;
            }
            Some(if is_shutdown { "case 7, no replica in sync" } else { "case 1, a replica took over" })
        } else if keepers.is_empty() {
            Some(match incident.fault {
                _ if self.settings.storage == Storage::None => "case 4, every copy stopped",
                Fault::VolumeLoss => "case 10, every volume lost",
                _ => "case 5, not yet on any disk",
            })
        } else {
            keepers
                .iter()
                .all(|place| self.stays_away(*place, incident.place, stop, recovered))
                .then_some("case 6, the newest stayed away")
        }
    }

    /// Whether the victim had the write at `time`, and every other copy in its shard was in trouble too.
    fn strikes_last_copy(&self, incident: &Incident, time: Time) -> bool {
        let recovered = self.recovery_of(incident);
        let is_in_trouble = |place: Place| {
            self.history.incidents_at(place).any(|other| other.start <= recovered && self.recovery_of(other) >= time)
        };
        let owes_copy = |place: &Place| self.holds(*place, time) || self.was_promised_by_move(*place);
        let members = self.members_of_shard(incident.place);
        self.holds(incident.place, time) && members.into_iter().filter(owes_copy).all(is_in_trouble)
    }

    /// A move ends only when the target's replicas have every write. So one that was following when another shard
    /// acknowledged the write counts as having it.
    fn was_promised_by_move(&self, place: Place) -> bool {
        let (Outcome::Acknowledged(time), Some(process)) = (self.write.outcome, self.write.taken_by) else {
            return false;
        };
        let was_following =
            |life: &Life| life.end > time && life.followed_at.first().is_some_and(|first| *first < time);
        self.history.lives[&process].place.group != place.group
            && self.history.lives_at(place).any(was_following)
            && !self.history.has_full_sync_since(place, time)
    }

    fn time_to_notice(&self, incident: &Incident, hears_sentinel: bool, hears_replica: bool) -> Duration {
        let Settings { kind, timeout, .. } = *self.settings;
        let isolation = self.settings.isolation_timeout();
        // If it still leads when the partition ends, a replica may be back on its side before the sentinels are.
        let mut others = self.history.lives.values().filter(|life| life.place != incident.place);
        let is_replaced = others.any(|life| life.led_at.iter().any(|it| (incident.start..incident.end).contains(it)));
        // A host that is added during a partition is on both sides of it.
        let is_new = |life: &Life| self.history.lives_at(life.place).all(|it| it.start > incident.start);
        let hears_replica =
            hears_replica || self.history.lives.values().any(|it| it.start < incident.end && is_new(it));
        NOTICE_TIME
            + match kind {
                Kind::Cluster => timeout * 3 / 2,
                Kind::Sentinel if hears_replica || !is_replaced => incident.end - incident.start + isolation,
                Kind::Sentinel if hears_sentinel => isolation + timeout,
                Kind::Sentinel => isolation,
            }
    }

    /// When the victim is back, has led or followed again, and can be expected to be known to all.
    fn recovery_of(&self, incident: &Incident) -> Time {
        let signs = self.history.lives_at(incident.place).flat_map(|life| life.followed_at.iter().chain(&life.led_at));
        let first_sign = signs.copied().filter(|time| *time >= incident.end).min().unwrap_or(Time::MAX);
        first_sign.saturating_add(self.settings.timeout + REJOIN_TIME)
    }

    fn acknowledged_by(&self, place: Place) -> Option<Time> {
        let Outcome::Acknowledged(time) = self.write.outcome else { return None };
        (self.history.lives[&self.write.taken_by?].place == place).then_some(time)
    }

    fn members_of_shard(&self, place: Place) -> Vec<Place> {
        let mut places: Vec<_> =
            self.history.lives.values().map(|it| it.place).filter(|it| it.group == place.group).collect();
        places.sort();
        places.dedup();
        places
    }

    fn holders_in_shard(&self, place: Place, time: Time) -> Vec<Place> {
        self.members_of_shard(place).into_iter().filter(|member| self.holds(*member, time)).collect()
    }

    /// The receipts of the write at `place` that no full sync has undone by `time`.
    fn receipts(&self, place: Place, time: Time) -> impl Iterator<Item = Time> {
        let received = self.write.receipts.iter().filter(move |it| it.place == place && it.time <= time);
        let is_undone =
            move |received| self.history.full_syncs.iter().any(|it| it.0 == place && it.1 > received && it.1 < time);
        received.map(|receipt| receipt.time).filter(move |received| !is_undone(*received))
    }

    /// Whether the place was sure to have the write just before `time`.
    fn holds(&self, place: Place, time: Time) -> bool {
        self.receipts(place, time).any(|received| self.survives(place, received, time))
    }

    /// Whether a place that had the write at `time` was promised to have it still at `later`.
    fn keeps(&self, place: Place, time: Time, later: Time) -> bool {
        self.receipts(place, time).any(|received| self.survives(place, received, later))
    }

    fn survives(&self, place: Place, received: Time, until: Time) -> bool {
        let is_within = |time: Time| received < time && time < until;
        let mut stops = self.history.incidents_at(place).filter(|it| it.stop.is_some_and(is_within));
        let mut drops = self.history.dropped_copies.iter().filter(|it| it.0 == place && is_within(it.1));
        drops.next().is_none() && stops.all(|stop| self.is_on_disk(received, stop))
    }

    /// Whether docs/persistence.md promises that the write outlives this end of a process.
    fn is_on_disk(&self, received: Time, incident: &Incident) -> bool {
        let Incident { place, fault, .. } = *incident;
        let stop = incident.stop.unwrap_or(incident.start);
        let acknowledged_at = self.acknowledged_by(place);
        // A write may wait for long between being read and being run.
        let is_old = received.max(acknowledged_at.unwrap_or_default()) + UNSYNCED_TIME < stop;
        let had_disk_trouble =
            self.history.incidents_at(place).any(|it| it.fault == Fault::DiskTrouble && it.start < stop);
        let is_synced = is_old && !had_disk_trouble && self.has_complete_aof(place, stop);
        match (self.settings.storage, fault) {
            (Storage::None, _) | (_, Fault::VolumeLoss) => false,
            (Storage::SyncEverySecond, Fault::PowerCut) => is_synced,
            _ => acknowledged_at.is_some() || is_synced,
        }
    }

    /// A full sync leaves the AOF incomplete for a time. That is over once the node has acknowledged a write, or an
    /// audit has found it ready.
    fn has_complete_aof(&self, place: Place, time: Time) -> bool {
        let syncs = self.history.full_syncs.iter().filter(|it| it.0 == place && it.1 < time);
        let Some(synced_at) = syncs.map(|it| it.1).max() else { return true };
        let has_led =
            self.history.lives_at(place).flat_map(|life| &life.led_at).any(|it| (synced_at..time).contains(it));
        has_led || matches!(self.write.outcome, Outcome::Settled(audited_at) if audited_at > synced_at)
    }

    /// Whether a node without the write outlived the victim, and had been following or leading since its own start.
    fn has_follower_without_write(&self, incident: &Incident, stop: Time, holders: &[Place]) -> bool {
        let mut lives = self.history.lives.values();
        lives.any(|life| {
            let has_followed = life.followed_at.first().is_some_and(|first| *first < incident.end);
            let has_led = life.led_at.first().is_some_and(|first| *first < stop);
            let is_other = life.place.group == incident.place.group && !holders.contains(&life.place);
            is_other && life.start < stop && life.end > stop && (has_followed || has_led)
        })
    }

    /// Whether another member was following when the victim was told to stop.
    fn had_heir(&self, incident: &Incident) -> bool {
        self.history.lives.values().any(|life| {
            let is_other = life.place.group == incident.place.group && life.place != incident.place;
            is_other && life.end > incident.start && life.followed_at.first().is_some_and(|it| *it < incident.start)
        })
    }

    /// Whether the place was out of the victim's reach for as long as the newest copy is waited for.
    fn stays_away(&self, place: Place, victim: Place, stop: Time, recovered: Time) -> bool {
        let patience = self.settings.timeout * if self.settings.kind == Kind::Cluster { 2 } else { 6 };
        let is_absence = |it: &&Incident| it.fault != Fault::ForcedFailover && it.start <= recovered && it.end >= stop;
        let victims_partitions =
            self.history.incidents_at(victim).filter(|it| matches!(it.fault, Fault::Partition { .. }));
        let absences = self.history.incidents_at(place).chain(victims_partitions).filter(is_absence);
        let first = absences.clone().map(|it| it.start).min().unwrap_or(stop);
        let last = absences.map(|it| it.end).max().unwrap_or(stop);
        (last - first).saturating_add(NOTICE_TIME) >= patience
    }

    fn is_on_only_some(&self, incident: &Incident) -> bool {
        let Incident { place, start, .. } = *incident;
        self.holds(place, start) && self.holders_in_shard(place, start).len() < self.members_of_shard(place).len()
    }

    /// Whether anything but the operator has struck the shard since the last audit, before this one had stopped.
    fn meets_another_fault(&self, incident: &Incident) -> bool {
        let is_fault = |other: &Incident| other.fault != Fault::Retirement && other.start <= self.recovery_of(incident);
        self.history.incidents.iter().any(|other| other.place.group == incident.place.group && is_fault(other))
    }
}
