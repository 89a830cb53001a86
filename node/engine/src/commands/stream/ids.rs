//! Entry IDs as clients write and read them.

use keyfleet_store::types::StreamId;

use crate::prelude::*;

pub const INVALID_ID: Error = Error::new("ERR Invalid stream ID specified as stream command argument");
const MAX_ID_BYTES: usize = 127;

pub fn parse_number(text: &[u8]) -> Outcome<u64> {
    str::from_utf8(text).ok().and_then(|text| text.parse().ok()).ok_or(INVALID_ID)
}

fn parse_with(arg: &[u8], missing_seq: u64) -> Outcome<StreamId> {
    if arg.len() > MAX_ID_BYTES {
        return Err(INVALID_ID);
    }
    let mut parts = arg.splitn(2, |&byte| byte == b'-');
    let ms = parse_number(parts.next().unwrap_or_default())?;
    Ok(StreamId { ms, seq: parts.next().map_or(Ok(missing_seq), parse_number)? })
}

pub fn parse_id(arg: &[u8]) -> Outcome<StreamId> {
    parse_with(arg, 0)
}

/// Also takes `-` and `+`.
pub fn parse_bound(arg: &[u8], missing_seq: u64) -> Outcome<StreamId> {
    match arg {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => parse_with(arg, missing_seq),
    }
}

/// The first ID of an interval. A bracket leaves the ID itself out.
pub fn parse_start(arg: &[u8]) -> Outcome<StreamId> {
    match arg {
        [b'(', id @ ..] => parse_with(id, 0)?.next().ok_or(Error::new("ERR invalid start ID for the interval")),
        _ => parse_bound(arg, 0),
    }
}

pub fn parse_end(arg: &[u8]) -> Outcome<StreamId> {
    match arg {
        [b'(', id @ ..] => {
            parse_with(id, u64::MAX)?.previous().ok_or(Error::new("ERR invalid end ID for the interval"))
        }
        _ => parse_bound(arg, u64::MAX),
    }
}

/// An ID's text, held without an allocation.
pub struct IdText(smallvec::SmallVec<[u8; 32]>);

impl From<StreamId> for IdText {
    fn from(id: StreamId) -> Self {
        let mut text = smallvec::SmallVec::from_slice(itoa::Buffer::new().format(id.ms).as_bytes());
        text.push(b'-');
        text.extend_from_slice(itoa::Buffer::new().format(id.seq).as_bytes());
        Self(text)
    }
}

impl AsRef<[u8]> for IdText {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}
