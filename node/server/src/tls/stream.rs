//! One TLS connection, made to behave like its socket: a short read means that the socket is dry,
//! and `WouldBlock` that an event will come. The one difference is that a write may leave some of
//! what it took unsent.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{self, BufRead, ErrorKind, IoSlice, Read, Write};

use keyfleet_platform::Socket;
use rustls::{AlertDescription, Connection, Error};

use super::certificates;

/// The most that is read from the socket at once, and so about the most that waits in `surplus`.
const READ_BYTES: usize = 64 * 1024;

thread_local! {
    /// rustls would read 4 KiB at a time, and a buffer for each connection would cost too much.
    static CIPHERTEXT: RefCell<Box<[u8]>> = RefCell::new(vec![0; READ_BYTES].into());
}

pub struct TlsStream {
    pub socket: Box<dyn Socket>,
    session: Connection,
    /// Decrypted, and more than the reader had room for.
    surplus: VecDeque<u8>,
    has_ended: bool,
}

impl TlsStream {
    pub(super) fn new(socket: Box<dyn Socket>, session: Connection) -> Self {
        Self { socket, session, surplus: VecDeque::new(), has_ended: false }
    }

    pub fn is_handshaking(&self) -> bool {
        self.session.is_handshaking()
    }

    pub fn has_unsent(&self) -> bool {
        self.session.wants_write()
    }

    /// For a blocking socket. After `WouldBlock`, which is its timeout, it may be called again.
    pub fn finish_handshake(&mut self) -> io::Result<()> {
        while self.is_handshaking() {
            if self.has_ended {
                return Err(io::Error::new(ErrorKind::UnexpectedEof, "the peer hung up during the TLS handshake"));
            }
            self.flush()?;
            self.receive(&mut &mut [][..], true)?;
        }
        self.flush()
    }

    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (size, mut room) = (buffer.len(), buffer);
        while !room.is_empty() && !self.surplus.is_empty() {
            let count = self.surplus.read(room)?;
            room = &mut room[count..];
        }
        if self.surplus.is_empty() {
            self.surplus.shrink_to_fit();
        }
        while !room.is_empty() && !self.has_ended {
            self.answer_handshake()?;
            // Not even a blocking socket may wait while there is something to return.
            let may_wait = room.len() == size;
            match self.receive(&mut room, may_wait) {
                Ok(count) if count < READ_BYTES && room.len() < size => break,
                Ok(_) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock && room.len() < size => break,
                Err(error) => return Err(error),
            }
        }
        Ok(size - room.len())
    }

    /// Takes nothing during the handshake, which reads drive.
    pub fn write(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        self.flush()?;
        if self.is_handshaking() {
            return Err(ErrorKind::WouldBlock.into());
        }
        let count = self.session.writer().write_vectored(slices)?;
        unless_full(self.flush()).map(|()| count)
    }

    pub fn flush(&mut self) -> io::Result<()> {
        while self.session.wants_write() {
            match self.session.write_tls(&mut self.socket) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    fn answer_handshake(&mut self) -> io::Result<()> {
        let outcome = unless_full(self.flush());
        // Later on, a peer that has hung up may have said why, and that is still to be read.
        if self.is_handshaking() { outcome } else { Ok(()) }
    }

    /// Reads the socket once and decrypts into `room`, which shrinks. Returns the bytes read.
    fn receive(&mut self, room: &mut &mut [u8], may_wait: bool) -> io::Result<usize> {
        CIPHERTEXT.with_borrow_mut(|buffer| {
            let count = loop {
                let outcome = if may_wait { self.socket.read(buffer) } else { self.socket.read_now(buffer) };
                match outcome {
                    Err(error) if error.kind() == ErrorKind::Interrupted => {}
                    outcome => break outcome?,
                }
            };
            // Requests and replies have their own framing, so an end without close_notify hides nothing.
            self.has_ended = count == 0;
            let mut rest = &buffer[..count];
            while !rest.is_empty() && !self.has_ended {
                self.session.read_tls(&mut rest)?;
                self.has_ended = self.session.process_new_packets().map_err(explain)?.peer_has_closed();
                let mut reader = self.session.reader();
                while let Ok(plain @ [_, ..]) = reader.fill_buf() {
                    let (fitting, length) = (room.write(plain)?, plain.len());
                    self.surplus.extend(&plain[fitting..]);
                    reader.consume(length);
                }
            }
            Ok(count)
        })
    }
}

impl Drop for TlsStream {
    /// Sends close_notify, or the alert that says why the handshake failed.
    fn drop(&mut self) {
        if !self.is_handshaking() {
            self.session.send_close_notify();
        }
        _ = self.socket.stop_blocking().map(|()| self.flush());
    }
}

fn unless_full(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if error.kind() == ErrorKind::WouldBlock { Ok(()) } else { Err(error) })
}

/// Always of the kind `InvalidData`, which no socket gives.
fn explain(error: Error) -> io::Error {
    use AlertDescription::*;
    let cause = match error {
        Error::InvalidCertificate(error) => format!("the peer's certificate {}", certificates::fault(&error)),
        Error::NoCertificatesPresented => "the peer sent no certificate, and one is required".into(),
        Error::InvalidMessage(rustls::InvalidMessage::InvalidContentType) => "the peer does not speak TLS".into(),
        Error::AlertReceived(
            alert @ (BadCertificate | UnsupportedCertificate | CertificateExpired | CertificateUnknown | UnknownCA),
        ) => format!("the peer refuses this node's certificate ({alert:?})"),
        other => other.to_string(),
    };
    io::Error::new(ErrorKind::InvalidData, format!("TLS: {cause}"))
}
