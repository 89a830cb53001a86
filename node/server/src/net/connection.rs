//! Moving one client's bytes between its socket and its buffers.

use std::io::{self, ErrorKind, IoSlice, Read, Write};

use keyfleet_engine::client::{ClientFlags, ClientId};
use keyfleet_engine::{Engine, error};
use keyfleet_resp::{Arguments, ReadLimits, Replies, RequestReader};
use smallvec::SmallVec;

use super::stream::Stream;

/// The requests whose keys are prefetched together.
pub const BATCH_REQUESTS: usize = 32;
/// The most that one client gets in a turn, in either direction, before the others have theirs.
const TURN_BYTES: usize = 1 << 20;
const MAX_WRITE_SLICES: usize = 64;

pub struct Connection {
    pub id: ClientId,
    pub reader: RequestReader,
    pub(super) stream: Stream,
}

pub(super) enum Transfer {
    /// The socket will raise an event when there is more to do.
    Drained,
    /// There is more to do now, but it is another client's turn.
    Yielded,
}

impl Connection {
    /// Reads until a request is whole or the socket is dry. `total` grows by the bytes read.
    pub(super) fn read(&mut self, engine: &mut Engine, total: &mut usize) -> io::Result<Transfer> {
        loop {
            let spare = self.reader.spare();
            let room = spare.len();
            let count = match self.stream.read(spare) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(Transfer::Drained),
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                result => result?,
            };
            self.reader.advance(count);
            *total += count;
            if count < room {
                return Ok(Transfer::Drained);
            }
            if *total >= TURN_BYTES || self.parse(engine) > 0 {
                return Ok(Transfer::Yielded);
            }
        }
    }

    /// Returns how many requests can run now. A malformed one is answered, and ends the connection.
    pub fn parse(&mut self, engine: &mut Engine) -> usize {
        let client = &engine.clients[self.id];
        if !client.is_runnable() {
            return 0;
        }
        let is_authenticated = !engine.needs_login(self.id);
        let limits = match client.is_replaying() {
            true => ReadLimits::TRUSTED,
            false => ReadLimits { max_bulk_bytes: engine.config.proto_max_bulk_len, is_authenticated },
        };
        // The request after a login is parsed under other limits.
        if let Err(cause) = self.reader.parse(limits, if is_authenticated { BATCH_REQUESTS } else { 1 }) {
            let error = error!("ERR Protocol error: {cause}");
            engine.stats.record_error(&error);
            let client = &mut engine.clients[self.id];
            if client.is_replaying() {
                tracing::warn!("The primary's stream is malformed, so the link is closed: {cause}");
            } else {
                tracing::debug!("Protocol error ({cause}) from client {}", client.peer.address);
                client.replies.error(error.text());
            }
            client.flags.insert(ClientFlags::CLOSE_AFTER_REPLY);
            engine.clients.touch(self.id);
        }
        self.reader.ready()
    }

    pub fn requests(&self) -> impl Iterator<Item = (ClientId, Arguments<'_>)> {
        (0..).map_while(|index| self.reader.get(index)).map(|request| (self.id, request.arguments))
    }

    #[inline]
    pub(super) fn has_output(&self, replies: &Replies) -> bool {
        !replies.is_empty() || self.stream.has_unsent()
    }

    /// `total` grows by the bytes written.
    pub(super) fn write(&mut self, replies: &mut Replies, total: &mut usize) -> io::Result<Transfer> {
        while !replies.is_empty() {
            if *total >= TURN_BYTES {
                return Ok(Transfer::Yielded);
            }
            let slices: SmallVec<[IoSlice<'_>; 4]> = replies.slices().take(MAX_WRITE_SLICES).collect();
            let written = self.stream.write_vectored(&slices);
            drop(slices);
            match written {
                Ok(count) => {
                    replies.consume(count);
                    *total += count;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(Transfer::Drained),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        match self.stream.flush() {
            Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
            _ => Ok(Transfer::Drained),
        }
    }
}
