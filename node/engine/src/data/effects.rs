//! The stream of effects: each write in a form that gives the same result wherever it is replayed.
//!
//! The effects of one request are a unit. A unit of several is wrapped in MULTI and EXEC, so that
//! nobody ever sees or loads half of it.

use std::sync::Arc;

use keyfleet_resp::find_large;

use super::EffectLog;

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

/// The words of one effect.
pub type Effect = Vec<Arc<Vec<u8>>>;

/// The effects for slots that are being copied to another shard, which must miss none. They stay
/// as words, since the host must find the slot of each.
#[derive(Default)]
pub struct MoveEffects {
    pub is_enabled: bool,
    list: Vec<Effect>,
    allocated_bytes: usize,
    shared_bytes: usize,
}

impl MoveEffects {
    pub fn take(&mut self) -> Vec<Effect> {
        self.allocated_bytes = 0;
        self.shared_bytes = 0;
        std::mem::take(&mut self.list)
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.allocated_bytes + self.shared_bytes
    }

    #[cold]
    fn push(&mut self, args: &[impl AsRef<[u8]>], large: &[Arc<Vec<u8>>]) {
        const WORD_OVERHEAD_BYTES: usize = 96;
        let mut keep = |word: &[u8]| {
            find_large(large, word).inspect(|shared| self.shared_bytes += shared.len()).cloned().unwrap_or_else(|| {
                self.allocated_bytes += word.len() + word.len() / 4 + WORD_OVERHEAD_BYTES;
                Arc::new(word.to_vec())
            })
        };
        self.list.push(args.iter().map(|word| keep(word.as_ref())).collect());
    }
}

pub struct Effects {
    pub replicas: EffectLog,
    pub aof: EffectLog,
    pub moves: MoveEffects,
    /// A script can narrow where its effects go.
    pub targets: Targets,
    /// The large arguments of the running request. Values and effects share them, and copy nothing.
    pub large_arguments: Vec<Arc<Vec<u8>>>,
    /// A script is letting other clients in, whose requests must not end its unit.
    pub(crate) is_unit_held: bool,
}

impl Default for Effects {
    fn default() -> Self {
        Self {
            replicas: EffectLog::default(),
            aof: EffectLog::default(),
            moves: MoveEffects::default(),
            targets: Targets::all(),
            large_arguments: Vec::new(),
            is_unit_held: false,
        }
    }
}

impl Effects {
    #[inline]
    pub fn offsets(&self) -> Offsets {
        Offsets { replicas: self.replicas.offset(), aof: self.aof.offset() }
    }

    /// The memory of the effects that the host has not taken yet.
    pub fn allocated_bytes(&self) -> usize {
        self.replicas.allocated_bytes() + self.aof.allocated_bytes() + self.moves.allocated_bytes
    }

    #[inline]
    pub fn push(&mut self, targets: Targets, db: usize, args: &[impl AsRef<[u8]>]) {
        for (log, target) in [(&mut self.replicas, Targets::REPLICAS), (&mut self.aof, Targets::AOF)] {
            if (targets & self.targets).contains(target) {
                log.push(db, args, &self.large_arguments);
            }
        }
        if self.moves.is_enabled {
            self.moves.push(args, &self.large_arguments);
        }
    }

    #[inline]
    pub(crate) fn end_unit(&mut self, is_atomic: bool) {
        if self.is_unit_held {
            return;
        }
        self.replicas.end_unit(is_atomic);
        self.aof.end_unit(is_atomic);
    }
}
