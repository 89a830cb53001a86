//! Which of the process's memory counts against `maxmemory`.
//!
//! Memory that waits for a reader does not count. Evicting keys would not free it, and would often make it
//! grow. Each such buffer has a limit of its own, which its owner enforces.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use keyfleet_platform::Process;
use keyfleet_store::buffer_limit::{Budget, limit_bytes};

use super::eviction::Pool;
use super::throttle::Throttle;
use crate::Engine;

/// Less than a step of compaction frees, so that leftovers are gone before they count.
const LEFTOVER_BYTES_PER_STEP: usize = 2 << 20;

/// The host's buffers, in bytes. It keeps them up to date.
#[derive(Clone, Copy, Default)]
pub struct Buffers {
    /// What replicas have been given of the log, and has not been sent yet.
    pub replicas: usize,
    /// What the AOF has been given of it, and has not written yet.
    pub aof: usize,
}

/// Memory that does not count until this is dropped. It goes with the memory to whichever thread frees
/// that, which may be well after its job was given up.
pub struct Reservation {
    total: Arc<AtomicUsize>,
    bytes: usize,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.total.fetch_sub(self.bytes, Relaxed);
    }
}

/// Gives out reservations, and keeps their sum.
#[derive(Clone, Default)]
pub struct Reservations(Arc<AtomicUsize>);

impl Reservations {
    pub fn reserve(&self, bytes: usize) -> Reservation {
        self.0.fetch_add(bytes, Relaxed);
        Reservation { total: self.0.clone(), bytes }
    }

    #[inline]
    pub fn total_bytes(&self) -> usize {
        self.0.load(Relaxed)
    }
}

pub struct Memory {
    process: Arc<dyn Process>,
    pub buffers: Buffers,
    pub reservations: Reservations,
    pub peak_bytes: usize,
    /// Eviction ran out of time, and goes on between requests.
    pub(crate) is_evicting: bool,
    pub over_limit_since: Option<Instant>,
    pub time_over_limit: Duration,
    /// The snapshots and moves that were given up at the limit of their buffer, and when the last was.
    pub overflow_count: u64,
    pub last_overflow: Option<Instant>,
    pub throttle: Throttle,
    /// The most that ended snapshots can have left for compaction to free. Values that were copied with
    /// COPY have such bytes too, for good, and those are data.
    leftover_bytes: usize,
    pub(super) pool: Pool,
}

impl Memory {
    pub(crate) fn new(process: Arc<dyn Process>) -> Self {
        Self {
            process,
            buffers: Buffers::default(),
            reservations: Reservations::default(),
            peak_bytes: 0,
            is_evicting: false,
            over_limit_since: None,
            time_over_limit: Duration::ZERO,
            overflow_count: 0,
            last_overflow: None,
            throttle: Throttle::default(),
            leftover_bytes: 0,
            pool: Pool::default(),
        }
    }

    pub fn used_bytes(&self) -> usize {
        self.process.used_bytes()
    }

    pub fn resident_bytes(&self) -> usize {
        self.process.resident_bytes()
    }

    pub fn is_evicting(&self) -> bool {
        self.is_evicting
    }
}

impl Budget for Engine {
    fn now(&self) -> Instant {
        self.clock.now()
    }

    fn used_bytes(&self) -> usize {
        self.memory.used_bytes()
    }

    fn last_overflow(&self) -> Option<Instant> {
        self.memory.last_overflow
    }

    fn note_overflow(&mut self) {
        self.memory.overflow_count += 1;
        self.memory.last_overflow = Some(self.clock.now());
    }

    fn allow_writes(&mut self, bytes: usize) {
        self.allow_buffered_writes(bytes);
    }
}

impl Engine {
    pub fn memory(&self) -> &Memory {
        &self.memory
    }

    /// Call it every turn.
    pub fn set_buffers(&mut self, buffers: Buffers) {
        self.memory.buffers = buffers;
    }

    /// The limit that a value of `snapshot-buffer-limit` or `slot-move-buffer-limit` stands for now.
    pub fn buffer_limit_bytes(&self, setting: usize) -> usize {
        limit_bytes(setting, self.counted_bytes())
    }

    /// Evicts as far as the policy and the time allow. Returns false if the data does not fit in `maxmemory`.
    pub fn make_room(&mut self) -> bool {
        super::eviction::make_room(self)
    }

    /// Brings the count of what snapshots hold up to date with the writes so far.
    #[inline]
    pub(crate) fn count_held_bytes(&mut self) {
        self.data.keyspace.update_held_bytes();
        self.memory.leftover_bytes = self.memory.leftover_bytes.max(self.data.keyspace.held_bytes());
    }

    /// Frees some of what values hold twice since a snapshot shared them.
    pub(crate) fn compact(&mut self) {
        self.data.compaction.step(&mut self.data.keyspace);
        self.memory.leftover_bytes = self.memory.leftover_bytes.saturating_sub(LEFTOVER_BYTES_PER_STEP);
    }

    /// The memory that waits for replicas, disks and other shards.
    #[inline]
    pub fn buffered_bytes(&self) -> usize {
        let Buffers { replicas, aof } = self.memory.buffers;
        let leftover = self.memory.leftover_bytes.min(self.data.compaction.redundant_bytes());
        let snapshots = self.data.keyspace.held_bytes().max(leftover);
        self.log().held_bytes() + replicas + aof + snapshots + self.memory.reservations.total_bytes()
    }

    /// The memory that counts against `maxmemory`.
    #[inline]
    pub fn counted_bytes(&self) -> usize {
        // Another thread frees a buffer before it lowers the buffer's count, so the count is read first.
        let uncounted = self.buffered_bytes()
            + self.memory.pool.key_bytes
            + self.scripts.debugging.held_bytes()
            + self.data.signals.growth_bytes();
        self.memory.used_bytes().saturating_sub(uncounted)
    }

    #[inline]
    pub(crate) fn is_over_limit(&self) -> bool {
        self.config.maxmemory != 0
            && self.counted_bytes() as u64 > self.config.maxmemory
            && !self.data.keyspace.is_draining()
    }
}
