//! One file's bytes, and which of them would survive a power cut.

use std::ops::Range;

use crate::world::Process;

#[derive(Default)]
pub struct Contents {
    /// What a read finds.
    pub bytes: Vec<u8>,
    pub mode: u32,
    pub locked_by: Option<Process>,
    /// How many of `bytes` a sync has covered.
    synced_len: usize,
    /// Bytes whose sync failed. Reads still find them in the cache, but no later sync writes them.
    dropped: Vec<Range<usize>>,
    /// What the disk still has, after synced bytes were cut off and until the next sync.
    before_truncation: Option<Vec<u8>>,
}

impl Contents {
    pub fn new(mode: u32) -> Self {
        Self { mode, ..Self::default() }
    }

    pub fn truncate(&mut self, len: usize) {
        if len < self.synced_len {
            self.before_truncation.get_or_insert_with(|| self.bytes[..self.synced_len].to_vec());
            self.synced_len = len;
        }
        self.bytes.resize(len, 0);
        for range in &mut self.dropped {
            *range = range.start.min(len)..range.end.min(len);
        }
    }

    /// Ends a sync that began when the file had `len` bytes.
    pub fn finish_sync(&mut self, len: usize, has_failed: bool) {
        let len = len.clamp(self.synced_len, self.bytes.len());
        if has_failed {
            self.dropped.push(self.synced_len..len);
        }
        self.synced_len = len;
        self.before_truncation = None;
    }

    /// Keeps what was synced and any first part of the rest. The length may have reached the disk without the bytes,
    /// which then read as zeros.
    pub fn cut_power(&mut self, rng: &mut fastrand::Rng) {
        let len = self.bytes.len();
        let written = match rng.u8(..4) {
            0 | 1 => self.synced_len,
            2 => rng.usize(self.synced_len..=len),
            _ => len,
        };
        self.bytes[written..].fill(0);
        self.bytes.truncate(if rng.u8(..4) == 0 { rng.usize(written..=len) } else { written });
        for range in self.dropped.drain(..) {
            self.bytes[range].fill(0);
        }
        if let Some(old) = self.before_truncation.take().filter(|_| rng.bool()) {
            self.bytes = old;
        }
        self.synced_len = self.bytes.len();
    }
}
