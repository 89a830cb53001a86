//! A consumer group: its position, its consumers, and the entries they have not acknowledged.

use super::StreamId;
use crate::shared_bytes::SharedBytes;
use crate::sharing::{Footprint, plain_data};
use crate::types::ordered::{OrderedMap, OrderedSet};

/// Each pending entry is listed here and under exactly one consumer.
#[derive(Clone, Debug, Default)]
pub struct Group {
    pub last_delivered_id: StreamId,
    /// How many of the stream's entries the group has passed, where that is known.
    pub entries_read: Option<u64>,
    pending: OrderedMap<StreamId, Pending>,
    consumers: OrderedMap<SharedBytes, Consumer>,
}

#[derive(Clone, Debug)]
pub struct Pending {
    pub consumer: SharedBytes,
    pub delivery: Delivery,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivery {
    pub at_ms: i64,
    pub count: u64,
}

#[derive(Clone, Debug)]
pub struct Consumer {
    /// When it last tried to read or claim.
    pub seen_at_ms: i64,
    /// When it last got an entry.
    pub active_at_ms: Option<i64>,
    name: SharedBytes,
    pending: OrderedSet<StreamId>,
}

impl Consumer {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn pending(&self) -> &OrderedSet<StreamId> {
        &self.pending
    }
}

impl Group {
    pub fn new(last_delivered_id: StreamId, entries_read: Option<u64>) -> Self {
        Self { last_delivered_id, entries_read, ..Self::default() }
    }

    pub fn pending(&self) -> &OrderedMap<StreamId, Pending> {
        &self.pending
    }

    /// The consumers in the order of their names.
    pub fn consumers(&self) -> impl ExactSizeIterator<Item = &Consumer> {
        self.consumers.values()
    }

    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name)
    }

    pub fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        self.consumers.get_mut(name)
    }

    /// Returns false, and changes nothing, if the name is taken.
    pub fn add_consumer(&mut self, name: &[u8], seen_at_ms: i64) -> bool {
        if self.consumers.contains_key(name) {
            return false;
        }
        let name = SharedBytes::new(name);
        let pending = OrderedSet::default();
        self.consumers.insert(name.clone(), Consumer { seen_at_ms, active_at_ms: None, name, pending });
        true
    }

    /// Removes a consumer with its pending entries, and returns how many it had.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        for id in consumer.pending.iter() {
            self.pending.remove(id);
        }
        Some(consumer.pending.len())
    }

    /// Makes `id` pending for a consumer, which is added if need be, and for no other.
    pub fn assign(&mut self, id: StreamId, consumer: &[u8], delivery: Delivery) {
        let Some(owner) = self.consumers.get_mut(consumer) else {
            self.add_consumer(consumer, delivery.at_ms);
            return self.assign(id, consumer, delivery);
        };
        let changes_hands = owner.pending.0.insert(id, ()).is_none();
        let pending = Pending { consumer: owner.name.clone(), delivery };
        if let Some(old) = self.pending.insert(id, pending)
            && changes_hands
        {
            self.release(id, &old.consumer);
        }
    }

    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        self.pending.remove(&id).inspect(|old| self.release(id, &old.consumer)).is_some()
    }

    fn release(&mut self, id: StreamId, consumer: &[u8]) {
        if let Some(consumer) = self.consumers.get_mut(consumer) {
            consumer.pending.0.remove(&id);
        }
    }

    /// An estimate that takes constant time.
    pub(super) fn memory_usage(&self) -> usize {
        /// A short name, and the root of a short list.
        const CONSUMER_HEAP_BYTES: usize = 96;
        let listed_under_consumers = self.pending.len() * size_of::<StreamId>() * 5 / 4;
        let consumers = self.consumers.estimated_node_bytes() + self.consumers.len() * CONSUMER_HEAP_BYTES;
        self.pending.estimated_node_bytes() + listed_under_consumers + consumers
    }
}

plain_data!(Pending);

impl Footprint for Consumer {
    fn total_bytes(&self) -> usize {
        self.name.memory_usage() + self.pending.0.total_bytes()
    }

    /// The name is left out. Its count does not tell a clone from the group's own pending entries.
    fn shared_bytes(&self) -> usize {
        self.pending.0.shared_bytes()
    }
}

impl Footprint for Group {
    fn total_bytes(&self) -> usize {
        self.pending.total_bytes() + self.consumers.total_bytes()
    }

    fn shared_bytes(&self) -> usize {
        self.pending.shared_bytes() + self.consumers.shared_bytes()
    }
}
