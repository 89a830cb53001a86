//! A place in a replication history, as it is saved with the data.

use crate::Position;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReplicationPoint {
    pub id: String,
    pub offset: u64,
    /// The database that the stream has selected there.
    pub db: usize,
    /// What ranks the data. After a branch it stays behind the id and the offset until a write comes.
    pub position: Position,
}

pub fn is_history_id(text: &str) -> bool {
    text.len() == 40 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}
