//! A run of neighbouring stream entries, each one element of a segment.
//!
//! ```text
//! | ms - base ms | seq | 0     | value | value | ...         the block's own field names
//! | ms - base ms | seq | count | name | value | name | ...   other names
//! ```
//!
//! Numbers are varints, and strings follow their length. Entries of one stream nearly always have
//! the same field names, so a block stores those of its first entry once.

use std::sync::Arc;

use super::StreamId;
use crate::sharing::{self, Footprint, arc_size, block_size, is_shared};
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
    /// An empty block for entries from `first_id` on, most of which will have these field names.
    pub fn new<'a>(first_id: StreamId, names: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut stored = Vec::new();
        let name_count = names.map(|name| varint::push_prefixed(&mut stored, name)).count();
        Self {
            base_ms: first_id.ms,
            names: stored.into(),
            name_count,
            entries: Segment::default(),
            appended: 0,
            last_id: first_id,
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn names(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        let mut names = &*self.names;
        (0..self.name_count).map(move |_| varint::take_prefixed(&mut names))
    }

    pub(super) fn last_id(&self) -> StreamId {
        self.last_id
    }

    fn heap_bytes(&self) -> usize {
        block_size(self.names.len()) + block_size(self.entries.memory_usage())
    }

    pub(super) fn edit(block: &mut Arc<Self>) -> &mut Self {
        sharing::edit(block, Self::heap_bytes)
    }

    /// Whether one more entry fits, whose names and values take `added_bytes`.
    pub fn has_room(&self, added_bytes: usize, limit: BlockLimit) -> bool {
        limit.allows(self.appended + 1, self.names.len() + self.entries.used_bytes() + added_bytes)
    }

    pub(super) fn seal(&mut self) {
        self.entries.shrink_to_fit();
    }

    /// Adds an entry above all others. `pairs` holds one or more names, each before its value.
    pub fn append(&mut self, id: StreamId, pairs: &[&[u8]]) {
        if self.names().eq(pairs.iter().copied().step_by(2)) {
            self.append_values(id, pairs.iter().copied().skip(1).step_by(2));
        } else {
            self.store(id, pairs.len() / 2, pairs.iter().copied());
        }
    }

    /// Adds an entry with one value for each of the block's names.
    pub fn append_values<'a>(&mut self, id: StreamId, values: impl Iterator<Item = &'a [u8]> + Clone) {
        self.store(id, 0, values);
    }

    fn store<'a>(&mut self, id: StreamId, own_names: usize, strings: impl Iterator<Item = &'a [u8]> + Clone) {
        let numbers = [id.ms - self.base_ms, id.seq, own_names as u64];
        let numbers_len: usize = numbers.into_iter().map(varint::size).sum();
        let strings_len: usize = strings.clone().map(varint::prefixed_size).sum();
        let body = self.entries.push_blank(End::Back, numbers_len + strings_len);
        let mut at = 0;
        for byte in numbers.into_iter().flat_map(varint::bytes) {
            body[at] = byte;
            at += 1;
        }
        for string in strings {
            at += varint::write_prefixed(&mut body[at..], string);
        }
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

    pub(super) fn remove(&mut self, index: usize) {
        self.entries.splice(index..index + 1, None);
    }

    pub(super) fn discard_oldest(&mut self, count: usize) {
        self.entries.discard(End::Front, count);
    }
}

impl Footprint for Arc<Block> {
    fn total_bytes(&self) -> usize {
        arc_size::<Block>() + self.heap_bytes()
    }

    fn shared_bytes(&self) -> usize {
        if is_shared(self) { self.total_bytes() } else { 0 }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    pub id: StreamId,
    block: &'a Block,
    body: &'a [u8],
}

impl<'a> Entry<'a> {
    /// Whether the entry's field names are those of its block.
    pub fn shares_names(&self) -> bool {
        self.body[0] == 0
    }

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
