//! The executor's side of `io-threads`: lending a client's buffers to its thread, and taking them back.

use std::time::Duration;

use keyfleet_engine::Connections;
use keyfleet_engine::client::{Client, ClientFlags, ClientId};
use keyfleet_resp::Replies;

use super::connection::parse_rule;
use super::gate::last_write;
use super::threads::{Order, Report, Threads};
use super::{Network, Slot, is_backed_up, slot_of};

/// The end of a write this large wakes the executor, since a full sync goes on only then.
const AWAITED_BYTES: usize = 64 * 1024;

/// Where one of a client's two buffers is.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Loan {
    #[default]
    Home,
    Lent,
    /// Lent, and asked back.
    Awaited,
}

impl Loan {
    /// Returns whether the thread is still to be told.
    fn ask_back(&mut self) -> bool {
        let was_lent = *self == Self::Lent;
        if was_lent {
            *self = Self::Awaited;
        }
        was_lent
    }
}

impl Slot {
    pub(super) fn recall(&mut self, threads: &mut Threads, shrinks: bool) {
        if self.connection_loan.ask_back() {
            threads.order(self.id, Order::Recall { shrinks });
        }
    }
}

impl Network {
    /// Has the client's thread write its replies, and then wait for its next requests.
    pub(super) fn lend(&mut self, connections: &mut Connections<'_>, id: ClientId) {
        let may_write = self.writable(connections, id).is_some();
        let Some(slot) = slot_of(&mut self.slots, id) else { return };
        let client = &mut connections.clients[id];
        if may_write && slot.replies_loan == Loan::Home {
            slot.replies_loan = Loan::Lent;
            let deadline = self.gate.deadline(&slot.ticket, last_write(client));
            self.threads.order(id, Order::Write(take_replies(client), deadline));
        }
        let has_more = !client.replies.is_empty() || client.flags.contains(ClientFlags::CLOSE_AFTER_REPLY);
        if (has_more || client.traffic.lent_bytes >= AWAITED_BYTES) && slot.replies_loan.ask_back() {
            self.threads.order(id, Order::Hurry);
        }
        // The next read may find the end of the stream, and must not overtake requests or replies.
        let is_resumed = client.is_runnable() && slot.connection.as_ref().is_some_and(|own| own.reader.ready() > 0);
        let must_stay = slot.is_queued
            || is_resumed
            || is_backed_up(client)
            || slot.ticket.is_held()
            || has_more && slot.replies_loan != Loan::Home;
        if let Some(connection) = slot.connection.take_if(|_| !must_stay) {
            slot.connection_loan = Loan::Lent;
            self.threads.order(id, Order::Read(connection, parse_rule(connections, id)));
        }
    }

    pub(super) fn take_back(&mut self, connections: &mut Connections<'_>) {
        let mut reports = std::mem::take(&mut self.postponed);
        self.threads.take_reports(&mut reports);
        for (id, report) in reports.drain(..) {
            let Some(slot) = slot_of(&mut self.slots, id) else {
                if let Report::Wrote(left, _) = report {
                    drop(left);
                    self.departed_loans.retain(|(departed, _)| *departed != id);
                }
                continue;
            };
            match report {
                // A long script has its replies, and what is left of earlier ones must go before those.
                Report::Wrote(..) | Report::HasRoom if slot.is_running() => self.postponed.push((id, report)),
                Report::Read(connection, moved) => {
                    (slot.connection, slot.connection_loan) = (Some(connection), Loan::Home);
                    slot.queue(&mut self.ready);
                    self.note_read(connections, id, moved);
                }
                Report::Recalled(connection) => {
                    (slot.connection, slot.connection_loan) = (Some(connection), Loan::Home);
                    slot.queue(&mut self.ready);
                }
                Report::Wrote(left, moved) => {
                    (slot.replies_loan, slot.awaits_room) = (Loan::Home, moved.lacks_room(&left));
                    restore_replies(&mut connections.clients[id], left);
                    connections.clients.touch(id);
                    self.note_write(connections, id, moved);
                }
                Report::HasRoom => {
                    slot.awaits_room = false;
                    connections.clients.touch(id);
                }
                Report::Failed(error) => {
                    tracing::warn!("Registering client connection: {error}");
                    connections.clients.close(id);
                }
            }
        }
        if self.postponed.is_empty() {
            self.postponed = reports;
        }
    }

    /// Waits until the threads have given back the replicas' output, and any that has more waiting behind it.
    pub fn await_writes(&mut self, connections: &mut Connections<'_>) {
        let is_awaited = |slot: &Slot, connections: &Connections<'_>| match slot.replies_loan {
            _ if slot.is_running() => false,
            Loan::Home => false,
            Loan::Awaited => true,
            _ => connections.clients[slot.id].flags.contains(ClientFlags::REPLICA),
        };
        while self.slots.iter().flatten().any(|slot| is_awaited(slot, connections)) {
            self.background.threads.sleep(Duration::from_millis(1));
            self.take_back(connections);
        }
    }

    /// Before the process exits: has the last replies written, as far as the sockets take them.
    pub fn finish(&mut self, connections: &mut Connections<'_>) {
        // Replies that waited for an earlier write go out once that has ended.
        self.await_writes(connections);
        if self.threads.exist() {
            self.flush(connections);
            self.threads.stop();
        }
    }
}

fn take_replies(client: &mut Client) -> Replies {
    (client.traffic.lent_bytes, client.traffic.lent_memory_bytes) =
        (client.replies.len(), client.replies.allocated_bytes());
    let empty = Replies::new(client.replies.protocol());
    std::mem::replace(&mut *client.replies, empty)
}

/// Puts what a write has left before the replies that came meanwhile.
fn restore_replies(client: &mut Client, mut left: Replies) {
    (client.traffic.lent_bytes, client.traffic.lent_memory_bytes) = (0, 0);
    if !left.is_empty() || client.replies.is_empty() {
        left.set_protocol(client.replies.protocol());
        left.append(&mut client.replies);
        *client.replies = left;
    }
}
