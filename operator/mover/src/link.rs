//! One blocking connection to one server. It reads from a stream, since a snapshot may follow a reply.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use keyfleet_resp::{encode_request, parse_integer};
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, StreamOwned};

use crate::Access;
use crate::error::{Error, Result};
use crate::report::Progress;
use crate::trust::{Identity, Names};

const CONNECT_DEADLINE: Duration = Duration::from_secs(5);
/// Redis's default `repl-timeout`.
const MAX_SILENCE: Duration = Duration::from_secs(60);
/// How soon a waiting read sees that the mover is to stop.
const TICK: Duration = Duration::from_millis(100);
const BUFFER_BYTES: usize = 64 << 10;
const MAX_LINE_BYTES: u64 = 64 << 10;
const MAX_BULK_BYTES: i64 = 2 << 30;
const MAX_DEPTH: usize = 16;
pub const END_MARK_BYTES: usize = 40;

#[derive(Debug)]
pub enum Reply {
    Text(Vec<u8>),
    Integer(i64),
    List(Vec<Reply>),
    Error(String),
    Null,
}

impl Reply {
    pub fn text(&self) -> String {
        if let Self::Text(bytes) = self { String::from_utf8_lossy(bytes).into_owned() } else { String::new() }
    }

    pub fn integer(&self) -> i64 {
        if let Self::Integer(number) = self { *number } else { 0 }
    }

    pub fn items(&self) -> &[Self] {
        if let Self::List(items) = self { items } else { &[] }
    }
}

/// How a snapshot's end is known.
pub enum Ending {
    After(u64),
    Mark(Vec<u8>),
}

/// Opens links that are logged in.
#[derive(Clone)]
pub struct Dialer {
    login: Vec<Vec<u8>>,
    tls: Option<Arc<ClientConfig>>,
    is_ours: bool,
    pub max_silence: Duration,
    pub progress: Arc<Progress>,
}

impl Dialer {
    pub fn for_nodes(access: &Access, progress: &Arc<Progress>) -> Result<Self> {
        let login = [access.user.clone().into(), access.password.clone()];
        let login = if access.password.is_empty() { Vec::new() } else { login.into() };
        let tls = access.tls.as_ref().map(|identity| config(identity, Names::Any)).transpose()?;
        Ok(Self { login, tls, is_ours: true, max_silence: MAX_SILENCE, progress: progress.clone() })
    }

    pub fn for_source(access: &Access, host: &str, has_tls: bool, progress: &Arc<Progress>) -> Result<Self> {
        let login = match access.bytes("password") {
            Some(password) => access.bytes("username").into_iter().chain([password]).map(Vec::from).collect(),
            None if access.keys.is_empty() || access.keys.keys().any(|key| key.ends_with(".crt")) => Vec::new(),
            None => return Err(Error::MissingKey("password")),
        };
        let identity = Identity::read(|key| access.keys.get(key).cloned().unwrap_or_default());
        let names = Names::DialledOr(ServerName::try_from(host.to_owned()).ok());
        let tls = has_tls.then(|| config(&identity, names)).transpose()?;
        Ok(Self { login, tls, is_ours: false, max_silence: MAX_SILENCE, progress: progress.clone() })
    }

    pub fn open(&self, address: &str) -> Result<Link> {
        let (server, is_ours) = (address.to_owned(), self.is_ours);
        let socket = self.connect(address).map_err(|cause| Error::Link { server: server.clone(), is_ours, cause })?;
        let (progress, max_silence) = (self.progress.clone(), self.max_silence);
        let wire = Wire { socket, progress, max_silence, heard_at: Instant::now(), is_polling: false };
        let mut link = Link { input: BufReader::with_capacity(BUFFER_BYTES, wire), server, is_ours, reply_bytes: 0 };
        if !self.login.is_empty() {
            let request: Vec<&[u8]> = [&b"AUTH"[..]].into_iter().chain(self.login.iter().map(|it| &it[..])).collect();
            if let Reply::Error(reply) = link.ask(&request)? {
                // The rest of the reply may quote the password.
                return Err(link.refusal("the login", reply.split(' ').next().unwrap_or_default()));
            }
        }
        Ok(link)
    }

    fn connect(&self, address: &str) -> io::Result<Box<dyn Socket>> {
        let (host, port) = address.rsplit_once(':').ok_or(ErrorKind::InvalidInput)?;
        let mut outcome = Err(ErrorKind::NotFound.into());
        for address in (host, port.parse::<u16>().map_err(io::Error::other)?).to_socket_addrs()? {
            outcome = outcome.or_else(|_: io::Error| TcpStream::connect_timeout(&address, CONNECT_DEADLINE));
        }
        let mut tcp = outcome?;
        tcp.set_nodelay(true)?;
        tcp.set_write_timeout(Some(MAX_SILENCE))?;
        let Some(config) = &self.tls else {
            return tcp.set_read_timeout(Some(TICK)).map(|()| Box::new(tcp) as _);
        };
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let mut session = ClientConnection::new(config.clone(), name).map_err(io::Error::other)?;
        tcp.set_read_timeout(Some(CONNECT_DEADLINE))?;
        while session.is_handshaking() {
            session.complete_io(&mut tcp).map_err(|error| match error.kind() {
                ErrorKind::WouldBlock => io::Error::other("it does not answer a TLS handshake"),
                _ => error,
            })?;
        }
        tcp.set_read_timeout(Some(TICK))?;
        Ok(Box::new(StreamOwned::new(session, tcp)))
    }
}

fn config(identity: &Identity, names: Names) -> Result<Arc<ClientConfig>> {
    identity.client_config(names).map_err(|why| Error::BadInput(format!("the Secret {why}")))
}

trait Socket: Read + Write + Send {}

impl<T: Read + Write + Send> Socket for T {}

pub struct Wire {
    socket: Box<dyn Socket>,
    progress: Arc<Progress>,
    max_silence: Duration,
    heard_at: Instant,
    /// A read gives up after one tick.
    is_polling: bool,
}

impl Read for Wire {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if !self.is_polling {
            self.heard_at = Instant::now();
        }
        loop {
            self.progress.check_running().map_err(io::Error::other)?;
            match self.socket.read(buffer) {
                Ok(0) => return Err(io::Error::other("it was closed")),
                Ok(count) => {
                    self.heard_at = Instant::now();
                    return Ok(count);
                }
                Err(error) if !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
                    return Err(error);
                }
                Err(_) if self.heard_at.elapsed() > self.max_silence => return Err(ErrorKind::TimedOut.into()),
                Err(_) if self.is_polling => return Err(ErrorKind::WouldBlock.into()),
                Err(_) => {}
            }
        }
    }
}

pub struct Link {
    pub input: BufReader<Wire>,
    pub server: String,
    is_ours: bool,
    /// The size of all replies so far.
    pub reply_bytes: u64,
}

impl Link {
    pub fn failure(&self, cause: io::Error) -> Error {
        Error::Link { server: self.server.clone(), is_ours: self.is_ours, cause }
    }

    pub fn refusal(&self, command: &str, reply: &str) -> Error {
        if self.is_ours && reply.starts_with("OOM") {
            return Error::Full(self.server.clone());
        }
        // What follows would be the user's data.
        let reply = reply.split(", with args").next().unwrap_or_default().to_owned();
        Error::Refused { server: self.server.clone(), command: command.to_owned(), reply }
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let socket = &mut self.input.get_mut().socket;
        socket.write_all(bytes).and_then(|()| socket.flush()).map_err(|cause| self.failure(cause))
    }

    pub fn send(&mut self, request: &[impl AsRef<[u8]>]) -> Result<()> {
        let mut bytes = Vec::new();
        encode_request(&mut bytes, request);
        self.write(&bytes)
    }

    /// A refusal is a reply like any other.
    pub fn ask(&mut self, request: &[impl AsRef<[u8]>]) -> Result<Reply> {
        self.send(request)?;
        self.receive()
    }

    pub fn call(&mut self, request: &[impl AsRef<[u8]>]) -> Result<Reply> {
        match self.ask(request)? {
            Reply::Error(reply) => Err(self.refusal(&String::from_utf8_lossy(request[0].as_ref()), &reply)),
            reply => Ok(reply),
        }
    }

    pub fn info(&mut self) -> Result<String> {
        self.call(&["INFO"]).map(|reply| reply.text())
    }

    /// Waits a moment, and says whether there is something to read.
    pub fn poll(&mut self) -> Result<bool> {
        self.input.get_mut().is_polling = true;
        let outcome = self.input.fill_buf().map(drop);
        self.input.get_mut().is_polling = false;
        match outcome {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(false),
            outcome => outcome.map(|()| true).map_err(|cause| self.failure(cause)),
        }
    }

    pub fn receive(&mut self) -> Result<Reply> {
        self.read_reply(0).map_err(|cause| self.failure(cause))
    }

    /// Reads what comes before a snapshot's first byte.
    pub fn await_snapshot(&mut self) -> Result<Ending> {
        let line = self.read_line().map_err(|cause| self.failure(cause))?;
        let length = line.strip_prefix(b"$").and_then(parse_integer).and_then(|length| length.try_into().ok());
        match (line.strip_prefix(b"$EOF:"), length) {
            (Some(mark), _) if mark.len() == END_MARK_BYTES => Ok(Ending::Mark(mark.into())),
            (_, Some(length)) => Ok(Ending::After(length)),
            _ => Err(self.refusal("a snapshot", String::from_utf8_lossy(&line).trim_start_matches('-'))),
        }
    }

    /// Skips the empty lines with which a server that prepares a snapshot keeps the link alive.
    fn read_line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        while line.is_empty() || line == b"\n" {
            line.clear();
            self.reply_bytes += self.input.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? as u64;
        }
        line.strip_suffix(b"\r\n").map(Vec::from).ok_or_else(not_resp)
    }

    fn read_reply(&mut self, depth: usize) -> io::Result<Reply> {
        let line = self.read_line()?;
        let (kind, rest) = line.split_first().ok_or_else(not_resp)?;
        Ok(match (kind, parse_integer(rest)) {
            (b'+', _) => Reply::Text(rest.into()),
            (b'-', _) => Reply::Error(String::from_utf8_lossy(rest).into_owned()),
            (b':', Some(number)) => Reply::Integer(number),
            (b'$' | b'*', Some(-1)) => Reply::Null,
            (b'$', Some(length @ 0..=MAX_BULK_BYTES)) => {
                let mut bytes = Vec::with_capacity(BUFFER_BYTES.min(length as usize + 2));
                self.reply_bytes += self.input.by_ref().take(length as u64 + 2).read_to_end(&mut bytes)? as u64;
                bytes.truncate(length as usize);
                Reply::Text(bytes)
            }
            (b'*', Some(count @ 0..)) if depth < MAX_DEPTH => {
                Reply::List((0..count).map(|_| self.read_reply(depth + 1)).collect::<io::Result<_>>()?)
            }
            _ => return Err(not_resp()),
        })
    }
}

fn not_resp() -> io::Error {
    io::Error::other("it does not speak Redis's protocol")
}

/// A number in a reply to INFO.
pub fn number(info: &str, name: &str) -> u64 {
    keyfleet_planner::model::field(info, name).and_then(|text| text.parse().ok()).unwrap_or(0)
}

/// The databases that have keys, by a reply to INFO.
pub fn databases(info: &str) -> impl Iterator<Item = u64> {
    info.lines().filter_map(|line| line.strip_prefix("db")?.split_once(":keys=")?.0.parse().ok())
}

/// The keys of all databases, by a reply to INFO.
pub fn key_count(info: &str) -> u64 {
    let count = |line: &str| line.strip_prefix("db")?.split_once(":keys=")?.1.split(',').next()?.parse::<u64>().ok();
    info.lines().filter_map(count).sum()
}
