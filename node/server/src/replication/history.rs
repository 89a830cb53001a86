//! Which stream of writes the data follows, how far it has got, and its most recent bytes.
//!
//! Offsets here count the bytes so far. PSYNC names the next byte, which is one more.

use std::collections::VecDeque;

use crate::process::random_id;

/// A smaller `repl-backlog-size` counts as this.
const MIN_BACKLOG_BYTES: usize = 16 * 1024;

pub fn is_history_id(text: &str) -> bool {
    text.len() == 40 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

pub struct History {
    pub id: String,
    /// The id before the last promotion, and the offset up to which the two streams are the same.
    pub previous: Option<(String, u64)>,
    pub offset: u64,
    /// Present while the offset is being counted, and so means something.
    backlog: Option<VecDeque<u8>>,
}

impl History {
    /// A history that no other node shares.
    pub fn new(offset: u64) -> Self {
        Self { id: random_id(), previous: None, offset, backlog: None }
    }

    /// Joins a stream at a known point.
    pub fn at(id: String, offset: u64) -> Self {
        Self { id, previous: None, offset, backlog: Some(VecDeque::new()) }
    }

    pub fn is_recording(&self) -> bool {
        self.backlog.is_some()
    }

    pub fn backlog_len(&self) -> usize {
        self.backlog.as_ref().map_or(0, VecDeque::len)
    }

    pub fn allocated_bytes(&self) -> usize {
        self.backlog.as_ref().map_or(0, VecDeque::capacity)
    }

    /// Goes on under another id. Replicas that know the old one can still resume.
    pub fn branch(&mut self, id: String) {
        self.previous = Some((std::mem::replace(&mut self.id, id), self.offset));
    }

    /// Goes on under another id, from which no replica can resume.
    pub fn disown(&mut self) {
        (self.id, self.previous) = (random_id(), None);
    }

    pub fn append(&mut self, bytes: &[u8], limit: usize) {
        let Some(backlog) = &mut self.backlog else { return };
        let limit = limit.max(MIN_BACKLOG_BYTES);
        self.offset += bytes.len() as u64;
        let kept = &bytes[bytes.len().saturating_sub(limit)..];
        backlog.drain(..(backlog.len() + kept.len()).saturating_sub(limit));
        let needed = backlog.len() + kept.len();
        if needed > backlog.capacity() {
            backlog.reserve_exact((needed * 2).min(limit) - backlog.len());
        }
        backlog.extend(kept);
        backlog.shrink_to(limit);
    }

    /// What a replica at this point lacks, or why it needs a full sync.
    pub fn since(&self, id: &[u8], offset: u64) -> Result<[&[u8]; 2], &'static str> {
        match &self.previous {
            _ if id.eq_ignore_ascii_case(self.id.as_bytes()) => {}
            Some((previous, end)) if id.eq_ignore_ascii_case(previous.as_bytes()) => {
                if offset > *end {
                    return Err("it has writes that this node never got");
                }
            }
            _ => return Err("Replication ID mismatch"),
        }
        let backlog = self.backlog.as_ref().ok_or("there is no backlog")?;
        let missing = self.offset.checked_sub(offset).ok_or("it is ahead of this node")?;
        let start =
            (backlog.len() as u64).checked_sub(missing).ok_or("the backlog no longer reaches back to it")? as usize;
        let (older, newer) = backlog.as_slices();
        Ok([&older[start.min(older.len())..], &newer[start.saturating_sub(older.len())..]])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_backlog_gives_exactly_the_bytes_after_any_offset_that_it_still_has() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut history, mut stream) = (History::at("a".into(), 0), Vec::new());
        for _ in 0..100 {
            let len = if rng.u8(..20) == 0 { 20_000 } else { rng.usize(..3000) };
            let bytes: Vec<u8> = (0..len).map(|_| rng.u8(..)).collect();
            history.append(&bytes, 1);
            stream.extend(bytes);
            let oldest = stream.len().saturating_sub(MIN_BACKLOG_BYTES);
            let offset = rng.usize(oldest..=stream.len());
            assert!(history.since(b"a", offset as u64).unwrap().concat() == stream[offset..]);
            assert!(oldest == 0 || history.since(b"a", oldest as u64 - 1).is_err());
            assert!(history.since(b"a", stream.len() as u64 + 1).is_err());
        }
    }

    #[test]
    fn an_old_id_is_good_only_up_to_the_promotion() {
        let mut history = History::at("a".into(), 10);
        history.append(b"12", 1);
        history.branch("b".into());
        history.append(b"34", 1);
        assert_eq!(history.since(b"a", 11).unwrap().concat(), b"234");
        assert!(history.since(b"a", 13).is_err() && history.since(b"c", 12).is_err());
        assert_eq!(history.since(b"b", 13).unwrap().concat(), b"4");
    }
}
