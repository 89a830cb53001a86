//! What CLUSTER GETSLOTMIGRATIONS tells of a move.

use keyfleet_cluster::{NodeId, SlotSet};
use keyfleet_engine::prelude::*;

use crate::cluster::commands::maps::{number_field, text_field};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Export,
    Import,
}

pub enum End {
    Success,
    Cancelled,
    Failed(String),
}

pub struct Report {
    pub name: NodeId,
    pub side: Side,
    pub slots: SlotSet,
    pub source: NodeId,
    pub target: NodeId,
    pub created_ms: i64,
    pub updated_ms: i64,
    /// When the other end was last heard.
    pub heard_ms: i64,
    state: &'static str,
    message: String,
    pub unsent_bytes: usize,
}

impl Report {
    pub fn new(name: NodeId, side: Side, slots: SlotSet, source: NodeId, target: NodeId, now_ms: i64) -> Self {
        let (created_ms, updated_ms, heard_ms) = (now_ms, now_ms, now_ms);
        let state = if side == Side::Export { "connecting" } else { "receiving" };
        let message = String::new();
        Self { name, side, slots, source, target, created_ms, updated_ms, heard_ms, state, message, unsent_bytes: 0 }
    }

    pub fn enter(&mut self, state: &'static str, now_ms: i64) {
        (self.state, self.updated_ms) = (state, now_ms);
    }

    pub fn close(&mut self, end: End, now_ms: i64) {
        let (state, message) = match end {
            End::Success => ("success", String::new()),
            End::Cancelled => ("cancelled", String::new()),
            End::Failed(reason) => ("failed", reason),
        };
        let Self { slots, source, target, .. } = self;
        tracing::info!("The move of slots {slots} from {source} to {target} has ended: {state} {message}");
        (self.message, self.unsent_bytes) = (message, 0);
        self.enter(state, now_ms);
    }

    pub fn write(&self, reply: &mut Replies) {
        let ranges: Vec<_> = self.slots.ranges().map(|range| format!("{}-{}", range.start(), range.end())).collect();
        reply.map(12);
        text_field(reply, "name", self.name.as_bytes());
        text_field(reply, "operation", if self.side == Side::Export { "EXPORT" } else { "IMPORT" });
        text_field(reply, "slot_ranges", ranges.join(" "));
        text_field(reply, "target_node", self.target.as_bytes());
        text_field(reply, "source_node", self.source.as_bytes());
        number_field(reply, "create_time", self.created_ms as u64 / 1000);
        number_field(reply, "last_update_time", self.updated_ms as u64 / 1000);
        number_field(reply, "last_ack_time", self.heard_ms as u64 / 1000);
        text_field(reply, "state", self.state);
        text_field(reply, "message", &self.message);
        // Memory copied by a fork, of which there is none.
        number_field(reply, "cow_size", 0);
        number_field(reply, "remaining_repl_size", self.unsent_bytes as u64);
    }
}
