//! Making writes wait while the buffers that they add to are full.
//!
//! In each turn, the owner of each buffer says how much writes may add. Once they have added the least of
//! those amounts, further writes wait for the next turn that leaves room.

use crate::Engine;

#[derive(Default)]
pub struct Throttle {
    /// Writes wait once the buffers hold this much.
    ceiling_bytes: Option<usize>,
    /// What the owners have said in this turn.
    least_room_bytes: Option<usize>,
    /// The log's count of moved bytes when the ceiling was set.
    moved_before: usize,
    pub(crate) has_waiters: bool,
    /// How often a write has had to wait.
    pub wait_count: u64,
}

impl Engine {
    pub(crate) fn allow_buffered_writes(&mut self, bytes: usize) {
        let least = &mut self.memory.throttle.least_room_bytes;
        *least = Some(least.map_or(bytes, |least| least.min(bytes)));
    }

    /// Call it every turn, once the owners of the buffers have had their say.
    pub fn update_throttle(&mut self) {
        self.memory.throttle.moved_before = self.log().moved_bytes();
        let room_bytes = self.memory.throttle.least_room_bytes.take();
        self.memory.throttle.ceiling_bytes = match room_bytes {
            Some(0) => Some(0),
            room_bytes => room_bytes.map(|bytes| self.throttled_bytes() + bytes),
        };
        if room_bytes != Some(0) && std::mem::take(&mut self.memory.throttle.has_waiters) {
            self.resume_waiting();
        }
    }

    /// Whether a write must wait. If so, the caller makes it wait.
    #[cold]
    pub(crate) fn throttles_write(&mut self) -> bool {
        self.count_held_bytes();
        let must_wait = self.memory.throttle.ceiling_bytes.is_some_and(|ceiling| self.throttled_bytes() >= ceiling);
        self.memory.throttle.has_waiters |= must_wait;
        self.memory.throttle.wait_count += u64::from(must_wait);
        must_wait
    }

    #[inline]
    pub(crate) fn is_throttling(&self) -> bool {
        self.memory.throttle.ceiling_bytes.is_some()
    }

    fn throttled_bytes(&self) -> usize {
        // A slot move copies its effects out of the log, and rounds them up.
        let moved_bytes = (self.log().moved_bytes() - self.memory.throttle.moved_before) / 4 * 9;
        self.data.keyspace.held_bytes() + moved_bytes + self.memory.reservations.total_bytes()
    }
}
