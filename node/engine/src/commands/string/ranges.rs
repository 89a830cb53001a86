//! Parts of strings.

use keyfleet_store::BlobRef;

use super::reply_shared;
use crate::prelude::*;

/// GETRANGE copies a shorter part, so that a small reply does not keep a large buffer alive.
const MIN_SHARED_BYTES: usize = 1 << 20;

/// Writes into a string at an offset, filling any gap with zeros, and returns its new length.
fn overwrite(db: &mut Db, key: &[u8], offset: usize, bytes: &[u8]) -> Outcome<usize> {
    let end = offset.saturating_add(bytes.len());
    db.check_string_len(end)?;
    db.edit_string(key, |text| {
        text.write(offset, bytes);
        text.len()
    })
}

fn len_for_write(db: &mut Db, key: &[u8]) -> Outcome<Option<usize>> {
    Ok(db.write_string(key)?.and_then(|entry| entry.string()).map(BlobRef::len))
}

pub(super) fn append(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let (key, bytes) = (args[1], args[2]);
    match len_for_write(db, key)? {
        Some(len) => reply.count(overwrite(db, key, len, bytes)?),
        None => {
            db.put(key, OwnedValue::String(bytes), None);
            reply.count(bytes.len());
        }
    }
    db.changed(key, Events::STRING, "append", 1);
    Ok(())
}

pub(super) fn setrange(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let (key, bytes) = (args[1], args[3]);
    let offset = usize::try_from(args::integer(args[2])?).map_err(|_| Error::new("ERR offset is out of range"))?;
    let mut len = len_for_write(db, key)?.unwrap_or(0);
    if !bytes.is_empty() {
        len = overwrite(db, key, offset, bytes)?;
        db.changed(key, Events::STRING, "setrange", 1);
    }
    reply.count(len);
    Ok(())
}

pub(super) fn getrange(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let (start, end) = (args::integer(args[2])?, args::integer(args[3])?);
    let entry = db.read(args[1]);
    let string = entry.map(|entry| entry.string().ok_or(Error::WRONG_TYPE)).transpose()?.unwrap_or_default();
    let place = |index: i64| if index < 0 { (string.len() as i64 + index).max(0) } else { index } as usize;
    let is_backwards = start < 0 && end < 0 && start > end;
    let end = if is_backwards { 0 } else { (place(end) + 1).min(string.len()) };
    let part = place(start).min(end)..end;
    match entry.and_then(Entry::object) {
        Some(Object::Text(text)) if part.len() >= MIN_SHARED_BYTES => reply_shared(text, part, reply),
        _ => reply.bulk(string.read(part)),
    }
    Ok(())
}
