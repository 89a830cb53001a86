//! Reading from the clients that are ready.

use std::io::ErrorKind;

use keyfleet_engine::Connections;
use keyfleet_engine::client::{ClientFlags, ClientId};

use super::connection::parse_rule;
use super::socket::Moved;
use super::{Network, is_backed_up, slot_of};

/// A client that fails its handshake tends to try again at once, which is not worth a line each time.
const COMPLAINT_GAP_MS: i64 = 1000;

impl Network {
    /// Reads from a client, and returns how many of its requests can run now.
    pub fn receive(&mut self, connections: &mut Connections<'_>, id: ClientId) -> usize {
        let Some(slot) = slot_of(&mut self.slots, id) else { return 0 };
        slot.is_queued = false;
        let Some(connection) = slot.connection.as_mut().filter(|_| !slot.ticket.is_held()) else {
            if connections.clients[id].traffic.unread_bytes > 0 {
                slot.recall(&mut self.threads, false);
            }
            return 0;
        };
        if let Some(socket) = slot
            .socket
            .as_mut()
            .filter(|socket| socket.may_have_input && (socket.is_ending || !is_backed_up(&connections.clients[id])))
        {
            // Requests that came before the end of the stream still run. So do those that were paused, before
            // more are read, or a writer that runs a little at a time would pile its pipeline up in memory.
            let runs_first = socket.is_ending || connection.reader.ready() > 0;
            if !runs_first || connection.parse(connections) == 0 {
                let moved = socket.read(&mut connection.reader, parse_rule(connections, id));
                self.note_read(connections, id, moved);
            }
        }
        slot_of(&mut self.slots, id).and_then(|slot| slot.connection.as_mut()).map_or(0, |own| own.parse(connections))
    }

    #[inline]
    pub(super) fn note_read(
        &mut self,
        connections: &mut Connections<'_>,
        id: ClientId,
        Moved { bytes, transfer, pending }: Moved,
    ) {
        let (slot, now_ms) = (slot_of(&mut self.slots, id).expect("it was just read from"), connections.clock.now_ms());
        // A write that was refused during the handshake did not lack room, and no event will follow it.
        slot.awaits_room &= !std::mem::replace(&mut slot.pending, pending).handshake;
        if let Err(error) = transfer {
            let address = &connections.clients[id].peer.address;
            if error.kind() == ErrorKind::InvalidData && now_ms >= self.next_complaint_ms {
                self.next_complaint_ms = now_ms + COMPLAINT_GAP_MS;
                tracing::warn!("Closing client {address}: {error}");
            } else {
                tracing::debug!("Client {address} is gone: {error}");
            }
            connections.clients.close(id);
        }
        let client = &mut connections.clients[id];
        client.traffic.bytes_in += bytes as u64;
        client.last_active_ms = now_ms;
        self.counters.reads += 1;
        let is_primary = client.flags.contains(ClientFlags::PRIMARY);
        *if is_primary { &mut self.counters.replication_bytes_in } else { &mut self.counters.bytes_in } += bytes as u64;
    }
}
