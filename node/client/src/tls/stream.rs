//! A blocking stream, with TLS or without.

use std::io::{self, Read, Write};
use std::sync::Arc;

use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection};

pub struct Stream<S> {
    socket: S,
    session: Option<Box<ClientConnection>>,
}

impl<S: Read + Write> Stream<S> {
    /// Without `tls`, bytes pass as they are. With it, the first read or write makes the handshake.
    pub fn new(socket: S, tls: Option<Arc<ClientConfig>>, host: &str) -> io::Result<Self> {
        let Some(config) = tls else { return Ok(Self { socket, session: None }) };
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let session = ClientConnection::new(config, name).map_err(io::Error::other)?;
        Ok(Self { socket, session: Some(session.into()) })
    }

    pub fn socket(&self) -> &S {
        &self.socket
    }

    /// Makes the handshake now, so that it can have a deadline of its own.
    pub fn finish_handshake(&mut self) -> io::Result<()> {
        let Some(session) = &mut self.session else { return Ok(()) };
        while session.is_handshaking() {
            session.complete_io(&mut self.socket)?;
        }
        Ok(())
    }
}

impl<S: Read + Write> Read for Stream<S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.session.as_deref_mut() {
            Some(session) => rustls::Stream::new(session, &mut self.socket).read(buffer),
            None => self.socket.read(buffer),
        }
    }
}

impl<S: Read + Write> Write for Stream<S> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self.session.as_deref_mut() {
            Some(session) => rustls::Stream::new(session, &mut self.socket).write(bytes),
            None => self.socket.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        match self.session.as_deref_mut() {
            Some(session) => rustls::Stream::new(session, &mut self.socket).flush(),
            None => self.socket.flush(),
        }
    }
}
