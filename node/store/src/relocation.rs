//! Copying chosen allocations to new addresses, so that the allocator can give sparse pages back.
//!
//! It reaches entries, overflow buckets, packed values, and the elements of large lists, hashes,
//! sets and sorted sets. It changes no data, so snapshots are owed nothing.

use crate::{Keyspace, ValueType};

/// Gets each allocation's address and size, and says whether it should move.
pub type Judge<'a> = &'a mut dyn FnMut(usize, usize) -> bool;

pub(crate) fn relocate_bytes(bytes: &mut Box<[u8]>, judge: Judge<'_>) {
    if !bytes.is_empty() && judge(bytes.as_ptr().addr(), bytes.len()) {
        *bytes = bytes.clone();
    }
}

/// One walk over a keyspace, which may change between steps.
#[derive(Default)]
pub struct Relocation {
    db: usize,
    shard: usize,
    cursor: u64,
    /// The large values of the last bucket, each by its key and with its own cursor.
    unfinished: Vec<(Vec<u8>, u64)>,
}

impl Relocation {
    /// Visits a few allocations. Returns false when the walk has ended.
    pub fn step(&mut self, keyspace: &mut Keyspace, judge: Judge<'_>) -> bool {
        if let Some((key, cursor)) = self.unfinished.pop() {
            let object = keyspace.unsettled(self.db, keyspace.key(&key)).and_then(|entry| entry.object_mut());
            if let Some(cursor @ 1..) = object.map(|object| object.relocate(cursor, judge)) {
                self.unfinished.push((key, cursor));
            }
            return true;
        }
        let Some(database) = keyspace.databases_mut().get_mut(self.db) else { return false };
        let Some(shard) = database.shards.get_mut(self.shard) else {
            (self.db, self.shard) = (self.db + 1, 0);
            return true;
        };
        self.cursor = shard.table.relocate(self.cursor, judge, |entry, judge| {
            entry.relocate(judge);
            if let Some(cursor @ 1..) = entry.object_mut().map(|object| object.relocate(0, judge)) {
                self.unfinished.push((entry.key().to_vec(), cursor));
            }
        });
        self.shard += usize::from(self.cursor == 0);
        true
    }
}
