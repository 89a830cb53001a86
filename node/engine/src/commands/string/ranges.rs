//! Parts of strings.

use crate::prelude::*;

/// Writes into a string at an offset, filling any gap with zeros, and returns its new length.
fn overwrite(db: &mut Db, key: &[u8], offset: usize, bytes: &[u8]) -> Outcome<usize> {
    let end = offset.saturating_add(bytes.len());
    db.check_string_len(end)?;
    if !db.exists(key) {
        db.put(key, OwnedValue::String(b""), None);
    }
    let text = db.write(key).and_then(Entry::text_mut).ok_or(Error::WRONG_TYPE)?;
    text.resize(end.max(text.len()), 0);
    text[offset..end].copy_from_slice(bytes);
    Ok(text.len())
}

fn len_for_write(db: &mut Db, key: &[u8]) -> Outcome<Option<usize>> {
    Ok(db.write_string(key)?.and_then(|entry| entry.string()).map(<[u8]>::len))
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
    let string = db.read_string(args[1])?.unwrap_or_default();
    let place = |index: i64| if index < 0 { (string.len() as i64 + index).max(0) } else { index } as usize;
    let is_backwards = start < 0 && end < 0 && start > end;
    let part = string.get(place(start)..(place(end) + 1).min(string.len())).filter(|_| !is_backwards);
    reply.bulk(part.unwrap_or_default());
    Ok(())
}
