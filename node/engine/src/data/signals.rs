//! The news that a command leaves: its [changes](super::changes) and its keyspace events. They are queued while
//! it runs, so that a handler needs nothing but its database.

use std::ops::Range;

use keyfleet_config::Events;

use super::changes::{Cause, Change, ChangeListener, ClientListener};
use crate::{Channel, Engine};

const KEPT_SIGNALS: usize = 32;
const KEPT_KEY_BYTES: usize = 1024;

enum Signal {
    KeyChanged(Cause),
    Event(&'static str),
    DatabaseReplaced,
    Flushed,
}

#[derive(Default)]
pub(crate) struct Signals {
    listeners: Vec<Box<dyn ChangeListener>>,
    /// Whether there is a listener, or a client that watches, caches or waits for a key.
    wants_keys: bool,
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

    pub fn add_listener(&mut self, listener: Box<dyn ChangeListener>) {
        self.listeners.push(listener);
        self.wants_keys = true;
    }

    pub fn set_client_interest(&mut self, is_interested: bool) {
        self.wants_keys = is_interested || !self.listeners.is_empty();
    }

    #[inline]
    pub fn key_changed(&mut self, db: usize, key: &[u8], cause: Cause) {
        if self.wants_keys {
            self.push(Signal::KeyChanged(cause), db, key);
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
    let Signals { queue, keys, wanted_events, listeners, .. } = &mut data.signals;
    let now_ms = clock.now_ms();
    let mut to_clients =
        ClientListener { clients, watches, tracking, blocking, running_client: *running_client, now_ms };
    for (signal, db, key) in queue.drain(..) {
        let key = &keys[key];
        let change = match signal {
            Signal::KeyChanged(cause) => Change::Key { db, key, cause },
            Signal::DatabaseReplaced => Change::Database { db },
            Signal::Event(name) => {
                for (channel, message) in notifications(*wanted_events, db, key, name) {
                    pubsub.publish(to_clients.clients, now_ms, Channel::Plain, &channel, message);
                }
                continue;
            }
            Signal::Flushed => {
                to_clients.tracking.flushed(to_clients.clients, now_ms);
                continue;
            }
        };
        to_clients.changed(change, &data.keyspace);
        for listener in listeners.iter_mut() {
            listener.changed(change, &data.keyspace);
        }
    }
    keys.clear();
    keys.shrink_to(KEPT_KEY_BYTES);
    queue.shrink_to(KEPT_SIGNALS);
}

/// The channel and the message of each notification that an event makes.
fn notifications<'a>(
    wanted: Events,
    db: usize,
    key: &'a [u8],
    event: &'a str,
) -> impl Iterator<Item = (Vec<u8>, &'a [u8])> {
    let families =
        [(Events::KEYSPACE, "keyspace", key, event.as_bytes()), (Events::KEYEVENT, "keyevent", event.as_bytes(), key)];
    families.into_iter().filter(move |family| wanted.contains(family.0)).map(move |(_, family, subject, message)| {
        ([format!("__{family}@{db}__:").as_bytes(), subject].concat(), message)
    })
}
