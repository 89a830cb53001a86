//! Orders of faults. A storm has no order at all. The other plots each steer one shard towards a kind of moment that
//! a storm seldom reaches, and leave the faults and their timing to the seed.

use std::time::Duration;

use keyfleet_planner::model::{Group, Place};

use super::harms::{Direction, Harm};
use super::{POLL, Story};
use crate::deployment::Shape;
use crate::world::{self, Call, DiskFaults};

const MAX_STORM_EVENTS: usize = 5;

impl Story {
    pub(super) fn storm(&self) {
        let stage = &self.stage;
        let focus = self.any_shard();
        for _ in 0..=stage.below(MAX_STORM_EVENTS) {
            let shard = if stage.one_in(3) { self.any_shard() } else { focus };
            let running = stage.kubernetes.borrow().running();
            let victim =
                if running.is_empty() || stage.one_in(2) { self.primary_of(shard) } else { stage.pick(&running) };
            match stage.below(10) {
                0..=3 => self.strike(victim, Harm::OUTAGES, self.any_duration()),
                4 => self.strike(victim, Harm::OF_DISKS, self.any_duration()),
                5 => self.stop_operator(self.any_duration()),
                6 => self.edit_spec(),
                _ => self.any_chore(shard),
            }
            self.pause(1, 4000);
        }
    }

    /// The spec is edited again and again, while pods and the operator die in the middle of each change.
    pub(super) fn changes_overlap(&self) {
        let stage = &self.stage;
        self.edit_spec();
        for _ in 0..=stage.below(MAX_STORM_EVENTS) {
            self.pause(50, 3000);
            let running = stage.kubernetes.borrow().running();
            match stage.below(4) {
                0 | 1 if !running.is_empty() => {
                    self.strike(stage.pick(&running), Harm::OF_PODS, stage.duration(20, 2500))
                }
                2 => self.stop_operator(stage.duration(10, 3000)),
                _ => self.edit_spec(),
            }
        }
    }

    /// Every member stops, at once or one after another, and all come back before the others would give up on any.
    pub(super) fn whole_shard_stops(&self) {
        let stage = &self.stage;
        let shard = self.any_shard();
        let primary = self.primary_of(shard);
        let harm = stage.pick(Harm::STOPS);
        let mut members = self.replicas_of(shard);
        let gap = if stage.one_in(2) { Duration::ZERO } else { stage.duration(300, 5000) };
        if gap.is_zero() {
            members.push(primary);
        } else {
            for replica in members.drain(..) {
                self.harm(replica, harm, gap + self.stage.duration(300, 1500));
            }
            world::sleep(gap);
            members.push(primary);
        }
        if stage.one_in(2) {
            self.hurry(Duration::from_millis(30));
            self.pause(10, 40);
            self.tell(primary, "BGREWRITEAOF");
            self.pause(1, 100);
        }
        if stage.one_in(4) {
            members.extend(self.running_in(Group::Sentinels));
        }
        self.await_busy_moment(primary);
        for member in members {
            let duration = if stage.one_in(8) { self.any_duration() } else { stage.duration(20, 1000) };
            self.harm(member, harm, duration);
        }
    }

    /// A primary with writes of its own is replaced, and returns. Its successor fails before it has caught up.
    pub(super) fn successor_fails_too(&self) -> Result<(), String> {
        let stage = &self.stage;
        // With a third copy, there is a wrong one to choose.
        if stage.shape.get().replicas < 2 && stage.one_in(2) {
            stage.shape.update(|shape| Shape { replicas: 2, ..shape });
            self.converge()?;
        }
        let shard = self.any_shard();
        let first = self.primary_of(shard);
        let replicas = self.replicas_of(shard);
        let outage = stage.settings.timeout + stage.duration(1000, 3000);
        if !stage.one_in(4) {
            let lonely_time = stage.duration(150, 400);
            self.break_links(first, &replicas, Direction::Both, lonely_time + outage);
            self.hurry(lonely_time);
            world::sleep(lonely_time);
        }
        let keeps_running = stage.one_in(2);
        self.strike(first, if keeps_running { &[Harm::Freeze, Harm::Partition] } else { Harm::OUTAGES }, outage);
        let struck_at = world::now();
        let Some(second) = self.await_successor(shard, first, outage) else { return Ok(()) };
        if !stage.one_in(4) {
            self.slow_snapshots(second);
        }
        if stage.one_in(5) {
            world::sleep((struck_at + outage).saturating_sub(world::now()));
        } else {
            stage.wait_until(outage * 2, POLL, || stage.history.borrow().has_full_sync_since(first, struck_at));
        }
        self.pause(1, 200);
        let harm = if stage.one_in(2) { Harm::Crash } else { stage.pick(Harm::OUTAGES) };
        self.harm(second, harm, self.any_duration());
        Ok(())
    }

    /// A replica has only just been filled, and is still writing its files, when it has to take over. Then it stops.
    pub(super) fn fresh_copy_must_lead(&self) {
        let stage = &self.stage;
        let shard = self.any_shard();
        let primary = self.primary_of(shard);
        let replicas = self.replicas_of(shard);
        let emptied_at = world::now();
        for &replica in &replicas {
            self.harm(replica, Harm::VolumeLoss, Duration::ZERO);
        }
        let Some(&fresh) = replicas.first() else { return self.storm() };
        let is_syncing = || stage.history.borrow().has_full_sync_since(fresh, emptied_at);
        stage.wait_until(10 * stage.settings.timeout, Duration::from_micros(500), is_syncing);
        self.slow_snapshots(fresh);
        self.pause(10, 300);
        let outage = self.any_duration();
        self.harm(primary, stage.pick(&[Harm::Crash, Harm::Crash, Harm::VolumeLoss, Harm::Eviction]), outage);
        self.hurry(Duration::from_millis(300));
        if let Some(successor) = self.await_successor(shard, primary, 3 * stage.settings.timeout) {
            self.harm(successor, stage.pick(Harm::STOPS), stage.duration(20, 1000));
        }
    }

    /// A disk fails while the node writes or replaces its files, and later the whole shard stops.
    pub(super) fn disk_fails(&self) {
        let stage = &self.stage;
        let shard = self.any_shard();
        let victim = self.replicas_of(shard).pop().filter(|_| stage.one_in(4)).unwrap_or(self.primary_of(shard));
        if !stage.one_in(3) {
            self.slow_snapshots(victim);
        }
        if !stage.one_in(4) {
            self.start_snapshot(victim);
            self.pause(1, 200);
        }
        self.hurry(Duration::from_millis(50));
        if stage.one_in(2) {
            tracing::info!("== the next sync of {victim} fails");
            let faults = DiskFaults { syncs_until_failure: Some(0), ..DiskFaults::default() };
            self.set_disk_faults(victim, faults, Duration::from_millis(1200));
        } else {
            self.harm(victim, stage.pick(Harm::OF_DISKS), stage.duration(100, 3000));
        }
        self.pause(300, 6000);
        let process = stage.kubernetes.borrow().process(victim);
        if let Some(process) = process.filter(|_| stage.one_in(3)) {
            process.run_until(Duration::from_secs(2), |call| matches!(call, Call::OtherDisk));
        }
        let harm = stage.pick(&[Harm::PowerCut, Harm::PowerCut, Harm::Crash]);
        for member in self.running_in(shard) {
            self.harm(member, harm, stage.duration(20, 1000));
        }
    }

    /// One of `harms`, in the middle of the victim's work.
    pub(super) fn strike(&self, victim: Place, harms: &[Harm], duration: Duration) {
        self.await_busy_moment(victim);
        self.harm(victim, self.stage.pick(harms), duration);
    }

    /// Waits until another member than `old` has acknowledged a write.
    fn await_successor(&self, shard: Group, old: Place, timeout: Duration) -> Option<Place> {
        let since = world::now();
        let successor = || self.stage.history.borrow().last_leader(shard).filter(|it| it.0 != old && it.1 > since);
        self.stage.wait_until(timeout, Duration::from_millis(2), || successor().is_some());
        successor().map(|(place, _)| place)
    }
}
