//! One table of entries: a whole database, or one slot of it in a cluster.

use crate::Entry;
use crate::deadlines::Deadlines;
use crate::table::Table;

#[derive(Default)]
pub(crate) struct Shard {
    pub table: Table<Entry>,
    pub deadlines: Deadlines,
    pub field_deadlines: Deadlines,
    pub volatile_keys: usize,
    /// See [`crate::Keyspace::withhold`].
    pub is_withheld: bool,
    /// An entry is owed to each snapshot lane whose bit differs between its marks and this.
    pub settled_marks: u8,
    /// The lanes that have not finished walking this table.
    pub unwalked_lanes: u8,
}
