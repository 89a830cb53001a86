//! Where a server or a sentinel is.

use std::net::{IpAddr, SocketAddr};

const MAX_HOST_BYTES: usize = 255;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// A name or an IP address, as it was given.
    pub host: String,
    pub port: u16,
    /// For a name: where it was last found.
    pub ip: Option<IpAddr>,
}

impl Address {
    /// `None` for a host that could not stand in a hello message or a line of INFO, and for port 0.
    pub fn new(host: &str, port: u16) -> Option<Self> {
        (is_valid_host(host) && port != 0).then(|| Self { host: host.to_owned(), port, ip: host.parse().ok() })
    }

    pub fn parse(host: impl AsRef<[u8]>, port: impl AsRef<[u8]>) -> Option<Self> {
        Self::new(str::from_utf8(host.as_ref()).ok()?, crate::number(port)?)
    }

    pub fn is_named(&self) -> bool {
        self.host.parse::<IpAddr>().is_err()
    }

    /// Two names are never compared by their addresses, since one pod's old address may be another's now.
    pub fn is_same(&self, other: &Self) -> bool {
        self.port == other.port
            && (self.host.eq_ignore_ascii_case(&other.host)
                || self.ip.is_some() && self.ip == other.ip && !(self.is_named() && other.is_named()))
    }

    pub fn socket(&self) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.ip?, self.port))
    }

    /// The host as others are told it.
    pub(crate) fn shown(&self, as_name: bool) -> String {
        self.ip.filter(|_| !as_name).map_or_else(|| self.host.clone(), |ip| ip.to_string())
    }
}

pub(crate) fn is_valid_host(host: &str) -> bool {
    (1..=MAX_HOST_BYTES).contains(&host.len())
        && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:%".contains(&byte))
}

/// `host:port`, with brackets around an IPv6 address.
pub(crate) fn joined(host: &str, port: u16) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}
