//! WAIT and WAITAOF: clients that wait for their writes to reach replicas or disks.

use std::time::Instant;

use keyfleet_config::Config;
use keyfleet_log::Offsets;

use crate::replicas::Replica;
use crate::{LinkId, Replication};

#[derive(Clone, Copy, Debug)]
pub struct WaitRequest {
    pub client: LinkId,
    /// Where the log stood after the client's last write.
    pub last_write: Offsets,
    pub replica_count: i64,
    /// Present for WAITAOF: whether this node's own AOF must have the writes too.
    pub needs_own_disk: Option<bool>,
    pub deadline: Option<Instant>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WaitProgress {
    pub is_on_own_disk: bool,
    pub replica_count: i64,
}

/// What has become of a waiting client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WaiterState {
    Waiting,
    /// CLIENT UNBLOCK has ended its wait.
    Interrupted,
    Gone,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WaitEnd {
    /// It has what it asked for, or has waited long enough.
    Reached(WaitProgress),
    Demoted,
    AofTurnedOff,
}

#[derive(Default)]
pub struct Waits {
    waiters: Vec<WaitRequest>,
    /// Replicas are asked how far they are once for all who began to wait in a turn.
    needs_acks: bool,
}

impl Waits {
    pub fn next_deadline(&self) -> Option<Instant> {
        self.waiters.iter().filter_map(|waiter| waiter.deadline).min()
    }

    pub fn take_need_for_acks(&mut self) -> bool {
        std::mem::take(&mut self.needs_acks)
    }
}

impl WaitRequest {
    pub fn is_met_by(&self, progress: WaitProgress) -> bool {
        progress.replica_count >= self.replica_count && (progress.is_on_own_disk || self.needs_own_disk != Some(true))
    }
}

impl Replication {
    pub fn wait_progress(&self, request: &WaitRequest) -> WaitProgress {
        let has_writes = |replica: &&Replica| {
            let reached = if request.needs_own_disk.is_some() {
                replica.acked.durable_offset
            } else {
                Some(replica.acked.offset)
            };
            reached >= Some(request.last_write.replicas)
        };
        WaitProgress {
            is_on_own_disk: self.aof.durable.is_some_and(|durable| durable.aof >= request.last_write.aof),
            replica_count: self.replicas.online().filter(has_writes).count() as i64,
        }
    }

    pub fn start_wait(&mut self, request: WaitRequest) {
        self.waits.waiters.push(request);
        self.waits.needs_acks = true;
    }

    /// The waits that have ended. Call it in every turn, after [`Self::poll`].
    pub fn poll_waits(
        &mut self,
        config: &Config,
        now: Instant,
        state_of: impl Fn(LinkId) -> WaiterState,
    ) -> Vec<(WaitRequest, WaitEnd)> {
        let mut ended = Vec::new();
        let mut waiters = std::mem::take(&mut self.waits.waiters);
        waiters.retain(|waiter| {
            let progress = self.wait_progress(waiter);
            let is_late = waiter.deadline.is_some_and(|deadline| now >= deadline);
            let end = match state_of(waiter.client) {
                WaiterState::Gone => return false,
                _ if !self.role.is_primary() => WaitEnd::Demoted,
                _ if waiter.needs_own_disk == Some(true) && !config.appendonly => WaitEnd::AofTurnedOff,
                WaiterState::Waiting if !waiter.is_met_by(progress) && !is_late => return true,
                WaiterState::Waiting | WaiterState::Interrupted => WaitEnd::Reached(progress),
            };
            ended.push((*waiter, end));
            false
        });
        self.waits.waiters = waiters;
        ended
    }
}
