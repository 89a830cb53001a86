//! The notes in an AOF.
//!
//! - `#TS:seconds` is Redis's: the time of the commands that follow.
//! - `#REPL:id:offset:db` is ours: where the data stands in its replication stream. Other servers
//!   skip it. It lets copies that restart together tell whose data is newest.

use crate::persistence::ReplicationPoint;

pub fn encode_time(seconds: i64) -> Vec<u8> {
    format!("#TS:{seconds}\r\n").into_bytes()
}

pub fn decode_time(note: &[u8]) -> Option<i64> {
    keyfleet_resp::parse_integer(note.strip_prefix(b"#TS:")?)
}

pub fn encode(ReplicationPoint { id, offset, db }: &ReplicationPoint) -> Vec<u8> {
    format!("#REPL:{id}:{offset}:{db}\r\n").into_bytes()
}

pub fn decode(note: &[u8], database_count: usize) -> Option<ReplicationPoint> {
    let ["#REPL", id, offset, db] = str::from_utf8(note).ok()?.split(':').collect::<Vec<_>>()[..] else { return None };
    let point = ReplicationPoint {
        id: id.to_owned(),
        offset: offset.parse::<i64>().ok()?.try_into().ok()?,
        db: db.parse().ok()?,
    };
    (crate::replication::is_history_id(id) && point.db < database_count).then_some(point)
}
