//! A connection for a thread that waits for its replies.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};

use keyfleet_resp::encode_request;

use crate::{Decoder, Error, Limits, READ_BYTES, Reply};

/// Deadlines are the stream's. When a read times out or would block, [`Connection::receive`] may be called
/// again, and goes on where it stopped.
pub struct Connection<S> {
    input: BufReader<S>,
    decoder: Decoder,
}

impl<S: Read + Write> Connection<S> {
    pub fn new(stream: S, limits: Limits) -> Self {
        Self::with_read_size(stream, limits, READ_BYTES)
    }

    pub fn with_read_size(stream: S, limits: Limits, read_bytes: usize) -> Self {
        Self { input: BufReader::with_capacity(read_bytes, stream), decoder: Decoder::new(limits) }
    }

    pub fn stream(&self) -> &S {
        self.input.get_ref()
    }

    pub fn stream_mut(&mut self) -> &mut S {
        self.input.get_mut()
    }

    /// The bytes after the last reply, for what is not RESP, such as a snapshot.
    pub fn input(&mut self) -> &mut BufReader<S> {
        &mut self.input
    }

    /// Whether anything has been read from the stream that has not been handed out.
    pub fn has_unread(&self) -> bool {
        self.decoder.is_within_reply() || !self.input.buffer().is_empty()
    }

    /// Sends requests that are encoded already.
    pub fn send_encoded(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream_mut().write_all(bytes)?;
        self.stream_mut().flush()
    }

    pub fn send(&mut self, request: &[impl AsRef<[u8]>]) -> io::Result<()> {
        let mut bytes = Vec::new();
        encode_request(&mut bytes, request);
        self.send_encoded(&bytes)
    }

    pub fn receive(&mut self) -> Result<Reply, Error> {
        loop {
            let mut rest = match self.input.fill_buf() {
                Ok([]) => return Err(Error::Closed),
                Ok(bytes) => bytes,
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => return Err(error.into()),
            };
            let available = rest.len();
            let reply = self.decoder.decode(&mut rest)?;
            let used = available - rest.len();
            self.input.consume(used);
            if let Some(reply) = reply {
                return Ok(reply);
            }
        }
    }

    pub fn call(&mut self, request: &[impl AsRef<[u8]>]) -> Result<Reply, Error> {
        self.send(request)?;
        self.receive()
    }

    /// Sends the requests in one write, and then reads a reply to each.
    pub fn call_all<W: AsRef<[u8]>>(
        &mut self,
        requests: impl IntoIterator<Item = impl AsRef<[W]>>,
    ) -> Result<Vec<Reply>, Error> {
        let mut bytes = Vec::new();
        let mut count = 0;
        for request in requests {
            encode_request(&mut bytes, request.as_ref());
            count += 1;
        }
        self.send_encoded(&bytes)?;
        (0..count).map(|_| self.receive()).collect()
    }
}
