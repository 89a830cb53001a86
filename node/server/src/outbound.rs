//! A blocking client of another server, for threads that send it keys.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

/// Only one-line replies are expected.
const MAX_REPLY_BYTES: u64 = 64 * 1024;

/// A status line, or the text of an error.
pub type Answer = Result<String, String>;

pub struct Outbound(BufReader<TcpStream>);

impl Outbound {
    pub fn connect(address: impl ToSocketAddrs, timeout: Duration) -> io::Result<Self> {
        let mut outcome = Err(ErrorKind::AddrNotAvailable.into());
        for address in address.to_socket_addrs()? {
            outcome = outcome.or_else(|_: io::Error| TcpStream::connect_timeout(&address, timeout));
        }
        let connection = Self(BufReader::new(outcome?));
        connection.0.get_ref().set_nodelay(true)?;
        connection.set_timeout(timeout)?;
        Ok(connection)
    }

    /// The longest that any one read or write may wait.
    pub fn set_timeout(&self, timeout: Duration) -> io::Result<()> {
        self.0.get_ref().set_read_timeout(Some(timeout))?;
        self.0.get_ref().set_write_timeout(Some(timeout))
    }

    /// A handle with which another thread can end a wait.
    pub fn socket(&self) -> io::Result<TcpStream> {
        self.0.get_ref().try_clone()
    }

    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.get_mut().write_all(bytes)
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
