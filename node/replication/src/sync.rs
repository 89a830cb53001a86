//! A primary's answers to REPLCONF, SYNC and PSYNC.

use std::time::Instant;

use keyfleet_resp::Replies;

use crate::handover::Purpose;
use crate::replicas::SyncState;
use crate::{Acknowledgement, Introduction, LinkId, Refusal, Replication, Role, Turn};

const MAX_CALLERS: usize = 64;

pub struct SyncRequest<'a> {
    pub link: LinkId,
    /// Where its connection comes from, as `host:port`.
    pub address: &'a str,
    /// The history id and the offset that PSYNC names. SYNC has none.
    pub resume: Option<(&'a [u8], u64)>,
    /// The caller was this node's primary, and asks it to take over.
    pub is_failover: bool,
}

/// Why a member of a cluster lets no replica sync.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncRefusal {
    /// It has restarted, and is comparing its data with its replicas'. It takes no writes meanwhile.
    Recovering,
    /// Whoever asks is the replica of a node that had this address before.
    Unjoined,
}

impl SyncRequest<'_> {
    fn source_ip(&self) -> String {
        let host = self.address.rsplit_once(':').map_or(self.address, |(host, _)| host);
        host.trim_matches(['[', ']']).to_owned()
    }
}

impl Replication {
    /// What a client that has not asked to sync yet has said of itself.
    pub fn introduction(&mut self, link: LinkId) -> &mut Introduction {
        self.replicas.introductions.entry(link).or_default()
    }

    pub fn handle_ack(&mut self, now: Instant, link: LinkId, ack: Acknowledgement) {
        if let Some(replica) = self.replicas.iter_mut().find(|replica| replica.link == link) {
            replica.acknowledge(now, ack);
        }
    }

    /// Unless it is refused, the link is a replica's from here on. `reply` has what it has not been sent yet.
    pub fn handle_sync(
        &mut self,
        turn: &mut Turn<'_>,
        request: SyncRequest<'_>,
        reply: &mut Replies,
    ) -> Result<(), Refusal> {
        if request.is_failover {
            self.take_over(turn, &request)?;
        }
        self.check_sync(&request)?;
        if !reply.is_empty() {
            return Err("ERR SYNC and PSYNC are invalid with pending output");
        }
        if self.try_to_resume(turn, &request, reply) {
            return Ok(());
        }
        tracing::info!("Full resync requested by replica {}", request.address);
        self.counters.full += 1;
        if turn.log.backlog().is_none() {
            self.history.set_backlog(turn.log, Some(turn.config.repl_backlog_size));
        }
        self.replicas.add(turn.now, request.link, request.source_ip()).is_legacy = request.resume.is_none();
        Ok(())
    }

    fn take_over(&mut self, turn: &mut Turn<'_>, request: &SyncRequest<'_>) -> Result<(), Refusal> {
        if self.role.upstream().is_none() || turn.config.cluster_enabled {
            return Err("ERR PSYNC FAILOVER can't be sent to a master.");
        }
        if !request.resume.is_some_and(|(id, _)| id.eq_ignore_ascii_case(self.history.id.as_bytes())) {
            return Err("ERR PSYNC FAILOVER replid must match my replid.");
        }
        self.promote(turn);
        Ok(())
    }

    fn check_sync(&mut self, request: &SyncRequest<'_>) -> Result<(), Refusal> {
        if self.handovers.has(Purpose::Failover) {
            return Err("NOMASTERLINK Can't SYNC while failing over");
        }
        match (self.cluster.sync_refusal, &mut self.role) {
            (Some(SyncRefusal::Recovering), _) => {
                Err("LOADING This primary has restarted, and a replica may have newer data")
            }
            (Some(SyncRefusal::Unjoined), _) => Err("NOMASTERLINK This node has not joined a cluster"),
            (None, Role::Awaiting { callers }) => {
                // Sentinels learn of the replicas from INFO.
                let caller = self.replicas.introductions.get(&request.link).filter(|caller| caller.is_ours);
                if let Some(caller) = caller.filter(|_| callers.len() < MAX_CALLERS) {
                    let host = caller.address.clone().unwrap_or_else(|| request.source_ip());
                    callers.insert((host, caller.port), request.source_ip());
                }
                Err("NOMASTERLINK This node awaits its role, and another may have newer data")
            }
            (None, Role::Replica(upstream)) if upstream.link().is_none() => {
                Err("NOMASTERLINK Can't SYNC while not connected with my master")
            }
            (None, Role::Primary | Role::Replica(_)) => Ok(()),
        }
    }

    /// Returns whether the replica goes on from where it was.
    fn try_to_resume(&mut self, turn: &mut Turn<'_>, request: &SyncRequest<'_>, reply: &mut Replies) -> bool {
        let Some((id, offset)) = request.resume.filter(|(id, _)| *id != b"?") else { return false };
        let address = request.address;
        let cursor = match self.history.resume(turn.log, turn.config, id, offset) {
            Ok(cursor) => cursor,
            Err(cause) => {
                self.counters.partial_refused += 1;
                tracing::info!("Partial resynchronization not accepted from {address}: {cause}");
                return false;
            }
        };
        let replica = self.replicas.add(turn.now, request.link, request.source_ip());
        replica.state = SyncState::Streaming;
        replica.cursor = Some(cursor);
        replica.acked.offset = offset;
        if replica.introduction.knows_psync2 {
            reply.status(format!("CONTINUE {}", self.history.id));
        } else {
            reply.status("CONTINUE");
        }
        self.counters.partial += 1;
        tracing::info!("Partial resynchronization request from {address} accepted, from offset {offset}");
        true
    }
}
