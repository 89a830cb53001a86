//! Sending one snapshot to all replicas that wait for it. The host makes its bytes, and gives them
//! here as fast as the slowest of those replicas takes them.

use std::sync::Arc;
use std::time::Duration;

use keyfleet_log::Audience;

use crate::replicas::{Replica, SyncState, WINDOW_BYTES};
use crate::replication::send;
use crate::{Action, LinkId, LinkState, Replication, Turn};

pub struct Transfer {
    /// The end is marked rather than counted.
    is_diskless: bool,
}

impl Replication {
    pub(crate) fn poll_transfer(&mut self, turn: &mut Turn<'_>) {
        if self.transfer.is_some() && !self.replicas.iter().any(Replica::is_in_transfer) {
            self.transfer = None;
            self.actions.push_back(Action::CancelSnapshot);
        }
        if self.transfer.is_none()
            && let Some(transfer) = self.due_transfer(turn)
        {
            self.start_transfer(turn, transfer);
        }
    }

    /// A diskless one waits a little for more replicas, since none can join it later.
    fn due_transfer(&self, turn: &Turn<'_>) -> Option<Transfer> {
        let config = turn.config;
        let mut waiting = self.replicas.iter().filter(|replica| !replica.is_fed());
        let first_came = waiting.clone().map(|replica| replica.last_alive).min()?;
        let has_gathered = turn.now >= first_came + Duration::from_secs(config.repl_diskless_sync_delay)
            || (1..=waiting.clone().count()).contains(&config.repl_diskless_sync_max_replicas);
        let is_diskless = config.repl_diskless_sync && waiting.all(|replica| replica.introduction.reads_end_marks);
        (!is_diskless || has_gathered).then_some(Transfer { is_diskless })
    }

    fn start_transfer(&mut self, turn: &mut Turn<'_>, transfer: Transfer) {
        turn.log.forget_selection(Audience::REPLICAS);
        let Some(point) = self.point(turn.config, turn.log, turn.changes) else { return };
        let target = if transfer.is_diskless { "replicas sockets" } else { "disk" };
        tracing::info!("Starting BGSAVE for SYNC with target: {target}");
        for replica in self.replicas.iter_mut().filter(|replica| !replica.is_fed()) {
            replica.state = SyncState::Preparing;
            if !replica.introduction.wants_snapshot_only {
                replica.cursor = Some(turn.log.cursor_at_end(Audience::REPLICAS));
            }
            if !replica.is_legacy {
                send(turn.links, replica.link, |output| {
                    output.status(format!("FULLRESYNC {} {}", point.id, point.offset))
                });
            }
        }
        self.actions.push_back(Action::StartSnapshot { point, is_diskless: transfer.is_diskless });
        self.transfer = Some(transfer);
    }

    /// Whether every replica of the transfer has room for more of it.
    pub fn wants_snapshot_bytes(&self, state_of: impl Fn(LinkId) -> Option<LinkState>) -> bool {
        let receivers = self.replicas.iter().filter(|replica| replica.is_in_transfer());
        self.transfer.is_some()
            && receivers.filter_map(|replica| state_of(replica.link)).all(|link| link.unsent_bytes < WINDOW_BYTES)
    }

    pub fn handle_snapshot_bytes(&mut self, turn: &mut Turn<'_>, bytes: &Arc<Vec<u8>>) {
        for replica in self.replicas.iter_mut().filter(|replica| replica.is_in_transfer()) {
            replica.state = SyncState::Receiving;
            replica.last_alive = turn.now;
            send(turn.links, replica.link, |output| output.raw_shared(bytes));
        }
    }

    /// The error is why the snapshot is not whole.
    pub fn handle_snapshot_end(&mut self, turn: &mut Turn<'_>, outcome: Result<(), String>) {
        let Some(transfer) = self.transfer.take() else { return };
        match &outcome {
            Ok(()) => tracing::info!("Background RDB transfer terminated with success"),
            Err(cause) => tracing::warn!("The full sync failed: {cause}"),
        }
        for replica in self.replicas.iter_mut().filter(|replica| replica.is_in_transfer()) {
            replica.last_alive = turn.now;
            if outcome.is_err() {
                turn.links.close(replica.link);
            } else if replica.introduction.wants_snapshot_only {
                replica.state = SyncState::AwaitingAck;
                self.actions.push_back(Action::Finish(replica.link));
            } else if transfer.is_diskless && !replica.has_acked {
                replica.state = SyncState::AwaitingAck;
            } else {
                replica.start_streaming();
            }
        }
    }
}
