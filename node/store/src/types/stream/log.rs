//! A stream's entries, and the counters that outlive them.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::block::{Block, Entry};
use super::{Group, StreamId};
use crate::types::{BlockLimit, estimate_total};

#[derive(Clone, Debug, Default)]
pub struct Log {
    /// By the ID of the first entry that each block ever held. No block is empty.
    blocks: BTreeMap<StreamId, Arc<Block>>,
    len: usize,
    /// New entries must be above this, even when the entry that had it is gone.
    pub last_id: StreamId,
    /// The highest ID that was deleted by name rather than trimmed.
    pub max_deleted_id: StreamId,
    pub entries_added: u64,
}

/// Which entries a trim keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keep {
    Newest(usize),
    From(StreamId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Precision {
    Exact,
    /// Drop only whole blocks, and no more than this many entries.
    WholeBlocks {
        most: usize,
    },
}

impl Log {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(super) fn memory_usage(&self) -> usize {
        estimate_total(self.blocks.values().map(|block| block.memory_usage()), self.blocks.len())
    }

    pub fn first(&self) -> Option<Entry<'_>> {
        self.blocks.first_key_value()?.1.iter().next()
    }

    pub fn last(&self) -> Option<Entry<'_>> {
        self.blocks.last_key_value()?.1.iter().next_back()
    }

    /// The ID of the oldest entry, or 0-0 when there is none.
    pub fn first_id(&self) -> StreamId {
        self.first().map_or(StreamId::MIN, |entry| entry.id)
    }

    pub fn get(&self, id: StreamId) -> Option<Entry<'_>> {
        self.blocks.range(..=id).next_back()?.1.iter().find(|entry| entry.id == id)
    }

    /// The entries from `start` to `end`, both included, oldest first.
    pub fn range(&self, start: StreamId, end: StreamId) -> impl Iterator<Item = Entry<'_>> {
        let base = self.blocks.range(..=start).next_back().map_or(start, |(base, _)| *base);
        let blocks = self.blocks.range(base..).filter(move |(_, block)| block.last_id() >= start);
        blocks
            .flat_map(|(_, block)| block.iter())
            .skip_while(move |entry| entry.id < start)
            .take_while(move |entry| entry.id <= end)
    }

    /// The entries from `end` back to `start`, both included.
    pub fn range_rev(&self, start: StreamId, end: StreamId) -> impl Iterator<Item = Entry<'_>> {
        let blocks = self.blocks.range(..=end).rev();
        blocks
            .flat_map(|(_, block)| block.iter().rev())
            .skip_while(move |entry| entry.id > end)
            .take_while(move |entry| entry.id >= start)
    }

    pub fn blocks(&self) -> impl ExactSizeIterator<Item = &Block> {
        self.blocks.values().map(Arc::as_ref)
    }

    /// Adds stored entries whose IDs are above every other. The counters are left to the caller.
    pub fn append_block(&mut self, mut block: Block) {
        let Some(first_id) = block.iter().next().map(|entry| entry.id) else { return };
        block.seal();
        self.len += block.len();
        self.blocks.insert(first_id, Arc::new(block));
    }

    /// Adds an entry whose ID is above every other. `pairs` holds names and values in turn.
    pub fn append(&mut self, id: StreamId, pairs: &[&[u8]], limit: BlockLimit) {
        self.len += 1;
        self.last_id = id;
        self.entries_added += 1;
        if let Some(mut last) = self.blocks.last_entry() {
            if last.get().has_room(pairs, limit) {
                return Arc::make_mut(last.get_mut()).append(id, pairs);
            }
            Arc::make_mut(last.get_mut()).seal();
        }
        let mut block = Block::new(id, pairs.iter().copied().step_by(2));
        block.append(id, pairs);
        self.blocks.insert(id, Arc::new(block));
    }

    pub fn remove(&mut self, id: StreamId) -> bool {
        let Some((&base, block)) = self.blocks.range_mut(..=id).next_back() else { return false };
        let block = Arc::make_mut(block);
        if !block.remove(id) {
            return false;
        }
        if block.is_empty() {
            self.blocks.remove(&base);
        }
        self.len -= 1;
        self.max_deleted_id = self.max_deleted_id.max(id);
        true
    }

    /// Drops the oldest entries, and returns how many.
    pub fn trim(&mut self, keep: Keep, precision: Precision) -> usize {
        let before = self.len;
        while let Some(mut oldest) = self.blocks.first_entry() {
            let block = oldest.get_mut();
            let doomed = match (keep, precision) {
                (Keep::Newest(count), _) => self.len.saturating_sub(count).min(block.len()),
                (Keep::From(id), _) if block.last_id() < id => block.len(),
                (Keep::From(_), Precision::WholeBlocks { .. }) => 0,
                (Keep::From(id), _) => block.iter().take_while(|entry| entry.id < id).count(),
            };
            if let Precision::WholeBlocks { most } = precision
                && (doomed < block.len() || before - self.len + doomed > most)
            {
                break;
            }
            self.len -= doomed;
            if doomed < block.len() {
                Arc::make_mut(block).discard_oldest(doomed);
                break;
            }
            oldest.remove();
        }
        before - self.len
    }

    /// Whether an entry at or after `id` may have been deleted from among those that remain.
    pub fn has_gaps_from(&self, id: StreamId) -> bool {
        !self.is_empty() && self.max_deleted_id != StreamId::MIN && id <= self.max_deleted_id
    }

    /// How many entries were ever added up to `id`, where that can be told without counting.
    pub fn added_up_to(&self, id: StreamId) -> Option<u64> {
        if self.entries_added == 0 {
            return Some(0);
        }
        if id == self.last_id || (self.is_empty() && id < self.last_id) {
            return Some(self.entries_added);
        }
        let first = self.first_id();
        let precedes_deletion = id != StreamId::MIN && id < self.max_deleted_id;
        if id > self.last_id || id > first || precedes_deletion || self.has_gaps_from(first) {
            return None;
        }
        Some(self.entries_added.saturating_sub(self.len as u64) + u64::from(id == first))
    }

    /// How many entries `group` has yet to be given, where that is known.
    pub fn lag(&self, group: &Group) -> Option<i64> {
        let position = group.last_delivered_id;
        if self.is_empty() || position.max(self.max_deleted_id) < self.first_id() {
            return Some(self.len as i64);
        }
        let read =
            group.entries_read.filter(|_| !self.has_gaps_from(position)).or_else(|| self.added_up_to(position))?;
        Some(self.entries_added.wrapping_sub(read) as i64)
    }

    /// Moves `group` past the entry `id`, which is the next one after its position.
    pub fn advance(&self, group: &mut Group, id: StreamId) {
        group.entries_read = match group.entries_read {
            Some(read) if self.can_count_on(group) => Some(read.saturating_add(1)),
            _ => self.added_up_to(id),
        };
        group.last_delivered_id = id;
    }

    /// A group's counter holds only while no entry ahead of it has been deleted or trimmed.
    fn can_count_on(&self, group: &Group) -> bool {
        let position = group.last_delivered_id;
        position >= self.first_id() && !self.has_gaps_from(position)
    }
}
