//! Adding to the log.

use std::sync::Arc;

use keyfleet_resp::{Boundary, Piece};

use crate::log::STREAMS;
use crate::segment::{Run, Segment};
use crate::{Audience, Log, Slot};

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";

/// One write, in a form that gives the same result wherever it is replayed.
pub struct Effect<'a, Word> {
    pub audience: Audience,
    pub db: usize,
    pub slot: Slot,
    pub words: &'a [Word],
    /// A word that is one of these buffers is shared, and not copied.
    pub large: &'a [Arc<Vec<u8>>],
}

/// The unit that is being added to the open segment.
#[derive(Default)]
pub struct Unit {
    start: Boundary,
    first_run: usize,
    /// The effects that it has for each of [`STREAMS`].
    pub effect_counts: [usize; 2],
    /// The size of the unit before it, until a cursor may have passed that.
    unread_bytes_before: usize,
}

impl Unit {
    #[inline]
    pub fn after(segment: &Segment) -> Self {
        Self { start: segment.bytes.end(), first_run: segment.runs.len(), ..Self::default() }
    }

    /// How many of the open segment's runs belong to units that have ended.
    pub fn finished_runs(&self) -> usize {
        self.first_run
    }

    pub fn note_read(&mut self) {
        self.unread_bytes_before = 0;
    }
}

impl Log {
    #[inline]
    pub fn has_open_unit(&self) -> bool {
        self.open.runs.len() > self.unit.first_run
    }

    /// All that [`Self::push`] does while nobody reads.
    #[inline]
    pub fn count_effect(&mut self, audience: Audience) {
        if self.is_leading && self.backlog.is_none() && audience.contains(Audience::REPLICAS) {
            self.end.replicas += 1;
        }
    }

    /// Adds an effect to the open unit.
    #[inline]
    pub fn push(&mut self, effect: Effect<'_, impl AsRef<[u8]>>) {
        self.count_effect(effect.audience);
        let audience = effect.audience & self.readers;
        if audience.is_empty() {
            return;
        }
        self.seal_if_full();
        let mut unselected = Audience::empty();
        for (index, stream) in STREAMS.into_iter().enumerate() {
            if audience.contains(stream) {
                self.unit.effect_counts[index] += 1;
                unselected.set(stream, self.selected_dbs[index].replace(effect.db) != Some(effect.db));
            }
        }
        if !unselected.is_empty() {
            self.encode(unselected, Slot::None, &["SELECT", itoa::Buffer::new().format(effect.db)], &[]);
        }
        self.encode(audience, effect.slot, effect.words, effect.large);
    }

    /// Adds a command for the replicas alone that selects no database, such as PING. It ends any open unit.
    pub fn push_control(&mut self, words: &[impl AsRef<[u8]>], now_ms: i64) {
        if self.is_read_by(Audience::REPLICAS) {
            self.seal_if_full();
            self.encode(Audience::REPLICAS, Slot::None, words, &[]);
            self.end_unit(false, now_ms);
        }
    }

    /// Lets cursors see the effects so far. With `is_atomic`, they will be replayed as one.
    #[inline(always)]
    pub fn end_unit(&mut self, is_atomic: bool, now_ms: i64) {
        if self.has_open_unit() {
            self.end_open_unit(is_atomic, now_ms);
        }
    }

    #[inline(never)]
    fn end_open_unit(&mut self, is_atomic: bool, now_ms: i64) {
        if is_atomic && self.unit.effect_counts.iter().any(|count| *count > 1) {
            self.wrap_in_transaction();
        }
        let first_run = self.unit.first_run;
        let runs = &mut self.open.runs;
        let mut unit_bytes = 0;
        for run in &mut runs[first_run..] {
            run.time_ms = now_ms;
            unit_bytes += run.len;
        }
        if first_run > 0 && runs[first_run - 1].is_like(&runs[first_run]) {
            runs[first_run - 1].len += runs.remove(first_run).len;
        }
        self.unit = Unit { unread_bytes_before: unit_bytes, ..Unit::after(&self.open) };
    }

    /// On a replica: adds to the stream the very bytes that its primary sent, once they have been applied.
    ///
    /// Applying them usually gave the AOF the same bytes. Those are then kept once, for both.
    pub fn relay<'a>(&mut self, pieces: impl Iterator<Item = Piece<'a>> + Clone, now_ms: i64) {
        let len = pieces.clone().map(|piece| piece.len()).sum();
        if self.ends_in_aof_copy_of(pieces.clone(), len) {
            self.share_end_with_replicas(len);
            return;
        }
        self.seal_if_full();
        pieces.for_each(|piece| self.open.bytes.push(piece));
        self.add_run(Audience::REPLICAS, Slot::None, len);
        self.end_unit(false, now_ms);
    }

    fn ends_in_aof_copy_of<'a>(&self, mut pieces: impl Iterator<Item = Piece<'a>>, len: usize) -> bool {
        let is_candidate = |run: &Run| run.audience == Audience::AOF && run.len >= len;
        if self.has_open_unit()
            || self.unit.unread_bytes_before < len
            || !self.open.runs.last().is_some_and(is_candidate)
        {
            return false;
        }
        let mut at = self.open.bytes.len() - len;
        pieces.all(|theirs| {
            let mut rest = &theirs[..];
            at += theirs.len();
            self.open.bytes.pieces_in(at - theirs.len()..at).all(|ours| {
                let part = rest.split_off(..ours.len()).expect("the range is as long as the piece");
                std::ptr::eq(part, &ours[..]) || *part == *ours
            })
        })
    }

    fn share_end_with_replicas(&mut self, len: usize) {
        let runs = &mut self.open.runs;
        let last = runs.last_mut().expect("the end has been compared");
        let shared = Run { len, audience: Audience::AOF | Audience::REPLICAS, ..*last };
        last.len -= len;
        runs.pop_if(|run| run.len == 0);
        match runs.last_mut() {
            Some(run) if run.is_like(&shared) => run.len += len,
            _ => runs.push(shared),
        }
        self.count(Audience::REPLICAS, len);
        self.unit = Unit::after(&self.open);
    }

    #[inline]
    fn encode(&mut self, audience: Audience, slot: Slot, words: &[impl AsRef<[u8]>], large: &[Arc<Vec<u8>>]) {
        let start = self.open.bytes.len();
        self.open.bytes.push_request(words, large);
        self.add_run(audience, slot, self.open.bytes.len() - start);
    }

    /// Describes the last `len` bytes. They get their time when the unit ends.
    #[inline]
    fn add_run(&mut self, audience: Audience, slot: Slot, len: usize) {
        let run = Run { len, time_ms: 0, slot, audience };
        match self.open.runs[self.unit.first_run..].last_mut() {
            Some(last) if last.is_like(&run) => last.len += len,
            _ => self.open.runs.push(run),
        }
        self.count(audience, len);
    }

    #[inline]
    fn count(&mut self, audience: Audience, len: usize) {
        if audience.contains(Audience::REPLICAS) {
            self.end.replicas += len as u64;
            self.open.stream_len += len as u64;
        }
        if audience.contains(Audience::AOF) {
            self.end.aof += len as u64;
        }
        if audience.contains(Audience::MOVES) {
            self.moved_bytes += len;
        }
    }

    #[inline(never)]
    fn wrap_in_transaction(&mut self) {
        let counts = STREAMS.into_iter().zip(self.unit.effect_counts);
        let audience: Audience = counts.filter(|(_, count)| *count > 1).map(|(stream, _)| stream).collect();
        self.open.bytes.insert(self.unit.start, MULTI);
        let multi = Run { len: MULTI.len(), time_ms: 0, slot: Slot::None, audience };
        match &mut self.open.runs[self.unit.first_run] {
            first if first.is_like(&multi) => first.len += multi.len,
            _ => self.open.runs.insert(self.unit.first_run, multi),
        }
        self.count(audience, MULTI.len());
        self.encode(audience, Slot::None, &["EXEC"], &[]);
    }
}
