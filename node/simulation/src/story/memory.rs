//! Plots in which memory is short. No primary is harmed, so only growth may cost a key or refuse a write.

use std::time::Duration;

use keyfleet_planner::model::{Place, field};

use super::harms::{Direction, Harm};
use super::{POLL, Story};
use crate::clients::Router;
use crate::clients::ballast::Ballast;
use crate::world::{self, DiskFaults};

/// More than a snapshot or a move reads ahead and a socket holds, plus the headroom.
const BALLAST_BYTES: usize = 3 << 20;
/// For what counts towards `maxmemory` and is not ballast: clients' buffers and the writers' keys.
const HEADROOM_BYTES: usize = 768 << 10;
const EVICTING_POLICIES: &[&str] = &["allkeys-lru", "allkeys-lfu", "allkeys-random", "volatile-lru", "volatile-ttl"];
const REPLY_TIMEOUT: Duration = Duration::from_secs(60);

impl Story {
    /// Every value is overwritten while a replica, a disk or a move's target does not read. The old values and the
    /// changes then wait in buffers, which must cause no eviction and no OOM error.
    pub(super) fn reader_stalls_while_memory_is_short(&self) -> Result<(), String> {
        let stage = &self.stage;
        let can_move = stage.shape.get().shards > 1;
        let planned = (can_move && stage.one_in(2)).then(|| self.any_move());
        let tag = planned.map_or(stage.pick(&stage.keys.tags), |planned| planned.tag);
        let primary = self.primary_of(self.shard_of(tag));
        let mut router = Router::new(stage, &self.platform, REPLY_TIMEOUT);
        let mut ballast = Ballast::load(&mut router, tag, BALLAST_BYTES, 0)?;
        let policy = if stage.one_in(4) { "noeviction" } else { stage.pick(EVICTING_POLICIES) };
        self.limit_memory(primary, HEADROOM_BYTES, policy)?;

        // It is too short for anyone to be given up.
        let stall = stage.duration(600, 1000);
        match (planned, self.replicas_of(primary.group).pop()) {
            (Some(planned), _) => {
                self.start_move(planned);
                self.await_step(primary, "BEGIN", REPLY_TIMEOUT);
                self.await_bulk(primary);
                self.break_links(primary, &[planned.target], Direction::Outward, stall);
            }
            (None, Some(replica)) if stage.one_in(2) => {
                self.harm(replica, Harm::VolumeLoss, Duration::ZERO);
                self.await_bulk(primary);
                self.harm(replica, Harm::Freeze, stall);
            }
            (None, _) => {
                self.set_disk_faults(primary, DiskFaults { delay: stall / 20, ..DiskFaults::default() }, stall);
                self.tell(primary, "CONFIG SET rdb-key-save-delay 20000");
                self.start_snapshot(primary);
            }
        }
        ballast.overwrite(&mut router)?;
        self.tell(primary, "CONFIG SET rdb-key-save-delay 0");
        self.converge()?;
        self.tell(primary, "CONFIG SET maxmemory 0");
        match ballast.unload(&mut router)?.missing_bytes {
            0 => Ok(()),
            bytes => Err(format!("{bytes} bytes were evicted, though the data did not grow")),
        }
    }

    /// The target must evict its own keys for those that arrive, and no more. A key arrives whole or not at all.
    pub(super) fn move_to_a_full_target(&self) -> Result<(), String> {
        let stage = &self.stage;
        let planned = self.any_move();
        let Some(&own_tag) = stage.keys.tags.iter().find(|tag| self.shard_of(**tag) == planned.target.group) else {
            return Ok(());
        };
        let mut router = Router::new(stage, &self.platform, REPLY_TIMEOUT);
        let arriving = Ballast::load(&mut router, planned.tag, BALLAST_BYTES / 10, BALLAST_BYTES / 3)?;
        let resident = Ballast::load(&mut router, own_tag, BALLAST_BYTES * 2 / 3, 0)?;
        // The last key to be evicted may be the whole list.
        let explained_bytes = 2 * arriving.bytes() + HEADROOM_BYTES;
        stage.history.borrow_mut().may_run_out_of_memory = true;
        self.limit_memory(planned.target, stage.below(HEADROOM_BYTES / 2), stage.pick(EVICTING_POLICIES))?;
        self.start_move(planned);
        self.await_step(planned.source, "COMMIT", Duration::from_secs(3));
        world::sleep(10 * POLL);
        self.tell(planned.target, "CONFIG SET maxmemory 0");
        self.converge()?;
        let missing_bytes = arriving.unload(&mut router)?.missing_bytes + resident.unload(&mut router)?.missing_bytes;
        stage.history.borrow_mut().tally.add("bytes evicted for arriving keys", missing_bytes as u64);
        if missing_bytes > explained_bytes {
            return Err(format!("{missing_bytes} bytes were evicted, and the move explains {explained_bytes}"));
        }
        Ok(())
    }

    /// Returns when the node is about to send a large part of a snapshot or a move.
    fn await_bulk(&self, place: Place) {
        const BULK_BYTES: usize = 10_000;
        let Some(process) = self.stage.kubernetes.borrow().process(place) else { return };
        process.run_until(REPLY_TIMEOUT, |call| matches!(call, world::Call::Send(bytes) if bytes.len() > BULK_BYTES));
    }

    fn limit_memory(&self, place: Place, headroom_bytes: usize, policy: &str) -> Result<(), String> {
        // The replicas and the AOF take what was loaded meanwhile.
        world::sleep(Duration::from_millis(500));
        let info = self.tell(place, "INFO memory").ok_or("the primary does not answer INFO")?;
        let number =
            |name| field(&info, name).and_then(|it| it.parse::<usize>().ok()).ok_or(format!("INFO lacks {name}"));
        let limit = number("used_memory")? - number("mem_not_counted_for_evict")? + headroom_bytes;
        self.tell(place, &format!("CONFIG SET maxmemory {limit} maxmemory-policy {policy}"));
        Ok(())
    }
}
