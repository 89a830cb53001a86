//! A logged-in connection to a node.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use keyfleet_resp::{Frame, FrameError, encode_request};
use rustls::{ClientConfig, ClientConnection};
use serde::Deserialize;

use crate::kubectl::{Kubectl, Tunnel};
use crate::resource::Resource;
use crate::tls;

const NODE_PORT: u16 = 6379;
const SENTINEL_PORT: u16 = 26_379;
const OPERATOR_USER: &str = "keyfleet-operator";
const MAX_REPLY_BYTES: usize = 1 << 30;
const MIN_READ_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq)]
pub enum Account {
    /// What a client with the resource's password is.
    Default,
    /// The operator's, which no rule in `users` can restrict.
    Operator,
}

/// All that it takes to connect to any pod of a resource.
pub struct Access {
    kubectl: Kubectl,
    sentinel_prefix: String,
    user: &'static str,
    password: Vec<u8>,
    tls: Option<Arc<ClientConfig>>,
}

#[derive(Deserialize)]
struct Secret {
    #[serde(default)]
    data: BTreeMap<String, String>,
}

impl Access {
    pub fn of(resource: &Resource, account: Account) -> Result<Self> {
        let name = format!("{}-nodes", resource.metadata.name);
        let unreadable = || format!("cannot read the login in Secret {name}");
        let secret: Secret = resource.kubectl.json(&["get", "secret", &name], "").with_context(unreadable)?;
        let value = |key| secret.data.get(key).and_then(|text| BASE64_STANDARD.decode(text).ok()).unwrap_or_default();
        let (user, password) = match value("operator-password") {
            password if account == Account::Operator && !password.is_empty() => (OPERATOR_USER, password),
            _ => ("default", value("password")),
        };
        let has_tls = !value("tls.crt").is_empty();
        let tls = has_tls.then(|| tls::config(&value("ca.crt"), &value("tls.crt"), &value("tls.key")));
        let (kubectl, sentinel_prefix) = (resource.kubectl.clone(), format!("{}-sentinel-", resource.metadata.name));
        Ok(Self { kubectl, sentinel_prefix, user, password, tls: tls.transpose().with_context(unreadable)? })
    }

    pub fn connect(&self, pod: &str) -> Result<Connection> {
        let port = if pod.starts_with(&self.sentinel_prefix) { SENTINEL_PORT } else { NODE_PORT };
        self.connect_through(self.kubectl.tunnel(pod, port)?.into()).with_context(|| format!("cannot log in to {pod}"))
    }

    pub fn connect_beside(&self, other: &Connection) -> Result<Connection> {
        self.connect_through(other.tunnel.clone())
    }

    fn connect_through(&self, tunnel: Arc<Tunnel>) -> Result<Connection> {
        let socket = tunnel.connect()?;
        let stream: Box<dyn Stream> = match &self.tls {
            Some(config) => {
                let session = ClientConnection::new(config.clone(), "localhost".try_into()?)?;
                Box::new(rustls::StreamOwned::new(session, socket.try_clone()?))
            }
            None => Box::new(socket.try_clone()?),
        };
        let mut connection = Connection { stream, socket, tunnel, received: Vec::new(), used: 0 };
        if !self.password.is_empty() {
            connection.ask(&[b"AUTH", self.user.as_bytes(), &self.password])?;
        }
        Ok(connection)
    }
}

trait Stream: Read + Write {}
impl<T: Read + Write> Stream for T {}

pub struct Connection {
    stream: Box<dyn Stream>,
    socket: TcpStream,
    tunnel: Arc<Tunnel>,
    received: Vec<u8>,
    used: usize,
}

/// One whole reply.
pub struct Reply(Vec<u8>);

impl Reply {
    pub fn frame(&self) -> Frame<'_> {
        Frame::parse(&self.0).expect("it was parsed when it arrived").0
    }

    /// The text of a string or an error, and otherwise nothing.
    pub fn text(&self) -> String {
        match self.frame() {
            Frame::Status(text) | Frame::Bulk(text) | Frame::Error(text) => String::from_utf8_lossy(text).into_owned(),
            _ => String::new(),
        }
    }

    pub fn is_error(&self) -> bool {
        matches!(self.frame(), Frame::Error(_))
    }
}

impl Connection {
    /// None waits for ever.
    pub fn set_patience(&self, patience: Option<Duration>) -> io::Result<()> {
        self.socket.set_read_timeout(patience)
    }

    /// An error reply is an error.
    pub fn ask(&mut self, command: &[impl AsRef<[u8]>]) -> Result<Reply> {
        let reply = self.call(command)?;
        if reply.is_error() {
            bail!("the node replied: {}", reply.text());
        }
        Ok(reply)
    }

    pub fn call(&mut self, command: &[impl AsRef<[u8]>]) -> io::Result<Reply> {
        Ok(self.call_all([command])?.remove(0))
    }

    pub fn call_all<W: AsRef<[u8]>>(
        &mut self,
        commands: impl IntoIterator<Item = impl AsRef<[W]>>,
    ) -> io::Result<Vec<Reply>> {
        let mut bytes = Vec::new();
        let count = commands.into_iter().map(|command| encode_request(&mut bytes, command.as_ref())).count();
        self.stream.write_all(&bytes)?;
        self.stream.flush()?;
        (0..count).map(|_| self.receive()).collect()
    }

    pub fn receive(&mut self) -> io::Result<Reply> {
        loop {
            let unread = &self.received[self.used..];
            match Frame::parse(unread) {
                Ok((_, len)) => {
                    self.used += len;
                    return Ok(Reply(unread[..len].to_vec()));
                }
                Err(FrameError::Incomplete) if unread.len() < MAX_REPLY_BYTES => self.read_more()?,
                Err(FrameError::Incomplete) => return Err(io::Error::other("the reply is larger than 1 GiB")),
                Err(error) => return Err(io::Error::other(error)),
            }
        }
    }

    /// Waits for some bytes. A long reply is parsed from its start after each call, so this goes on while
    /// more arrive promptly, until there are twice as many.
    fn read_more(&mut self) -> io::Result<()> {
        self.received.drain(..std::mem::take(&mut self.used));
        let (had, patience) = (self.received.len(), self.socket.read_timeout()?);
        self.read_once()?;
        if had > MIN_READ_BYTES {
            self.set_patience(Some(Duration::from_millis(20)))?;
            while self.received.len() < 2 * had && self.read_once().is_ok() {}
            self.set_patience(patience)?;
        }
        Ok(())
    }

    fn read_once(&mut self) -> io::Result<()> {
        let mut buffer = [0; MIN_READ_BYTES];
        match self.stream.read(&mut buffer) {
            Ok(0) => Err(io::Error::other("the connection has closed")),
            Ok(count) => {
                self.received.extend_from_slice(&buffer[..count]);
                Ok(())
            }
            Err(error) if crate::is_timeout(&error) => Err(io::Error::new(error.kind(), "the node does not answer")),
            Err(error) => Err(error),
        }
    }
}
