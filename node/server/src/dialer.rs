//! Opening links to other servers.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use keyfleet_platform::{Network, Socket};

use crate::stream::Stream;
use crate::tls::Tls;

/// Any thread can use it.
#[derive(Clone)]
pub struct Dialer {
    network: Arc<dyn Network>,
    tls: Tls,
    is_tls: bool,
    /// `bind-source-addr`, or empty.
    source: String,
}

impl Dialer {
    /// It opens plain links, from any address.
    pub fn new(network: Arc<dyn Network>, tls: Tls) -> Self {
        Self { network, tls, is_tls: false, source: String::new() }
    }

    pub fn with_tls(&self, is_tls: bool) -> Self {
        Self { is_tls, ..self.clone() }
    }

    pub fn with_source(self, address: &str) -> Self {
        Self { source: address.to_owned(), ..self }
    }

    pub fn is_tls(&self) -> bool {
        self.is_tls
    }

    /// A stream that blocks. Its TLS handshake is still to be finished.
    pub fn connect(&self, host: &str, port: u16, timeout: Duration) -> io::Result<Stream> {
        let socket = self.network.connect_to_host((host, port), self.source_ip()?, timeout)?;
        self.wrap(socket, host)
    }

    /// A stream that does not block, and is still connecting.
    pub fn start_connect(&self, target: SocketAddr) -> io::Result<Stream> {
        let socket = self.network.start_connect(target, self.source_ip()?)?;
        self.wrap(socket, &target.ip().to_string())
    }

    fn source_ip(&self) -> io::Result<Option<IpAddr>> {
        if self.source.is_empty() {
            return Ok(None);
        }
        self.source.parse().map(Some).map_err(|_| io::Error::other("bind-source-addr is not an IP address"))
    }

    fn wrap(&self, socket: Box<dyn Socket>, host: &str) -> io::Result<Stream> {
        if self.is_tls { self.tls.connect(socket, host).map(Stream::Tls) } else { Ok(Stream::Plain(socket)) }
    }
}
