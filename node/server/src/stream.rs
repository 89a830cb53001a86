//! The one kind of connection that clients and peers have: a socket, with or without TLS.

use std::io::{self, IoSlice, Read, Write};

use keyfleet_platform::Socket;

use crate::tls::TlsStream;

/// With TLS, reads drive the handshake and writes give `WouldBlock` until it is over. So on every
/// event, read and then write; and end the writes with a `flush`, which may give `WouldBlock` too.
pub enum Stream {
    Plain(Box<dyn Socket>),
    Tls(Box<TlsStream>),
}

impl Stream {
    /// For options and addresses.
    pub fn socket(&self) -> &dyn Socket {
        match self {
            Self::Plain(socket) => &**socket,
            Self::Tls(stream) => &*stream.socket,
        }
    }

    #[inline]
    pub fn is_tls(&self) -> bool {
        matches!(self, Self::Tls(_))
    }

    /// Whether `flush` has work to do.
    #[inline]
    pub fn has_unsent(&self) -> bool {
        matches!(self, Self::Tls(stream) if stream.has_unsent())
    }

    pub fn is_handshaking(&self) -> bool {
        matches!(self, Self::Tls(stream) if stream.is_handshaking())
    }

    /// A blocking socket needs this before its first write.
    pub fn finish_handshake(&mut self) -> io::Result<()> {
        if let Self::Tls(stream) = self { stream.finish_handshake() } else { Ok(()) }
    }
}

impl Read for Stream {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Plain(socket) => socket.read(buffer),
            Self::Tls(stream) => stream.read(buffer),
        }
    }
}

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    #[inline]
    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        match (self, slices) {
            (Self::Plain(socket), [only]) => socket.write(only),
            (Self::Plain(socket), _) => socket.write_vectored(slices),
            (Self::Tls(stream), _) => stream.write(slices),
        }
    }

    #[inline]
    fn flush(&mut self) -> io::Result<()> {
        if let Self::Tls(stream) = self { stream.flush() } else { Ok(()) }
    }
}
