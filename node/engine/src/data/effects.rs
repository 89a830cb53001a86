//! The stream of effects: each write in a form that gives the same result wherever it is replayed.
//!
//! The effects of one request are a unit. A unit of several is wrapped in MULTI and EXEC, so that
//! nobody ever sees or loads half of it.

use keyfleet_resp::encode_request;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Targets: u8 {
        const AOF = 1;
        const REPLICAS = 1 << 1;
    }
}

/// How far each consumer's stream has got, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offsets {
    pub replicas: u64,
    pub aof: u64,
}

/// The effects that one consumer has not taken yet. The host takes them every turn.
#[derive(Default)]
pub struct EffectLog {
    pub is_enabled: bool,
    bytes: Vec<u8>,
    /// The offset at which `bytes` starts.
    start: u64,
    selected_db: Option<usize>,
    /// Where the open unit starts in `bytes`, and how many commands it has.
    unit: (usize, usize),
}

impl EffectLog {
    #[inline]
    pub fn offset(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }

    /// The offset at which the next [`Self::take`] starts.
    pub fn taken_offset(&self) -> u64 {
        self.start
    }

    /// Starts afresh from another offset. Effects that were not taken are dropped.
    pub fn restart_at(&mut self, offset: u64) {
        *self = Self { is_enabled: self.is_enabled, start: offset, ..Self::default() };
    }

    pub fn selected_db(&self) -> Option<usize> {
        self.selected_db
    }

    /// Makes the next effect name its database, for a reader that starts here.
    pub fn forget_selection(&mut self) {
        self.selected_db = None;
    }

    pub fn allocated_bytes(&self) -> usize {
        self.bytes.capacity()
    }

    /// Hands over the finished units, if there are any.
    pub fn take(&mut self, consume: impl FnOnce(&[u8])) {
        const KEPT_CAPACITY: usize = 1 << 20;
        let finished = std::mem::take(&mut self.unit.0);
        if finished > 0 {
            consume(&self.bytes[..finished]);
            self.bytes.drain(..finished);
            self.bytes.shrink_to(KEPT_CAPACITY);
            self.start += finished as u64;
        }
    }

    /// Adds bytes that are no command, between units.
    pub fn push_raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
        self.end_unit(false);
    }

    /// Adds a command of the host's own, such as PING, between units.
    pub fn push_control(&mut self, args: &[&[u8]]) {
        self.push(None, args);
        self.end_unit(false);
    }

    #[inline]
    fn push(&mut self, db: Option<usize>, args: &[impl AsRef<[u8]>]) {
        if let Some(db) = db.filter(|&db| self.selected_db != Some(db)) {
            encode_request(&mut self.bytes, &["SELECT", itoa::Buffer::new().format(db)]);
            self.selected_db = Some(db);
        }
        encode_request(&mut self.bytes, args);
        self.unit.1 += 1;
    }

    #[inline]
    fn end_unit(&mut self, is_atomic: bool) {
        let (start, commands) = self.unit;
        if commands > 1 && is_atomic {
            self.wrap_in_transaction(start);
        }
        self.unit = (self.bytes.len(), 0);
    }

    #[inline(never)]
    fn wrap_in_transaction(&mut self, start: usize) {
        self.bytes.splice(start..start, *b"*1\r\n$5\r\nMULTI\r\n");
        encode_request(&mut self.bytes, &["EXEC"]);
    }
}

pub struct Effects {
    pub replicas: EffectLog,
    pub aof: EffectLog,
    /// For slots that are being copied to another shard, which must miss nothing.
    pub moves: EffectLog,
    /// A script can narrow where its effects go.
    pub targets: Targets,
    /// A script is letting other clients in, whose requests must not end its unit.
    pub(crate) is_unit_held: bool,
}

impl Default for Effects {
    fn default() -> Self {
        let (replicas, aof, moves) = Default::default();
        Self { replicas, aof, moves, targets: Targets::all(), is_unit_held: false }
    }
}

impl Effects {
    #[inline]
    pub fn offsets(&self) -> Offsets {
        Offsets { replicas: self.replicas.offset(), aof: self.aof.offset() }
    }

    #[inline]
    pub fn push(&mut self, targets: Targets, db: usize, args: &[impl AsRef<[u8]>]) {
        for (log, target) in [(&mut self.replicas, Targets::REPLICAS), (&mut self.aof, Targets::AOF)] {
            if log.is_enabled && (targets & self.targets).contains(target) {
                log.push(Some(db), args);
            }
        }
        if self.moves.is_enabled {
            self.moves.push(None, args);
        }
    }

    #[inline]
    pub(crate) fn end_unit(&mut self, is_atomic: bool) {
        if self.is_unit_held {
            return;
        }
        self.replicas.end_unit(is_atomic);
        self.aof.end_unit(is_atomic);
        self.moves.end_unit(false);
    }
}
