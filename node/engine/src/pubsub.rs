//! Who listens to which channels, and delivery to them.

use std::collections::{BTreeSet, HashSet};

use foldhash::HashMap;
use foldhash::fast::FixedState;

use crate::client::{Client, ClientId};
use crate::{Clients, glob};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Channel {
    Plain,
    Pattern,
    /// Belongs to a slot, and stays within that slot's shard.
    Shard,
}

impl Channel {
    pub(crate) const ALL: [Self; 3] = [Self::Plain, Self::Pattern, Self::Shard];

    /// The kind's word for `subscribe`, `unsubscribe` or `message`.
    pub(crate) fn word(self, plain: &str) -> String {
        format!("{}{plain}", ["", "p", "s"][self as usize])
    }
}

/// One client's channels, by kind.
#[derive(Default)]
pub(crate) struct Subscriptions {
    names: [BTreeSet<Vec<u8>>; 3],
    total: usize,
    bytes: usize,
}

impl Subscriptions {
    pub fn of(&self, kind: Channel) -> &BTreeSet<Vec<u8>> {
        &self.names[kind as usize]
    }

    #[inline]
    pub fn total(&self) -> usize {
        self.total
    }

    pub fn bytes(&self) -> usize {
        self.bytes + self.total * size_of::<Vec<u8>>()
    }

    /// The number in a confirmation: shard channels are counted apart from the other two kinds.
    pub fn counted_with(&self, kind: Channel) -> usize {
        let shards = self.of(Channel::Shard).len();
        if kind == Channel::Shard { shards } else { self.total - shards }
    }
}

/// The node numbers its clients itself, so the hash needs no secret, and a simulated run can be replayed.
type Listeners = HashSet<ClientId, FixedState>;

#[derive(Default)]
pub struct PubSub {
    listeners: [HashMap<Vec<u8>, Listeners>; 3],
}

impl PubSub {
    /// The channels or patterns that have a listener.
    pub fn names(&self, kind: Channel) -> impl ExactSizeIterator<Item = &[u8]> {
        self.listeners[kind as usize].keys().map(Vec::as_slice)
    }

    pub fn listener_count(&self, kind: Channel, name: &[u8]) -> usize {
        self.listeners[kind as usize].get(name).map_or(0, Listeners::len)
    }

    pub(crate) fn subscribe(&mut self, client: &mut Client, kind: Channel, name: &[u8]) {
        let own = &mut client.subscriptions;
        if own.names[kind as usize].insert(name.to_vec()) {
            (own.total, own.bytes) = (own.total + 1, own.bytes + name.len());
            self.listeners[kind as usize].entry(name.to_vec()).or_default().insert(client.id);
        }
    }

    pub(crate) fn unsubscribe(&mut self, client: &mut Client, kind: Channel, name: &[u8]) {
        let (own, all) = (&mut client.subscriptions, &mut self.listeners[kind as usize]);
        if own.names[kind as usize].remove(name)
            && let Some(listeners) = all.get_mut(name)
        {
            (own.total, own.bytes) = (own.total - 1, own.bytes - name.len());
            listeners.remove(&client.id);
            if listeners.is_empty() {
                all.remove(name);
            }
        }
    }

    pub(crate) fn unsubscribe_all(&mut self, client: &mut Client) {
        for kind in Channel::ALL {
            for name in client.subscriptions.of(kind).clone() {
                self.unsubscribe(client, kind, &name);
            }
        }
    }

    /// Ends every subscription to the shard channels that match, and tells their listeners.
    pub fn close_shard_channels(&mut self, clients: &mut Clients, now_ms: i64, closes: impl Fn(&[u8]) -> bool) {
        let closing = self.listeners[Channel::Shard as usize].iter().filter(|(name, _)| closes(name));
        let closing: Vec<_> = closing.flat_map(|(name, ids)| ids.iter().map(|&id| (name.clone(), id))).collect();
        for (name, id) in closing {
            self.unsubscribe(&mut clients[id], Channel::Shard, &name);
            let left = clients[id].subscriptions.counted_with(Channel::Shard);
            clients.send(id, now_ms, |reply| {
                reply.push(3);
                reply.bulk("sunsubscribe");
                reply.bulk(&name);
                reply.count(left);
            });
        }
    }

    /// Delivers to this node's listeners, and returns how many there were.
    pub fn publish(&self, clients: &mut Clients, now_ms: i64, kind: Channel, channel: &[u8], message: &[u8]) -> usize {
        let mut count = 0;
        let mut deliver = |listeners: &Listeners, words: &[&[u8]]| {
            count += listeners.len();
            for &id in listeners {
                clients.send(id, now_ms, |reply| {
                    reply.push(words.len());
                    words.iter().for_each(|word| reply.bulk(word));
                });
            }
        };
        if let Some(listeners) = self.listeners[kind as usize].get(channel) {
            deliver(listeners, &[if kind == Channel::Shard { b"smessage" } else { b"message" }, channel, message]);
        }
        if kind == Channel::Plain {
            for (pattern, listeners) in &self.listeners[Channel::Pattern as usize] {
                if glob::matches(pattern, channel) {
                    deliver(listeners, &[b"pmessage", pattern, channel, message]);
                }
            }
        }
        count
    }
}
