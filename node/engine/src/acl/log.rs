//! ACL LOG: the recent refusals, with repeats counted rather than listed.

use std::collections::VecDeque;

use super::Context;

const GROUPING_MS: i64 = 60_000;
const GROUPING_DEPTH: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Auth,
    Command,
    Key,
    Channel,
}

impl Reason {
    pub fn name(self) -> &'static str {
        ["auth", "command", "key", "channel"][self as usize]
    }
}

#[derive(PartialEq)]
pub struct Refusal {
    pub reason: Reason,
    pub context: Context,
    pub object: Vec<u8>,
    pub user: Vec<u8>,
}

pub struct LogEntry {
    pub refusal: Refusal,
    pub id: u64,
    pub count: u64,
    pub client: String,
    pub created_ms: i64,
    pub updated_ms: i64,
}

#[derive(Default)]
pub struct Log {
    /// Newest first.
    pub entries: VecDeque<LogEntry>,
    next_id: u64,
    /// By [`Reason`].
    pub totals: [u64; 4],
}

impl Log {
    pub fn add(&mut self, refusal: Refusal, client: String, now_ms: i64, max_len: usize) {
        self.totals[refusal.reason as usize] += 1;
        let is_repeat = |entry: &LogEntry| entry.refusal == refusal && now_ms - entry.updated_ms <= GROUPING_MS;
        let earlier =
            self.entries.iter().take(GROUPING_DEPTH).position(is_repeat).and_then(|index| self.entries.remove(index));
        let (id, count, created_ms) =
            earlier.map_or((self.next_id, 0, now_ms), |entry| (entry.id, entry.count, entry.created_ms));
        self.next_id = self.next_id.max(id + 1);
        self.entries.push_front(LogEntry { refusal, id, count: count + 1, client, created_ms, updated_ms: now_ms });
        self.entries.truncate(max_len);
    }
}
