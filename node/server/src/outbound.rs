//! A blocking client of another server, for threads that send it keys.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::time::Duration;

use crate::dialer::Dialer;
use crate::stream::Stream;

/// Only one-line replies are expected.
const MAX_REPLY_BYTES: u64 = 64 * 1024;

/// A status line, or the text of an error.
pub type Answer = Result<String, String>;

pub struct Outbound(BufReader<Stream>);

impl Outbound {
    pub fn connect(host: &str, port: u16, dialer: &Dialer, timeout: Duration) -> io::Result<Self> {
        let mut connection = Self(BufReader::new(dialer.connect(host, port, timeout)?));
        connection.set_timeout(timeout)?;
        connection.0.get_mut().finish_handshake()?;
        Ok(connection)
    }

    pub fn is_tls(&self) -> bool {
        self.0.get_ref().is_tls()
    }

    /// The longest that any one read or write may wait.
    pub fn set_timeout(&self, timeout: Duration) -> io::Result<()> {
        self.0.get_ref().socket().set_timeouts(timeout, timeout)
    }

    /// A function with which another thread can end a wait.
    pub fn interrupter(&self) -> io::Result<Box<dyn Fn() + Send + Sync>> {
        self.0.get_ref().socket().interrupter()
    }

    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.get_mut().write_all(bytes)?;
        self.0.get_mut().flush()
    }

    pub fn answer(&mut self) -> io::Result<Answer> {
        let mut line = Vec::new();
        self.0.by_ref().take(MAX_REPLY_BYTES).read_until(b'\n', &mut line)?;
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        match line.strip_suffix(b"\r\n") {
            Some([b'+', status @ ..]) => Ok(Ok(text(status))),
            Some([b'-', error @ ..]) => Ok(Err(text(error))),
            _ if line.is_empty() => Err(ErrorKind::UnexpectedEof.into()),
            _ => Err(io::Error::new(ErrorKind::InvalidData, "the reply is neither a status nor an error")),
        }
    }
}
