//! Streams: listpacks of entries, counters, and consumer groups.
//!
//! ```text
//! listpack = | live count | deleted count | name count | name | ... | 0 | entry | ... |
//! entry    = | flags | ms - base | seq - base | value | ... | element count |
//!       or   | flags | ms - base | seq - base | name count | name | value | ... | element count |
//! ```

use std::collections::BTreeMap;
use std::io::BufRead;

use keyfleet_store::Object;
use keyfleet_store::types::stream::{Block, Delivery, Group, Log};
use keyfleet_store::types::{BlockLimit, Stream, StreamId};

use super::Input;
use super::element::Element;
use super::listpack::parse_listpack;
use crate::error::{Cause, Result, ensure};
use crate::format::stream_flag;
use crate::format::value_type::{STREAM_2, STREAM_3, STREAM_4};

pub fn read_stream(input: &mut Input<impl BufRead>, value_type: u8) -> Result<Object> {
    let mut stream = Stream::default();
    *stream.log_mut() = read_log(input, value_type)?;
    for _ in 0..input.length()? {
        let name = input.string()?;
        let group = read_group(input, value_type, stream.log())?;
        ensure(stream.groups_mut().insert(name.into(), group).is_none(), "a consumer group appears twice")?;
    }
    if value_type == STREAM_4 {
        let (_duration, _size) = (input.length()?, input.length()?);
        if input.length()? > 0 {
            return Err(Cause::Unsupported("a stream that tracks idempotent producers (XADD IDMP)"));
        }
        let (_added, _duplicates) = (input.length()?, input.length()?);
    }
    Ok(Object::Stream(stream))
}

fn read_log(input: &mut Input<impl BufRead>, value_type: u8) -> Result<Log> {
    let (mut log, mut buffer, mut newest) = (Log::default(), Vec::new(), None);
    for _ in 0..input.length()? {
        let base = input.string_into(&mut buffer)?.try_into().map(raw_id);
        let base = base.map_err(|_| Cause::Damaged("a stream's node key is not an ID"))?;
        let elements = parse_listpack(input.string_into(&mut buffer)?)?;
        read_entries(Elements(&elements), base, &mut newest, &mut log)?;
    }
    // Redis 5 wrote files in which this is wrong, and Redis still loads them. The entries decide.
    let _length = input.length()?;
    log.last_id = read_id(input)?;
    ensure(newest <= Some(log.last_id), "a stream has an entry above its last ID")?;
    log.entries_added = log.len() as u64;
    if value_type >= STREAM_2 {
        let _first_id = read_id(input)?;
        log.max_deleted_id = read_id(input)?;
        log.entries_added = input.length()?;
        let possible = log.len() as u64..=i64::MAX as u64;
        ensure(possible.contains(&log.entries_added), "a stream's count of added entries is impossible")?;
    }
    Ok(log)
}

/// The unread elements of a listpack.
struct Elements<'a>(&'a [Element<'a>]);

impl<'a> Elements<'a> {
    fn take(&mut self, count: i64) -> Result<&'a [Element<'a>]> {
        let taken = usize::try_from(count).ok().and_then(|count| self.0.split_off(..count));
        taken.ok_or(Cause::Damaged("a stream entry runs past the end of its listpack"))
    }

    fn integer(&mut self) -> Result<i64> {
        self.take(1)?[0].integer()
    }
}

/// A listpack becomes one block, unless it is larger than any block may be.
fn read_entries(
    mut elements: Elements<'_>,
    base: StreamId,
    newest: &mut Option<StreamId>,
    log: &mut Log,
) -> Result<()> {
    const LARGEST: BlockLimit = BlockLimit { entries: 0, bytes: BlockLimit::MAX_BYTES };
    let (live, deleted, name_count) = (elements.integer()?, elements.integer()?, elements.integer()?);
    let names = elements.take(name_count)?;
    ensure(elements.integer()? == 0, "a stream's listpack has a wrong header")?;
    // Each block has its own copy of the names, so long ones would multiply if the listpack were split.
    let may_split = names.iter().map(|name| 1 + name.len()).sum::<usize>() < LARGEST.bytes / 8;
    let mut block: Option<Block> = None;
    let mut live_seen = 0;
    let mut deleted_seen = 0;
    while !elements.0.is_empty() {
        let before = elements.0.len();
        let flags = elements.integer()?;
        let ms = base.ms.wrapping_add_signed(elements.integer()?);
        let id = StreamId { ms, seq: base.seq.wrapping_add_signed(elements.integer()?) };
        let shares_names = flags & stream_flag::SHARES_NAMES != 0;
        let string_count = if shares_names { name_count } else { elements.integer()?.saturating_mul(2) };
        let strings = elements.take(string_count)?.iter().map(|string| &**string);
        let size = before - elements.0.len();
        ensure(elements.integer()? == size as i64, "a stream entry has the wrong element count")?;
        if flags & stream_flag::DELETED != 0 {
            deleted_seen += 1;
            continue;
        }
        ensure(string_count > 0, "a stream entry has no fields")?;
        ensure(newest.replace(id) < Some(id), "a stream's entries are out of order")?;
        live_seen += 1;
        let added_bytes = strings.clone().map(<[u8]>::len).sum();
        if let Some(full) = block.take_if(|block| may_split && !block.has_room(added_bytes, LARGEST)) {
            log.append_block(full);
        }
        let block = block.get_or_insert_with(|| Block::new(id, names.iter().map(|name| &**name)));
        if shares_names {
            block.append_values(id, strings);
        } else {
            block.append(id, &strings.collect::<Vec<_>>());
        }
    }
    ensure((live, deleted) == (live_seen, deleted_seen), "a stream's listpack has the wrong entry counts")?;
    if let Some(block) = block {
        log.append_block(block);
    }
    Ok(())
}

fn read_group(input: &mut Input<impl BufRead>, value_type: u8, log: &Log) -> Result<Group> {
    let position = read_id(input)?;
    let entries_read = if value_type >= STREAM_2 {
        Some(input.length()?).filter(|&count| count <= i64::MAX as u64)
    } else {
        log.added_up_to(position)
    };
    let (mut group, mut unowned) = (Group::new(position, entries_read), BTreeMap::new());
    for _ in 0..input.length()? {
        let id = raw_id(input.fixed()?);
        let delivery = Delivery { at_ms: input.time_ms()?, count: input.length()? };
        ensure(unowned.insert(id, delivery).is_none(), "a pending entry appears twice")?;
    }
    for _ in 0..input.length()? {
        let (name, seen_at_ms) = (input.string()?, input.time_ms()?);
        let active_at_ms = if value_type >= STREAM_3 { input.time_ms()? } else { seen_at_ms };
        ensure(group.add_consumer(&name, seen_at_ms), "a consumer appears twice")?;
        if let Some(consumer) = group.consumer_mut(&name) {
            consumer.active_at_ms = (active_at_ms != -1).then_some(active_at_ms);
        }
        for _ in 0..input.length()? {
            let id = raw_id(input.fixed()?);
            let delivery =
                unowned.remove(&id).ok_or(Cause::Damaged("a consumer holds an entry that is not pending for it"))?;
            group.assign(id, &name, delivery);
        }
    }
    ensure(unowned.is_empty(), "a pending entry has no consumer")?;
    Ok(group)
}

fn raw_id(bytes: [u8; 16]) -> StreamId {
    u128::from_be_bytes(bytes).into()
}

fn read_id(input: &mut Input<impl BufRead>) -> Result<StreamId> {
    Ok(StreamId { ms: input.length()?, seq: input.length()? })
}
