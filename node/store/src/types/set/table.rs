//! A large set: a table with one allocation for each member.

use crate::ThinBytes;
use crate::relocation::Judge;
use crate::sharing::Measured;
use crate::table::{Shared, Table};

#[derive(Clone, Debug, Default)]
pub struct SetTable {
    pub(super) members: Table<ThinBytes, Shared>,
    member_bytes: usize,
}

impl SetTable {
    #[inline]
    pub fn members(&self) -> &Table<ThinBytes, Shared> {
        &self.members
    }

    pub fn relocate(&mut self, cursor: u64, judge: Judge<'_>) -> u64 {
        self.members.relocate(cursor, judge, ThinBytes::relocate)
    }

    /// Adds a member that the caller knows to be absent.
    #[inline]
    pub fn insert_absent(&mut self, hash: u64, member: &[u8]) {
        let member = ThinBytes::new(member);
        self.member_bytes += member.memory_usage();
        self.members.insert_absent(hash, member);
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        let Some(member) = self.members.remove(member) else { return false };
        self.member_bytes -= member.release();
        true
    }
}

impl Measured for SetTable {
    fn memory_usage(&self) -> usize {
        self.members.memory_usage() + self.member_bytes
    }

    fn copied_bytes(&self) -> usize {
        self.members.copied_bytes()
    }
}
