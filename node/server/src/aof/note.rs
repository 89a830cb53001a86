//! The notes in an AOF.
//!
//! - `#TS:seconds` is Redis's: the time of the commands that follow.
//! - `#REPL:id:offset:db` is ours: where the data stands in its replication stream. Other servers
//!   skip it. It lets copies that restart together tell whose data is newest. One ends each batch
//!   of writes, so an id that is the same as in the note before is left empty.

use crate::persistence::ReplicationPoint;

pub fn encode_time(seconds: i64) -> Vec<u8> {
    format!("#TS:{seconds}\r\n").into_bytes()
}

pub fn decode_time(note: &[u8]) -> Option<i64> {
    keyfleet_resp::parse_integer(note.strip_prefix(b"#TS:")?)
}

/// The notes of position in one file.
#[derive(Default)]
pub struct Positions {
    last: Option<ReplicationPoint>,
}

impl Positions {
    /// `None` if the stream has not moved since the last note.
    pub fn encode(&mut self, point: ReplicationPoint) -> Option<Vec<u8>> {
        let id = match &self.last {
            Some(last) if last.id == point.id && last.offset == point.offset => return None,
            Some(last) if last.id == point.id => "",
            _ => &point.id,
        };
        let note = format!("#REPL:{id}:{}:{}\r\n", point.offset, point.db);
        self.last = Some(point);
        Some(note.into_bytes())
    }
}

pub fn decode(note: &[u8], last: Option<&ReplicationPoint>, database_count: usize) -> Option<ReplicationPoint> {
    let ["#REPL", id, offset, db] = str::from_utf8(note).ok()?.split(':').collect::<Vec<_>>()[..] else { return None };
    let point = ReplicationPoint {
        id: if id.is_empty() { last?.id.clone() } else { id.to_owned() },
        offset: offset.parse::<i64>().ok()?.try_into().ok()?,
        db: db.parse().ok()?,
    };
    (crate::replication::is_history_id(&point.id) && point.db < database_count).then_some(point)
}
