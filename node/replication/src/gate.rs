//! The one gate that clients' replies pass. It holds them until the AOF has the writes that they may show,
//! and while a primary does not know that it still leads.
//!
//! Replication links do not pass it. It is from them that a primary learns that it leads, and a replica's
//! acknowledgement says for itself how far the AOF is.

use std::time::Instant;

use keyfleet_log::Offsets;

/// In the AOF's offsets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DiskProgress {
    /// What all replies of this turn wait for, since they may show what was written. With 0, clients wait
    /// only for their own writes.
    pub needed: u64,
    pub reached: u64,
}

impl DiskProgress {
    /// For a node without an AOF.
    pub const UNNEEDED: Self = Self { needed: 0, reached: u64::MAX };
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gate {
    pub disk: DiskProgress,
    pub permit: Permit,
}

/// What the gate remembers of one client.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ticket {
    /// The AOF offset that its replies wait for, while they are held.
    held_until: Option<u64>,
    /// The replication offset of its last write, when it last had all its replies.
    answered_offset: u64,
}

impl Ticket {
    #[inline]
    pub fn is_held(&self) -> bool {
        self.held_until.is_some()
    }

    /// The client has had all its replies.
    #[inline]
    pub fn note_answered(&mut self, last_write: Offsets) {
        self.answered_offset = last_write.replicas;
    }

    #[inline]
    pub fn release(&mut self) {
        self.held_until = None;
    }

    /// Whether the client has written since it last had all its replies. An offset of 0 stands for no write.
    #[inline]
    fn awaits_acknowledgement(&self, last_write: Offsets) -> bool {
        last_write.replicas != self.answered_offset && last_write.replicas != 0
    }
}

impl Gate {
    pub const OPEN: Self = Self { disk: DiskProgress::UNNEEDED, permit: Permit::Always };

    /// Whether the replies that a client has now must wait. `last_write` is where the log stood after its last write.
    #[inline]
    pub fn holds(&self, ticket: &mut Ticket, last_write: Offsets, now: impl FnOnce() -> Instant) -> bool {
        let until = ticket.held_until.unwrap_or(self.disk.needed).max(last_write.aof);
        let holds = until > self.disk.reached || self.withholds(ticket, last_write, now);
        ticket.held_until = holds.then_some(until);
        holds
    }

    /// Whether a client that an earlier turn held must go on waiting. If not, [`Self::holds`] lets it pass.
    pub fn still_holds(&self, ticket: &mut Ticket, last_write: Offsets, now: impl FnOnce() -> Instant) -> bool {
        let Some(until) = &mut ticket.held_until else { return false };
        if self.disk.needed == 0 {
            *until = last_write.aof;
        }
        *until > self.disk.reached || self.withholds(ticket, last_write, now)
    }

    /// Whether the permit forbids acknowledging the client's last write.
    #[inline]
    pub fn withholds(&self, ticket: &Ticket, last_write: Offsets, now: impl FnOnce() -> Instant) -> bool {
        match self.permit {
            Permit::Always => false,
            Permit::Until(deadline) => ticket.awaits_acknowledgement(last_write) && now() > deadline,
            Permit::UpTo { confirmed_offset } | Permit::Revoked { confirmed_offset } => {
                ticket.awaits_acknowledgement(last_write) && last_write.replicas > confirmed_offset
            }
        }
    }

    /// The time after which another thread must not send the replies that have passed.
    pub fn deadline(&self, ticket: &Ticket, last_write: Offsets) -> Option<Instant> {
        let Permit::Until(deadline) = self.permit else { return None };
        ticket.awaits_acknowledgement(last_write).then_some(deadline)
    }
}
