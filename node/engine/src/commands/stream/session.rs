//! What one command does to a group on behalf of one consumer.
//!
//! Who gets which entry depends on the clock, so replicas are told the outcome: an XCLAIM for each
//! entry that changed hands, and the group's new position.

use keyfleet_store::types::stream::{Delivery, Group as ConsumerGroup, Log};
use keyfleet_store::types::{Stream, StreamId};

use super::groups::report;
use super::ids::IdText;
use super::no_key_or_group;
use crate::commands::collection::propagate_in_batches;
use crate::prelude::*;

#[derive(Clone, Copy)]
pub struct Names<'a> {
    pub key: &'a [u8],
    pub group: &'a [u8],
    pub consumer: &'a [u8],
}

pub struct Session<'a> {
    pub log: &'a Log,
    pub group: &'a mut ConsumerGroup,
    pub consumer: &'a [u8],
    pub now_ms: i64,
    assigned: Vec<(StreamId, Delivery)>,
    dropped: Vec<IdText>,
}

impl Session<'_> {
    /// Makes an entry pending for the consumer.
    pub fn assign(&mut self, id: StreamId, delivery: Delivery) {
        self.group.assign(id, self.consumer, delivery);
        self.assigned.push((id, delivery));
    }

    /// Forgets that an entry which has been deleted is pending.
    pub fn drop_pending(&mut self, id: StreamId) {
        if self.group.acknowledge(id) {
            self.dropped.push(id.into());
        }
    }
}

/// Runs `work` for a consumer, who is added if need be, and replicates what it changed.
pub fn run<T>(db: &mut Db, names: Names, work: impl FnOnce(&mut Session) -> T) -> Outcome<T> {
    let (Names { key, group: group_name, consumer }, now_ms) = (names, db.now_ms());
    let found = db.write_as::<Stream>(key)?.and_then(|stream| stream.group_mut(group_name));
    let (log, group) = found.ok_or_else(|| no_key_or_group(key, group_name))?;
    let (is_new, old_position) = (group.add_consumer(consumer, now_ms), group.last_delivered_id);

    let mut session = Session { log, group, consumer, now_ms, assigned: Vec::new(), dropped: Vec::new() };
    let result = work(&mut session);

    let Session { group, assigned, dropped, .. } = session;
    if let Some(consumer) = group.consumer_mut(consumer) {
        consumer.seen_at_ms = now_ms;
        consumer.active_at_ms = if assigned.is_empty() { consumer.active_at_ms } else { Some(now_ms) };
    }
    let has_moved = group.last_delivered_id != old_position;
    let (position, entries_read) =
        (IdText::from(group.last_delivered_id), group.entries_read.map_or(-1, |count| count as i64));
    if is_new {
        report(db, key, "xgroup-createconsumer");
        // An XCLAIM adds its consumer.
        if assigned.is_empty() {
            db.propagate(&[b"XGROUP", &b"CREATECONSUMER"[..], key, group_name, consumer]);
        }
    }
    assigned.iter().for_each(|&(id, delivery)| propagate_claim(db, names, id, delivery, &position));
    propagate_in_batches(db, &[b"XACK", key, group_name], &dropped);
    if has_moved {
        let mut digits = itoa::Buffer::new();
        let entries_read = digits.format(entries_read).as_bytes();
        db.propagate(&[&b"XGROUP"[..], b"SETID", key, group_name, position.as_ref(), b"ENTRIESREAD", entries_read]);
    }
    // The consumer has been seen, even if nothing else has changed.
    db.changed_quietly(key, (assigned.len() + dropped.len()).max(has_moved.into()));
    Ok(result)
}

fn propagate_claim(db: &mut Db, names: Names, id: StreamId, delivery: Delivery, position: &IdText) {
    let (id, mut time, mut count) = (IdText::from(id), itoa::Buffer::new(), itoa::Buffer::new());
    let (time, count) = (time.format(delivery.at_ms).as_bytes(), count.format(delivery.count).as_bytes());
    let Names { key, group, consumer } = names;
    #[rustfmt::skip]
    db.propagate(&[
        b"XCLAIM", key, group, consumer, b"0", id.as_ref(),
        b"TIME", time, b"RETRYCOUNT", count, b"FORCE", b"JUSTID", b"LASTID", position.as_ref(),
    ]);
}
