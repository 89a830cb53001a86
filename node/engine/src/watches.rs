//! The keys that clients WATCH.

use foldhash::HashMap;

use crate::Clients;
use crate::client::{Client, ClientFlags, ClientId};

pub(crate) struct Watched {
    pub db: usize,
    pub key: Vec<u8>,
    /// Whether the key was there when the watch began.
    pub existed: bool,
}

impl Watched {
    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.key.len()
    }
}

#[derive(Default)]
pub struct Watches {
    watchers: HashMap<Vec<u8>, Vec<(usize, ClientId)>>,
}

impl Watches {
    pub fn key_count(&self) -> usize {
        self.watchers.len()
    }

    pub(crate) fn add(&mut self, client: &mut Client, key: &[u8], existed: bool) {
        let watchers = self.watchers.entry(key.to_vec()).or_default();
        if !watchers.contains(&(client.db, client.id)) {
            watchers.push((client.db, client.id));
            client.watched.push(Watched { db: client.db, key: key.to_vec(), existed });
        }
    }

    pub(crate) fn clear(&mut self, client: &mut Client) {
        client.flags.remove(ClientFlags::WATCH_BROKEN);
        for Watched { key, .. } in std::mem::take(&mut client.watched) {
            if let Some(watchers) = self.watchers.get_mut(&key) {
                watchers.retain(|&(_, id)| id != client.id);
                if watchers.is_empty() {
                    self.watchers.remove(&key);
                }
            }
        }
    }

    pub(crate) fn break_key(&self, clients: &mut Clients, db: usize, key: &[u8]) {
        for &(_, id) in self.watchers.get(key).into_iter().flatten().filter(|watcher| watcher.0 == db) {
            clients[id].flags.insert(ClientFlags::WATCH_BROKEN);
        }
    }

    /// For a database whose whole contents were replaced.
    pub(crate) fn break_database(&self, clients: &mut Clients, db: usize, exists_now: impl Fn(&[u8]) -> bool) {
        for (key, watchers) in &self.watchers {
            for &(_, id) in watchers.iter().filter(|watcher| watcher.0 == db) {
                let client = &mut clients[id];
                if exists_now(key)
                    || client.watched.iter().any(|watch| watch.existed && watch.db == db && watch.key == *key)
                {
                    client.flags.insert(ClientFlags::WATCH_BROKEN);
                }
            }
        }
    }
}
