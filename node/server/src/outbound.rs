//! A blocking client of another server, for threads that send it keys.

use std::io::{self, ErrorKind};
use std::time::Duration;

use keyfleet_client::{Connection, Error, Frame, Limits};

use crate::dialer::Dialer;
use crate::stream::Stream;

/// Only one-line replies are expected.
const MAX_REPLY_BYTES: usize = 64 * 1024;

/// A status line, or the text of an error.
pub type Answer = Result<String, String>;

pub struct Outbound(Connection<Stream>);

impl Outbound {
    pub fn connect(host: &str, port: u16, dialer: &Dialer, timeout: Duration) -> io::Result<Self> {
        let stream = dialer.connect(host, port, timeout)?;
        let mut outbound = Self(Connection::new(stream, Limits::of_size(MAX_REPLY_BYTES)));
        outbound.set_timeout(timeout)?;
        outbound.0.stream_mut().finish_handshake()?;
        Ok(outbound)
    }

    pub fn is_tls(&self) -> bool {
        self.0.stream().is_tls()
    }

    /// The longest that any one read or write may wait.
    pub fn set_timeout(&self, timeout: Duration) -> io::Result<()> {
        self.0.stream().socket().set_timeouts(timeout, timeout)
    }

    /// A function with which another thread can end a wait.
    pub fn interrupter(&self) -> io::Result<Box<dyn Fn() + Send + Sync>> {
        self.0.stream().socket().interrupter()
    }

    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.send_encoded(bytes)
    }

    pub fn answer(&mut self) -> io::Result<Answer> {
        let unexpected = || io::Error::new(ErrorKind::InvalidData, "the reply is neither a status nor an error");
        let reply = self.0.receive().map_err(|error| match error {
            Error::Decode(_) => unexpected(),
            other => other.into(),
        })?;
        match reply.frame() {
            Frame::Status(_) => Ok(Ok(reply.text())),
            Frame::Error(_) => Ok(Err(reply.text())),
            _ => Err(unexpected()),
        }
    }
}
