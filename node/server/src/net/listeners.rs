//! Listening sockets, and who is let in.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use anyhow::Context;
use keyfleet_config::Config;
use keyfleet_engine::client::Peer;
use keyfleet_platform::{Descriptor, Network};
use rustix::io::Errno;

use crate::os;
use crate::stream::Stream;
use crate::tls::Tls;

pub struct Listener {
    socket: Box<dyn keyfleet_platform::Listener>,
    pub kind: Kind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Tcp,
    Tls,
    Unix,
}

/// A listener on each address of `bind`.
pub fn listen_on_all(
    network: &dyn Network,
    config: &Config,
    port: u16,
) -> anyhow::Result<Vec<Box<dyn keyfleet_platform::Listener>>> {
    for_each_address(network, config, port, |address| network.listen(address, config.tcp_backlog))
}

/// The same for the HTTP port, whose runtime needs the system's own sockets.
pub fn bind_all(config: &Config, port: u16) -> anyhow::Result<Vec<std::net::TcpListener>> {
    for_each_address(&*os::platform().network, config, port, |address| os::bind(address, config.tcp_backlog))
}

fn for_each_address<T>(
    network: &dyn Network,
    config: &Config,
    port: u16,
    listen: impl Fn(SocketAddr) -> io::Result<T>,
) -> anyhow::Result<Vec<T>> {
    let mut listeners = Vec::new();
    for name in &config.bind {
        let optional = name.strip_prefix('-');
        let is_absent = |error: &io::Error| {
            matches!(
                Errno::from_io_error(error),
                Some(Errno::ADDRNOTAVAIL | Errno::AFNOSUPPORT | Errno::PROTONOSUPPORT)
            )
        };
        match address_of(network, optional.unwrap_or(name), port).and_then(&listen) {
            Err(error) if optional.is_some() && is_absent(&error) => {
                tracing::debug!("Not listening on {name}: {error}")
            }
            bound => listeners.push(bound.with_context(|| format!("Failed listening on port {port} at {name}"))?),
        }
    }
    Ok(listeners)
}

fn address_of(network: &dyn Network, host: &str, port: u16) -> io::Result<SocketAddr> {
    match host {
        "*" => Ok(SocketAddr::new(Ipv4Addr::UNSPECIFIED.into(), port)),
        "::*" => Ok(SocketAddr::new(Ipv6Addr::UNSPECIFIED.into(), port)),
        _ => network.resolve(host, port)?.first().copied().ok_or(ErrorKind::AddrNotAvailable.into()),
    }
}

fn group_id(name: &str) -> anyhow::Result<u32> {
    let groups = std::fs::read_to_string("/etc/group").context("cannot read /etc/group")?;
    let line = groups.lines().find(|line| line.split(':').next() == Some(name));
    line.and_then(|line| line.split(':').nth(2)?.parse().ok()).with_context(|| format!("there is no group {name}"))
}

impl Listener {
    pub fn tcp(network: &dyn Network, config: &Config) -> anyhow::Result<Vec<Self>> {
        let on = |port, kind| {
            let sockets = if port == 0 { Vec::new() } else { listen_on_all(network, config, port)? };
            anyhow::Ok(sockets.into_iter().map(move |socket| Self { socket, kind }))
        };
        anyhow::ensure!(
            config.port == 0 || config.port != config.tls_port,
            "port and tls-port are the same; set port to 0"
        );
        Ok(on(config.port, Kind::Tcp)?.chain(on(config.tls_port, Kind::Tls)?).collect())
    }

    pub fn unix(config: &Config) -> anyhow::Result<Option<Self>> {
        let path = &config.unixsocket;
        if path.as_os_str().is_empty() {
            return Ok(None);
        }
        _ = std::fs::remove_file(path);
        let failure = || format!("Failed opening Unix socket {}", path.display());
        let socket = os::listen_on_unix_socket(path).with_context(failure)?;
        if config.unixsocketperm != 0 {
            std::fs::set_permissions(path, PermissionsExt::from_mode(config.unixsocketperm)).with_context(failure)?;
        }
        if !config.unixsocketgroup.is_empty() {
            let group = group_id(&String::from_utf8_lossy(&config.unixsocketgroup)).with_context(failure)?;
            std::os::unix::fs::chown(path, None, Some(group)).with_context(failure)?;
        }
        Ok(Some(Self { socket, kind: Kind::Unix }))
    }

    pub fn descriptor(&self) -> Descriptor {
        self.socket.descriptor()
    }

    pub fn accept(&self, config: &Config, tls: &Tls) -> io::Result<(Stream, Peer)> {
        let socket = self.socket.accept()?;
        match self.kind {
            Kind::Tcp => describe_tcp(Stream::Plain(socket), config),
            Kind::Tls => describe_tcp(Stream::Tls(tls.accept_client(socket)?), config),
            Kind::Unix => {
                let address = format!("{}:0", config.unixsocket.display());
                let fd = socket.descriptor();
                let peer = Peer { local_address: address.clone(), address, fd, is_local: true, is_tls: false };
                Ok((Stream::Plain(socket), peer))
            }
        }
    }
}

/// Sets a connection's options, and finds its two ends.
pub fn describe_tcp(stream: Stream, config: &Config) -> io::Result<(Stream, Peer)> {
    let socket = stream.socket();
    if config.tcp_keepalive != 0 {
        const MAX_SECONDS: u64 = 32767;
        let idle = Duration::from_secs(config.tcp_keepalive.min(MAX_SECONDS));
        socket.set_keepalive(idle, Some((idle / 3).max(Duration::from_secs(1))))?;
    }
    let remote = socket.peer_address()?;
    let local = socket.local_address()?;
    let fd = socket.descriptor();
    let is_tls = stream.is_tls();
    let is_local = remote.ip() == Ipv4Addr::LOCALHOST || remote.ip() == Ipv6Addr::LOCALHOST;
    let peer = Peer { address: remote.to_string(), local_address: local.to_string(), fd, is_local, is_tls };
    Ok((stream, peer))
}
