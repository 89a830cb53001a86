//! A connection for a tokio task. It needs no task of its own, so dropping it closes the stream.

use std::collections::VecDeque;

use keyfleet_resp::encode_request;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};

use crate::{Command, Decoder, Error, Limits, READ_BYTES, Reply};

/// A caller sets a deadline by dropping a call. The next call then sends the rest of that request and skips its
/// reply, so a late reply is never taken for the answer to another request.
pub struct AsyncConnection<S> {
    stream: BufReader<S>,
    decoder: Decoder,
    unsent: VecDeque<u8>,
    /// Requests whose replies have not been read, whether or not a call still waits for them.
    unanswered: usize,
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncConnection<S> {
    pub fn new(stream: S, limits: Limits) -> Self {
        Self {
            stream: BufReader::with_capacity(READ_BYTES, stream),
            decoder: Decoder::new(limits),
            unsent: VecDeque::new(),
            unanswered: 0,
        }
    }

    pub async fn call(&mut self, command: &Command) -> Result<Reply, Error> {
        let mut replies = self.call_all(std::slice::from_ref(command)).await?;
        Ok(replies.remove(0))
    }

    /// Sends the commands together, and then reads a reply to each.
    pub async fn call_all(&mut self, commands: &[Command]) -> Result<Vec<Reply>, Error> {
        self.finish_dropped_call().await?;
        let mut bytes = Vec::new();
        for command in commands {
            encode_request(&mut bytes, command.words());
        }
        self.unsent = bytes.into();
        self.unanswered = commands.len();
        self.flush().await?;

        let mut replies = Vec::with_capacity(commands.len());
        while self.unanswered > 0 {
            replies.push(self.receive().await?);
        }
        Ok(replies)
    }

    async fn finish_dropped_call(&mut self) -> Result<(), Error> {
        self.flush().await?;
        while self.unanswered > 0 {
            self.receive().await?;
        }
        Ok(())
    }

    async fn flush(&mut self) -> Result<(), Error> {
        while !self.unsent.is_empty() {
            match self.stream.write(self.unsent.make_contiguous()).await? {
                0 => return Err(Error::Closed),
                count => drop(self.unsent.drain(..count)),
            }
        }
        Ok(self.stream.flush().await?)
    }

    async fn receive(&mut self) -> Result<Reply, Error> {
        loop {
            let mut rest = self.stream.fill_buf().await?;
            let available = rest.len();
            if available == 0 {
                return Err(Error::Closed);
            }
            let reply = self.decoder.decode(&mut rest)?;
            let used = available - rest.len();
            self.stream.consume(used);
            if let Some(reply) = reply {
                self.unanswered -= 1;
                return Ok(reply);
            }
        }
    }
}
