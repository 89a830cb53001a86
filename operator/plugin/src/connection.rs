//! A logged-in connection to a node.

use std::collections::BTreeMap;
use std::io;
use std::net::TcpStream;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use keyfleet_client::tls::{ClientConfig, Identity, Peer, Stream};
use keyfleet_client::{DecodeError, Error, Limits, Reply};
use serde::Deserialize;

use crate::kubectl::{Kubectl, Tunnel};
use crate::resource::Resource;

const NODE_PORT: u16 = 6379;
const SENTINEL_PORT: u16 = 26_379;
const OPERATOR_USER: &str = "keyfleet-operator";
const MAX_REPLY_BYTES: usize = 1 << 30;
const READ_BYTES: usize = 64 << 10;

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
        let value =
            |key: &str| secret.data.get(key).and_then(|text| BASE64_STANDARD.decode(text).ok()).unwrap_or_default();
        let (user, password) = match value("operator-password") {
            password if account == Account::Operator && !password.is_empty() => (OPERATOR_USER, password),
            _ => ("default", value("password")),
        };
        // The nodes' own certificate serves where they ask clients for one.
        let identity = Identity::read(value);
        let tls = (!identity.certificate.is_empty()).then(|| identity.client_config(Peer::Node));
        let tls = tls.transpose().map_err(|why| anyhow!("it {why}")).with_context(unreadable)?;
        let sentinel_prefix = format!("{}-sentinel-", resource.metadata.name);
        Ok(Self { kubectl: resource.kubectl.clone(), sentinel_prefix, user, password, tls })
    }

    pub fn connect(&self, pod: &str) -> Result<Connection> {
        let port = if pod.starts_with(&self.sentinel_prefix) { SENTINEL_PORT } else { NODE_PORT };
        self.connect_through(self.kubectl.tunnel(pod, port)?.into()).with_context(|| format!("cannot log in to {pod}"))
    }

    pub fn connect_beside(&self, other: &Connection) -> Result<Connection> {
        self.connect_through(other.tunnel.clone())
    }

    fn connect_through(&self, tunnel: Arc<Tunnel>) -> Result<Connection> {
        let stream = Stream::new(tunnel.connect()?, self.tls.clone(), "localhost")?;
        let client = keyfleet_client::Connection::with_read_size(stream, Limits::of_size(MAX_REPLY_BYTES), READ_BYTES);
        let mut connection = Connection { client, tunnel };
        if !self.password.is_empty() {
            connection.ask(&[b"AUTH", self.user.as_bytes(), &self.password])?;
        }
        Ok(connection)
    }
}

pub struct Connection {
    client: keyfleet_client::Connection<Stream<TcpStream>>,
    tunnel: Arc<Tunnel>,
}

impl Connection {
    /// None waits for ever.
    pub fn set_patience(&self, patience: Option<Duration>) -> io::Result<()> {
        self.client.stream().socket().set_read_timeout(patience)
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
        self.client.call(command).map_err(explain)
    }

    pub fn call_all<W: AsRef<[u8]>>(
        &mut self,
        commands: impl IntoIterator<Item = impl AsRef<[W]>>,
    ) -> io::Result<Vec<Reply>> {
        self.client.call_all(commands).map_err(explain)
    }

    pub fn receive(&mut self) -> io::Result<Reply> {
        self.client.receive().map_err(explain)
    }
}

fn explain(error: Error) -> io::Error {
    match error {
        Error::Io(cause) if crate::is_timeout(&cause) => io::Error::new(cause.kind(), "the node does not answer"),
        Error::Io(cause) => cause,
        Error::Decode(DecodeError::TooLarge(_)) => io::Error::other("the reply is larger than 1 GiB"),
        other => io::Error::other(other),
    }
}
