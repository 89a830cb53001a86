//! One blocking connection to one server. It reads from a stream, since a snapshot may follow a reply.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use keyfleet_client::tls::{ClientConfig, Stream};
use keyfleet_client::{Connection, Limits, Reply, connect_tcp};
use keyfleet_resp::parse_integer;

use crate::Access;
use crate::error::{Error, Result};
use crate::report::Progress;
use crate::trust::{self, Identity};

const CONNECT_DEADLINE: Duration = Duration::from_secs(5);
/// Redis's default `repl-timeout`.
const MAX_SILENCE: Duration = Duration::from_secs(60);
/// How soon a waiting read sees that the mover is to stop.
const TICK: Duration = Duration::from_millis(100);
const BUFFER_BYTES: usize = 64 << 10;
/// A request in a replication stream may have any number of arguments, so only its parts are limited.
const LIMITS: Limits = Limits { reply_bytes: usize::MAX, string_bytes: 2 << 30, line_bytes: 64 << 10, depth: 16 };
pub const END_MARK_BYTES: usize = 40;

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
        let tls = access.tls.as_ref().map(trust::of_nodes).transpose()?;
        Ok(Self { login, tls, is_ours: true, max_silence: MAX_SILENCE, progress: progress.clone() })
    }

    pub fn for_source(access: &Access, host: &str, has_tls: bool, progress: &Arc<Progress>) -> Result<Self> {
        let login = match access.bytes("password") {
            Some(password) => access.bytes("username").into_iter().chain([password]).map(Vec::from).collect(),
            None if access.keys.is_empty() || access.keys.keys().any(|key| key.ends_with(".crt")) => Vec::new(),
            None => return Err(Error::MissingKey("password")),
        };
        let identity = Identity::read(|key| access.keys.get(key).cloned().unwrap_or_default());
        let tls = has_tls.then(|| trust::of_outside(&identity, Some(host))).transpose()?;
        Ok(Self { login, tls, is_ours: false, max_silence: MAX_SILENCE, progress: progress.clone() })
    }

    pub fn open(&self, address: &str) -> Result<Link> {
        let server = address.to_owned();
        let is_ours = self.is_ours;
        let stream = self.connect(address).map_err(|cause| Error::Link { server: server.clone(), is_ours, cause })?;
        let wire = Wire {
            stream,
            progress: self.progress.clone(),
            max_silence: self.max_silence,
            heard_at: Instant::now(),
            is_polling: false,
        };
        let connection = Connection::with_read_size(wire, LIMITS, BUFFER_BYTES);
        let mut link = Link { connection, server, is_ours, reply_bytes: 0 };
        if !self.login.is_empty() {
            let request: Vec<&[u8]> = [&b"AUTH"[..]].into_iter().chain(self.login.iter().map(|it| &it[..])).collect();
            if let Some(reply) = link.ask(&request)?.error() {
                // The rest of the reply may quote the password.
                return Err(link.refusal("the login", reply.split(' ').next().unwrap_or_default()));
            }
        }
        Ok(link)
    }

    fn connect(&self, address: &str) -> io::Result<Stream<TcpStream>> {
        let (host, port) = address.rsplit_once(':').ok_or(ErrorKind::InvalidInput)?;
        let port: u16 = port.parse().map_err(io::Error::other)?;
        let socket = connect_tcp((host, port), CONNECT_DEADLINE)?;
        socket.set_write_timeout(Some(MAX_SILENCE))?;
        socket.set_read_timeout(Some(CONNECT_DEADLINE))?;
        let mut stream = Stream::new(socket, self.tls.clone(), host)?;
        stream.finish_handshake().map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => io::Error::other("it does not answer a TLS handshake"),
            _ => error,
        })?;
        stream.socket().set_read_timeout(Some(TICK))?;
        Ok(stream)
    }
}

/// A stream whose reads end when the mover is stopped, or when the server has been silent for too long.
pub struct Wire {
    stream: Stream<TcpStream>,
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
            match self.stream.read(buffer) {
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

impl Write for Wire {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }
}

pub struct Link {
    connection: Connection<Wire>,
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

    /// The bytes after the last reply.
    pub fn input(&mut self) -> &mut BufReader<Wire> {
        self.connection.input()
    }

    pub fn has_unread(&self) -> bool {
        self.connection.has_unread()
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.connection.send_encoded(bytes).map_err(|cause| self.failure(cause))
    }

    pub fn send(&mut self, request: &[impl AsRef<[u8]>]) -> Result<()> {
        self.connection.send(request).map_err(|cause| self.failure(cause))
    }

    /// A refusal is a reply like any other.
    pub fn ask(&mut self, request: &[impl AsRef<[u8]>]) -> Result<Reply> {
        self.send(request)?;
        self.receive()
    }

    pub fn call(&mut self, request: &[impl AsRef<[u8]>]) -> Result<Reply> {
        let reply = self.ask(request)?;
        match reply.error() {
            Some(error) => Err(self.refusal(&String::from_utf8_lossy(request[0].as_ref()), &error)),
            None => Ok(reply),
        }
    }

    pub fn info(&mut self) -> Result<String> {
        self.call(&["INFO"]).map(|reply| reply.text())
    }

    /// Waits a moment, and says whether there is something to read.
    pub fn poll(&mut self) -> Result<bool> {
        self.connection.stream_mut().is_polling = true;
        let outcome = self.input().fill_buf().map(drop);
        self.connection.stream_mut().is_polling = false;
        match outcome {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(false),
            outcome => outcome.map(|()| true).map_err(|cause| self.failure(cause)),
        }
    }

    pub fn receive(&mut self) -> Result<Reply> {
        self.read_reply().map_err(|cause| self.failure(cause))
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

    /// A server that prepares a snapshot keeps the link alive with empty lines.
    fn skip_empty_lines(&mut self) -> io::Result<()> {
        while self.input().fill_buf()?.starts_with(b"\n") {
            self.input().consume(1);
            self.reply_bytes += 1;
        }
        Ok(())
    }

    fn read_line(&mut self) -> io::Result<Vec<u8>> {
        self.skip_empty_lines()?;
        let mut line = Vec::new();
        self.reply_bytes += self.input().take(LIMITS.line_bytes as u64).read_until(b'\n', &mut line)? as u64;
        line.strip_suffix(b"\r\n").map(Vec::from).ok_or_else(not_resp)
    }

    fn read_reply(&mut self) -> io::Result<Reply> {
        self.skip_empty_lines()?;
        let reply = self.connection.receive().map_err(|error| match error {
            keyfleet_client::Error::Decode(_) => not_resp(),
            other => other.into(),
        })?;
        self.reply_bytes += reply.as_bytes().len() as u64;
        Ok(reply)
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
