//! Writing to the clients that have replies, and closing those that are done.

use keyfleet_engine::Engine;
use keyfleet_engine::client::{ClientFlags, ClientId};

use super::socket::{Moved, Transfer};
use super::threads::Order;
use super::{Loan, Network, Slot, gate, slot_of};

impl Network {
    pub fn flush(&mut self, engine: &mut Engine) {
        let mut touched = std::mem::take(&mut self.spare_list);
        engine.clients.take_touched(&mut touched);
        if self.threads.exist() {
            touched.iter().for_each(|&id| self.lend(engine, id));
        } else {
            touched.iter().for_each(|&id| self.write(engine, id));
        }
        touched.iter().for_each(|&id| self.close_if_done(engine, id));
        self.recycle(touched);
        self.evict_clients(engine);
        self.threads.post();
    }

    /// The client's slot, if it has something to send and may send it.
    #[inline]
    pub(super) fn writable(&mut self, engine: &Engine, id: ClientId) -> Option<&mut Slot> {
        let (slot, client) = (slot_of(&mut self.slots, id)?, &engine.clients[id]);
        let must_wait = gate::holds(&self.gate, slot, client, &engine.clock, &mut self.held)
            || slot.awaits_room
            || slot.is_running();
        let has_output = slot.pending.output || !client.replies.is_empty();
        (has_output && !must_wait && !client.flags.contains(ClientFlags::CLOSE_NOW)).then_some(slot)
    }

    fn write(&mut self, engine: &mut Engine, id: ClientId) {
        if let Some(Slot { socket: Some(socket), awaits_room, .. }) = self.writable(engine, id) {
            let replies = &mut engine.clients[id].replies;
            let moved = socket.write(replies);
            *awaits_room = moved.lacks_room(replies);
            self.note_write(engine, id, moved);
        }
    }

    #[inline]
    pub(super) fn note_write(&mut self, engine: &mut Engine, id: ClientId, Moved { bytes, transfer, pending }: Moved) {
        let (slot, client) = (slot_of(&mut self.slots, id).expect("it was just written to"), &mut engine.clients[id]);
        client.traffic.bytes_out += bytes as u64;
        if !client.is_replaying() && bytes > 0 {
            client.last_active_ms = engine.clock.now_ms();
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
            Ok(Transfer::Yielded) => engine.clients.touch(id),
            Err(_) => client.flags.insert(ClientFlags::CLOSE_NOW),
        }
    }

    #[inline]
    fn close_if_done(&mut self, engine: &mut Engine, id: ClientId) {
        let Some(slot) = slot_of(&mut self.slots, id).filter(|slot| !slot.is_running()) else { return };
        let client = &engine.clients[id];
        let has_output = slot.pending.output || slot.replies_loan != Loan::Home || !client.replies.is_empty();
        let is_done = client.flags.contains(ClientFlags::CLOSE_NOW)
            || client.flags.contains(ClientFlags::CLOSE_AFTER_REPLY) && !has_output;
        self.ledger.update(&mut slot.counted_bytes, Some(client).filter(|_| !is_done));
        if is_done {
            if slot.socket.is_none() {
                self.threads.order(id, Order::Close);
            }
            if slot.replies_loan != Loan::Home && client.flags.contains(ClientFlags::REPLICA) {
                let reservation = engine.memory.reservations.reserve(client.traffic.lent_memory_bytes);
                self.departed_loans.push((id, reservation));
            }
            self.slots[id.slot()] = None;
            engine.disconnect(id);
        }
    }
}
