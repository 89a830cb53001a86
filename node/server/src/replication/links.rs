//! The engine, as the replication protocol is shown it.

use keyfleet_engine::client::{ClientFlags, ClientId};
use keyfleet_engine::{Clients, Engine};
use keyfleet_replication::{LinkId, LinkState, Links, Turn, View};
use keyfleet_resp::Replies;

pub fn link_of(client: ClientId) -> LinkId {
    LinkId(client.number())
}

pub fn link_state(clients: &Clients, link: LinkId) -> Option<LinkState> {
    let client = clients.get(clients.find(link.0)?).filter(|client| !client.flags.contains(ClientFlags::CLOSE_NOW))?;
    Some(LinkState {
        unsent_bytes: client.unsent_bytes(),
        unread_bytes: client.traffic.unread_bytes,
        bytes_in: client.traffic.bytes_in,
        bytes_out: client.traffic.bytes_out,
        last_active_ms: client.last_active_ms,
    })
}

struct ClientLinks<'a> {
    clients: &'a mut Clients,
    now_ms: i64,
}

impl Links for ClientLinks<'_> {
    fn state(&self, link: LinkId) -> Option<LinkState> {
        link_state(self.clients, link)
    }

    fn output(&mut self, link: LinkId) -> Option<&mut Replies> {
        let id = self.clients.find(link.0).filter(|&id| !self.clients[id].is_closing())?;
        self.clients.touch(id);
        Some(&mut self.clients[id].replies)
    }

    fn set_pinned_bytes(&mut self, link: LinkId, bytes: u64) {
        if let Some(id) = self.clients.find(link.0) {
            self.clients.set_pinned_bytes(id, bytes, self.now_ms);
        }
    }

    fn close(&mut self, link: LinkId) {
        if let Some(id) = self.clients.find(link.0) {
            self.clients.close(id);
        }
    }
}

#[inline]
pub fn with_turn<T>(engine: &mut Engine, work: impl FnOnce(&mut Turn<'_>) -> T) -> T {
    let now = engine.clock().now();
    let now_ms = engine.clock().now_ms();
    let changes = engine.change_count();
    let is_paused = engine.is_paused();
    let (config, log, clients) = engine.config_log_and_clients();
    work(&mut Turn { now, now_ms, config, log, links: &mut ClientLinks { clients, now_ms }, changes, is_paused })
}

pub fn with_view<T>(engine: &Engine, work: impl FnOnce(&View<'_>) -> T) -> T {
    work(&View {
        now: engine.clock().now(),
        now_ms: engine.clock().now_ms(),
        config: engine.config(),
        log: engine.log(),
        state_of: &|link| link_state(engine.clients(), link),
        changes: engine.change_count(),
    })
}
