//! All clients, and which of them the host must look at.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};

use keyfleet_config::OutputLimit;
use keyfleet_resp::Replies;

use crate::client::{Client, ClientFlags, ClientId, Peer};

#[derive(Default)]
pub struct Clients {
    slots: Vec<Option<Box<Client>>>,
    free_slots: Vec<usize>,
    by_number: BTreeMap<u64, ClientId>,
    last_number: u64,
    touched: Vec<ClientId>,
    resumed: Vec<ClientId>,
    pub(crate) output_limits: [OutputLimit; 3],
    pub closed_for_output: u64,
    /// It copies another server's writes here, and that server decides when a key has expired.
    pub(crate) import_source: Option<ClientId>,
}

impl Clients {
    pub(crate) fn add(&mut self, peer: Peer, flags: ClientFlags, now_ms: i64) -> ClientId {
        let slot = self.free_slots.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        self.last_number += 1;
        let id = ClientId { number: self.last_number, slot };
        self.slots[slot] = Some(Box::new(Client::new(id, peer, flags, now_ms)));
        self.by_number.insert(id.number, id);
        id
    }

    pub(crate) fn remove(&mut self, id: ClientId) {
        self.import_source.take_if(|source| *source == id);
        if self.by_number.remove(&id.number).is_some() {
            self.slots[id.slot] = None;
            self.free_slots.push(id.slot);
        }
    }

    pub fn len(&self) -> usize {
        self.by_number.len()
    }

    pub fn is_empty(&self) -> bool {
        self.by_number.is_empty()
    }

    #[inline]
    pub fn get(&self, id: ClientId) -> Option<&Client> {
        self.slots.get(id.slot)?.as_deref().filter(|client| client.id == id)
    }

    #[inline]
    pub fn get_mut(&mut self, id: ClientId) -> Option<&mut Client> {
        self.slots.get_mut(id.slot)?.as_deref_mut().filter(|client| client.id == id)
    }

    pub fn find(&self, number: u64) -> Option<ClientId> {
        self.by_number.get(&number).copied()
    }

    /// Oldest first.
    pub fn iter(&self) -> impl Iterator<Item = &Client> {
        self.by_number.values().map(|&id| &self[id])
    }

    pub fn ids_where(&self, wanted: impl Fn(&Client) -> bool) -> Vec<ClientId> {
        self.iter().filter(|client| wanted(client)).map(|client| client.id).collect()
    }

    /// Writes to a client outside its own command. Nothing happens if it has gone or is going.
    pub fn send(&mut self, id: ClientId, now_ms: i64, write: impl FnOnce(&mut Replies)) {
        if let Some(client) = self.get_mut(id).filter(|client| !client.is_closing()) {
            write(&mut client.replies);
            self.after_output(id, now_ms);
        }
    }

    /// Has the host close a client without sending what is left.
    pub fn close(&mut self, id: ClientId) {
        if let Some(client) = self.get_mut(id) {
            client.flags.insert(ClientFlags::CLOSE_NOW);
            // Kept until the host lets the client go, they could get keys evicted meanwhile.
            client.replies.clear();
            self.touch(id);
        }
    }

    /// Has the host look at a client at the end of this turn, to write to it or close it.
    #[inline]
    pub fn touch(&mut self, id: ClientId) {
        let client = &mut self[id];
        if !client.flags.contains(ClientFlags::TOUCHED) {
            client.flags.insert(ClientFlags::TOUCHED);
            self.touched.push(id);
        }
    }

    /// Moves the touched clients that are still here to `out`.
    pub fn take_touched(&mut self, out: &mut Vec<ClientId>) {
        std::mem::swap(out, &mut self.touched);
        self.touched.clear();
        out.retain(|&id| self.get_mut(id).map(|client| client.flags.remove(ClientFlags::TOUCHED)).is_some());
    }

    pub(crate) fn resume(&mut self, id: ClientId) {
        if self.get_mut(id).and_then(|client| client.suspension.take()).is_some() {
            self.resumed.push(id);
            self.touch(id);
        }
    }

    /// The clients whose waiting requests may run again, in the order in which they were resumed.
    pub fn take_resumed(&mut self) -> Vec<ClientId> {
        std::mem::take(&mut self.resumed)
    }

    /// Whether the host has something to do without waiting for the network.
    pub fn need_attention(&self) -> bool {
        !self.resumed.is_empty() || !self.touched.is_empty()
    }

    /// Touches a client, and closes it if its unsent replies are beyond its class's limit.
    #[inline(always)]
    pub fn after_output(&mut self, id: ClientId, now_ms: i64) {
        self.touch(id);
        let limit = &self.output_limits[self[id].class() as usize];
        if limit.hard_bytes | limit.soft_bytes != 0 {
            self.enforce(id, *limit, now_ms);
        }
    }

    /// Counts a part of the log as a replica's output, and closes it if that is beyond its limit.
    pub fn set_pinned_bytes(&mut self, id: ClientId, bytes: u64, now_ms: i64) {
        self[id].traffic.pinned_bytes = bytes;
        self.enforce(id, self.output_limits[self[id].class() as usize], now_ms);
        if self[id].is_closing() {
            self.touch(id);
        }
    }

    fn enforce(&mut self, id: ClientId, limit: OutputLimit, now_ms: i64) {
        let client = &mut self[id];
        let unsent = client.unsent_bytes() as u64 + client.traffic.pinned_bytes;
        let reaches = |bytes: u64| bytes != 0 && unsent >= bytes;
        client.over_soft_limit_since_ms =
            reaches(limit.soft_bytes).then(|| client.over_soft_limit_since_ms.unwrap_or(now_ms));
        let has_lingered =
            client.over_soft_limit_since_ms.is_some_and(|since| (now_ms - since) as u64 / 1000 > limit.soft_seconds);
        if (reaches(limit.hard_bytes) || has_lingered)
            && !client.flags.intersects(ClientFlags::CLOSE_NOW | ClientFlags::REPLAYING)
        {
            tracing::warn!(
                "Client id={} addr={} scheduled to be closed ASAP for overcoming of output buffer limits.",
                id.number,
                client.peer.address
            );
            client.flags.insert(ClientFlags::CLOSE_NOW);
            client.replies.clear();
            self.closed_for_output += 1;
        }
    }
}

impl Index<ClientId> for Clients {
    type Output = Client;

    #[inline]
    fn index(&self, id: ClientId) -> &Client {
        self.get(id).expect("the client is connected")
    }
}

impl IndexMut<ClientId> for Clients {
    #[inline]
    fn index_mut(&mut self, id: ClientId) -> &mut Client {
        self.get_mut(id).expect("the client is connected")
    }
}
