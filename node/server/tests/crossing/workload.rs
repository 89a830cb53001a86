//! The keys, and the writes to them.

use std::rc::Rc;

use fastrand::Rng;
use keyfleet_resp::encode_request;

use crate::model::{Change, FAR_FUTURE_MS, Key, KeyId, LEASED_FIELD, Model, Role, State};
use crate::plan::{Setup, one_in, pick};
use crate::values::{Counter, Kind, Text};
use crate::wire::{encode, now_ms};

pub const TAGS: usize = 24;
/// The large values are in the first tags, which start in one shard.
pub const LARGE_TAGS: usize = 2;
pub const SHORT_LEASE_MS: i64 = 450;
/// Between scenes, so that an audit finds the leased keys.
pub const LONG_LEASE_MS: i64 = 3_600_000;

const FILLER_BYTES_PER_SHARD: usize = 4 << 20;
const SMALL_KEYS_PER_TAG: usize = 4;
const FRESH_KEYS_PER_SHARD: usize = 24;
const FRESH_BYTES: usize = 8 << 10;
/// Past the limits of the compact encodings, and of one piece of a move.
const LARGE_ELEMENTS: usize = 700;
/// Past the part of a table that a write copies during a snapshot.
const HUGE_ELEMENTS: usize = 8000;

/// Runs the commands in ARGV if the first key exists. Otherwise a write would make a part of a value that has been
/// evicted, and that could not be told from a value of which the node has lost a part.
const IF_PRESENT: &str = "#!lua
if redis.call('EXISTS', KEYS[1]) == 0 then return false end
local replies, at = {}, 1
while at <= #ARGV do
  local last = at + tonumber(ARGV[at])
  replies[#replies + 1] = redis.call(unpack(ARGV, at + 1, last))
  at = last + 1
end
return replies";

/// Commands that are applied as one.
pub struct Write {
    pub request: Vec<u8>,
    pub reply_count: usize,
    /// All are in one slot.
    pub changes: Vec<Change>,
    /// The reply which says that the first key is missing, and that nothing was done.
    pub missing_reply: Option<&'static [u8]>,
    pub renews_field: bool,
}

impl Write {
    fn new(request: Vec<u8>, reply_count: usize, changes: Vec<Change>) -> Self {
        Self { request, reply_count, changes, missing_reply: None, renews_field: false }
    }

    /// One command, or a transaction of several.
    fn plain(mut commands: Vec<String>, changes: Vec<Change>) -> Self {
        if commands.len() > 1 {
            commands.insert(0, "MULTI".into());
            commands.push("EXEC".into());
        }
        let mut request = Vec::new();
        for command in &commands {
            encode(&mut request, command);
        }
        Self::new(request, commands.len(), changes)
    }

    fn if_present(model: &Model, commands: &[String], changes: Vec<Change>) -> Self {
        let mut words = vec!["EVAL".to_owned(), IF_PRESENT.to_owned(), changes.len().to_string()];
        words.extend(changes.iter().map(|change| model.keys[change.key].name.to_string()));
        for command in commands {
            words.push(command.split(' ').count().to_string());
            words.extend(command.split(' ').map(str::to_owned));
        }
        let mut request = Vec::new();
        encode_request(&mut request, &words);
        Self::new(request, 1, changes).missing_if(b"$-1\r\n")
    }

    fn missing_if(self, reply: &'static [u8]) -> Self {
        Self { missing_reply: Some(reply), ..self }
    }
}

pub struct Workload {
    rng: Rng,
    huge_kind: Kind,
    filler_bytes: usize,
    fillers: Vec<KeyId>,
    fresh: Vec<KeyId>,
    /// By tag.
    small: Vec<Vec<KeyId>>,
    leased: Vec<KeyId>,
    large: Vec<KeyId>,
    pub lease_ms: i64,
}

impl Workload {
    /// Adds its keys to the model, all absent.
    pub fn new(setup: &Setup, tag_names: &[String], model: &mut Model, rng: Rng) -> Self {
        let mut add = |role: Role, tag: usize| {
            let id = model.keys.len();
            let name = format!("{{{}}}{role:?}:{id}", tag_names[tag]).into();
            model.keys.push(Key { name, tag, role, state: None, doubt: None, is_busy: false, is_evicted: false });
            id
        };
        let fillers_per_shard = if setup.has_many_keys { 5000 } else { 400 };
        Self {
            rng,
            huge_kind: setup.huge_kind,
            filler_bytes: FILLER_BYTES_PER_SHARD / fillers_per_shard,
            fillers: (0..fillers_per_shard * setup.shards).map(|at| add(Role::Filler, at % TAGS)).collect(),
            fresh: (0..FRESH_KEYS_PER_SHARD * setup.shards).map(|at| add(Role::Fresh, at % TAGS)).collect(),
            small: (0..TAGS).map(|tag| (0..SMALL_KEYS_PER_TAG).map(|_| add(Role::Small, tag)).collect()).collect(),
            leased: (0..TAGS).map(|at| add(Role::Leased, at % (TAGS / 2))).collect(),
            large: (0..).zip(Kind::ALL).map(|(at, kind)| add(Role::Large(kind), at % LARGE_TAGS)).collect(),
            lease_ms: LONG_LEASE_MS,
        }
    }

    /// The write that makes a key ready for a scene, if it is not.
    pub fn restock(&mut self, model: &Model, id: KeyId) -> Option<Write> {
        match (model.keys[id].role, &model.keys[id].state) {
            (Role::Fresh, Some(_)) => Some(delete(model, &[id])),
            (Role::Fresh, None) | (_, Some(_)) => None,
            (_, None) => Some(self.replace(model, id)),
        }
    }

    /// A filler gets other bytes, and the data does not grow.
    pub fn overwrite(&mut self, model: &Model) -> Option<Write> {
        let id = pick(&mut self.rng, &self.fillers);
        let key = &model.keys[id];
        let before = key.state.as_ref().filter(|_| key.takes_writes())?;
        let text = Text::new(self.filler_bytes, &mut self.rng);
        let mut request = Vec::new();
        encode_request(&mut request, &["SET", &key.name, text.as_str(), "XX", "KEEPTTL"]);
        let after = Some(State { value: Rc::new(text), ..before.clone() });
        Some(Write::new(request, 1, vec![Change { key: id, after }]).missing_if(b"$-1\r\n"))
    }

    /// So many overwrites replace about as many bytes as one large filler has.
    pub fn overwrites_per_step(&self) -> usize {
        ((4 << 10) / self.filler_bytes).max(1)
    }

    /// Any other write, unless the keys that it chose are busy.
    pub fn random(&mut self, model: &Model) -> Option<Write> {
        let rng = &mut self.rng;
        let neighbours = &self.small[rng.usize(..TAGS)];
        let [small, neighbour] = [(); 2].map(|()| pick(rng, neighbours));
        let choice = rng.u8(..20);
        let id = match choice {
            0..8 => pick(rng, &self.large),
            8 => pick(rng, &self.leased),
            9 => pick(rng, &self.fresh),
            _ => small,
        };
        let key = &model.keys[id];
        match choice {
            _ if !key.takes_writes() => None,
            _ if key.state.is_none() => Some(self.replace(model, id)),
            10 => Some(self.replace(model, id)),
            11..14 if neighbour != id && model.keys[neighbour].takes_writes() => Some(self.pair(model, id, neighbour)),
            _ => Some(self.change(model, id)),
        }
    }

    /// The leases that have used up a third of their time, or are of the wrong length.
    pub fn renewals(&self, model: &Model) -> Vec<Write> {
        let now_ms = now_ms();
        let until_ms = now_ms + self.lease_ms;
        let is_due = |at_ms: i64| !(until_ms - self.lease_ms / 3..=until_ms).contains(&at_ms);
        let renew = |&id: &KeyId| {
            let key = &model.keys[id];
            let state = key.state.as_ref().filter(|_| key.takes_writes())?;
            if state.expires_at_ms.is_some_and(|at_ms| at_ms < FAR_FUTURE_MS && is_due(at_ms)) {
                let after = Some(State { expires_at_ms: Some(until_ms), ..state.clone() });
                let command = format!("PEXPIREAT {} {until_ms}", key.name);
                return Some(Write::plain(vec![command], vec![Change { key: id, after }]).missing_if(b":0\r\n"));
            }
            if state.kind != Kind::ExpiringHash || !state.field_expires_at_ms.is_none_or(is_due) {
                return None;
            }
            let mut commands = vec![format!("HPEXPIREAT {} {until_ms} FIELDS 1 {LEASED_FIELD}", key.name)];
            if state.field_expires_at_ms.is_none() {
                commands.insert(0, format!("HSET {} {LEASED_FIELD} 1", key.name));
            }
            let after = Some(State { field_expires_at_ms: Some(until_ms), ..state.clone() });
            Some(Write { renews_field: true, ..Write::if_present(model, &commands, vec![Change { key: id, after }]) })
        };
        self.leased.iter().chain(&self.large).filter_map(renew).collect()
    }

    fn new_state(&mut self, role: Role) -> State {
        let rng = &mut self.rng;
        let kind = match role {
            Role::Filler | Role::Fresh => Kind::Text,
            Role::Small | Role::Leased => pick(rng, &Kind::ALL),
            Role::Large(kind) => kind,
        };
        let value = match role {
            Role::Filler => Rc::new(Text::new(self.filler_bytes, rng)),
            Role::Fresh => Rc::new(Text::new(FRESH_BYTES, rng)),
            Role::Small | Role::Leased => kind.make(rng.usize(2..8), rng),
            Role::Large(_) => kind.make(if kind == self.huge_kind { HUGE_ELEMENTS } else { LARGE_ELEMENTS }, rng),
        };
        let expires_at_ms = match role {
            Role::Leased => Some(now_ms() + self.lease_ms),
            Role::Large(_) if one_in(rng, 4) => Some(now_ms() + self.lease_ms),
            // Nothing renews this one.
            Role::Small if self.lease_ms == SHORT_LEASE_MS && one_in(rng, 4) => Some(now_ms() + rng.i64(20..300)),
            _ => rng.bool().then(|| FAR_FUTURE_MS + rng.i64(0..1_000_000)),
        };
        State { kind, value, expires_at_ms, field_expires_at_ms: None }
    }

    fn replace(&mut self, model: &Model, id: KeyId) -> Write {
        let Key { name, role, .. } = &model.keys[id];
        let state = self.new_state(*role);
        let mut commands = state.value.build(name);
        if state.kind == Kind::Text {
            commands[0].extend(state.expires_at_ms.map(|at_ms| format!(" PXAT {at_ms}")));
        } else {
            commands.insert(0, format!("DEL {name}"));
            commands.extend(state.expires_at_ms.map(|at_ms| format!("PEXPIREAT {name} {at_ms}")));
        }
        Write::plain(commands, vec![Change { key: id, after: Some(state) }])
    }

    fn change(&mut self, model: &Model, id: KeyId) -> Write {
        let mut commands = Vec::new();
        let after = self.changed(&model.keys[id], &mut commands);
        let may_be_missing = model.ledger.may_evict(&after) || after.has_expired_by(FAR_FUTURE_MS - 1);
        let changes = vec![Change { key: id, after: Some(after) }];
        if may_be_missing || one_in(&mut self.rng, 4) {
            Write::if_present(model, &commands, changes)
        } else {
            Write::plain(commands, changes)
        }
    }

    /// Adds one to three commands, and returns the key's state after them.
    fn changed(&mut self, key: &Key, commands: &mut Vec<String>) -> State {
        let mut state = key.state.clone().expect("only a key that exists is changed");
        for _ in 0..pick(&mut self.rng, &[1, 1, 2, 3]) {
            let (command, value) = state.value.change(&key.name, &mut self.rng);
            commands.push(command);
            state.value = value;
        }
        state
    }

    /// A command on two keys of one slot, of which the first exists.
    fn pair(&mut self, model: &Model, first: KeyId, second: KeyId) -> Write {
        let from = &model.keys[first];
        let to = &model.keys[second].name;
        let (command, left) = match self.rng.u8(..6) {
            0 => return delete(model, &[first, second]),
            1 => {
                let count = self.rng.i64(0..1000);
                let state = State {
                    kind: Kind::Counter,
                    value: Rc::new(Counter(count)),
                    expires_at_ms: None,
                    field_expires_at_ms: None,
                };
                let changes = [first, second].map(|key| Change { key, after: Some(state.clone()) });
                return Write::plain(vec![format!("MSET {} {count} {to} {count}", from.name)], changes.into());
            }
            2 | 3 => (format!("RENAME {} {to}", from.name), None),
            _ => (format!("COPY {} {to} REPLACE", from.name), from.state.clone()),
        };
        let changes = vec![Change { key: first, after: left }, Change { key: second, after: from.state.clone() }];
        Write::if_present(model, &[command], changes)
    }
}

fn delete(model: &Model, ids: &[KeyId]) -> Write {
    let names: Vec<_> = ids.iter().map(|id| &*model.keys[*id].name).collect();
    let changes = ids.iter().map(|&key| Change { key, after: None });
    Write::plain(vec![format!("UNLINK {}", names.join(" "))], changes.collect())
}
