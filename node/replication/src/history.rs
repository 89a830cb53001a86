//! Which stream of writes the data follows, and where it stands. The log has the offset and the bytes.
//!
//! Offsets here count the bytes so far. PSYNC names the next byte, which is one more.

use fastrand::Rng;
use keyfleet_config::{ClientClass, Config};
use keyfleet_log::{Cursor, Log};
use keyfleet_position::{Origin, Position, ReplicationPoint, Term, Tracker};

const ID_DIGITS: usize = 40;

pub struct History {
    pub id: String,
    /// The id before the last promotion, and the offset up to which the two streams are the same.
    pub previous: Option<(String, u64)>,
    /// The data belongs to a shard that this node has left.
    pub is_foreign: bool,
    tracker: Tracker,
    /// The count of changes when it was last looked at.
    changes_seen: u64,
    rng: Rng,
}

fn random_id(rng: &mut Rng) -> String {
    (0..ID_DIGITS).map(|_| rng.digit(16)).collect()
}

impl History {
    /// An empty history that no other node shares.
    pub fn new(mut rng: Rng) -> Self {
        let id = Origin::default().id(&random_id(&mut rng));
        Self { id, previous: None, is_foreign: false, tracker: Tracker::default(), changes_seen: 0, rng }
    }

    /// The data has gone, so nobody must think that this node still has what it had.
    pub fn clear(&mut self, log: &mut Log) {
        *self = Self::new(self.rng.fork());
        log.restart_stream(0, None);
    }

    /// Joins a stream at a known point.
    pub fn join(&mut self, log: &mut Log, point: ReplicationPoint, backlog_bytes: usize) {
        let tracker = Tracker::new(&point.id, point.offset, point.position);
        *self = Self { id: point.id, tracker, ..Self::new(self.rng.fork()) };
        log.restart_stream(point.offset, Some(backlog_bytes));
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

    /// Call it when the stream has moved.
    #[inline]
    pub fn note_changes(&mut self, offset: u64, changes: u64) {
        if std::mem::replace(&mut self.changes_seen, changes) != changes {
            self.tracker.note_write(offset);
        }
    }

    /// The changes so far did not come from the stream, as those of a load do not.
    pub fn ignore_changes(&mut self, changes: u64) {
        self.changes_seen = changes;
    }

    /// The data has writes beyond the offset, and nobody knows how many. It still ranks above the
    /// copies that are at the offset, but no stream can resume from it.
    pub fn add_uncounted_writes(&mut self, log: &mut Log) {
        let offset = log.offsets().replicas + 1;
        log.restart_stream(offset, None);
        self.tracker.note_write(offset);
        self.disown();
    }

    /// Starts or stops keeping the stream. Offsets count bytes with a backlog and writes without, so the id changes.
    pub fn set_backlog(&mut self, log: &mut Log, backlog_bytes: Option<usize>) {
        log.restart_stream(log.offsets().replicas, backlog_bytes);
        self.disown();
    }

    /// Goes on under another id. Replicas that know the old one can still resume.
    pub fn branch(&mut self, offset: u64, id: String) {
        self.tracker.enter(&id, offset);
        self.previous = Some((std::mem::replace(&mut self.id, id), offset));
    }

    /// Branches as the leader of `term`.
    pub fn begin_term(&mut self, offset: u64, term: Term) {
        if std::mem::take(&mut self.is_foreign) {
            self.tracker.forget();
        }
        let id = Origin { term, offset }.id(&random_id(&mut self.rng));
        self.branch(offset, id);
    }

    /// Goes on in the same term under another id, from which no replica can resume.
    pub fn disown(&mut self) {
        let random = random_id(&mut self.rng);
        self.id = match self.tracker.origin() {
            Some(origin) => origin.id(&random),
            None => random,
        };
        self.previous = None;
    }

    /// A cursor on what a replica at this point lacks, or why it needs a full sync.
    pub fn resume(&self, log: &mut Log, config: &Config, id: &[u8], offset: u64) -> Result<Cursor, &'static str> {
        match &self.previous {
            _ if id.eq_ignore_ascii_case(self.id.as_bytes()) => {}
            Some((previous, end)) if id.eq_ignore_ascii_case(previous.as_bytes()) => {
                if offset > *end {
                    return Err("it has writes that this node never got");
                }
            }
            _ => return Err("Replication ID mismatch"),
        }
        if offset > log.backlog().ok_or("there is no backlog")?.end {
            return Err("it is ahead of this node");
        }
        let cursor = log.cursor_at(offset).ok_or("the backlog no longer reaches back to it")?;
        // The backlog can reach further than the limit, which would drop the replica at once, again and again.
        let limit_bytes = config.output_limits()[ClientClass::Replica as usize].hard_bytes;
        if limit_bytes != 0 && log.bytes_after(&cursor) >= limit_bytes {
            return Err("what it lacks exceeds client-output-buffer-limit");
        }
        Ok(cursor)
    }
}
