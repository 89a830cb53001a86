//! Reading from the clients that are ready.

use std::io::ErrorKind;

use keyfleet_engine::Engine;
use keyfleet_engine::client::{ClientFlags, ClientId};

use super::connection::{Moved, Transfer, parse_rule};
use super::{Network, slot_of};

/// A client that fails its handshake tends to try again at once, which is not worth a line each time.
const COMPLAINT_GAP_MS: i64 = 1000;

impl Network {
    /// Does on all `io-threads` the reading that [`Self::receive`] would do for these clients.
    pub fn read_together(&mut self, engine: &mut Engine, ready: &[ClientId]) {
        if !self.threads.are_worth_it(ready.len()) {
            return;
        }
        let jobs = ready.iter().filter_map(|&id| {
            let slot = slot_of(&mut self.slots, id).filter(|slot| slot.may_have_input && !slot.is_ending)?;
            let connection = slot.connection.take_if(|_| slot.held_until.is_none())?;
            slot.was_read = true;
            Some((connection, parse_rule(engine, id), Moved::NOTHING))
        });
        let mut jobs: Vec<_> = jobs.collect();
        self.threads.for_each(&mut jobs, |(connection, rule, moved)| *moved = connection.read(*rule));
        self.counters.shared_reads += jobs.len() as u64;
        for (connection, _, moved) in jobs {
            let id = connection.id;
            slot_of(&mut self.slots, id).expect("nothing has run meanwhile").connection = Some(connection);
            self.note_read(engine, id, moved);
        }
    }

    /// Reads from a client, and returns how many of its requests can run now.
    pub fn receive(&mut self, engine: &mut Engine, id: ClientId) -> usize {
        let Some(slot) = slot_of(&mut self.slots, id) else { return 0 };
        slot.is_queued = false;
        let was_read = std::mem::take(&mut slot.was_read);
        let Some(connection) = slot.connection.as_mut().filter(|_| slot.held_until.is_none()) else { return 0 };
        // Requests that came before the end of the stream still run.
        let has_backlog = slot.is_ending && connection.parse(engine) > 0;
        if slot.may_have_input && !has_backlog && !was_read {
            let moved = connection.read(parse_rule(engine, id));
            self.note_read(engine, id, moved);
        }
        slot_of(&mut self.slots, id).and_then(|slot| slot.connection.as_mut()).map_or(0, |own| own.parse(engine))
    }

    #[inline]
    fn note_read(&mut self, engine: &mut Engine, id: ClientId, Moved { bytes, transfer }: Moved) {
        let (slot, now_ms) = (slot_of(&mut self.slots, id).expect("it was just read from"), engine.clock.now_ms());
        slot.may_have_input = transfer.as_ref().is_ok_and(|transfer| *transfer == Transfer::Yielded || slot.is_ending);
        if let Err(error) = transfer {
            let address = &engine.clients[id].peer.address;
            if error.kind() == ErrorKind::InvalidData && now_ms >= self.next_complaint_ms {
                self.next_complaint_ms = now_ms + COMPLAINT_GAP_MS;
                tracing::warn!("Closing client {address}: {error}");
            } else {
                tracing::debug!("Client {address} is gone: {error}");
            }
            engine.clients.close(id);
        }
        let client = &mut engine.clients[id];
        client.traffic.bytes_in += bytes as u64;
        client.last_active_ms = now_ms;
        self.counters.reads += 1;
        let is_primary = client.flags.contains(ClientFlags::PRIMARY);
        *if is_primary { &mut self.counters.replication_bytes_in } else { &mut self.counters.bytes_in } += bytes as u64;
    }
}
