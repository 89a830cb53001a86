//! Moving bytes between one client's socket and its buffers, on whichever thread owns the socket.

use std::io::{self, ErrorKind, IoSlice, Read, Write};

use keyfleet_platform::{Event, Poller, Token};
use keyfleet_resp::{ReadLimits, Replies, RequestReader};
use smallvec::SmallVec;

use crate::stream::Stream;

/// The most that one client gets in a turn, in either direction, before the others have theirs.
const TURN_BYTES: usize = 1 << 20;
const MAX_WRITE_SLICES: usize = 64;

/// The limits on a client's requests and how many to parse ahead, unless none may run now.
pub(super) type ParseRule = Option<(ReadLimits, usize)>;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Transfer {
    /// The socket will raise an event when there is more to do.
    Drained,
    /// There is more to do now, but it is another client's turn.
    Yielded,
}

/// What TLS has left to do.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Pending {
    pub handshake: bool,
    pub output: bool,
}

pub(super) struct Moved {
    pub bytes: usize,
    pub transfer: io::Result<Transfer>,
    pub pending: Pending,
}

/// Events are edge-triggered, so it remembers what they have said.
pub(super) struct Socket {
    stream: Stream,
    pub may_have_input: bool,
    /// The peer has closed its side, which raises no further event after a short read.
    pub is_ending: bool,
    /// Its last write filled it.
    awaits_room: bool,
}

impl Socket {
    pub fn new(stream: Stream) -> Self {
        // What TLS has already taken from the socket raises no event.
        let may_have_input = stream.is_tls() && !stream.is_handshaking();
        Self { stream, may_have_input, is_ending: false, awaits_room: false }
    }

    pub fn register(&self, poller: &dyn Poller, slot: usize) -> io::Result<()> {
        poller.register(self.stream.socket().descriptor(), Token(slot))
    }

    pub fn set_nodelay(&self, is_on: bool) {
        _ = self.stream.socket().set_nodelay(is_on);
    }

    #[inline]
    pub fn pending(&self) -> Pending {
        Pending { handshake: self.stream.is_handshaking(), output: self.stream.has_unsent() }
    }

    /// Returns whether the room that the last write lacked has come.
    #[inline]
    pub fn note(&mut self, event: &Event) -> bool {
        self.is_ending |= event.is_closed;
        self.may_have_input |= event.is_readable || self.is_ending;
        event.is_writable && std::mem::take(&mut self.awaits_room)
    }

    /// Reads and parses until a request is whole or the socket is dry.
    pub fn read(&mut self, reader: &mut RequestReader, rule: ParseRule) -> Moved {
        let mut bytes = 0;
        let transfer = self.read_counting(reader, rule, &mut bytes);
        self.may_have_input = transfer.as_ref().is_ok_and(|&transfer| transfer == Transfer::Yielded || self.is_ending);
        Moved { bytes, transfer, pending: self.pending() }
    }

    fn read_counting(
        &mut self,
        reader: &mut RequestReader,
        rule: ParseRule,
        total: &mut usize,
    ) -> io::Result<Transfer> {
        loop {
            let spare = reader.spare();
            let room = spare.len();
            let count = match self.stream.read(spare) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(Transfer::Drained),
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                result => result?,
            };
            reader.advance(count);
            *total += count;
            // The executor finds a malformed request again, and answers it.
            let has_work =
                rule.is_some_and(|(limits, wanted)| reader.parse(limits, wanted).is_err() || reader.ready() > 0);
            if count < room {
                return Ok(Transfer::Drained);
            }
            // Of a client that cannot run now, the executor decides after each read whether to take more.
            if *total >= TURN_BYTES || has_work || rule.is_none() {
                return Ok(Transfer::Yielded);
            }
        }
    }

    pub fn write(&mut self, replies: &mut Replies) -> Moved {
        let mut bytes = 0;
        let transfer = self.write_counting(replies, &mut bytes);
        let moved = Moved { bytes, transfer, pending: self.pending() };
        self.awaits_room = moved.lacks_room(replies);
        moved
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

impl Moved {
    /// Of a write, and the replies that it has left.
    #[inline]
    pub fn lacks_room(&self, left: &Replies) -> bool {
        matches!(self.transfer, Ok(Transfer::Drained)) && (self.pending.output || !left.is_empty())
    }
}
