//! A stream's entries, and the counters that outlive them.
//!
//! A block of one entry may be of any size, so no write copies it: it is kept or dropped whole.

use std::sync::Arc;

use super::block::{Block, Entry};
use super::{Group, StreamId};
use crate::sharing::{Footprint, is_shared};
use crate::types::BlockLimit;
use crate::types::ordered::OrderedMap;

#[derive(Clone, Debug, Default)]
pub struct Log {
    /// By the ID of the first entry that each block ever held. No block is empty.
    blocks: OrderedMap<StreamId, Arc<Block>>,
    /// The memory of all blocks.
    block_bytes: usize,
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
        self.blocks.estimated_node_bytes() + self.block_bytes
    }

    pub(super) fn shared_bytes(&self) -> usize {
        self.blocks.shared_bytes()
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
        self.blocks.at_or_before(&id)?.1.iter().find(|entry| entry.id == id)
    }

    /// The entries from `start` to `end`, both included, oldest first.
    pub fn range(&self, start: StreamId, end: StreamId) -> impl Iterator<Item = Entry<'_>> {
        let base = self.blocks.at_or_before(&start).map_or(start, |(base, _)| *base);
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
        self.add_block(first_id, block);
    }

    /// Adds an entry whose ID is above every other. `pairs` holds names and values in turn.
    pub fn append(&mut self, id: StreamId, pairs: &[&[u8]], limit: BlockLimit) {
        self.len += 1;
        self.last_id = id;
        self.entries_added += 1;
        if let Some((_, last)) = self.blocks.last_key_value() {
            let has_room = last.has_room(pairs.iter().map(|string| string.len()).sum(), limit);
            let last = self.blocks.last_value_mut().expect("the log has a block");
            if has_room {
                return change(last, &mut self.block_bytes, |block| block.append(id, pairs));
            }
            if !is_shared(last) {
                change(last, &mut self.block_bytes, Block::seal);
            }
        }
        let mut block = Block::new(id, pairs.iter().copied().step_by(2));
        block.append(id, pairs);
        self.add_block(id, block);
    }

    pub fn remove(&mut self, id: StreamId) -> bool {
        let Some((&base, block)) = self.blocks.at_or_before(&id) else { return false };
        let Some(index) = block.iter().position(|entry| entry.id == id) else { return false };
        if block.len() == 1 {
            self.drop_block(base);
        } else {
            self.change_block(base, |block| block.remove(index));
        }
        self.len -= 1;
        self.max_deleted_id = self.max_deleted_id.max(id);
        true
    }

    fn add_block(&mut self, base: StreamId, block: Block) {
        let block = Arc::new(block);
        self.block_bytes += block.total_bytes();
        self.blocks.insert(base, block);
    }

    fn change_block(&mut self, base: StreamId, write: impl FnOnce(&mut Block)) {
        change(self.blocks.get_mut(&base).expect("the block is in the log"), &mut self.block_bytes, write);
    }

    fn drop_block(&mut self, base: StreamId) {
        self.block_bytes -= self.blocks.remove(&base).expect("the block is in the log").total_bytes();
    }

    /// Drops the oldest entries, and returns how many.
    pub fn trim(&mut self, keep: Keep, precision: Precision) -> usize {
        let before = self.len;
        while let Some((&base, block)) = self.blocks.first_key_value() {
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
                if doomed > 0 {
                    self.change_block(base, |block| block.discard_oldest(doomed));
                }
                break;
            }
            self.drop_block(base);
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

/// Writes to a block, and keeps a total that includes its size true.
fn change(block: &mut Arc<Block>, total_bytes: &mut usize, write: impl FnOnce(&mut Block)) {
    *total_bytes -= block.total_bytes();
    write(Block::edit(block));
    *total_bytes += block.total_bytes();
}
