//! Client-side caching: telling clients when keys that they may have cached change.
//!
//! By default a client hears once of each key that it has read. In broadcast mode it hears of all
//! keys under its prefixes, in one message for each prefix at the end of the turn.

use std::collections::{BTreeMap, BTreeSet};

use keyfleet_store::ThinBytes;
use keyfleet_store::table::{Keyed, Table};
use smallvec::SmallVec;

use crate::Clients;
use crate::args::Args;
use crate::client::{Client, ClientId};
use crate::table::Command;

/// The most keys that are forgotten in one turn to get under `tracking-table-max-keys`.
const EVICTIONS_PER_TURN: usize = 1000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Reads,
    OptIn,
    OptOut,
    Broadcast,
}

/// One client's choices.
#[derive(Default)]
pub struct Tracker {
    pub mode: Mode,
    pub redirect: Option<ClientId>,
    pub has_broken_redirect: bool,
    /// It is not told of its own changes.
    pub no_loop: bool,
    /// CLIENT CACHING came just before this command or transaction.
    pub is_exception: bool,
    pub prefixes: BTreeSet<Vec<u8>>,
    pub prefix_bytes: usize,
}

struct Readers {
    key: ThinBytes,
    clients: SmallVec<[ClientId; 1]>,
}

impl Keyed for Box<Readers> {
    fn key(&self) -> &[u8] {
        &self.key
    }
}

#[derive(Default)]
struct Prefix {
    listeners: BTreeSet<ClientId>,
    /// Each with the client that changed it, if only one did.
    changed_keys: BTreeMap<Vec<u8>, Option<ClientId>>,
}

#[derive(Default)]
pub struct Tracking {
    trackers: BTreeSet<ClientId>,
    readers: Table<Box<Readers>>,
    reader_count: usize,
    prefixes: BTreeMap<Vec<u8>, Prefix>,
}

impl Tracking {
    pub fn client_count(&self) -> usize {
        self.trackers.len()
    }

    /// The numbers of keys, of pairs of key and client, and of prefixes.
    pub fn sizes(&self) -> (usize, usize, usize) {
        (self.readers.len(), self.reader_count, self.prefixes.len())
    }

    pub(crate) fn start(&mut self, client: &mut Client, mut tracker: Tracker) {
        tracker.prefix_bytes = tracker.prefixes.iter().map(|prefix| size_of::<Vec<u8>>() + prefix.len()).sum();
        self.trackers.insert(client.id);
        for prefix in &tracker.prefixes {
            self.prefixes.entry(prefix.clone()).or_default().listeners.insert(client.id);
        }
        client.tracker = Some(Box::new(tracker));
    }

    /// What the client has read is forgotten lazily, or all at once when it was the last one.
    pub(crate) fn stop(&mut self, client: &mut Client) {
        let Some(tracker) = client.tracker.take() else { return };
        self.trackers.remove(&client.id);
        for name in &tracker.prefixes {
            if self
                .prefixes
                .get_mut(name)
                .is_some_and(|prefix| prefix.listeners.remove(&client.id) && prefix.listeners.is_empty())
            {
                self.prefixes.remove(name);
            }
        }
        if self.trackers.is_empty() {
            (self.readers, self.reader_count) = (Table::new(), 0);
        }
    }

    pub(crate) fn remember_reads(&mut self, client: &Client, command: &Command, args: Args<'_>) {
        let is_caching = client.tracker.as_ref().is_some_and(|tracker| match tracker.mode {
            Mode::Reads => true,
            Mode::OptIn => tracker.is_exception,
            Mode::OptOut => !tracker.is_exception,
            Mode::Broadcast => false,
        });
        for (index, _) in command.key_positions(args).into_iter().flatten().filter(|_| is_caching) {
            match self.readers.get_mut(args[index]) {
                Some(readers) if readers.clients.contains(&client.id) => continue,
                Some(readers) => readers.clients.push(client.id),
                None => drop(
                    self.readers
                        .insert(Box::new(Readers { key: ThinBytes::new(args[index]), clients: [client.id].into() })),
                ),
            }
            self.reader_count += 1;
        }
    }

    pub(crate) fn key_changed(&mut self, clients: &mut Clients, now_ms: i64, key: &[u8], changer: Option<ClientId>) {
        for (_, prefix) in self.prefixes.iter_mut().filter(|(name, _)| key.starts_with(name)) {
            let only_changer = prefix.changed_keys.entry(key.to_vec()).or_insert(changer);
            *only_changer = changer.filter(|_| *only_changer == changer);
        }
        self.forget(clients, now_ms, key, changer);
    }

    fn forget(&mut self, clients: &mut Clients, now_ms: i64, key: &[u8], changer: Option<ClientId>) {
        for id in self.readers.remove(key).into_iter().flat_map(|readers| readers.clients) {
            self.reader_count -= 1;
            let tracker = clients.get(id).and_then(|client| client.tracker.as_ref());
            if tracker
                .is_some_and(|tracker| tracker.mode != Mode::Broadcast && !(tracker.no_loop && changer == Some(id)))
            {
                invalidate(clients, now_ms, id, Some(&[key]));
            }
        }
    }

    pub(crate) fn flushed(&mut self, clients: &mut Clients, now_ms: i64) {
        self.trackers.iter().for_each(|&id| invalidate(clients, now_ms, id, None));
        (self.readers, self.reader_count) = (Table::new(), 0);
    }

    pub(crate) fn end_turn(&mut self, clients: &mut Clients, now_ms: i64, max_keys: usize, rng: &mut fastrand::Rng) {
        for prefix in self.prefixes.values_mut().filter(|prefix| !prefix.changed_keys.is_empty()) {
            let changed = std::mem::take(&mut prefix.changed_keys);
            for &id in &prefix.listeners {
                let no_loop = clients[id].tracker.as_ref().is_some_and(|tracker| tracker.no_loop);
                let keys: Vec<&[u8]> = changed
                    .iter()
                    .filter(|(_, changer)| !no_loop || **changer != Some(id))
                    .map(|(key, _)| &key[..])
                    .collect();
                if !keys.is_empty() {
                    invalidate(clients, now_ms, id, Some(&keys));
                }
            }
        }
        let excess = if max_keys == 0 { 0 } else { self.readers.len().saturating_sub(max_keys) };
        // A tenth of the excess goes at once, so that no rate of reads can outrun this.
        for _ in 0..excess.min(EVICTIONS_PER_TURN.max(excess / 10)) {
            if let Some(key) = self.readers.random(rng).map(|readers| readers.key.clone()) {
                self.forget(clients, now_ms, &key, None);
            }
        }
    }
}

/// `None` stands for all keys.
fn invalidate(clients: &mut Clients, now_ms: i64, id: ClientId, keys: Option<&[&[u8]]>) {
    let redirect = clients[id].tracker.as_ref().and_then(|tracker| tracker.redirect);
    let Some(receiver) = clients.get(redirect.unwrap_or(id)).filter(|client| !client.is_closing()) else {
        clients[id].tracker.iter_mut().for_each(|tracker| tracker.has_broken_redirect = true);
        if let Some(gone) = redirect.filter(|_| clients[id].replies.is_resp3()) {
            clients.send(id, now_ms, |reply| {
                reply.push(2);
                reply.field("tracking-redir-broken").integer(gone.number() as i64);
            });
        }
        return;
    };
    let head: &[&str] = match receiver.replies.is_resp3() {
        true => &["invalidate"],
        false if redirect.is_some() && receiver.is_subscribed() => &["message", "__redis__:invalidate"],
        false => return,
    };
    clients.send(receiver.id, now_ms, |reply| {
        reply.push(head.len() + 1);
        head.iter().for_each(|word| reply.bulk(word));
        match keys {
            Some(keys) => reply.bulks(keys),
            None => reply.null(),
        }
    });
}
