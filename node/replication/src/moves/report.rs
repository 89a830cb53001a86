//! What CLUSTER GETSLOTMIGRATIONS tells of a move.

use keyfleet_cluster::{NodeId, SlotSet};
use keyfleet_resp::Replies;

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
        let state = if side == Side::Export { "connecting" } else { "receiving" };
        Self {
            name,
            side,
            slots,
            source,
            target,
            created_ms: now_ms,
            updated_ms: now_ms,
            heard_ms: now_ms,
            state,
            message: String::new(),
            unsent_bytes: 0,
        }
    }

    pub fn enter(&mut self, state: &'static str, now_ms: i64) {
        self.state = state;
        self.updated_ms = now_ms;
    }

    pub fn close(&mut self, end: End, now_ms: i64) {
        let (state, message) = match end {
            End::Success => ("success", String::new()),
            End::Cancelled => ("cancelled", String::new()),
            End::Failed(reason) => ("failed", reason),
        };
        let Self { slots, source, target, .. } = self;
        tracing::info!("The move of slots {slots} from {source} to {target} has ended: {state} {message}");
        self.message = message;
        self.unsent_bytes = 0;
        self.enter(state, now_ms);
    }

    pub fn write(&self, reply: &mut Replies) {
        let ranges: Vec<_> = self.slots.ranges().map(|range| format!("{}-{}", range.start(), range.end())).collect();
        reply.map(12);
        reply.field("name").bulk(self.name.as_bytes());
        reply.field("operation").bulk(if self.side == Side::Export { "EXPORT" } else { "IMPORT" });
        reply.field("slot_ranges").bulk(ranges.join(" "));
        reply.field("target_node").bulk(self.target.as_bytes());
        reply.field("source_node").bulk(self.source.as_bytes());
        reply.field("create_time").integer(self.created_ms / 1000);
        reply.field("last_update_time").integer(self.updated_ms / 1000);
        reply.field("last_ack_time").integer(self.heard_ms / 1000);
        reply.field("state").bulk(self.state);
        reply.field("message").bulk(&self.message);
        // Memory copied by a fork, of which there is none.
        reply.field("cow_size").integer(0);
        reply.field("remaining_repl_size").integer(self.unsent_bytes as i64);
    }
}

/// How many moves of one side have ended in each way.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub succeeded: u64,
    pub cancelled: u64,
    pub failed: u64,
}

impl Tally {
    pub(super) fn count(&mut self, end: &End) {
        match end {
            End::Success => self.succeeded += 1,
            End::Cancelled => self.cancelled += 1,
            End::Failed(_) => self.failed += 1,
        }
    }
}
