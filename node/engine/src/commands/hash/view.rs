//! Looking up a hash so that no command sees a field whose time has passed.

use keyfleet_store::types::Hash;
use keyfleet_store::types::hash::Field;

use crate::commands::sampling::Population;
use crate::data::Expiry;
use crate::prelude::*;

/// A hash without the expired fields that a replica, or a paused primary, may not remove.
#[derive(Clone, Copy)]
pub struct Visible<'a> {
    hash: &'a Hash,
    hidden_before_ms: i64,
}

/// Removes a hash's expired fields, or else returns the time before which they are to be hidden.
#[inline]
pub fn prepare_read(db: &mut Db, key: &[u8]) -> i64 {
    match db.caller.expiry {
        Expiry::Hide => return db.now_ms(),
        Expiry::Remove => db.expire_fields(key),
        Expiry::Ignore => {}
    }
    i64::MIN
}

#[inline]
pub fn read_hash<'a>(db: &'a mut Db, key: &[u8]) -> Outcome<Option<Visible<'a>>> {
    let hidden_before_ms = prepare_read(db, key);
    Ok(db.read_as::<Hash>(key)?.map(|hash| Visible { hash, hidden_before_ms }))
}

#[inline]
pub fn write_hash<'a>(db: &'a mut Db, key: &[u8]) -> Outcome<Option<&'a mut Hash>> {
    db.expire_fields(key);
    db.write_as(key)
}

#[inline]
pub fn write_or_create_hash<'a>(db: &'a mut Db, key: &[u8]) -> Outcome<&'a mut Hash> {
    db.expire_fields(key);
    db.write_or_create(key)
}

#[inline]
pub fn is_visible(field: &Field<'_>, hidden_before_ms: i64) -> bool {
    field.expires_at_ms.is_none_or(|at_ms| at_ms >= hidden_before_ms)
}

impl<'a> Visible<'a> {
    #[inline]
    pub fn get(self, name: &[u8]) -> Option<Field<'a>> {
        self.hash.get(name).filter(|field| is_visible(field, self.hidden_before_ms))
    }
}

impl<'a> Population for Visible<'a> {
    type Item = Field<'a>;

    fn len(&self) -> usize {
        let may_hide = self.hidden_before_ms > i64::MIN && self.hash.next_expiry_ms().is_some();
        self.hash.len() - if may_hide { self.hash.expired(self.hidden_before_ms).count() } else { 0 }
    }

    fn all(&self) -> impl Iterator<Item = Field<'a>> {
        self.hash.iter().filter(|field| is_visible(field, self.hidden_before_ms))
    }

    fn pick(&self, rng: &mut fastrand::Rng) -> Option<Field<'a>> {
        self.hash.random(rng).filter(|field| is_visible(field, self.hidden_before_ms))
    }

    fn name<'b>(field: &'b Field<'a>) -> &'b [u8] {
        field.name
    }

    fn write_value(field: &Field<'a>, reply: &mut Replies) {
        reply.bulk(field.value);
    }
}
