//! Which stream of writes the data follows, how far it has got, and its most recent bytes.
//!
//! Offsets here count the bytes so far. PSYNC names the next byte, which is one more.

use std::collections::VecDeque;

use keyfleet_position::{Origin, Position, Term, Tracker};

/// A smaller `repl-backlog-size` counts as this.
const MIN_BACKLOG_BYTES: usize = 16 * 1024;

fn random_id(rng: &mut fastrand::Rng) -> String {
    (0..40).map(|_| rng.digit(16)).collect()
}

pub fn is_history_id(text: &str) -> bool {
    text.len() == 40 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

pub struct History {
    rng: fastrand::Rng,
    pub id: String,
    /// The id before the last promotion, and the offset up to which the two streams are the same.
    pub previous: Option<(String, u64)>,
    /// Without a backlog a primary counts one for each write, so that its copy still ranks above older ones.
    pub offset: u64,
    /// The data belongs to a shard that this node has left.
    pub is_foreign: bool,
    tracker: Tracker,
    /// The engine's count of changes when it was last looked at. The stream also moves without any.
    changes_seen: u64,
    /// Present while the offset counts bytes, so that a stream can resume from it.
    backlog: Option<VecDeque<u8>>,
}

impl History {
    /// An empty history that no other node shares.
    pub fn new(mut rng: fastrand::Rng) -> Self {
        Self {
            id: Origin::default().id(&random_id(&mut rng)),
            rng,
            previous: None,
            offset: 0,
            is_foreign: false,
            tracker: Tracker::default(),
            changes_seen: 0,
            backlog: None,
        }
    }

    pub fn emptied(&mut self) -> Self {
        Self::new(self.rng.fork())
    }

    /// Joins a stream at a known point.
    pub fn at(&mut self, id: String, offset: u64, position: Position) -> Self {
        let tracker = Tracker::new(&id, offset, position);
        Self { id, offset, tracker, backlog: Some(VecDeque::new()), ..self.emptied() }
    }

    /// Where the data stands at `offset`. A primary gives its count of changes, which may be ahead of what was noted.
    pub fn position(&self, offset: u64, changes: Option<u64>) -> Position {
        if self.is_foreign {
            Position::EMPTY
        } else if changes.is_some_and(|changes| changes != self.changes_seen) {
            self.tracker.position_after_write(offset)
        } else {
            self.tracker.position(offset)
        }
    }

    pub fn greatest_term(&self) -> Term {
        self.tracker.greatest_term()
    }

    /// Call it when the stream has moved, with the engine's count of changes.
    #[inline]
    pub fn note_changes(&mut self, changes: u64) {
        if std::mem::replace(&mut self.changes_seen, changes) != changes {
            self.tracker.note_write(self.offset);
        }
    }

    /// The changes so far did not come from the stream, as those of a load do not.
    pub fn ignore_changes(&mut self, changes: u64) {
        self.changes_seen = changes;
    }

    /// The data has writes beyond the offset, and nobody knows how many. It still ranks above the
    /// copies that are at the offset, but no stream can resume from it.
    pub fn add_uncounted_writes(&mut self) {
        self.offset += 1;
        self.tracker.note_write(self.offset);
        self.disown();
    }

    /// Starts or stops keeping the stream. Offsets change their meaning, so the id changes too.
    pub fn set_recording(&mut self, is_recording: bool) {
        self.backlog = is_recording.then(VecDeque::new);
        self.disown();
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
        self.tracker.enter(&id, self.offset);
        self.previous = Some((std::mem::replace(&mut self.id, id), self.offset));
    }

    /// Branches as the leader of `term`.
    pub fn begin_term(&mut self, term: Term) {
        if std::mem::take(&mut self.is_foreign) {
            self.tracker.forget();
        }
        let id = Origin { term, offset: self.offset }.id(&random_id(&mut self.rng));
        self.branch(id);
    }

    /// Goes on in the same term under another id, from which no replica can resume.
    pub fn disown(&mut self) {
        let random = random_id(&mut self.rng);
        self.id = self.tracker.origin().map_or_else(|| random.clone(), |origin| origin.id(&random));
        self.previous = None;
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
        let (mut history, mut stream) =
            (History::new(fastrand::Rng::with_seed(0)).at("a".into(), 0, Position::EMPTY), Vec::new());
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
        let mut history = History::new(fastrand::Rng::with_seed(0)).at("a".into(), 10, Position::without_term(10));
        history.append(b"12", 1);
        history.branch("b".into());
        history.append(b"34", 1);
        assert_eq!(history.since(b"a", 11).unwrap().concat(), b"234");
        assert!(history.since(b"a", 13).is_err() && history.since(b"c", 12).is_err());
        assert_eq!(history.since(b"b", 13).unwrap().concat(), b"4");
    }
}
