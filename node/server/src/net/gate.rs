//! The one gate that replies pass: it can hold them until an offset is durable. A client that is
//! held runs no further requests, so neither its wait nor its replies can grow without end.

use keyfleet_engine::Engine;
use keyfleet_engine::client::{Client, ClientFlags, ClientId};

use super::{Network, Slot, slot_of};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gate {
    /// The offset that all replies of this turn wait for, since they may show what was written.
    /// A client always waits for its own writes.
    pub needed: u64,
    pub reached: u64,
}

impl Gate {
    pub const OPEN: Self = Self { needed: 0, reached: u64::MAX };

    /// Whether a client's replies must wait. If so, it is put in `held`.
    #[inline]
    pub(super) fn holds(self, slot: &mut Slot, client: &Client, held: &mut Vec<ClientId>) -> bool {
        let until = slot.held_until.unwrap_or(self.needed).max(client.write_offsets.aof);
        // The gate does not move during a script, and the debugger's console promises nothing.
        let holds =
            until > self.reached && !client.replies.is_empty() && !client.flags.contains(ClientFlags::DEBUGGING);
        slot.held_until = holds.then_some(until);
        if holds && !std::mem::replace(&mut slot.is_listed_as_held, true) {
            held.push(slot.id);
        }
        holds
    }
}

impl Network {
    /// Call it every turn, before [`Self::flush`].
    pub fn set_gate(&mut self, engine: &mut Engine, gate: Gate) {
        self.gate = gate;
        self.held.retain(|&id| {
            let Some(slot) = slot_of(&mut self.slots, id) else { return false };
            if gate.needed == 0 && slot.held_until.is_some() {
                slot.held_until = Some(engine.clients[id].write_offsets.aof);
            }
            slot.is_listed_as_held = slot.held_until.is_some_and(|until| until > gate.reached);
            if !slot.is_listed_as_held {
                engine.clients.touch(id);
                slot.queue(&mut self.ready);
            }
            slot.is_listed_as_held
        });
    }
}
