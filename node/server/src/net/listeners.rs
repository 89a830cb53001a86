//! Listening sockets, and who is let in.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use anyhow::Context;
use keyfleet_config::Config;
use keyfleet_engine::client::Peer;
use rustix::io::Errno;
use socket2::{Domain, Socket, TcpKeepalive, Type};

use super::stream::Stream;
use crate::tls::Tls;

pub enum Listener {
    Tcp(mio::net::TcpListener),
    Tls(mio::net::TcpListener),
    Unix(mio::net::UnixListener),
}

/// A non-blocking listener on each address of `bind`.
pub fn bind_all(config: &Config, port: u16) -> anyhow::Result<Vec<std::net::TcpListener>> {
    let mut listeners = Vec::new();
    for name in &config.bind {
        let optional = name.strip_prefix('-');
        let is_absent = |error: &io::Error| {
            matches!(
                Errno::from_io_error(error),
                Some(Errno::ADDRNOTAVAIL | Errno::AFNOSUPPORT | Errno::PROTONOSUPPORT)
            )
        };
        match bind(optional.unwrap_or(name), port, config.tcp_backlog) {
            Err(error) if optional.is_some() && is_absent(&error) => {
                tracing::debug!("Not listening on {name}: {error}")
            }
            bound => listeners.push(bound.with_context(|| format!("Failed listening on port {port} at {name}"))?),
        }
    }
    Ok(listeners)
}

fn bind(host: &str, port: u16, backlog: i32) -> io::Result<std::net::TcpListener> {
    let address = match host {
        "*" => SocketAddr::new(Ipv4Addr::UNSPECIFIED.into(), port),
        "::*" => SocketAddr::new(Ipv6Addr::UNSPECIFIED.into(), port),
        _ => (host, port).to_socket_addrs()?.next().ok_or(ErrorKind::AddrNotAvailable)?,
    };
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(backlog)?;
    Ok(socket.into())
}

/// A socket for a link that the node opens, from `bind-source-addr` if that is set.
pub fn outgoing_socket(source: &str, target: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(target), Type::STREAM, None)?;
    if !source.is_empty() {
        let source: IpAddr = source.parse().map_err(|_| io::Error::other("bind-source-addr is not an IP address"))?;
        socket.bind(&SocketAddr::new(source, 0).into())?;
    }
    socket.set_tcp_nodelay(true)?;
    Ok(socket)
}

fn group_id(name: &str) -> anyhow::Result<u32> {
    let groups = std::fs::read_to_string("/etc/group").context("cannot read /etc/group")?;
    let line = groups.lines().find(|line| line.split(':').next() == Some(name));
    line.and_then(|line| line.split(':').nth(2)?.parse().ok()).with_context(|| format!("there is no group {name}"))
}

impl Listener {
    pub fn tcp(config: &Config) -> anyhow::Result<Vec<Self>> {
        let on = |port| {
            let listeners = if port == 0 { Vec::new() } else { bind_all(config, port)? };
            anyhow::Ok(listeners.into_iter().map(mio::net::TcpListener::from_std))
        };
        anyhow::ensure!(
            config.port == 0 || config.port != config.tls_port,
            "port and tls-port are the same; set port to 0"
        );
        Ok(on(config.port)?.map(Self::Tcp).chain(on(config.tls_port)?.map(Self::Tls)).collect())
    }

    pub fn unix(config: &Config) -> anyhow::Result<Option<Self>> {
        let path = &config.unixsocket;
        if path.as_os_str().is_empty() {
            return Ok(None);
        }
        _ = std::fs::remove_file(path);
        let failure = || format!("Failed opening Unix socket {}", path.display());
        let listener = mio::net::UnixListener::bind(path).with_context(failure)?;
        if config.unixsocketperm != 0 {
            std::fs::set_permissions(path, PermissionsExt::from_mode(config.unixsocketperm)).with_context(failure)?;
        }
        if !config.unixsocketgroup.is_empty() {
            let group = group_id(&String::from_utf8_lossy(&config.unixsocketgroup)).with_context(failure)?;
            std::os::unix::fs::chown(path, None, Some(group)).with_context(failure)?;
        }
        Ok(Some(Self::Unix(listener)))
    }

    pub fn source(&mut self) -> &mut dyn mio::event::Source {
        match self {
            Self::Tcp(listener) | Self::Tls(listener) => listener,
            Self::Unix(listener) => listener,
        }
    }

    pub fn accept(&self, config: &Config, tls: &Tls) -> io::Result<(Stream, Peer)> {
        match self {
            Self::Tcp(listener) => describe_tcp(Stream::Tcp(listener.accept()?.0), config),
            Self::Tls(listener) => describe_tcp(tls.accept_client(listener.accept()?.0)?, config),
            Self::Unix(listener) => {
                let (stream, _) = listener.accept()?;
                let address = format!("{}:0", config.unixsocket.display());
                let peer = Peer {
                    local_address: address.clone(),
                    address,
                    fd: stream.as_raw_fd(),
                    is_local: true,
                    is_tls: false,
                };
                Ok((Stream::Unix(stream), peer))
            }
        }
    }
}

/// Sets a connection's options, and finds its two ends.
pub fn describe_tcp(stream: Stream, config: &Config) -> io::Result<(Stream, Peer)> {
    let socket = stream.socket();
    socket.set_tcp_nodelay(true)?;
    if config.tcp_keepalive != 0 {
        const MAX_SECONDS: u64 = 32767;
        let idle = Duration::from_secs(config.tcp_keepalive.min(MAX_SECONDS));
        let probes =
            TcpKeepalive::new().with_time(idle).with_interval((idle / 3).max(Duration::from_secs(1))).with_retries(3);
        socket.set_tcp_keepalive(&probes)?;
    }
    let (Some(remote), Some(local)) = (socket.peer_addr()?.as_socket(), socket.local_addr()?.as_socket()) else {
        return Err(ErrorKind::Unsupported.into());
    };
    let (fd, is_tls) = (stream.as_fd().as_raw_fd(), stream.is_tls());
    let is_local = remote.ip() == Ipv4Addr::LOCALHOST || remote.ip() == Ipv6Addr::LOCALHOST;
    let peer = Peer { address: remote.to_string(), local_address: local.to_string(), fd, is_local, is_tls };
    Ok((stream, peer))
}
