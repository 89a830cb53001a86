//! The engine, as slot moves are shown it.

use std::any::Any;

use keyfleet_cluster::{Slot, SlotSet, key_slot};
use keyfleet_config::Config;
use keyfleet_engine::client::ClientFlags;
use keyfleet_engine::table::{Begin, Table};
use keyfleet_engine::{Engine, PauseReason, Role};
use keyfleet_log::{Cursor, Log, Request};
use keyfleet_platform::Background;
use keyfleet_replication::LinkId;
use keyfleet_replication::moves::{Change, ChangeVisitor, Digest, Digests, Host, NodeState};
use keyfleet_store::Keyspace;
use keyfleet_store::buffer_limit::Budget;

use super::digest::DigestJob;

/// What the connection from a source takes to read one piece of a value.
const SOURCE_INPUT_BYTES: usize = 1 << 20;

pub struct MoveHost<'a> {
    pub engine: &'a mut Engine,
    pub background: &'a Background,
}

impl Host for MoveHost<'_> {
    fn config(&self) -> &Config {
        self.engine.config()
    }

    fn state(&self) -> NodeState {
        let engine = &*self.engine;
        let conditions = engine.conditions();
        NodeState {
            now_ms: engine.clock().now_ms(),
            is_link_up: if let Role::Replica { is_link_up } = conditions.role { Some(is_link_up) } else { None },
            is_loading: conditions.is_loading,
            is_shutting_down: engine.is_paused_for(PauseReason::Shutdown),
            is_evicting: engine.memory().is_evicting(),
            is_disk_failing: conditions.disk_error.is_some(),
            flush_count: engine.flush_count(),
            replay_error_count: engine.stats().unexpected_errors,
        }
    }

    fn keyspace(&self) -> &Keyspace {
        self.engine.keyspace()
    }

    fn keyspace_mut(&mut self) -> &mut Keyspace {
        self.engine.keyspace_for_snapshots()
    }

    fn drop_keys(&mut self, slot: Slot, most: usize) -> usize {
        self.engine.drop_slot_keys(slot, most)
    }

    fn make_room(&mut self) -> bool {
        self.engine.make_room()
    }

    fn budget(&mut self) -> &mut dyn Budget {
        self.engine
    }

    fn limit_bytes(&self) -> usize {
        self.engine.buffer_limit_bytes(self.config().slot_move_buffer_limit)
    }

    fn log(&mut self) -> &mut Log {
        self.engine.log_mut()
    }

    fn start_logging_slots(&mut self) -> Cursor {
        self.engine.start_logging_slots(key_slot)
    }

    fn stop_logging_slots(&mut self) {
        self.engine.stop_logging_slots();
    }

    fn read_changes(&mut self, cursor: &mut Cursor, slots: &SlotSet, visit: &mut ChangeVisitor<'_>) {
        self.engine.read_slot_effects(cursor, |record, table, keyspace| {
            let slot = if let keyfleet_log::Slot::One(slot) = record.slot { Some(slot) } else { None };
            if slot.is_none_or(|slot| slots.contains(slot)) {
                record.requests().for_each(|request| visit(keyspace, describe(request, slot, table)));
            }
        });
    }

    fn start_digest(&mut self, slots: &SlotSet) -> Option<Box<dyn Digest>> {
        let reservation = self.engine.memory().reservations.reserve(Digests::MAX_BYTES);
        let job = DigestJob::start(self.engine.keyspace_for_snapshots(), slots, reservation, self.background);
        Some(Box::new(job.ok()?))
    }

    fn admit_source(&mut self, link: LinkId) -> Box<dyn Any> {
        if let Some(id) = self.engine.clients().find(link.0) {
            self.engine.clients_mut()[id].flags |= ClientFlags::IMPORTER;
        }
        Box::new(self.engine.memory().reservations.reserve(SOURCE_INPUT_BYTES))
    }

    fn last_heard_ms(&self, link: LinkId) -> Option<i64> {
        let clients = self.engine.clients();
        clients.find(link.0).map(|id| clients[id].last_active_ms)
    }

    fn answer(&mut self, link: LinkId, status: &str) {
        if let Some(id) = self.engine.clients().find(link.0) {
            self.engine.send(id, |reply| reply.status(status));
        }
    }

    fn hang_up(&mut self, link: LinkId, outcome: Result<(), String>) {
        let clients = self.engine.clients_mut();
        let Some(id) = clients.find(link.0) else { return };
        match outcome {
            Ok(()) => clients[id].replies.ok(),
            Err(error) => clients[id].replies.error(error),
        }
        clients[id].flags |= ClientFlags::CLOSE_AFTER_REPLY;
        clients.touch(id);
    }
}

fn describe<'a>(
    Request { mut words, large }: Request<'a>,
    slot: Option<Slot>,
    table: &Table,
) -> Result<Change<'a>, String> {
    let command = table.resolve_effect(&words).map_err(|error| error.to_string())?;
    let slot = slot.ok_or_else(|| format!("the keys of '{}' are not in one slot", command.full_name))?;
    let positions = command.key_positions(&words).unwrap_or_default();
    let keys = positions.iter().map(|&(index, _)| words[index]).collect();
    words[0] = command.parent.map_or(command, |parent| table.all()[parent]).name.as_bytes();
    let reads_unnamed_keys = command.keys.iter().any(|spec| matches!(spec.begin, Begin::Unknown));
    Ok(Change { words, large, keys, slot, reads_unnamed_keys })
}
