//! A sentinel's connections to servers and to other sentinels.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::sync::Arc;

use keyfleet_client::{Decoder, Frame, Limits};
use keyfleet_config::Config;
use keyfleet_platform::{Poller, Token};
use keyfleet_resp::encode_request;
use keyfleet_sentinel::{Hangup, LinkId, Millis, Reply, Sentinel};

use crate::dialer::Dialer;
use crate::net::{self, Network};
use crate::stream::Stream;

const FIRST_TOKEN: usize = net::FIRST_FOREIGN_TOKEN + (1 << 59);
/// The most that one reply may take, and the most that may wait to be sent.
const MAX_BUFFER_BYTES: usize = 1 << 20;
const READ_BYTES: usize = 16 * 1024;

pub fn owns(token: Token) -> bool {
    token.0 >= FIRST_TOKEN
}

fn token(id: LinkId) -> Token {
    Token(FIRST_TOKEN + id.number() as usize)
}

struct Link {
    id: LinkId,
    stream: Stream,
    is_connected: bool,
    decoder: Decoder,
    unsent: Vec<u8>,
}

pub struct Links {
    poller: Arc<dyn Poller>,
    dialer: Dialer,
    open: BTreeMap<Token, Link>,
    /// Each is read once in a turn, so that no peer can keep the loop to itself.
    unread: BTreeSet<Token>,
    unflushed: BTreeSet<Token>,
}

impl Links {
    pub fn new(net: &Network) -> Self {
        Self {
            poller: net.poller.clone(),
            dialer: net.dialer(),
            open: BTreeMap::new(),
            unread: BTreeSet::new(),
            unflushed: BTreeSet::new(),
        }
    }

    pub fn connect(&mut self, id: LinkId, address: SocketAddr, config: &Config) -> Result<(), Hangup> {
        let dialer = self.dialer.with_tls(config.tls_replication).with_source(&config.bind_source_addr);
        let stream = dialer.start_connect(address).map_err(hangup)?;
        self.poller.register(stream.socket().descriptor(), token(id)).map_err(hangup)?;
        let decoder = Decoder::new(Limits::of_size(MAX_BUFFER_BYTES));
        self.open.insert(token(id), Link { id, stream, is_connected: false, decoder, unsent: Vec::new() });
        Ok(())
    }

    pub fn send(&mut self, id: LinkId, request: &[Vec<u8>]) {
        if let Some(link) = self.open.get_mut(&token(id)) {
            encode_request(&mut link.unsent, request);
            self.unflushed.insert(token(id));
        }
    }

    pub fn close(&mut self, id: LinkId) {
        self.open.remove(&token(id));
    }

    pub fn has_unread(&self) -> bool {
        !self.unread.is_empty()
    }

    /// Gives the protocol what has happened on the sockets that are ready.
    pub fn receive(&mut self, now: Millis, ready: impl Iterator<Item = Token>, sentinel: &mut Sentinel) {
        self.unread.extend(ready);
        for token in std::mem::take(&mut self.unread) {
            let Some(link) = self.open.get_mut(&token) else { continue };
            self.unflushed.insert(token);
            match link.receive(now, sentinel) {
                Ok(has_more) => self.unread.extend(has_more.then_some(token)),
                Err(error) => self.fail(now, token, error, sentinel),
            }
        }
    }

    /// Writes what was queued. Returns false if a link was lost, so that the protocol has more to say.
    pub fn flush(&mut self, now: Millis, sentinel: &mut Sentinel) -> bool {
        let count = self.open.len();
        for token in std::mem::take(&mut self.unflushed) {
            if let Some(Err(error)) = self.open.get_mut(&token).map(Link::flush) {
                self.fail(now, token, error, sentinel);
            }
        }
        self.open.len() == count
    }

    fn fail(&mut self, now: Millis, token: Token, error: io::Error, sentinel: &mut Sentinel) {
        if let Some(link) = self.open.remove(&token) {
            sentinel.handle_hangup(now, link.id, hangup(error));
        }
    }
}

impl Link {
    /// Returns whether there may be more to read.
    fn receive(&mut self, now: Millis, sentinel: &mut Sentinel) -> io::Result<bool> {
        if !self.is_connected {
            let socket = self.stream.socket();
            socket.take_error()?.map_or(Ok(()), Err)?;
            let Ok(local) = socket.peer_address().and(socket.local_address()) else {
                return Ok(false);
            };
            self.is_connected = true;
            sentinel.handle_connected(now, self.id, local.ip());
        }
        let mut buffer = [0; READ_BYTES];
        let mut received = match self.stream.read(&mut buffer) {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Ok(count) => &buffer[..count],
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
            Err(error) => return Err(error),
        };
        while let Some(whole) = self.decoder.decode(&mut received).map_err(io::Error::other)? {
            sentinel.handle_reply(now, self.id, reply(whole.frame()));
        }
        Ok(true)
    }

    fn flush(&mut self) -> io::Result<()> {
        let mut write_all = || {
            while !self.unsent.is_empty() {
                let count = self.stream.write(&self.unsent)?;
                self.unsent.drain(..count);
            }
            self.stream.flush()
        };
        match if self.is_connected { write_all() } else { Ok(()) } {
            Err(error) if error.kind() == ErrorKind::WouldBlock && self.unsent.len() <= MAX_BUFFER_BYTES => Ok(()),
            outcome => outcome,
        }
    }
}

fn hangup(error: io::Error) -> Hangup {
    tracing::trace!("A sentinel's link ended: {error}");
    if error.kind() == ErrorKind::ConnectionRefused { Hangup::Refused } else { Hangup::Lost }
}

fn reply(frame: Frame<'_>) -> Reply {
    match frame {
        Frame::Status(text) | Frame::Bulk(text) | Frame::Verbatim { text, .. } => Reply::Text(text.to_vec()),
        Frame::Error(text) => Reply::Error(String::from_utf8_lossy(text).into_owned()),
        Frame::Integer(value) => Reply::Integer(value),
        Frame::Array(items) | Frame::Push(items) => Reply::List(items.into_iter().map(reply).collect()),
        _ => Reply::Nothing,
    }
}
