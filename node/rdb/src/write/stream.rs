//! Streams, whose entries the format holds only in listpacks. `read::stream` has the layout.

use std::io::{self, Write};

use keyfleet_store::types::stream::{Block, Group};
use keyfleet_store::types::{Stream, StreamId, parse_integer};

use super::Output;
use super::output::WINDOW_BYTES;
use crate::Version;
use crate::format::stream_flag;

pub fn write_stream(output: &mut Output<impl Write>, stream: &Stream, version: Version) -> io::Result<()> {
    let log = stream.log();
    let mut buffer = Vec::new();
    output.length(log.blocks().len() as u64);
    for block in log.blocks() {
        let base = block.iter().next().map_or(StreamId::MIN, |entry| entry.id);
        output.string(&raw_id(base))?;
        write_block(output, block, base, &mut buffer)?;
    }
    output.length(log.len() as u64);
    for id in [log.last_id, log.first_id(), log.max_deleted_id] {
        write_id(output, id);
    }
    output.length(log.entries_added);
    output.length(stream.groups().len() as u64);
    stream.groups().iter().try_for_each(|(name, group)| {
        output.string(name)?;
        write_group(output, group, version)
    })
}

fn write_group(output: &mut Output<impl Write>, group: &Group, version: Version) -> io::Result<()> {
    write_id(output, group.last_delivered_id);
    output.length(group.entries_read.unwrap_or(u64::MAX));
    output.length(group.pending().len() as u64);
    for (id, pending) in group.pending() {
        output.drain_if_full()?;
        output.fixed(raw_id(*id));
        output.fixed(pending.delivery.at_ms.to_le_bytes());
        output.length(pending.delivery.count);
    }
    output.length(group.consumers().len() as u64);
    for consumer in group.consumers() {
        output.string(consumer.name())?;
        output.fixed(consumer.seen_at_ms.to_le_bytes());
        if version >= Version::V11 {
            output.fixed(consumer.active_at_ms.unwrap_or(-1).to_le_bytes());
        }
        output.length(consumer.pending().len() as u64);
        for id in consumer.pending().iter() {
            output.drain_if_full()?;
            output.fixed(raw_id(*id));
        }
    }
    Ok(())
}

fn raw_id(id: StreamId) -> [u8; 16] {
    u128::from(id).to_be_bytes()
}

fn write_id(output: &mut Output<impl Write>, id: StreamId) {
    output.length(id.ms);
    output.length(id.seq);
}

/// Writes a block as one listpack, whose header gives its size. One that is too large for the
/// buffer is only measured at first, and is then encoded again on its way out.
fn write_block(output: &mut Output<impl Write>, block: &Block, base: StreamId, buffer: &mut Vec<u8>) -> io::Result<()> {
    let mut header = [0; 6];
    buffer.clear();
    buffer.extend(header);
    let mut size = header.len();
    let count = Listpack::encode(block, base, |bytes| {
        size += bytes.len();
        if size <= WINDOW_BYTES {
            buffer.extend_from_slice(bytes);
        }
    });
    let stored_size = u32::try_from(size).map_err(|_| io::Error::other("a stream entry exceeds 4 GiB"))?;
    header[..4].copy_from_slice(&stored_size.to_le_bytes());
    header[4..].copy_from_slice(&u16::try_from(count).unwrap_or(u16::MAX).to_le_bytes());
    if size <= WINDOW_BYTES {
        buffer[..header.len()].copy_from_slice(&header);
        return output.string(buffer);
    }
    output.long_string(size, |visit| {
        visit(&header);
        Listpack::encode(block, base, visit);
    })
}

/// `read::listpack` has the layout.
struct Listpack<F> {
    emit: F,
    count: usize,
}

impl<F: FnMut(&[u8])> Listpack<F> {
    /// Emits all that follows the header, and returns the number of elements.
    fn encode(block: &Block, base: StreamId, emit: F) -> usize {
        let mut listpack = Self { emit, count: 0 };
        listpack.block(block, base);
        (listpack.emit)(&[0xff]);
        listpack.count
    }

    fn block(&mut self, block: &Block, base: StreamId) {
        self.integers([block.len() as i64, 0, block.names().len() as i64]);
        block.names().for_each(|name| self.string(name));
        self.integers([0]);
        for entry in block.iter() {
            let (start, shares_names) = (self.count, entry.shares_names());
            let flags = if shares_names { stream_flag::SHARES_NAMES } else { 0 };
            self.integers([flags, (entry.id.ms - base.ms) as i64, entry.id.seq.wrapping_sub(base.seq) as i64]);
            if !shares_names {
                self.integers([entry.fields().len() as i64]);
            }
            for (name, value) in entry.fields() {
                if !shares_names {
                    self.string(name);
                }
                self.string(value);
            }
            self.integers([(self.count - start) as i64]);
        }
    }

    fn integers<const N: usize>(&mut self, numbers: [i64; N]) {
        for number in numbers {
            let bytes = number.to_le_bytes();
            match number {
                0..0x80 => self.element(&[bytes[0]], &[]),
                -0x1000..0x1000 => self.element(&[0xc0 | bytes[1] & 0x1f], &bytes[..1]),
                -0x8000..0x8000 => self.element(&[0xf1], &bytes[..2]),
                -0x80_0000..0x80_0000 => self.element(&[0xf2], &bytes[..3]),
                -0x8000_0000..0x8000_0000 => self.element(&[0xf3], &bytes[..4]),
                _ => self.element(&[0xf4], &bytes),
            }
        }
    }

    fn string(&mut self, string: &[u8]) {
        let [a, b, c, d] = (string.len() as u32).to_le_bytes();
        match (parse_integer(string), string.len()) {
            (Some(number), _) => self.integers([number]),
            (None, 0..0x40) => self.element(&[0x80 | a], string),
            (None, 0x40..0x1000) => self.element(&[0xe0 | b, a], string),
            (None, _) => self.element(&[0xf0, a, b, c, d], string),
        }
    }

    fn element(&mut self, header: &[u8], body: &[u8]) {
        (self.emit)(header);
        (self.emit)(body);
        let size = header.len() + body.len();
        let groups = back_length_size(size);
        for group in (0..groups).rev() {
            let more = if group + 1 < groups { 0x80 } else { 0 };
            (self.emit)(&[(size >> (7 * group)) as u8 & 0x7f | more]);
        }
        self.count += 1;
    }
}

/// The size of the mirrored length after a listpack element of `size` bytes. Valkey 9 alone
/// expects one byte fewer at the sizes that start the last three ranges.
fn back_length_size(size: usize) -> usize {
    match size {
        0..128 => 1,
        128..16_383 => 2,
        16_383..2_097_151 => 3,
        2_097_151..268_435_455 => 4,
        _ => 5,
    }
}
