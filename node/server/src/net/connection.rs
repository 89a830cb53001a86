//! Moving one client's bytes between its socket and its buffers.

use std::io::{self, ErrorKind, IoSlice, Read, Write};

use keyfleet_engine::client::{ClientFlags, ClientId};
use keyfleet_engine::{Engine, error};
use keyfleet_resp::{ReadLimits, Replies, Request, RequestReader};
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

#[derive(PartialEq)]
pub(super) enum Transfer {
    /// The socket will raise an event when there is more to do.
    Drained,
    /// There is more to do now, but it is another client's turn.
    Yielded,
}

pub(super) struct Moved {
    pub bytes: usize,
    pub transfer: io::Result<Transfer>,
}

impl Moved {
    pub const NOTHING: Self = Self { bytes: 0, transfer: Ok(Transfer::Drained) };
}

/// The limits on a client's requests and how many to parse ahead, unless none may run now.
pub(super) type ParseRule = Option<(ReadLimits, usize)>;

#[inline]
pub(super) fn parse_rule(engine: &Engine, id: ClientId) -> ParseRule {
    let (client, is_authenticated) = (&engine.clients[id], !engine.needs_login(id));
    let limits = match client.is_replaying() {
        true => ReadLimits::TRUSTED,
        false => ReadLimits { max_bulk_bytes: engine.config.proto_max_bulk_len, is_authenticated },
    };
    // The request after a login is parsed under other limits.
    client.is_runnable().then_some((limits, if is_authenticated { BATCH_REQUESTS } else { 1 }))
}

impl Connection {
    /// Reads and parses until a request is whole or the socket is dry.
    pub(super) fn read(&mut self, rule: ParseRule) -> Moved {
        let mut bytes = 0;
        let transfer = self.read_counting(rule, &mut bytes);
        Moved { bytes, transfer }
    }

    fn read_counting(&mut self, rule: ParseRule, total: &mut usize) -> io::Result<Transfer> {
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
            // The executor finds a malformed request again, and answers it.
            let has_work = rule
                .is_some_and(|(limits, wanted)| self.reader.parse(limits, wanted).is_err() || self.reader.ready() > 0);
            if count < room {
                return Ok(Transfer::Drained);
            }
            if *total >= TURN_BYTES || has_work {
                return Ok(Transfer::Yielded);
            }
        }
    }

    /// Returns how many requests can run now. A malformed one is answered, and ends the connection.
    pub fn parse(&mut self, engine: &mut Engine) -> usize {
        let Some((limits, wanted)) = parse_rule(engine, self.id) else { return 0 };
        if let Err(cause) = self.reader.parse(limits, wanted) {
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

    pub fn requests(&self) -> impl Iterator<Item = (ClientId, Request<'_>)> {
        (0..).map_while(|index| self.reader.get(index)).map(|request| (self.id, request))
    }

    #[inline]
    pub(super) fn has_output(&self, replies: &Replies) -> bool {
        !replies.is_empty() || self.stream.has_unsent()
    }

    pub(super) fn write(&mut self, replies: &mut Replies) -> Moved {
        let mut bytes = 0;
        let transfer = self.write_counting(replies, &mut bytes);
        Moved { bytes, transfer }
    }

    fn write_counting(&mut self, replies: &mut Replies, total: &mut usize) -> io::Result<Transfer> {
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
