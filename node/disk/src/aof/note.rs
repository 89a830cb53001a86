//! The notes in an AOF.
//!
//! - `#TS:seconds` is Redis's: the time of the commands that follow.
//! - `#REPL:id:offset:db` is ours: where the data stands in its replication stream. Other servers
//!   skip it. It lets copies that restart together tell whose data is newest. One ends each batch
//!   of writes, so an id that is the same as in the note before is left empty.
//! - `#DATA:position` is ours too, and older nodes skip it. It comes just before a `#REPL` whose id and
//!   offset do not give the data's position, as when a new primary has made no write yet.

use keyfleet_position::{Position, ReplicationPoint, is_history_id};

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
            Some(last) if (&last.id, last.offset, last.position) == (&point.id, point.offset, point.position) => {
                return None;
            }
            Some(last) if last.id == point.id => "",
            _ => &point.id,
        };
        let mut note = format!("#REPL:{id}:{}:{}\r\n", point.offset, point.db);
        if point.position != Position::in_history(&point.id, point.offset) {
            note.insert_str(0, &format!("#DATA:{}\r\n", point.position));
        }
        self.last = Some(point);
        Some(note.into_bytes())
    }
}

pub fn decode_position(note: &[u8]) -> Option<Position> {
    Position::parse(str::from_utf8(note.strip_prefix(b"#DATA:")?).ok()?)
}

/// `position` is what the note just before this one gave, if anything.
pub fn decode(
    note: &[u8],
    last: Option<&ReplicationPoint>,
    position: Option<Position>,
    database_count: usize,
) -> Option<ReplicationPoint> {
    let ["#REPL", id, offset, db] = str::from_utf8(note).ok()?.split(':').collect::<Vec<_>>()[..] else { return None };
    let id = if id.is_empty() { last?.id.clone() } else { id.to_owned() };
    let offset = offset.parse::<i64>().ok()?.try_into().ok()?;
    let position = position.unwrap_or_else(|| Position::in_history(&id, offset));
    let point = ReplicationPoint { id, offset, db: db.parse().ok()?, position };
    (is_history_id(&point.id) && point.db < database_count).then_some(point)
}
