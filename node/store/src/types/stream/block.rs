//! A run of neighbouring stream entries, each one element of a segment.
//!
//! ```text
//! | ms - base ms | seq | 0     | value | value | ...         the block's own field names
//! | ms - base ms | seq | count | name | value | name | ...   other names
//! ```
//!
//! Numbers are varints, and strings follow their length. Entries of one stream nearly always have
//! the same field names, so a block stores those of its first entry once.

use smallvec::SmallVec;

use super::StreamId;
use crate::types::segment::Segment;
use crate::types::{BlockLimit, End, varint};

#[derive(Clone, Debug)]
pub struct Block {
    base_ms: u64,
    names: Box<[u8]>,
    name_count: usize,
    entries: Segment,
    /// These two count deleted entries too, so that approximate trims cut where Redis's do.
    appended: usize,
    last_id: StreamId,
}

impl Block {
    /// Starts a block with one entry. `pairs` holds names and values in turn.
    pub fn new(id: StreamId, pairs: &[&[u8]]) -> Self {
        let mut names = Vec::new();
        pairs.iter().step_by(2).for_each(|name| varint::push_prefixed(&mut names, name));
        let mut block = Self {
            base_ms: id.ms,
            names: names.into(),
            name_count: pairs.len() / 2,
            entries: Segment::default(),
            appended: 0,
            last_id: id,
        };
        block.append(id, pairs);
        block
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn last_id(&self) -> StreamId {
        self.last_id
    }

    pub fn memory_usage(&self) -> usize {
        size_of::<Self>() + self.names.len() + self.entries.memory_usage()
    }

    pub fn has_room(&self, pairs: &[&[u8]], limit: BlockLimit) -> bool {
        let added: usize = pairs.iter().map(|string| string.len()).sum();
        limit.allows(self.appended + 1, self.names.len() + self.entries.used_bytes() + added)
    }

    pub fn seal(&mut self) {
        self.entries.shrink_to_fit();
    }

    pub fn append(&mut self, id: StreamId, pairs: &[&[u8]]) {
        let mut names = &*self.names;
        let same_names = pairs.len() == 2 * self.name_count
            && pairs.iter().step_by(2).all(|name| *name == varint::take_prefixed(&mut names));
        let own_names = if same_names { 0 } else { pairs.len() / 2 };
        let mut bytes = SmallVec::<[u8; 256]>::new();
        for number in [id.ms - self.base_ms, id.seq, own_names as u64] {
            bytes.extend(varint::bytes(number));
        }
        let (first, step) = if same_names { (1, 2) } else { (0, 1) };
        for string in pairs.iter().skip(first).step_by(step) {
            bytes.extend(varint::bytes(string.len() as u64));
            bytes.extend_from_slice(string);
        }
        self.entries.push(End::Back, &bytes);
        self.appended += 1;
        self.last_id = id;
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Entry<'_>> {
        self.entries.iter().map(|mut body| {
            let ms = self.base_ms + varint::take(&mut body);
            let id = StreamId { ms, seq: varint::take(&mut body) };
            Entry { id, block: self, body }
        })
    }

    pub fn remove(&mut self, id: StreamId) -> bool {
        let found = self.iter().position(|entry| entry.id == id);
        found.inspect(|&index| self.entries.splice(index..index + 1, None)).is_some()
    }

    pub fn discard_oldest(&mut self, count: usize) {
        self.entries.discard(End::Front, count);
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    pub id: StreamId,
    block: &'a Block,
    body: &'a [u8],
}

impl<'a> Entry<'a> {
    /// Each field's name and value.
    pub fn fields(&self) -> impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone + use<'a> {
        let (mut body, mut names) = (self.body, &*self.block.names);
        let own_names = varint::take(&mut body) as usize;
        let count = if own_names == 0 { self.block.name_count } else { own_names };
        (0..count).map(move |_| {
            let name = varint::take_prefixed(if own_names == 0 { &mut names } else { &mut body });
            (name, varint::take_prefixed(&mut body))
        })
    }
}
