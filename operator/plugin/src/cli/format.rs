//! Replies as redis-cli prints them.

use keyfleet_resp::Frame;
use keyfleet_resp::words::quote;

/// Their replies are pages of text.
const REPORTS: [&str; 4] = ["INFO", "CLUSTER", "CLIENT", "LOLWUT"];

pub fn for_people(command: &str, frame: &Frame) -> Vec<u8> {
    let text = match frame {
        Frame::Bulk(page) if REPORTS.contains(&command) => printable(page),
        _ => lines(frame).join("\n"),
    };
    format!("{}\n", text.trim_end()).into_bytes()
}

fn printable(text: &[u8]) -> String {
    String::from_utf8_lossy(text).replace(|c: char| c.is_control() && c != '\n', "")
}

fn lines(frame: &Frame) -> Vec<String> {
    let line = match frame {
        Frame::Status(text) | Frame::BigNumber(text) | Frame::Verbatim { text, .. } => printable(text),
        Frame::Error(text) => format!("(error) {}", printable(text)),
        Frame::Integer(number) => format!("(integer) {number}"),
        Frame::Double(number) => format!("(double) {number}"),
        Frame::Boolean(truth) => format!("({truth})"),
        Frame::Bulk(bytes) => quote(bytes),
        Frame::Null | Frame::NullBulk | Frame::NullArray => "(nil)".to_owned(),
        Frame::Array(items) | Frame::Set(items) | Frame::Push(items) => return numbered(items.iter().map(lines), ')'),
        Frame::Map(pairs) => {
            let pair = |(key, value): &_| headed(&format!("{} => ", lines(key).join(" ")), lines(value));
            return numbered(pairs.iter().map(pair), '#');
        }
    };
    vec![line]
}

fn numbered(items: impl ExactSizeIterator<Item = Vec<String>>, mark: char) -> Vec<String> {
    if items.len() == 0 {
        return vec!["(empty array)".to_owned()];
    }
    let width = items.len().to_string().len();
    items.zip(1..).flat_map(|(item, number): (_, usize)| headed(&format!("{number:width$}{mark} "), item)).collect()
}

fn headed(head: &str, lines: Vec<String>) -> Vec<String> {
    let line = |(index, line)| format!("{:width$}{line}", if index == 0 { head } else { "" }, width = head.len());
    lines.into_iter().enumerate().map(line).collect()
}

/// For programs: each value as it is, on a line of its own.
pub fn raw(frame: &Frame) -> Vec<u8> {
    let mut bytes = match frame {
        Frame::Status(text) | Frame::Error(text) | Frame::Bulk(text) => text.to_vec(),
        Frame::BigNumber(text) | Frame::Verbatim { text, .. } => text.to_vec(),
        Frame::Integer(number) => number.to_string().into_bytes(),
        Frame::Double(number) => number.to_string().into_bytes(),
        Frame::Boolean(truth) => truth.to_string().into_bytes(),
        Frame::Null | Frame::NullBulk | Frame::NullArray => Vec::new(),
        Frame::Array(items) | Frame::Set(items) | Frame::Push(items) => return items.iter().flat_map(raw).collect(),
        Frame::Map(pairs) => return pairs.iter().flat_map(|(key, value)| [raw(key), raw(value)].concat()).collect(),
    };
    bytes.push(b'\n');
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nested_reply_is_numbered_and_quoted_for_people_and_bare_for_programs() {
        let frame = Frame::parse(b"*3\r\n:7\r\n*2\r\n$2\r\na\x1b\r\n$-1\r\n%1\r\n+k\r\n*0\r\n").unwrap().0;
        let shown = "1) (integer) 7\n2) 1) \"a\\x1b\"\n   2) (nil)\n3) 1# k => (empty array)\n";
        assert_eq!(String::from_utf8(for_people("EXEC", &frame)).unwrap(), shown);
        assert_eq!(raw(&frame), b"7\na\x1b\n\nk\n");
    }
}
