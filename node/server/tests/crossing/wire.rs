//! Requests and replies in bulk. The test is not optimised, so it avoids looking at each byte.

use std::io;
use std::time::SystemTime;

use keyfleet_resp::{Frame, encode_request};
use keyfleet_testkit::{Client, Reply};

/// The nodes read the same clock.
pub fn now_ms() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64
}

/// A command is a line whose words have no spaces.
pub fn encode(out: &mut Vec<u8>, command: &str) {
    encode_request(out, &command.split(' ').collect::<Vec<_>>());
}

pub fn pipeline(client: &mut Client, commands: &[String]) -> io::Result<Vec<Reply>> {
    client.try_call_all(commands.iter().map(|command| command.split(' ').collect::<Vec<_>>()))
}

/// Nothing, if it is no array.
pub fn items<'a, 'b>(frame: &'a Frame<'b>) -> &'a [Frame<'b>] {
    if let Frame::Array(items) = frame { items } else { &[] }
}

/// Nothing, if it is no string.
pub fn text<'a>(frame: &Frame<'a>) -> &'a str {
    if let Frame::Bulk(bytes) = frame { str::from_utf8(bytes).unwrap_or_default() } else { "" }
}

/// A value in a flat list of names and values.
pub fn named(frame: &Frame<'_>, name: &str) -> String {
    let pair = items(frame).chunks_exact(2).find(|pair| text(&pair[0]) == name);
    pair.map(|pair| Reply::text_of(&pair[1])).unwrap_or_default()
}

/// A field of a reply to INFO; empty if it is absent.
pub fn field<'a>(info: &'a str, name: &str) -> &'a str {
    let rest = info.split_once(&format!("\n{name}:")).map_or("", |(_, rest)| rest);
    rest.split('\r').next().unwrap_or_default()
}

pub fn number(info: &str, name: &str) -> u64 {
    field(info, name).parse().unwrap_or(0)
}
