//! Writing to the clients that have replies, and closing those that are done.

use keyfleet_engine::Engine;
use keyfleet_engine::client::{ClientFlags, ClientId};

use super::connection::{Moved, Transfer};
use super::{Network, Slot, slot_of};

impl Network {
    pub fn flush(&mut self, engine: &mut Engine) {
        let mut touched = std::mem::take(&mut self.spare_list);
        engine.clients.take_touched(&mut touched);
        if self.threads.are_worth_it(touched.len()) {
            self.write_together(engine, &touched);
        } else {
            touched.iter().for_each(|&id| self.write(engine, id));
        }
        touched.iter().for_each(|&id| self.close_if_done(engine, id));
        self.recycle(touched);
        self.evict_clients(engine);
    }

    /// The client's slot, if it has something to send and may send it.
    #[inline]
    fn writable(&mut self, engine: &Engine, id: ClientId) -> Option<&mut Slot> {
        let (slot, client) = (slot_of(&mut self.slots, id)?, &engine.clients[id]);
        let must_wait = self.gate.holds(slot, client, &mut self.held) || slot.awaits_room;
        let has_output = slot.connection.as_ref()?.has_output(&client.replies);
        (has_output && !must_wait && !client.flags.contains(ClientFlags::CLOSE_NOW)).then_some(slot)
    }

    fn write(&mut self, engine: &mut Engine, id: ClientId) {
        if let Some(connection) = self.writable(engine, id).and_then(|slot| slot.connection.as_mut()) {
            let moved = connection.write(&mut engine.clients[id].replies);
            self.note_write(engine, id, moved);
        }
    }

    fn write_together(&mut self, engine: &mut Engine, touched: &[ClientId]) {
        let jobs = touched.iter().filter_map(|&id| {
            let connection = self.writable(engine, id)?.connection.take()?;
            Some((connection, std::mem::take(&mut *engine.clients[id].replies), Moved::NOTHING))
        });
        let mut jobs: Vec<_> = jobs.collect();
        self.threads.for_each(&mut jobs, |(connection, replies, moved)| *moved = connection.write(replies));
        self.counters.shared_writes += jobs.len() as u64;
        for (connection, replies, moved) in jobs {
            let id = connection.id;
            slot_of(&mut self.slots, id).expect("nothing has run meanwhile").connection = Some(connection);
            *engine.clients[id].replies = replies;
            self.note_write(engine, id, moved);
        }
    }

    #[inline]
    fn note_write(&mut self, engine: &mut Engine, id: ClientId, Moved { bytes, transfer }: Moved) {
        let (slot, client) = (slot_of(&mut self.slots, id).expect("it was just written to"), &mut engine.clients[id]);
        client.traffic.bytes_out += bytes as u64;
        if !client.is_replaying() && bytes > 0 {
            client.last_active_ms = engine.clock.now_ms();
        }
        self.counters.writes += 1;
        let is_replica = client.flags.contains(ClientFlags::REPLICA);
        *if is_replica { &mut self.counters.replication_bytes_out } else { &mut self.counters.bytes_out } +=
            bytes as u64;
        match transfer {
            Ok(Transfer::Drained) => {
                slot.awaits_room = slot.connection.as_ref().is_some_and(|own| own.has_output(&client.replies));
            }
            Ok(Transfer::Yielded) => engine.clients.touch(id),
            Err(_) => client.flags.insert(ClientFlags::CLOSE_NOW),
        }
    }

    #[inline]
    fn close_if_done(&mut self, engine: &mut Engine, id: ClientId) {
        let Some(slot) = slot_of(&mut self.slots, id) else { return };
        let (Some(connection), client) = (&slot.connection, &engine.clients[id]) else { return };
        let is_done = client.flags.contains(ClientFlags::CLOSE_NOW)
            || client.flags.contains(ClientFlags::CLOSE_AFTER_REPLY) && !connection.has_output(&client.replies);
        self.ledger.update(&mut slot.counted_bytes, Some(client).filter(|_| !is_done));
        if is_done {
            self.slots[id.slot()] = None;
            engine.disconnect(id);
        }
    }
}
