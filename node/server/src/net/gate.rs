//! The one gate that replies pass: it can hold them until an offset is durable, and while a primary
//! does not know that it still leads. A client that is held runs no further requests, so neither its
//! wait nor its replies can grow without end.

use std::time::Instant;

use keyfleet_engine::client::{Client, ClientFlags, ClientId};
use keyfleet_engine::{Clock, Engine};

use super::{Network, Slot, slot_of};
use crate::replication::is_sentinel;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gate {
    /// The offset that all replies of this turn wait for, since they may show what was written.
    /// A client always waits for its own writes.
    pub needed: u64,
    pub reached: u64,
}

/// Which writes this node may acknowledge, for all that it knows of its role. Offsets are the replication stream's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Permit {
    Always,
    /// It is checked for each client, since the process may stop between two of them.
    Until(Instant),
    /// Only those that the replicas have.
    UpTo {
        confirmed_offset: u64,
    },
    /// The later ones never, so their clients are closed.
    Revoked {
        confirmed_offset: u64,
    },
}

impl Permit {
    #[inline]
    fn withholds(self, slot: &Slot, client: &Client, clock: &Clock) -> bool {
        match self {
            Self::Always => false,
            Self::Until(deadline) => awaits_acknowledgement(slot, client) && clock.present() > deadline,
            Self::UpTo { confirmed_offset } | Self::Revoked { confirmed_offset } => {
                awaits_acknowledgement(slot, client) && client.write_offsets.replicas > confirmed_offset
            }
        }
    }

    /// The time after which one of the `io-threads` must not send this client's replies.
    pub(super) fn deadline(self, slot: &Slot, client: &Client) -> Option<Instant> {
        let Self::Until(deadline) = self else { return None };
        awaits_acknowledgement(slot, client).then_some(deadline)
    }
}

/// Whether the client has written since it last had all its replies. Replicas and sentinels move the
/// stream too, but it is from them that the node learns its role.
#[inline]
fn awaits_acknowledgement(slot: &Slot, client: &Client) -> bool {
    client.write_offsets.replicas != slot.answered_offset
        && !client.flags.contains(ClientFlags::REPLICA)
        && !is_sentinel(client)
}

impl Gate {
    pub const OPEN: Self = Self { needed: 0, reached: u64::MAX };

    /// Whether a client's replies must wait. If so, it is put in `held`.
    #[inline]
    pub(super) fn holds(
        self,
        permit: Permit,
        slot: &mut Slot,
        client: &Client,
        clock: &Clock,
        held: &mut Vec<ClientId>,
    ) -> bool {
        let until = slot.held_until.unwrap_or(self.needed).max(client.write_offsets.aof);
        // The gate does not move during a script, and the debugger's console promises nothing.
        let holds = !client.replies.is_empty()
            && !client.flags.contains(ClientFlags::DEBUGGING)
            && (until > self.reached || permit.withholds(slot, client, clock));
        slot.held_until = holds.then_some(until);
        if holds && !std::mem::replace(&mut slot.is_listed_as_held, true) {
            held.push(slot.id);
        }
        holds
    }
}

impl Network {
    /// Call it every turn, before [`Self::flush`].
    pub fn set_gate(&mut self, engine: &mut Engine, gate: Gate, permit: Permit) {
        self.gate = gate;
        self.permit = permit;
        if let Permit::Revoked { .. } = permit {
            self.close_unacknowledged(engine);
        }
        self.held.retain(|&id| {
            let Some(slot) = slot_of(&mut self.slots, id) else { return false };
            if gate.needed == 0 && slot.held_until.is_some() {
                slot.held_until = Some(engine.clients[id].write_offsets.aof);
            }
            slot.is_listed_as_held = slot.held_until.is_some_and(|until| {
                until > gate.reached || permit.withholds(slot, &engine.clients[id], &engine.clock)
            });
            if !slot.is_listed_as_held {
                engine.clients.touch(id);
                slot.queue(&mut self.ready);
            }
            slot.is_listed_as_held
        });
    }

    fn close_unacknowledged(&mut self, engine: &mut Engine) {
        let mut count = 0;
        for slot in self.slots.iter().flatten() {
            let client = &engine.clients[slot.id];
            if client.unsent_bytes() > 0 && self.permit.withholds(slot, client, &engine.clock) {
                engine.clients.close(slot.id);
                count += 1;
            }
        }
        if count > 0 {
            tracing::warn!("Closing clients whose writes may be lost, since this primary stood still: {count}");
        }
    }
}
