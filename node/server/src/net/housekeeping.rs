//! Idle clients, and the memory that all clients hold together.

use keyfleet_config::{ClientClass, ClientMemory, Config};
use keyfleet_engine::Connections;
use keyfleet_engine::client::{Client, ClientFlags};

use super::Network;

/// A client that is idle for this long gives its buffers back.
const SHRINK_AFTER_MS: i64 = 2000;
/// A busy client keeps this much more than it needs.
const KEPT_INPUT_BYTES: usize = 256 * 1024;
/// A lower limit would close clients for a single read.
const MIN_CLIENT_MEMORY: u64 = 128 * 1024;
const HANDSHAKE_TIMEOUT_MS: i64 = 30_000;
const MIN_VISITS: usize = 64;

#[derive(Default)]
pub(super) struct Ledger {
    /// Of the clients that `maxmemory-clients` counts.
    total_bytes: usize,
    next_visit: usize,
}

impl Ledger {
    /// `None` is a client that is leaving.
    #[inline]
    pub fn update(&mut self, counted_bytes: &mut usize, client: Option<&Client>) {
        let is_counted = |client: &&Client| !client.flags.intersects(ClientFlags::REPLICA | ClientFlags::REPLAYING);
        let bytes = client.filter(is_counted).map_or(0, Client::memory_bytes);
        self.total_bytes = self.total_bytes - std::mem::replace(counted_bytes, bytes) + bytes;
    }
}

fn client_memory_limit(config: &Config) -> Option<usize> {
    let bytes = match config.maxmemory_clients {
        ClientMemory::Bytes(bytes) => bytes,
        ClientMemory::PercentOfMaxmemory(percent) => config.maxmemory / 100 * percent,
    };
    (bytes != 0).then(|| bytes.max(MIN_CLIENT_MEMORY) as usize)
}

impl Network {
    pub fn client_bytes(&self) -> usize {
        self.ledger.total_bytes
    }

    /// Closes the largest clients until all are within `maxmemory-clients`.
    pub(super) fn evict_clients(&mut self, connections: &mut Connections<'_>) {
        let Some(limit) = client_memory_limit(connections.config) else { return };
        while self.ledger.total_bytes > limit {
            let candidates = self.slots.iter_mut().flatten();
            let candidates = candidates.filter(|slot| {
                slot.counted_bytes > 0 && !connections.clients[slot.id].flags.contains(ClientFlags::NO_EVICT)
            });
            let Some(largest) = candidates.max_by_key(|slot| slot.counted_bytes) else { return };
            tracing::info!("Evicting client {} for maxmemory-clients", connections.clients[largest.id].peer.address);
            self.ledger.update(&mut largest.counted_bytes, None);
            self.counters.evicted += 1;
            connections.clients.close(largest.id);
        }
    }

    /// Visits enough clients to see each once a second.
    pub fn run_cron(&mut self, connections: &mut Connections<'_>) {
        self.may_accept = true;
        let now_ms = connections.clock.now_ms();
        let visits =
            self.slots.len().div_ceil(connections.config.hz.max(1) as usize).max(MIN_VISITS).min(self.slots.len());
        for _ in 0..visits {
            self.ledger.next_visit = (self.ledger.next_visit + 1) % self.slots.len();
            let Some(slot) = &mut self.slots[self.ledger.next_visit] else { continue };
            let client = &mut connections.clients[slot.id];
            let idle_ms = now_ms - client.last_active_ms;
            let is_oversized = client.traffic.input_buffer_bytes > KEPT_INPUT_BYTES + 2 * client.traffic.unread_bytes;
            if (idle_ms > SHRINK_AFTER_MS || is_oversized) && !slot.is_running() {
                if let Some(connection) = &mut slot.connection {
                    connection.reader.shrink();
                    client.traffic.input_buffer_bytes = connection.reader.allocated_bytes();
                } else if client.traffic.input_buffer_bytes > 0 {
                    slot.recall(&mut self.threads, true);
                }
                client.replies.shrink();
                self.ledger.update(&mut slot.counted_bytes, Some(client));
            }
            let may_idle = client.class() != ClientClass::Normal
                || client.suspension.is_some()
                || client.flags.intersects(ClientFlags::REPLAYING | ClientFlags::MONITOR);
            if !may_idle && (1..idle_ms as u64 / 1000).contains(&connections.config.timeout) && idle_ms > 0 {
                tracing::debug!("Closing idle client {}", client.peer.address);
                connections.clients.close(slot.id);
            } else if now_ms - client.created_ms > HANDSHAKE_TIMEOUT_MS && slot.pending.handshake {
                tracing::debug!("Closing client {}, whose TLS handshake has not ended", client.peer.address);
                connections.clients.close(slot.id);
            } else if client.unsent_bytes() > 0 {
                connections.clients.after_output(slot.id, now_ms);
            }
        }
    }
}
