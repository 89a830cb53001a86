//! INFO replication.

use std::sync::atomic::Ordering::Relaxed;

use keyfleet_engine::Engine;
use keyfleet_position::Position;

use super::Replication;
use super::replicas::{Stage, source_ip};
use super::upstream::Upstream;
use crate::admin::Fields;

impl Replication {
    pub fn describe(&self, engine: &Engine, out: &mut Fields) {
        let (history, offset) = (&self.history, self.offset(engine));
        out.add("role", if self.leads() { "master" } else { "slave" });
        if self.awaits_role() {
            out.flag("awaiting_role", true);
            out.add("master_link_status", "down");
            out.add("slave_priority", engine.config.replica_priority);
        }
        if let Some(upstream) = &self.upstream {
            describe_upstream(upstream, offset, engine, out);
        }
        // A replica that has gone stays listed until the turn ends, which a long script puts off.
        let connected = || self.replicas.all.iter().filter(|replica| engine.clients.get(replica.client).is_some());
        out.add("connected_slaves", connected().count());
        if let Some(count) = self.good_replica_count(engine) {
            out.add("min_slaves_good_slaves", count);
        }
        for (index, replica) in connected().enumerate() {
            let (state, lag) = match replica.stage {
                Stage::AwaitingSnapshot | Stage::Preparing => ("wait_bgsave", 0),
                Stage::Receiving => ("send_bulk", 0),
                Stage::AwaitingAck | Stage::Online => {
                    ("online", engine.clock.now().duration_since(replica.last_alive).as_secs())
                }
            };
            let (host, port, acked) = (replica.host(engine), replica.introduction.port, replica.acked_offset);
            // With it, our sentinels reach a replica that goes by a name while DNS is down.
            let source = match replica.introduction.is_ours {
                true => format!(",addr={}", source_ip(engine, replica.client)),
                false => String::new(),
            };
            out.add(
                &format!("slave{index}"),
                format_args!("ip={host},port={port},state={state},offset={acked},lag={lag}{source}"),
            );
        }
        for (index, ((host, port), source)) in self.callers.iter().enumerate() {
            out.add(&format!("caller{index}"), format_args!("ip={host},port={port},addr={source}"));
        }
        let waiting = self.replicas.all.iter().filter(|replica| replica.stage == Stage::AwaitingSnapshot);
        out.add("replicas_waiting_psync", waiting.count());
        out.add("master_failover_state", self.failover_state());
        out.add("master_replid", &history.id);
        out.add("master_replid2", history.previous.as_ref().map_or_else(|| "0".repeat(40), |(id, _)| id.clone()));
        out.add("master_repl_offset", offset);
        out.add("second_repl_offset", history.previous.as_ref().map_or(-1, |&(_, end)| end as i64 + 1));
        out.add(Position::INFO_FIELD, self.data_position(engine));
        if self.is_aof_incomplete {
            out.flag("aof_incomplete", true);
        }
        out.flag("repl_backlog_active", history.is_recording());
        out.add("repl_backlog_size", engine.config.repl_backlog_size);
        let first_byte = if history.is_recording() { history.offset - history.backlog_len() as u64 + 1 } else { 0 };
        out.add("repl_backlog_first_byte_offset", first_byte);
        out.add("repl_backlog_histlen", history.backlog_len());
    }
}

fn describe_upstream(upstream: &Upstream, offset: u64, engine: &Engine, out: &mut Fields) {
    let link = upstream.client().and_then(|id| engine.clients.get(id));
    let sync = upstream.attempt().filter(|attempt| attempt.is_receiving);
    out.add("master_host", &upstream.primary.host);
    out.add("master_port", upstream.primary.port);
    out.add("master_link_status", if link.is_some() { "up" } else { "down" });
    out.add("master_last_io_seconds_ago", link.map_or(-1, |link| (engine.clock.now_ms() - link.last_active_ms) / 1000));
    out.flag("master_sync_in_progress", sync.is_some());
    out.add("slave_read_repl_offset", offset + link.map_or(0, |link| link.traffic.unread_bytes as u64));
    out.add("slave_repl_offset", offset);
    if let Some(attempt) = sync {
        out.add("master_sync_total_bytes", attempt.progress.total_bytes.load(Relaxed));
    }
    if link.is_none() {
        let seconds = upstream.last_up.map_or(-1, |at| engine.clock.now().duration_since(at).as_secs() as i64);
        out.add("master_link_down_since_seconds", seconds);
    }
    out.add("slave_priority", engine.config.replica_priority);
    out.flag("slave_read_only", engine.config.replica_read_only);
    out.flag("replica_announced", engine.config.replica_announced);
}
