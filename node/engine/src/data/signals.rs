//! News of changes for other clients: watchers, blocked clients and keyspace notifications. It is
//! queued while a command runs, so that a handler needs nothing but its database.

use std::ops::Range;

use keyfleet_config::Events;

use crate::{Channel, Engine};

const KEPT_SIGNALS: usize = 32;
const KEPT_KEY_BYTES: usize = 1024;

enum Signal {
    KeyChanged,
    /// Expired or evicted: a change that no client made.
    KeyDropped,
    Event(&'static str),
    DatabaseReplaced,
    Flushed,
}

#[derive(Default)]
pub(crate) struct Signals {
    pub wants_keys: bool,
    wanted_events: Events,
    /// Each with its database and its key's place in `keys`.
    queue: Vec<(Signal, usize, Range<usize>)>,
    keys: Vec<u8>,
}

impl Signals {
    pub fn configure(&mut self, events: Events) {
        let has_channel = events.intersects(Events::KEYSPACE | Events::KEYEVENT);
        self.wanted_events = if has_channel { events } else { Events::empty() };
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    #[inline]
    pub fn key_changed(&mut self, db: usize, key: &[u8]) {
        if self.wants_keys {
            self.push(Signal::KeyChanged, db, key);
        }
    }

    #[inline]
    pub fn wants(&self, class: Events) -> bool {
        self.wanted_events.intersects(class)
    }

    #[inline]
    pub fn event(&mut self, db: usize, key: &[u8], class: Events, name: &'static str) {
        if self.wants(class) {
            self.push(Signal::Event(name), db, key);
        }
    }

    pub fn key_dropped(&mut self, db: usize, key: &[u8]) {
        if self.wants_keys {
            self.push(Signal::KeyDropped, db, key);
        }
    }

    /// The memory that will be given back after delivery.
    pub fn growth_bytes(&self) -> usize {
        let item_bytes = size_of::<(Signal, usize, Range<usize>)>();
        self.keys.capacity().saturating_sub(KEPT_KEY_BYTES)
            + self.queue.capacity().saturating_sub(KEPT_SIGNALS) * item_bytes
    }

    pub fn database_replaced(&mut self, db: usize) {
        self.push(Signal::DatabaseReplaced, db, &[]);
    }

    pub fn flushed(&mut self) {
        self.push(Signal::Flushed, 0, &[]);
    }

    fn push(&mut self, signal: Signal, db: usize, key: &[u8]) {
        self.queue.push((signal, db, self.keys.len()..self.keys.len() + key.len()));
        self.keys.extend_from_slice(key);
    }
}

pub(crate) fn deliver(engine: &mut Engine) {
    let Engine { data, clients, watches, blocking, pubsub, tracking, clock, running_client, .. } = engine;
    let Signals { queue, keys, wanted_events, .. } = &mut data.signals;
    let now_ms = clock.now_ms();
    for (signal, db, key) in queue.drain(..) {
        let key = &keys[key];
        match signal {
            Signal::KeyChanged | Signal::KeyDropped => {
                if tracking.client_count() > 0 {
                    tracking.key_changed(
                        clients,
                        now_ms,
                        key,
                        running_client.filter(|_| matches!(signal, Signal::KeyChanged)),
                    );
                }
                watches.break_key(clients, db, key);
                blocking.key_changed(db, key);
            }
            Signal::Event(name) => {
                let families = [
                    (Events::KEYSPACE, "keyspace", key, name.as_bytes()),
                    (Events::KEYEVENT, "keyevent", name.as_bytes(), key),
                ];
                for (_, family, subject, message) in
                    families.into_iter().filter(|family| wanted_events.contains(family.0))
                {
                    let channel = [format!("__{family}@{db}__:").as_bytes(), subject].concat();
                    pubsub.publish(clients, now_ms, Channel::Plain, &channel, message);
                }
            }
            Signal::DatabaseReplaced => {
                let entry = |key: &[u8]| data.keyspace.database(db).get(data.keyspace.key(key));
                watches.break_database(clients, db, |key| {
                    entry(key).is_some_and(|entry| !super::db::has_expired(entry, now_ms))
                });
                blocking.database_changed(db);
            }
            Signal::Flushed => tracking.flushed(clients, now_ms),
        }
    }
    keys.clear();
    keys.shrink_to(KEPT_KEY_BYTES);
    queue.shrink_to(KEPT_SIGNALS);
}
