//! The commands that make a large stream again, with its groups.
//!
//! An entry can still be pending after it was deleted or trimmed, but XCLAIM takes only entries that
//! exist. So each such *orphan* gets a placeholder entry, which is removed once it has been claimed.
//! No command sets when a consumer was last seen, so that becomes the time of the move.

use itertools::{EitherOrBoth, Itertools};

use super::{Entry, Group, Stream, StreamId};
use crate::value::{Script, Sent, batches};

/// Every ID that is an entry's or is pending in a group, in order. An orphan's comes without an entry.
fn merged(stream: &Stream) -> impl Iterator<Item = (StreamId, Option<Entry<'_>>)> {
    let pending = stream.groups().values().map(|group| group.pending().keys().copied()).kmerge().dedup();
    let entries = stream.log().range(StreamId::MIN, StreamId::MAX);
    entries.merge_join_by(pending, |entry, id| entry.id.cmp(id)).map(|pair| match pair {
        EitherOrBoth::Left(entry) | EitherOrBoth::Both(entry, _) => (entry.id, Some(entry)),
        EitherOrBoth::Right(id) => (id, None),
    })
}

/// The orphans that a trim would not remove, since an entry comes before them.
fn inner_orphans(stream: &Stream) -> impl Iterator<Item = StreamId> {
    let from_first_entry = merged(stream).skip_while(|(_, entry)| entry.is_none());
    from_first_entry.filter(|(_, entry)| entry.is_none()).map(|(id, _)| id)
}

/// XDEL raises the highest deleted ID, and nothing can take that back to zero. So a stream from an old
/// file, which has no record of its deletions, cannot be made again by commands if it has inner orphans.
pub fn can_rebuild(stream: &Stream) -> bool {
    inner_orphans(stream).all(|id| id <= stream.log().max_deleted_id)
}

pub fn rebuild(script: &mut Script, key: &[u8], stream: &Stream) -> Sent {
    for (name, group) in stream.groups().iter() {
        let position = group.last_delivered_id.to_string();
        let read = group.entries_read.map_or("-1".into(), |count| count.to_string());
        #[rustfmt::skip]
        script.add(&[b"XGROUP", b"CREATE", key, name, position.as_bytes(), b"MKSTREAM", b"ENTRIESREAD", read.as_bytes()])?;
    }
    for (id, entry) in merged(stream) {
        let id = id.to_string();
        let mut words = vec![b"XADD", key, id.as_bytes()];
        match entry {
            Some(entry) => words.extend(entry.fields().flat_map(<[_; 2]>::from)),
            None => words.extend([&b""[..]; 2]),
        }
        script.add(&words)?;
    }
    for (name, group) in stream.groups().iter() {
        fill_group(script, key, name, group)?;
    }
    remove_placeholders(script, key, stream)?;
    let log = stream.log();
    let [last, added, deleted] =
        [log.last_id.to_string(), log.entries_added.to_string(), log.max_deleted_id.to_string()];
    script.add(&[
        b"XSETID",
        key,
        last.as_bytes(),
        b"ENTRIESADDED",
        added.as_bytes(),
        b"MAXDELETEDID",
        deleted.as_bytes(),
    ])
}

fn fill_group(script: &mut Script, key: &[u8], name: &[u8], group: &Group) -> Sent {
    for consumer in group.consumers() {
        script.add(&[b"XGROUP", b"CREATECONSUMER", key, name, consumer.name()])?;
    }
    let runs = group.pending().iter().chunk_by(|(_, pending)| (&*pending.consumer, pending.delivery));
    for ((consumer, delivery), run) in &runs {
        let time = delivery.at_ms.to_string();
        let count = delivery.count.to_string();
        for ids in batches(run.map(|(id, _)| id.to_string()), String::len) {
            let mut words = vec![b"XCLAIM", key, name, consumer, b"0"];
            words.extend(ids.iter().map(String::as_bytes));
            words.extend([b"TIME", time.as_bytes(), b"RETRYCOUNT", count.as_bytes(), b"FORCE", b"JUSTID"]);
            script.add(&words)?;
        }
    }
    Ok(())
}

fn remove_placeholders(script: &mut Script, key: &[u8], stream: &Stream) -> Sent {
    script.add_batched(&[b"XDEL", key], inner_orphans(stream).map(|id| [id.to_string().into_bytes()]))?;
    let leading_orphans = merged(stream).take_while(|(_, entry)| entry.is_none());
    let mut len = stream.len() + merged(stream).take_while(|(_, entry)| entry.is_none()).count();
    for orphans in batches(leading_orphans, |_| 0) {
        len -= orphans.len();
        script.add(&[b"XTRIM", key, b"MAXLEN", len.to_string().as_bytes()])?;
    }
    Ok(())
}
