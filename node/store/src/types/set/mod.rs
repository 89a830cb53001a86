//! Sets: sorted integers or a pack while they are small, then a table.

mod integers;
mod table;
mod value;

use std::ops::Deref;

use either::Either;

use self::integers::Integers;
use self::table::SetTable;
use super::limits::MAX_PACKED_ENTRIES;
use super::pack::{Pack, PackBuilder};
use super::{IntegerText, Limits, parse_integer};
use crate::sharing::Tracked;
use crate::table::hash_key;

/// A member's bytes: borrowed from the set, or printed from an integer.
#[derive(Clone, Copy, Debug)]
pub enum Member<'a> {
    Bytes(&'a [u8]),
    Integer(IntegerText),
}

impl Deref for Member<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Integer(text) => text,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Set(Repr);

#[derive(Clone, Debug)]
enum Repr {
    Integers(Integers),
    Packed(Pack),
    Table(Tracked<SetTable>),
}

impl Default for Set {
    fn default() -> Self {
        Self(Repr::Integers(Integers::default()))
    }
}

impl Set {
    pub fn len(&self) -> usize {
        match &self.0 {
            Repr::Integers(integers) => integers.len(),
            Repr::Packed(pack) => pack.len(),
            Repr::Table(table) => table.members().len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn contains(&self, member: &[u8]) -> bool {
        match &self.0 {
            Repr::Integers(integers) => parse_integer(member).is_some_and(|value| integers.contains(value)),
            Repr::Packed(pack) => pack.find(member, 1).is_some(),
            Repr::Table(table) => table.members().get(member).is_some(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Member<'_>> {
        match &self.0 {
            Repr::Integers(integers) => Either::Left(integers.iter().map(|value| Member::Integer(value.into()))),
            Repr::Packed(pack) => Either::Right(Either::Left(pack.iter().map(Member::Bytes))),
            Repr::Table(table) => {
                Either::Right(Either::Right(table.members().iter().map(|member| Member::Bytes(member))))
            }
        }
    }

    /// One step of a scan, which starts and ends at cursor 0. A small set is visited in one step.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Member<'a>)) -> u64 {
        if let Repr::Table(table) = &self.0 {
            return table.members().scan(cursor, |member| visit(Member::Bytes(member)));
        }
        self.iter().for_each(visit);
        0
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<Member<'_>> {
        match &self.0 {
            _ if self.is_empty() => None,
            Repr::Integers(integers) => Some(Member::Integer(integers.get(rng.usize(..integers.len())).into())),
            Repr::Packed(pack) => pack.iter().nth(rng.usize(..pack.len())).map(Member::Bytes),
            Repr::Table(table) => table.members().random(rng).map(|member| Member::Bytes(member)),
        }
    }

    /// Returns whether the member is new.
    pub fn insert(&mut self, member: &[u8], limits: &Limits) -> bool {
        match &mut self.0 {
            Repr::Table(table) => {
                let hash = hash_key(member);
                let is_new = table.members().get_hashed(hash, member).is_none();
                if is_new {
                    table.edit(|table| table.insert_absent(hash, member));
                }
                return is_new;
            }
            Repr::Packed(pack) if pack.find(member, 1).is_some() => return false,
            Repr::Packed(pack) if limits.set.allows(pack.len() + 1, member.len()) => {
                pack.append(&[member]);
                return true;
            }
            Repr::Packed(_) => self.unpack(),
            Repr::Integers(integers) => match parse_integer(member) {
                Some(value) => {
                    let is_new = integers.insert(value);
                    if is_new && integers.len() > limits.integer_set_entries.min(MAX_PACKED_ENTRIES) {
                        self.unpack();
                    }
                    return is_new;
                }
                None => self.admit_text(limits),
            },
        }
        self.insert(member, limits)
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Repr::Integers(integers) => parse_integer(member).is_some_and(|value| integers.remove(value)),
            Repr::Packed(pack) => pack.remove(member, 1),
            Repr::Table(table) => table.edit(|table| table.remove(member)),
        }
    }

    /// Turns a set of integers into one that can hold any member.
    fn admit_text(&mut self, limits: &Limits) {
        let longest = self.iter().map(|member| member.len()).max().unwrap_or(0);
        if !limits.set.allows(self.len() + 1, longest) {
            return self.unpack();
        }
        let mut builder = PackBuilder::default();
        self.iter().for_each(|member| builder.extend([&*member]));
        self.0 = Repr::Packed(builder.finish(false));
    }

    fn unpack(&mut self) {
        let mut table = SetTable::default();
        for member in self.iter() {
            table.insert_absent(hash_key(&member), &member);
        }
        self.0 = Repr::Table(Tracked::new(table));
    }
}
