//! Point-in-time copies of the keyspace, without a fork.
//!
//! Each running snapshot has a lane: one bit in every entry's marks. Starting a snapshot flips
//! the lane's bit in each table's `settled_marks`, and so every entry there is *owed* at once. An
//! entry is copied out and marked when the snapshot's cursor reaches it or just before a write
//! changes it, whichever comes first. New entries are born marked. So each key of the starting
//! instant comes out exactly once, in no particular order, and nothing else does.
//!
//! A copy is cheap: a small entry is one allocation, and a large value is shared. The cursor rests
//! while the reader is behind, but writes go on saving entries. So the owner of a snapshot must watch
//! [`Snapshot::held_bytes`], and abandon it at some limit.

use std::ops::RangeInclusive;
use std::sync::Arc;

use crate::held::{Account, Charge};
use crate::{Database, Entry, Keyspace};

/// How many snapshots can run at once: the bits in an entry's marks.
pub const MAX_SNAPSHOTS: usize = u8::BITS as usize;

/// Snapshots of some slots leave three lanes, so that a save, a rewrite and a full sync can always start.
const MAX_SLOT_SNAPSHOTS: usize = MAX_SNAPSHOTS - 3;
/// The cursor rests while the copies that wait for the reader take this much.
pub const WINDOW_BYTES: usize = 1 << 20;
/// What passing an entry takes from the budget of a walk if it is not copied.
const PASSED_ENTRY_BYTES: usize = 64;

#[derive(Debug, thiserror::Error)]
#[error("{MAX_SNAPSHOTS} snapshots are already running")]
pub struct TooManySnapshots;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Progress {
    More,
    Done,
}

/// One key as it was when the snapshot started.
pub struct Record {
    pub db: usize,
    pub entry: Entry,
}

/// Records on their way to a reader. They count as the snapshot's memory until this is dropped.
#[derive(Default)]
pub struct Batch {
    records: Vec<Record>,
    charge: Option<Arc<Charge>>,
}

impl Batch {
    pub fn records(&self) -> &[Record] {
        &self.records
    }

    /// Returns the bytes that the copy takes.
    fn add(&mut self, account: &Arc<Account>, db: usize, entry: &Entry) -> usize {
        self.records.push(Record { db, entry: entry.clone() });
        self.charge.get_or_insert_with(|| Charge::new(account)).add_entry(entry)
    }
}

/// A running snapshot. Take its batches until it is walked, or else abandon it.
pub struct Snapshot {
    /// Until every entry has been taken.
    lane: Option<usize>,
    account: Arc<Account>,
}

impl Snapshot {
    /// Whether it will give no more records.
    pub fn is_walked(&self) -> bool {
        self.lane.is_none()
    }

    /// Whether [`Self::next_batch`] would move the cursor.
    pub fn has_work(&self) -> bool {
        !self.is_walked() && self.account.copied_bytes() < WINDOW_BYTES
    }

    /// The memory that would be free if the reader had finished.
    pub fn held_bytes(&self) -> usize {
        self.account.copied_bytes() + self.account.diverged_bytes()
    }

    /// The entries that writes have saved. Unless the reader is behind, also about `budget_bytes` of others.
    pub fn next_batch(&mut self, keyspace: &mut Keyspace, budget_bytes: usize) -> Option<Batch> {
        let budget_bytes = if self.has_work() { budget_bytes } else { 0 };
        let (batch, progress) = keyspace.advance_lane(self.lane?, budget_bytes);
        if progress == Progress::Done {
            self.lane = None;
        }
        (!batch.records.is_empty()).then_some(batch)
    }

    /// Its lane is free again once [`Keyspace::tidy_snapshots`] has walked the rest.
    pub fn abandon(&mut self, keyspace: &mut Keyspace) {
        if let Some(lane) = self.lane.take() {
            keyspace.lanes.0[lane] = Lane::Abandoned;
        }
    }
}

/// One lane's way through one database. It stays with the data through SWAPDB and FLUSHDB.
#[derive(Clone, Copy)]
struct Walk {
    /// The database's number when the snapshot started.
    db: usize,
    shard: usize,
    cursor: u64,
}

#[derive(Default)]
pub(crate) struct Walks([Option<Walk>; MAX_SNAPSHOTS]);

#[derive(Default)]
enum Lane {
    #[default]
    Free,
    Running {
        /// The entries that have not been taken yet.
        batch: Batch,
        account: Arc<Account>,
    },
    Abandoned,
}

#[derive(Default)]
pub(crate) struct Lanes([Lane; MAX_SNAPSHOTS]);

impl Lanes {
    pub fn start(
        &mut self,
        databases: &mut [Database],
        slots: Option<&[RangeInclusive<u16>]>,
        account: Arc<Account>,
    ) -> Result<Snapshot, TooManySnapshots> {
        let usable = if slots.is_some() { &self.0[..MAX_SLOT_SNAPSHOTS] } else { &self.0 };
        let lane = usable.iter().rposition(|lane| matches!(lane, Lane::Free)).ok_or(TooManySnapshots)?;
        self.0[lane] = Lane::Running { batch: Batch::default(), account: account.clone() };
        for (db, database) in databases.iter_mut().enumerate().filter(|(_, database)| !database.is_empty()) {
            database.walks.0[lane] = Some(Walk { db, shard: 0, cursor: 0 });
            let every_slot = [0..=(database.shards.len() - 1) as u16];
            for slot in slots.unwrap_or(&every_slot).iter().cloned().flatten() {
                let shard = &mut database.shards[usize::from(slot)];
                if !shard.table.is_empty() {
                    shard.settled_marks ^= 1 << lane;
                    shard.unwalked_lanes |= 1 << lane;
                }
            }
        }
        Ok(Snapshot { lane: Some(lane), account })
    }

    /// Copies an entry to every lane that it is owed to.
    #[inline]
    pub fn settle(&mut self, entry: &mut Entry, settled_marks: u8, walks: &Walks) {
        if entry.marks() != settled_marks {
            self.pay(entry, settled_marks, walks);
        }
    }

    #[cold]
    fn pay(&mut self, entry: &mut Entry, settled_marks: u8, walks: &Walks) {
        let owed = entry.marks() ^ settled_marks;
        for (index, lane) in self.0.iter_mut().enumerate().filter(|(index, _)| owed >> index & 1 == 1) {
            if let Lane::Running { batch, account } = lane {
                let walk = walks.0[index].expect("an entry is owed only until its database is walked");
                batch.add(account, walk.db, entry);
            }
        }
        entry.set_marks(settled_marks);
    }

    pub fn advance<'a>(
        &mut self,
        lane: usize,
        mut databases: impl Iterator<Item = &'a mut Database>,
        mut budget_bytes: usize,
    ) -> (Batch, Progress) {
        let mut out = match &mut self.0[lane] {
            Lane::Running { batch, account } => Some((batch, &*account)),
            Lane::Abandoned => None,
            Lane::Free => panic!("the snapshot has ended"),
        };
        let mut copy =
            |db: usize, entry: &Entry| out.as_mut().map_or(0, |(batch, account)| batch.add(account, db, entry));
        let is_done = databases.all(|database| walk(database, lane, &mut budget_bytes, &mut copy) == Progress::Done);
        let batch = out.map(|(batch, _)| std::mem::take(batch)).unwrap_or_default();
        if !is_done {
            return (batch, Progress::More);
        }
        self.0[lane] = Lane::Free;
        (batch, Progress::Done)
    }

    pub fn any_running(&self) -> bool {
        self.0.iter().any(|lane| matches!(lane, Lane::Running { .. }))
    }

    /// Whether a running snapshot may still be owed entries of this database.
    pub fn need(&self, database: &Database) -> bool {
        self.0.iter().zip(&database.walks.0).any(|pair| matches!(pair, (Lane::Running { .. }, Some(_))))
    }

    pub fn first_abandoned(&self) -> Option<usize> {
        self.0.iter().position(|lane| matches!(lane, Lane::Abandoned))
    }
}

/// `copy` gets each entry that is owed, with its database's number, and returns what that cost.
fn walk(
    database: &mut Database,
    lane: usize,
    budget_bytes: &mut usize,
    copy: &mut impl FnMut(usize, &Entry) -> usize,
) -> Progress {
    let Some(walk) = &mut database.walks.0[lane] else {
        return Progress::Done;
    };
    let bit = 1 << lane;
    while let Some(shard) = database.shards.get_mut(walk.shard) {
        while shard.unwalked_lanes & bit != 0 {
            if *budget_bytes == 0 {
                return Progress::More;
            }
            let settled_marks = shard.settled_marks;
            walk.cursor = shard.table.scan_mut(walk.cursor, |entry| {
                let mut cost = PASSED_ENTRY_BYTES;
                if (entry.marks() ^ settled_marks) & bit != 0 {
                    entry.set_marks(entry.marks() ^ bit);
                    cost = cost.max(copy(walk.db, entry));
                }
                *budget_bytes = budget_bytes.saturating_sub(cost);
            });
            if walk.cursor == 0 {
                shard.unwalked_lanes &= !bit;
            }
        }
        walk.shard += 1;
        walk.cursor = 0;
    }
    database.walks.0[lane] = None;
    Progress::Done
}
