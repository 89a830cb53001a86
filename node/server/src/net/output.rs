//! Writing to the clients that have replies, and closing those that are done.

use keyfleet_engine::Connections;
use keyfleet_engine::client::{ClientFlags, ClientId};

use super::socket::{Moved, Transfer};
use super::threads::Order;
use super::{Loan, Network, Slot, gate, slot_of};

impl Network {
    pub fn flush(&mut self, connections: &mut Connections<'_>) {
        let mut touched = std::mem::take(&mut self.spare_list);
        connections.clients.take_touched(&mut touched);
        if self.threads.exist() {
            touched.iter().for_each(|&id| self.lend(connections, id));
        } else {
            touched.iter().for_each(|&id| self.write(connections, id));
        }
        touched.iter().for_each(|&id| self.close_if_done(connections, id));
        self.recycle(touched);
        self.evict_clients(connections);
        self.threads.post();
    }

    /// The client's slot, if it has something to send and may send it.
    #[inline]
    pub(super) fn writable(&mut self, connections: &Connections<'_>, id: ClientId) -> Option<&mut Slot> {
        let (slot, client) = (slot_of(&mut self.slots, id)?, &connections.clients[id]);
        let must_wait = gate::holds(&self.gate, slot, client, connections.clock, &mut self.held)
            || slot.awaits_room
            || slot.is_running();
        let has_output = slot.pending.output || !client.replies.is_empty();
        (has_output && !must_wait && !client.flags.contains(ClientFlags::CLOSE_NOW)).then_some(slot)
    }

    fn write(&mut self, connections: &mut Connections<'_>, id: ClientId) {
        if let Some(Slot { socket: Some(socket), awaits_room, .. }) = self.writable(connections, id) {
            let replies = &mut connections.clients[id].replies;
            let moved = socket.write(replies);
            *awaits_room = moved.lacks_room(replies);
            self.note_write(connections, id, moved);
        }
    }

    #[inline]
    pub(super) fn note_write(
        &mut self,
        connections: &mut Connections<'_>,
        id: ClientId,
        Moved { bytes, transfer, pending }: Moved,
    ) {
        let (slot, client) =
            (slot_of(&mut self.slots, id).expect("it was just written to"), &mut connections.clients[id]);
        client.traffic.bytes_out += bytes as u64;
        if !client.is_replaying() && bytes > 0 {
            client.last_active_ms = connections.clock.now_ms();
        }
        self.counters.writes += 1;
        let is_replica = client.flags.contains(ClientFlags::REPLICA);
        *if is_replica { &mut self.counters.replication_bytes_out } else { &mut self.counters.bytes_out } +=
            bytes as u64;
        slot.pending = pending;
        if client.replies.is_empty() {
            slot.ticket.note_answered(gate::last_write(client));
        }
        match transfer {
            Ok(Transfer::Drained) => {}
            Ok(Transfer::Yielded) => connections.clients.touch(id),
            Err(_) => client.flags.insert(ClientFlags::CLOSE_NOW),
        }
    }

    #[inline]
    fn close_if_done(&mut self, connections: &mut Connections<'_>, id: ClientId) {
        let Some(slot) = slot_of(&mut self.slots, id).filter(|slot| !slot.is_running()) else { return };
        let client = &connections.clients[id];
        let has_output = slot.pending.output || slot.replies_loan != Loan::Home || !client.replies.is_empty();
        let is_done = client.flags.contains(ClientFlags::CLOSE_NOW)
            || client.flags.contains(ClientFlags::CLOSE_AFTER_REPLY) && !has_output;
        self.ledger.update(&mut slot.counted_bytes, Some(client).filter(|_| !is_done));
        if is_done {
            if slot.socket.is_none() {
                self.threads.order(id, Order::Close);
            }
            if slot.replies_loan != Loan::Home && client.flags.contains(ClientFlags::REPLICA) {
                self.departed_loans.push((id, client.traffic.lent_memory_bytes));
            }
            self.slots[id.slot()] = None;
            self.closed.push(id);
        }
    }
}
