//! The ways in which a target has its source wait for the target's replicas and disk.

use keyfleet_cluster::{Cluster, Millis, Node};
use keyfleet_log::Offsets;

/// How often replicas are asked for their offsets during a wait.
pub const REPLICA_POLL_MS: Millis = 2;
/// The source is slowed while more than this waits for the target's replicas and AOF.
const MAX_BEHIND_BYTES: usize = 4 << 20;
/// A reader that takes nothing for this long is left to the limit of its own buffer.
const STOPPED_AFTER_MS: Millis = 500;

/// What the host knows of its files, and what imports want of them. An offset is `None` until the AOF has
/// its first snapshot, and as great as can be when it is off.
#[derive(Default)]
pub struct Storage {
    /// How far it would survive a power cut. The source will delete keys that were that safe on its own disk.
    pub durable_offset: Option<u64>,
    /// How far it is as safe as `appendfsync` promises for an acknowledged write.
    pub acknowledged_offset: Option<u64>,
    /// What waits for the slowest replica and for the AOF.
    pub behind_bytes: usize,
    pub is_sync_wanted: bool,
    /// The last try to write nodes.conf failed, so there is no point in waiting for it.
    pub is_nodes_file_failing: bool,
}

/// A place in the target's streams that every replica and the AOF must pass.
pub struct Barrier {
    offsets: Offsets,
    pub since: Millis,
    next_poll_at: Millis,
}

impl Barrier {
    pub fn new(offsets: Offsets, now: Millis) -> Self {
        Self { offsets, since: now, next_poll_at: now }
    }

    pub fn is_passed(&mut self, now: Millis, cluster: &mut Cluster, aof_offset: Option<u64>) -> bool {
        let topology = cluster.topology();
        let has_passed = |node: &Node| node.offset >= self.offsets.replicas && node.has_data();
        let is_replicated = topology.replicas_of(topology.myself.id).filter(|node| node.is_up()).all(has_passed);
        if !is_replicated && now >= self.next_poll_at {
            // A replica in the middle of a full sync is asked less and less often.
            self.next_poll_at = now + REPLICA_POLL_MS + (now - self.since).min(2000) / 10;
            cluster.ping_replicas(now);
        }
        is_replicated && aof_offset >= Some(self.offsets.aof)
    }
}

/// A wait until the target has passed on what came so far, so that a move adds little to its memory.
pub struct Pace {
    least_behind_bytes: usize,
    progressed_at: Millis,
}

impl Pace {
    pub fn new(now: Millis) -> Self {
        Self { least_behind_bytes: usize::MAX, progressed_at: now }
    }

    pub fn is_kept(&mut self, now: Millis, behind_bytes: usize, is_evicting: bool) -> bool {
        if behind_bytes < self.least_behind_bytes {
            *self = Self { least_behind_bytes: behind_bytes, progressed_at: now };
        }
        let has_stopped = now > self.progressed_at + STOPPED_AFTER_MS;
        (behind_bytes <= MAX_BEHIND_BYTES || has_stopped) && !is_evicting
    }
}
