//! One database, as one command sees it.
//!
//! A handler looks keys up with [`Db::read`] or [`Db::write`], which deal with expiry. After a
//! change it calls [`Db::changed`], which is how [listeners](super::changes) learn of it. A command that changed
//! something is replicated as it came, unless it gave other forms to [`Db::propagate`].

use keyfleet_config::{Config, Events};
use keyfleet_resp::find_large;
use keyfleet_store::types::Limits;
use keyfleet_store::{Database, Entry, Key, Object, OwnedValue, ValueType};

use super::changes::Cause;
use super::usage::UsageRules;
use super::{Audience, Dataset, Expiry};
use crate::args::Args;

#[derive(Clone, Copy)]
pub struct Caller {
    pub expiry: Expiry,
    pub can_block: bool,
    pub touches_keys: bool,
    /// The primary or the AOF, whose commands have already passed the limits that held for them.
    pub is_trusted: bool,
}

/// What a blocking command waits for. On timeout its reply is a null array.
pub struct Wait {
    pub keys: Vec<Vec<u8>>,
    /// The command runs again when one of the keys changes and has this type, as TYPE names it.
    pub type_name: &'static str,
    pub deadline_ms: Option<i64>,
    /// Run it again also when a key is removed or has another type.
    pub wakes_on_removal: bool,
    /// The request to run then, if not the same one.
    pub retry_as: Option<Vec<Vec<u8>>>,
}

impl Wait {
    pub fn new(keys: Args<'_>, type_name: &'static str, deadline_ms: Option<i64>) -> Self {
        Self { keys: crate::args::to_owned(keys), type_name, deadline_ms, wakes_on_removal: false, retry_as: None }
    }
}

#[inline]
pub(crate) fn has_expired(entry: &Entry, now_ms: i64) -> bool {
    entry.expires_at_ms().is_some_and(|at_ms| at_ms < now_ms)
}

fn removal_verb(is_lazy: bool) -> &'static [u8] {
    if is_lazy { b"UNLINK" } else { b"DEL" }
}

pub struct Db<'a> {
    pub(crate) data: &'a mut Dataset,
    pub config: &'a Config,
    index: usize,
    now_ms: i64,
    pub caller: Caller,
    changes_before: u64,
    is_propagated: bool,
}

impl<'a> Db<'a> {
    #[inline]
    pub(crate) fn new(data: &'a mut Dataset, config: &'a Config, index: usize, now_ms: i64, caller: Caller) -> Self {
        Self { changes_before: data.changes, is_propagated: false, data, config, index, now_ms, caller }
    }

    #[inline]
    pub fn index(&self) -> usize {
        self.index
    }

    /// Works on another database for a while.
    pub fn visit<T>(&mut self, index: usize, work: impl FnOnce(&mut Self) -> T) -> T {
        let own = std::mem::replace(&mut self.index, index);
        let result = work(self);
        self.index = own;
        result
    }

    #[inline]
    pub fn now_ms(&self) -> i64 {
        self.now_ms
    }

    #[inline]
    pub fn limits(&self) -> Limits {
        self.data.limits
    }

    /// A generator of its own, so that it can be used while a value is borrowed.
    pub fn rng(&mut self) -> fastrand::Rng {
        self.data.rng.fork()
    }

    /// Whether the command comes from the primary, the AOF or an import.
    pub fn is_replaying(&self) -> bool {
        self.caller.expiry == Expiry::Ignore
    }

    /// Whether a key that is given this time should be removed instead.
    pub fn is_past(&self, at_ms: i64) -> bool {
        at_ms <= self.now_ms && self.caller.expiry == Expiry::Remove
    }

    #[inline]
    pub fn database(&self) -> &Database {
        self.data.keyspace.database(self.index)
    }

    #[inline]
    pub fn is_visible(&self, entry: &Entry) -> bool {
        self.is_replaying() || !has_expired(entry, self.now_ms)
    }

    /// A look that changes and counts nothing. It lets a command hold several entries at once,
    /// after it has read each.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&Entry> {
        self.database().get(self.data.keyspace.key(key)).filter(|entry| self.is_visible(entry))
    }

    /// Counts a hit or a miss, and a use of the key.
    #[inline]
    pub fn read(&mut self, key: &[u8]) -> Option<&Entry> {
        self.look_up(key, self.caller.touches_keys)
    }

    /// Like [`Self::read`], but it is no use of the key.
    pub fn peek(&mut self, key: &[u8]) -> Option<&Entry> {
        self.look_up(key, false)
    }

    #[inline]
    fn look_up(&mut self, key: &[u8], touches: bool) -> Option<&Entry> {
        let key = self.data.keyspace.key(key);
        let is_gone = self.expire_if_due(key, false);
        let Dataset { keyspace, counters, signals, rng, .. } = &mut *self.data;
        let Some(entry) = keyspace.database(self.index).get(key).filter(|_| !is_gone) else {
            counters.misses += 1;
            signals.event(self.index, key.bytes(), Events::KEY_MISS, "keymiss");
            return None;
        };
        counters.hits += 1;
        if touches {
            entry.set_access(UsageRules::from(self.config).touched(entry.access(), self.now_ms, rng));
        }
        Some(entry)
    }

    /// Whether a key is there, for a command that writes. It counts no hit or miss.
    pub fn exists(&mut self, key: &[u8]) -> bool {
        let key = self.data.keyspace.key(key);
        !self.expire_if_due(key, false) && self.database().get(key).is_some()
    }

    /// An entry whose value may change.
    #[inline]
    pub fn write(&mut self, key: &[u8]) -> Option<&mut Entry> {
        let key = self.data.keyspace.key(key);
        self.expire_if_due(key, true);
        self.edit(key)
    }

    /// Like [`Self::write`], but a missing key is first given the value that `make` returns.
    #[inline]
    pub(super) fn write_or_put(&mut self, key: &[u8], make: impl FnOnce() -> Object) -> &mut Entry {
        let key = self.data.keyspace.key(key);
        if self.expire_if_due(key, true) || self.database().get(key).is_none() {
            self.put(key.bytes(), OwnedValue::Object(make()), None);
        }
        self.edit(key).expect("the key is there")
    }

    #[inline]
    fn edit(&mut self, key: Key<'_>) -> Option<&mut Entry> {
        let entry = self.data.keyspace.edit(self.index, key)?;
        if let Some(object) = entry.object() {
            self.data.compaction.note_coming_write(key.bytes(), object);
        }
        if self.caller.touches_keys {
            entry.set_access(UsageRules::from(self.config).touched(entry.access(), self.now_ms, &mut self.data.rng));
        }
        Some(entry)
    }

    /// Gives a key a value and a time, whatever it held.
    #[inline]
    pub fn put(&mut self, key: &[u8], value: OwnedValue<'_>, expires_at_ms: Option<i64>) {
        let key = self.data.keyspace.key(key);
        self.expire_if_due(key, true);
        self.note_own_expiry(key.bytes(), expires_at_ms);
        let value = self.without_copy(value);
        let rules = UsageRules::from(self.config);
        let old_access = if rules.counts_frequency() { self.database().get(key).map(Entry::access) } else { None };
        let access =
            old_access.map_or(rules.fresh(self.now_ms), |old| rules.touched(old, self.now_ms, &mut self.data.rng));
        match self.data.keyspace.set(self.index, key, value, expires_at_ms, access) {
            Some(old) => self.data.discard(old),
            None => self.notify(key.bytes(), Events::NEW, "new"),
        }
    }

    /// A string that is a large argument of the request keeps the buffer that it was read into.
    #[inline]
    fn without_copy<'v>(&self, value: OwnedValue<'v>) -> OwnedValue<'v> {
        if let OwnedValue::String(bytes) = value
            && let Some(buffer) = find_large(&self.data.effects.large_arguments, bytes)
        {
            return OwnedValue::Object(Object::text_from(buffer.clone()));
        }
        value
    }

    /// Like [`Self::put`], for an entry that is already made.
    pub fn insert(&mut self, key: &[u8], entry: Entry) {
        self.remove(key);
        self.data.keyspace.insert(self.index, self.data.keyspace.key(key), entry);
        self.notify(key, Events::NEW, "new");
    }

    pub fn take(&mut self, key: &[u8]) -> Option<Entry> {
        let key = self.data.keyspace.key(key);
        self.expire_if_due(key, true);
        self.data.keyspace.remove(self.index, key)
    }

    /// Returns whether the key was there.
    pub fn remove(&mut self, key: &[u8]) -> bool {
        self.take(key).map(|entry| self.data.discard(entry.into_object())).is_some()
    }

    /// Removes a key as DEL does, with its event. Returns whether it was there.
    pub fn delete(&mut self, key: &[u8]) -> bool {
        let existed = self.remove(key);
        if existed {
            self.changed(key, Events::GENERIC, "del", 1);
        }
        existed
    }

    /// Removes a collection that has lost its last element, with its event. Call it after
    /// [`Self::changed`].
    pub fn remove_if_empty(&mut self, key: &[u8]) -> bool {
        let is_empty = self.get(key).and_then(Entry::object).is_some_and(|object| object.is_empty_collection());
        if is_empty {
            self.remove(key);
            self.notify(key, Events::GENERIC, "del");
        }
        is_empty
    }

    pub fn set_expiry(&mut self, key: &[u8], expires_at_ms: Option<i64>) {
        self.note_own_expiry(key, expires_at_ms);
        self.data.keyspace.set_expiry(self.index, self.data.keyspace.key(key), expires_at_ms);
    }

    #[inline]
    fn note_own_expiry(&mut self, key: &[u8], expires_at_ms: Option<i64>) {
        if let Some(at_ms) = expires_at_ms.filter(|_| self.caller.expiry == Expiry::Hide) {
            if let Some(old_ms) = self.get(key).and_then(Entry::expires_at_ms) {
                self.data.own_expiries.remove(&(old_ms, self.index, key.to_vec()));
            }
            self.data.own_expiries.insert((at_ms, self.index, key.to_vec()));
        }
    }

    /// Call it after changing in place a value that has no table, with its [`ValueType::redundant_bytes`].
    #[inline]
    pub fn note_redundant_bytes(&mut self, key: &[u8], redundant_bytes: usize) {
        self.data.compaction.note(key, redundant_bytes);
    }

    /// Reports so many changes to a key, and their keyspace event.
    #[inline]
    pub fn changed(&mut self, key: &[u8], class: Events, event: &'static str, changes: usize) {
        self.data.changes += changes as u64;
        self.data.signals.key_changed(self.index, key, Cause::Write);
        self.notify(key, class, event);
    }

    /// Like [`Self::changed`], for a write that breaks no WATCH, wakes nobody and invalidates no cache.
    /// With no `changes`, the command is not replicated for it.
    #[inline]
    pub fn changed_quietly(&mut self, key: &[u8], changes: usize) {
        self.data.changes += changes as u64;
        self.data.signals.key_changed(self.index, key, Cause::QuietWrite);
    }

    /// A keyspace event alone. The pieces in which a withheld key is built make none.
    #[inline(always)]
    pub fn notify(&mut self, key: &[u8], class: Events, event: &'static str) {
        if self.data.signals.wants(class) {
            self.notify_unless_withheld(key, class, event);
        }
    }

    #[inline(never)]
    fn notify_unless_withheld(&mut self, key: &[u8], class: Events, event: &'static str) {
        let keyspace = &self.data.keyspace;
        if !keyspace.withholds_any() || !self.is_withheld(keyspace.key(key)) {
            self.data.signals.event(self.index, key, class, event);
        }
    }

    #[inline]
    pub(super) fn is_withheld(&self, key: Key<'_>) -> bool {
        self.database().is_withheld(key.slot())
    }

    /// Replicates this in place of the running command. Call it again to add more.
    #[inline]
    pub fn propagate(&mut self, args: &[impl AsRef<[u8]>]) {
        self.is_propagated = true;
        self.data.effects.push(Audience::all(), self.index, args);
    }

    /// Replicates the running command as the removal of a key that it found no use for.
    pub fn propagate_removal(&mut self, key: &[u8]) {
        self.propagate(&[removal_verb(self.config.lazyfree_lazy_server_del), key]);
    }

    /// Deletes a key that is given a time in the past.
    pub fn expire_now(&mut self, key: &[u8]) {
        if self.delete(key) {
            self.data.counters.expired += 1;
            self.propagate(&[removal_verb(self.config.lazyfree_lazy_expire), key]);
        }
    }

    pub fn can_block(&self) -> bool {
        self.caller.can_block
    }

    /// Ends the command without a reply, to be run again when a key changes.
    pub fn block(&mut self, wait: Wait) {
        debug_assert!(self.can_block());
        self.data.wait = Some(Box::new(wait));
    }

    /// Replicates the command as it came, if it changed something and gave no other form.
    #[inline]
    pub fn finish_command(mut self, args: Args<'_>) {
        if self.data.changes != self.changes_before && !self.is_propagated {
            self.propagate(args);
        }
    }

    /// Returns whether the key's time has passed. A write removes it even where a read may not.
    #[inline(always)]
    fn expire_if_due(&mut self, key: Key<'_>, is_write: bool) -> bool {
        self.database().volatile_len() > 0 && self.expire_volatile_if_due(key, is_write)
    }

    #[inline(never)]
    fn expire_volatile_if_due(&mut self, key: Key<'_>, is_write: bool) -> bool {
        let is_due = self.database().get(key).is_some_and(|entry| !self.is_visible(entry));
        if is_due && (is_write || self.caller.expiry == Expiry::Remove) {
            self.expire(key.bytes());
        }
        is_due
    }

    /// Removes a key whose time has passed.
    #[cold]
    pub(super) fn expire(&mut self, key: &[u8]) {
        if let Some(entry) = self.drop_key(key, Events::EXPIRED, "expired", self.config.lazyfree_lazy_expire) {
            self.data.counters.expired += 1;
            self.data.discard(entry.into_object());
        }
    }

    /// Removes a key to make room, and returns its object for the caller to free.
    pub(super) fn evict(&mut self, key: &[u8]) -> Option<Object> {
        let entry = self.drop_key(key, Events::EVICTED, "evicted", self.config.lazyfree_lazy_eviction)?;
        entry.into_object().inspect(|object| self.data.keyspace.note_discarded(object))
    }

    /// Removes a key that no command asked to remove, and has replicas and the AOF do the same.
    fn drop_key(&mut self, key: &[u8], class: Events, event: &'static str, is_lazy: bool) -> Option<Entry> {
        let place = self.data.keyspace.key(key);
        if self.is_withheld(place) {
            return None;
        }
        let entry = self.data.keyspace.remove(self.index, place)?;
        self.data.signals.key_changed(self.index, key, Cause::Drop);
        self.notify(key, class, event);
        self.propagate_unasked(&[removal_verb(is_lazy), key]);
        Some(entry)
    }

    /// Replicates a change beside the running command, whatever a script has asked for.
    pub(super) fn propagate_unasked(&mut self, args: Args<'_>) {
        let narrowed = std::mem::replace(&mut self.data.effects.targets, Audience::all());
        self.data.effects.push(Audience::all(), self.index, args);
        self.data.effects.targets = narrowed;
    }
}
