//! One connection of the load generator. It counts replies without keeping them.
//!
//! It does not use `keyfleet-client`, which copies and parses each reply. The generator shares the machine with the
//! server, so that work would be part of what is measured.

use std::io::{ErrorKind, Read, Write};
use std::net::Ipv4Addr;

use mio::net::TcpStream;

pub const READ_BYTES: usize = 256 * 1024;

pub struct Link {
    pub stream: TcpStream,
    pub unsent: Vec<u8>,
    sent: usize,
    counter: ReplyCounter,
}

impl Link {
    pub fn connect(port: u16) -> Self {
        let stream = std::net::TcpStream::connect((Ipv4Addr::LOCALHOST, port)).expect("the server listens");
        stream.set_nodelay(true).and_then(|()| stream.set_nonblocking(true)).expect("the socket is open");
        Self { stream: TcpStream::from_std(stream), unsent: Vec::new(), sent: 0, counter: ReplyCounter::default() }
    }

    pub fn send(&mut self) {
        while self.sent < self.unsent.len() {
            match self.stream.write(&self.unsent[self.sent..]) {
                Ok(count) => self.sent += count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) => panic!("the server closed a connection: {error}"),
            }
        }
        self.unsent.clear();
        self.sent = 0;
    }

    /// Reads all that has come, and returns how many replies have ended.
    pub fn receive(&mut self, buffer: &mut [u8]) -> usize {
        let mut replies = 0;
        loop {
            match self.stream.read(buffer) {
                Ok(count @ 1..) => {
                    replies += self.counter.count(&buffer[..count]);
                    if count < buffer.len() {
                        return replies;
                    }
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return replies,
                end => panic!("the server closed a connection: {end:?}"),
            }
        }
    }
}

#[derive(Default)]
struct ReplyCounter {
    /// The start of a line whose end has not come.
    line: Vec<u8>,
    string_bytes_left: usize,
    /// Of the reply that is being read.
    values_left: usize,
}

impl ReplyCounter {
    /// Panics at an error, since a server that refuses work must not count as fast.
    fn count(&mut self, mut bytes: &[u8]) -> usize {
        let mut replies = 0;
        while !bytes.is_empty() {
            if self.string_bytes_left > 0 {
                let skipped = self.string_bytes_left.min(bytes.len());
                (self.string_bytes_left, bytes) = (self.string_bytes_left - skipped, &bytes[skipped..]);
            } else if let Some(end) = bytes.iter().position(|&byte| byte == b'\n') {
                self.line.extend_from_slice(&bytes[..end]);
                bytes = &bytes[end + 1..];
                self.read_line();
            } else {
                self.line.extend_from_slice(bytes);
                break;
            }
            replies += usize::from(self.values_left == 0 && self.string_bytes_left == 0);
        }
        replies
    }

    fn read_line(&mut self) {
        let length = || usize::try_from(keyfleet_resp::parse_integer(&self.line[1..self.line.len() - 1])?).ok();
        self.values_left = self.values_left.saturating_sub(1);
        match self.line[0] {
            b'$' => self.string_bytes_left = length().map_or(0, |length| length + 2),
            b'*' => self.values_left += length().unwrap_or(0),
            b'-' => panic!("the server answered {}", self.line.escape_ascii()),
            _ => {}
        }
        self.line.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::ReplyCounter;

    #[test]
    fn replies_are_counted_wherever_the_bytes_are_cut() {
        let bytes = b"+OK\r\n$-1\r\n*2\r\n$4\r\n\r\n-\n\r\n*1\r\n:7\r\n*0\r\n$0\r\n\r\n";
        for size in 1..=bytes.len() {
            let mut counter = ReplyCounter::default();
            assert_eq!(bytes.chunks(size).map(|chunk| counter.count(chunk)).sum::<usize>(), 5);
        }
    }
}
