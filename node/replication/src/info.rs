//! INFO replication, and ROLE.

use keyfleet_position::Position;
use keyfleet_resp::{Fields, Replies};

use crate::replicas::{Replica, SyncState};
use crate::upstream::{LinkPhase, Upstream};
use crate::{Replication, Role, View};

impl Replication {
    /// `snapshot_bytes` is the size of the snapshot that a replica is receiving, as far as it is known.
    pub fn describe(&self, view: &View<'_>, snapshot_bytes: u64, out: &mut Fields) {
        out.add("role", if self.role.is_primary() { "master" } else { "slave" });
        match &self.role {
            Role::Primary => {}
            Role::Awaiting { .. } => {
                out.flag("awaiting_role", true);
                out.add("master_link_status", "down");
                out.add("slave_priority", view.config.replica_priority);
            }
            Role::Replica(upstream) => describe_upstream(upstream, view, snapshot_bytes, out),
        }
        // A replica that has gone stays listed until the turn ends, which a long script puts off.
        let connected = self.replicas.iter().filter(|replica| (view.state_of)(replica.link).is_some());
        out.add("connected_slaves", connected.clone().count());
        if let Some(count) = self.good_replica_count(view.config, view.now) {
            out.add("min_slaves_good_slaves", count);
        }
        for (index, replica) in connected.enumerate() {
            out.add(&format!("slave{index}"), describe_replica(replica, view));
        }
        if let Role::Awaiting { callers } = &self.role {
            for (index, ((host, port), source)) in callers.iter().enumerate() {
                out.add(&format!("caller{index}"), format_args!("ip={host},port={port},addr={source}"));
            }
        }
        out.add("replicas_waiting_psync", self.replicas.iter().filter(|replica| !replica.is_fed()).count());
        out.add("master_failover_state", self.handovers.failover_state());
        self.describe_history(view, out);
    }

    fn describe_history(&self, view: &View<'_>, out: &mut Fields) {
        let previous = self.history.previous.as_ref();
        out.add("master_replid", &self.history.id);
        out.add("master_replid2", previous.map_or_else(|| "0".repeat(40), |(id, _)| id.clone()));
        out.add("master_repl_offset", view.log.offsets().replicas);
        out.add("second_repl_offset", previous.map_or(-1, |&(_, end)| end as i64 + 1));
        out.add(Position::INFO_FIELD, self.position(view.log, view.changes));
        if self.aof.is_incomplete {
            out.flag("aof_incomplete", true);
        }
        let backlog = view.log.backlog();
        out.flag("repl_backlog_active", backlog.is_some());
        out.add("repl_backlog_size", view.config.repl_backlog_size);
        out.add("repl_backlog_first_byte_offset", backlog.as_ref().map_or(0, |backlog| backlog.start + 1));
        out.add("repl_backlog_histlen", backlog.map_or(0, |backlog| backlog.end - backlog.start));
    }

    /// The reply to ROLE. `offset` is the stream's.
    pub fn write_role(&self, offset: u64, reply: &mut Replies) {
        match &self.role {
            Role::Primary => {
                reply.array(3);
                reply.field("master").integer(offset as i64);
                reply.array(self.replicas.online().count());
                for replica in self.replicas.online() {
                    let endpoint = replica.endpoint();
                    reply.bulks([endpoint.host, endpoint.port.to_string(), replica.acked.offset.to_string()]);
                }
            }
            Role::Awaiting { .. } => {
                reply.array(5);
                reply.field("slave").field("?").integer(0);
                reply.field("none").integer(-1);
            }
            Role::Replica(upstream) => {
                reply.array(5);
                reply.bulk("slave");
                reply.bulk(&upstream.primary.host);
                reply.integer(upstream.primary.port.into());
                reply.bulk(match upstream.state {
                    LinkPhase::BackingOff { .. } => "connect",
                    LinkPhase::Connecting => "handshake",
                    LinkPhase::Receiving { .. } => "sync",
                    LinkPhase::Up(_) => "connected",
                });
                reply.integer(if upstream.link().is_some() { offset as i64 } else { -1 });
            }
        }
    }
}

fn describe_replica(replica: &Replica, view: &View<'_>) -> String {
    let (state, lag) = match replica.state {
        SyncState::AwaitingSnapshot | SyncState::Preparing => ("wait_bgsave", 0),
        SyncState::Receiving => ("send_bulk", 0),
        SyncState::AwaitingAck | SyncState::Streaming => ("online", replica.lag_seconds(view.now)),
    };
    let endpoint = replica.endpoint();
    let offset = replica.acked.offset;
    let mut line = format!("ip={},port={},state={state},offset={offset},lag={lag}", endpoint.host, endpoint.port);
    // With it, our sentinels reach a replica that goes by a name while DNS is down.
    if replica.introduction.is_ours {
        line += &format!(",addr={}", replica.source_ip);
    }
    line
}

fn describe_upstream(upstream: &Upstream, view: &View<'_>, snapshot_bytes: u64, out: &mut Fields) {
    let link = upstream.link().and_then(|link| (view.state_of)(link));
    let is_syncing = matches!(upstream.state, LinkPhase::Receiving { .. });
    out.add("master_host", &upstream.primary.host);
    out.add("master_port", upstream.primary.port);
    out.add("master_link_status", if link.is_some() { "up" } else { "down" });
    out.add("master_last_io_seconds_ago", link.map_or(-1, |link| (view.now_ms - link.last_active_ms) / 1000));
    out.flag("master_sync_in_progress", is_syncing);
    out.add("slave_read_repl_offset", view.log.offsets().replicas + link.map_or(0, |link| link.unread_bytes as u64));
    out.add("slave_repl_offset", view.log.offsets().replicas);
    if is_syncing {
        out.add("master_sync_total_bytes", snapshot_bytes);
    }
    if link.is_none() {
        let seconds = upstream.last_up.map_or(-1, |at| view.now.duration_since(at).as_secs() as i64);
        out.add("master_link_down_since_seconds", seconds);
    }
    out.add("slave_priority", view.config.replica_priority);
    out.flag("slave_read_only", view.config.replica_read_only);
    out.flag("replica_announced", view.config.replica_announced);
}
