//! Reading the log.

use std::sync::Arc;

use crate::{Audience, Log, Record};

/// One reader's place. It keeps all of the log from there on in memory, until it is dropped.
pub struct Cursor {
    audience: Audience,
    segment_number: u64,
    _pin: Arc<()>,
    /// The run that it is in or at the end of, and where in the segment that starts.
    run_index: usize,
    run_start: usize,
    /// Its place in the segment.
    at: usize,
    /// How many of its audience's bytes come before it.
    offset: u64,
}

impl Cursor {
    pub fn offset(&self) -> u64 {
        self.offset
    }
}

impl Log {
    /// A cursor that sees the units that end from now on. That of slot moves counts its offset from here.
    pub fn cursor_at_end(&mut self, audience: Audience) -> Cursor {
        let unit_runs = self.open.runs[self.unit.finished_runs()..].iter();
        let unit_bytes: usize = unit_runs.filter(|run| run.audience.contains(audience)).map(|run| run.len).sum();
        let mut cursor = self.cursor_at_start_of(self.open_number(), audience, 0);
        self.read(&mut cursor, usize::MAX, |_| {});
        cursor.offset = match audience {
            Audience::REPLICAS => self.end.replicas - unit_bytes as u64,
            Audience::AOF => self.end.aof - unit_bytes as u64,
            _ => 0,
        };
        cursor
    }

    pub(crate) fn cursor_at_start_of(&self, segment_number: u64, audience: Audience, offset: u64) -> Cursor {
        let pin = self.segment(segment_number).pin.clone();
        Cursor { audience, segment_number, _pin: pin, run_index: 0, run_start: 0, at: 0, offset }
    }

    /// Moves a cursor over at most `max_bytes` of its audience's bytes. Only that limit can cut a record short.
    pub fn read(&mut self, cursor: &mut Cursor, max_bytes: usize, mut visit: impl FnMut(Record<'_>)) {
        // Otherwise a cursor that has read a huge unit would stay in its segment, and so keep it.
        self.seal_if_full();
        self.unit.note_read();
        let mut budget = max_bytes;
        loop {
            let is_open = cursor.segment_number == self.open_number();
            let segment = self.segment(cursor.segment_number);
            let runs = if is_open { &segment.runs[..self.unit.finished_runs()] } else { &segment.runs };
            while let Some(run) = runs.get(cursor.run_index) {
                let run_end = cursor.run_start + run.len;
                if !run.audience.contains(cursor.audience) {
                    cursor.at = run_end;
                }
                let len = budget.min(run_end - cursor.at);
                if len > 0 {
                    visit(Record::new(&segment.bytes, cursor.at..cursor.at + len, run));
                    cursor.at += len;
                    cursor.offset += len as u64;
                    budget -= len;
                }
                // The last run of the open segment may still grow.
                if cursor.at < run_end || is_open && cursor.run_index + 1 == runs.len() {
                    return;
                }
                cursor.run_index += 1;
                cursor.run_start = run_end;
            }
            if is_open {
                return;
            }
            *cursor = self.cursor_at_start_of(cursor.segment_number + 1, cursor.audience, cursor.offset);
        }
    }

    /// How much of the log a cursor pins, whoever it is for.
    pub fn bytes_after(&self, cursor: &Cursor) -> u64 {
        if self.is_compacted(cursor.segment_number) {
            return self.end.replicas - cursor.offset;
        }
        self.open.end() - self.segment(cursor.segment_number).start - cursor.at as u64
    }
}
