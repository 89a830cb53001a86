//! Holding clients at the reply gate. A client that is held runs no further requests, so neither its
//! wait nor its replies can grow without end.

use keyfleet_engine::client::{Client, ClientFlags, ClientId};
use keyfleet_engine::{Clients, Clock};
use keyfleet_log::Offsets;
use keyfleet_replication::{Gate, Permit};

use super::{Network, Slot, slot_of};

/// Replication links do not pass the gate. Nor does the debugger's console, since the gate does not move during a script.
const UNGATED: ClientFlags = ClientFlags::REPLICA.union(ClientFlags::PRIMARY).union(ClientFlags::DEBUGGING);

#[inline]
pub fn is_sentinel(client: &Client) -> bool {
    client.name.starts_with("sentinel-") && client.name.ends_with("-cmd")
}

/// The write that a client's replies wait for. Sentinels and replicas move the stream too, but it is from
/// them that the node learns whether it leads.
#[inline]
pub(super) fn last_write(client: &Client) -> Offsets {
    if client.flags.intersects(ClientFlags::REPLICA | ClientFlags::PRIMARY) || is_sentinel(client) {
        Offsets { replicas: 0, ..client.write_offsets }
    } else {
        client.write_offsets
    }
}

/// Whether a client's replies must wait. If so, it is put in `held`.
#[inline]
pub(super) fn holds(gate: &Gate, slot: &mut Slot, client: &Client, clock: &Clock, held: &mut Vec<ClientId>) -> bool {
    if client.replies.is_empty() || client.flags.intersects(UNGATED) {
        slot.ticket.release();
        return false;
    }
    let holds = gate.holds(&mut slot.ticket, last_write(client), || clock.present());
    if holds && !std::mem::replace(&mut slot.is_listed_as_held, true) {
        held.push(slot.id);
    }
    holds
}

impl Network {
    /// Call it every turn, before [`Self::flush`].
    pub fn set_gate(&mut self, clients: &mut Clients, clock: &Clock, gate: Gate) {
        self.gate = gate;
        if let Permit::Revoked { .. } = gate.permit {
            self.close_unacknowledged(clients, clock);
        }
        self.held.retain(|&id| {
            let Some(slot) = slot_of(&mut self.slots, id) else { return false };
            slot.is_listed_as_held = gate.still_holds(&mut slot.ticket, last_write(&clients[id]), || clock.present());
            if !slot.is_listed_as_held {
                clients.touch(id);
                slot.queue(&mut self.ready);
            }
            slot.is_listed_as_held
        });
    }

    fn close_unacknowledged(&mut self, clients: &mut Clients, clock: &Clock) {
        let mut count = 0;
        for slot in self.slots.iter().flatten() {
            let client = &clients[slot.id];
            if client.unsent_bytes() > 0 && self.gate.withholds(&slot.ticket, last_write(client), || clock.present()) {
                clients.close(slot.id);
                count += 1;
            }
        }
        if count > 0 {
            tracing::warn!("Closing clients whose writes may be lost, since this primary stood still: {count}");
        }
    }
}
