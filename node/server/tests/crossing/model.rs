//! What each key must hold.
//!
//! - A key has its last acknowledged write. It has at most one write under way.
//! - A write whose fate is unknown leaves the key *in doubt*: it holds the state before or the state after, and gets no
//!   more writes until an audit has seen which.
//! - A key may be missing for two reasons only. Its TTL had passed by the clock that was read after the reply, so a
//!   starved process cannot cause a false failure. Or the policy may evict it, which `memory` then accounts for.

use std::rc::Rc;

use crate::memory::Ledger;
use crate::values::{Kind, Value};

/// A TTL that never comes: the start of the year 2100.
pub const FAR_FUTURE_MS: i64 = 4_102_444_800_000;
/// The field of an expiring hash whose short TTL is renewed all along.
pub const LEASED_FIELD: &str = "leased";
const KEY_OVERHEAD_BYTES: usize = 64;

pub type KeyId = usize;

#[derive(Clone)]
pub struct State {
    pub kind: Kind,
    pub value: Rc<dyn Value>,
    pub expires_at_ms: Option<i64>,
    /// When [`LEASED_FIELD`] expires, if it has one.
    pub field_expires_at_ms: Option<i64>,
}

impl State {
    pub fn bytes(&self) -> usize {
        self.value.bytes() + KEY_OVERHEAD_BYTES
    }

    pub fn has_expired_by(&self, at_ms: i64) -> bool {
        self.expires_at_ms.is_some_and(|expires_at_ms| expires_at_ms <= at_ms)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    /// Strings that fill memory, and are overwritten with as many bytes.
    Filler,
    /// Absent at the start of a scene, so writing it takes memory.
    Fresh,
    /// Of any kind. It is also replaced, renamed, copied and deleted.
    Small,
    /// A small one whose short TTL is renewed all along.
    Leased,
    Large(Kind),
}

#[derive(Clone)]
pub struct Key {
    pub name: Rc<str>,
    /// The number of its hash tag. Each tag has a slot of its own.
    pub tag: usize,
    pub role: Role,
    pub state: Option<State>,
    /// The state after a write whose fate is unknown.
    pub doubt: Option<Option<State>>,
    pub is_busy: bool,
    /// Its state is kept, since a kill may undo an eviction.
    pub is_evicted: bool,
}

impl Key {
    pub fn takes_writes(&self) -> bool {
        !self.is_busy && !self.is_evicted && self.doubt.is_none()
    }

    pub fn possible_states(&self) -> impl Iterator<Item = Option<&State>> {
        std::iter::once(&self.state).chain(&self.doubt).map(Option::as_ref)
    }
}

/// What a write does to one key.
pub struct Change {
    pub key: KeyId,
    pub after: Option<State>,
}

#[derive(Clone, Default)]
pub struct Model {
    pub keys: Vec<Key>,
    pub ledger: Ledger,
}

impl Model {
    pub fn apply(&mut self, Change { key, after }: Change) {
        self.note_growth(key, after.as_ref());
        self.keys[key].state = after;
    }

    pub fn doubt(&mut self, Change { key, after }: Change) {
        self.note_growth(key, after.as_ref());
        self.keys[key].doubt = Some(after);
    }

    fn note_growth(&mut self, id: KeyId, after: Option<&State>) {
        let key = &self.keys[id];
        let before_bytes = key.state.as_ref().map_or(0, State::bytes);
        self.ledger.note_growth(key.tag, after.map_or(0, State::bytes).saturating_sub(before_bytes));
    }

    /// A node has said that there is no such key. `seen_at_ms` was read after its reply.
    pub fn note_missing(&mut self, id: KeyId, seen_at_ms: i64) -> Result<(), String> {
        let key = &mut self.keys[id];
        if key.possible_states().any(|state| state.is_none_or(|state| state.has_expired_by(seen_at_ms))) {
            key.state = None;
            key.doubt = None;
            return Ok(());
        }
        let evictable = key.possible_states().flatten().filter(|state| self.ledger.may_evict(state));
        let Some(bytes) = evictable.map(State::bytes).min() else {
            let left_ms = key.state.as_ref().and_then(|state| state.expires_at_ms).map(|at_ms| at_ms - seen_at_ms);
            return Err(format!("{} is lost, though nothing may evict it and its TTL is {left_ms:?} ms", key.name));
        };
        if !key.is_evicted {
            key.is_evicted = true;
            self.ledger.note_eviction(key.tag, bytes);
        }
        Ok(())
    }

    /// After an audit, when no kill can bring them back.
    pub fn forget_evicted(&mut self) {
        for key in self.keys.iter_mut().filter(|key| key.is_evicted) {
            key.state = None;
            key.doubt = None;
            key.is_evicted = false;
        }
    }

    /// A key's name ends in its number.
    pub fn id_of(&self, name: &str) -> Option<KeyId> {
        let id = name.rsplit(':').next()?.parse().ok()?;
        self.keys.get(id).is_some_and(|key: &Key| *key.name == *name).then_some(id)
    }

    pub fn ids_in(&self, tags: &[usize]) -> Vec<KeyId> {
        (0..self.keys.len()).filter(|id| tags.contains(&self.keys[*id].tag)).collect()
    }

    pub fn bytes_of(&self, tags: &[usize]) -> usize {
        let keys = self.keys.iter().filter(|key| tags.contains(&key.tag));
        keys.filter_map(|key| key.state.as_ref()).map(State::bytes).sum()
    }
}
