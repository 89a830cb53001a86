//! Point-in-time copies of the keyspace, without a fork.
//!
//! Each running snapshot has a lane: one bit in every entry's marks. Starting a snapshot flips
//! the lane's bit in each table's `settled_marks`, and so every entry there is *owed* at once. An
//! entry is copied out and marked when the snapshot's cursor reaches it or just before a write
//! changes it, whichever comes first. New entries are born marked. So each key of the starting
//! instant comes out exactly once, in no particular order, and nothing else does.
//!
//! A copy is cheap: a small entry is one allocation, and a large value is shared.

use std::ops::RangeInclusive;

use crate::{Database, Entry};

/// How many snapshots can run at once: the bits in an entry's marks.
pub const MAX_SNAPSHOTS: usize = u8::BITS as usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SnapshotId(usize);

#[derive(Debug, thiserror::Error)]
#[error("{MAX_SNAPSHOTS} snapshots are already running")]
pub struct TooManySnapshots;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    More,
    Done,
}

/// One key as it was when the snapshot started.
pub struct Record {
    pub db: usize,
    pub entry: Entry,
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

impl Walks {
    pub fn is_idle(&self) -> bool {
        self.0.iter().all(Option::is_none)
    }

    /// The same walks from their start. Passing an entry twice is harmless, since it is marked.
    pub fn restarted(&self) -> Self {
        Self(self.0.map(|walk| Some(Walk { shard: 0, cursor: 0, ..walk? })))
    }
}

#[derive(Default)]
enum Lane {
    #[default]
    Free,
    /// With the entries that writes have saved since the last collection.
    Running(Vec<Record>),
    Abandoned,
}

#[derive(Default)]
pub(crate) struct Lanes([Lane; MAX_SNAPSHOTS]);

impl Lanes {
    pub fn start(
        &mut self,
        databases: &mut [Database],
        slots: Option<&[RangeInclusive<u16>]>,
    ) -> Result<SnapshotId, TooManySnapshots> {
        let lane = self.0.iter().position(|lane| matches!(lane, Lane::Free)).ok_or(TooManySnapshots)?;
        self.0[lane] = Lane::Running(Vec::new());
        let is_wanted =
            |slot: usize| slots.is_none_or(|ranges| ranges.iter().any(|range| range.contains(&(slot as u16))));
        for (db, database) in databases.iter_mut().enumerate().filter(|(_, database)| !database.is_empty()) {
            database.walks.0[lane] = Some(Walk { db, shard: 0, cursor: 0 });
            for (slot, shard) in database.shards.iter_mut().enumerate() {
                if !shard.table.is_empty() && is_wanted(slot) {
                    shard.settled_marks ^= 1 << lane;
                    shard.unwalked_lanes |= 1 << lane;
                }
            }
        }
        Ok(SnapshotId(lane))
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
            if let Lane::Running(saved) = lane {
                let walk = walks.0[index].expect("an entry is owed only until its database is walked");
                saved.push(Record { db: walk.db, entry: entry.clone() });
            }
        }
        entry.set_marks(settled_marks);
    }

    pub fn advance<'a>(
        &mut self,
        SnapshotId(lane): SnapshotId,
        databases: impl Iterator<Item = &'a mut Database>,
        mut entry_budget: usize,
        out: &mut Vec<Record>,
    ) -> Progress {
        let mut out = match &mut self.0[lane] {
            Lane::Running(saved) => {
                out.append(saved);
                Some(out)
            }
            Lane::Abandoned => None,
            Lane::Free => panic!("the snapshot has ended"),
        };
        for database in databases {
            if walk_database(database, lane, &mut entry_budget, out.as_deref_mut()) == Progress::More {
                return Progress::More;
            }
        }
        self.0[lane] = Lane::Free;
        Progress::Done
    }

    pub fn abandon(&mut self, SnapshotId(lane): SnapshotId) {
        assert!(matches!(self.0[lane], Lane::Running(_)), "the snapshot has ended");
        self.0[lane] = Lane::Abandoned;
    }

    pub fn any_running(&self) -> bool {
        self.0.iter().any(|lane| matches!(lane, Lane::Running(_)))
    }

    pub fn first_abandoned(&self) -> Option<SnapshotId> {
        self.0.iter().position(|lane| matches!(lane, Lane::Abandoned)).map(SnapshotId)
    }
}

fn walk_database(
    database: &mut Database,
    lane: usize,
    entry_budget: &mut usize,
    mut out: Option<&mut Vec<Record>>,
) -> Progress {
    let Some(walk) = &mut database.walks.0[lane] else {
        return Progress::Done;
    };
    let bit = 1 << lane;
    while let Some(shard) = database.shards.get_mut(walk.shard) {
        while shard.unwalked_lanes & bit != 0 {
            if *entry_budget == 0 {
                return Progress::More;
            }
            let (settled_marks, db) = (shard.settled_marks, walk.db);
            walk.cursor = shard.table.scan_mut(walk.cursor, |entry| {
                *entry_budget = entry_budget.saturating_sub(1);
                if (entry.marks() ^ settled_marks) & bit != 0 {
                    entry.set_marks(entry.marks() ^ bit);
                    if let Some(out) = &mut out {
                        out.push(Record { db, entry: entry.clone() });
                    }
                }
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
