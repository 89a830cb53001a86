//! The client as tests want it: commands are lines, replies compare with text, and a failure panics.

use std::io::{self, BufRead};
use std::net::{Ipv4Addr, TcpStream};
use std::sync::Arc;

use keyfleet_client::tls::{ClientConfig, Stream};
use keyfleet_client::{Connection, Limits};
use keyfleet_resp::words::Words;
use keyfleet_resp::{DoubleText, Frame};

/// More than any test asks for.
const MAX_REPLY_BYTES: usize = 4 << 30;

/// One reply, exactly as it came. It compares equal to its [`Reply::text`].
#[derive(Clone, PartialEq, Eq)]
pub struct Reply(pub Vec<u8>);

impl Reply {
    pub fn frame(&self) -> Frame<'_> {
        Frame::parse(&self.0).expect("it was parsed once").0
    }

    /// `OK`, `-ERR cause`, `3`, `nil` or `[a, [b, c]]`. A map is a flat list.
    pub fn text(&self) -> String {
        text_of(&self.frame())
    }

    pub fn text_of(frame: &Frame<'_>) -> String {
        text_of(frame)
    }

    #[track_caller]
    pub fn integer(&self) -> i64 {
        self.text().parse().unwrap_or_else(|_| panic!("{self:?} is not an integer"))
    }

    #[track_caller]
    pub fn bytes(&self) -> Vec<u8> {
        let Frame::Bulk(bytes) = self.frame() else { panic!("{self:?} is not a string") };
        bytes.to_vec()
    }

    pub fn is_error(&self) -> bool {
        matches!(self.frame(), Frame::Error(_))
    }
}

impl From<keyfleet_client::Reply> for Reply {
    fn from(reply: keyfleet_client::Reply) -> Self {
        Self(reply.into_bytes())
    }
}

fn text_of(frame: &Frame<'_>) -> String {
    let list = |items: Vec<&Frame<'_>>| format!("[{}]", items.into_iter().map(text_of).collect::<Vec<_>>().join(", "));
    match frame {
        Frame::Status(text) | Frame::Bulk(text) | Frame::BigNumber(text) | Frame::Verbatim { text, .. } => {
            String::from_utf8_lossy(text).into_owned()
        }
        Frame::Error(text) => format!("-{}", String::from_utf8_lossy(text)),
        Frame::Integer(value) => value.to_string(),
        Frame::Boolean(value) => value.to_string(),
        Frame::Double(value) => String::from_utf8_lossy(&DoubleText::from(*value)).into_owned(),
        Frame::Null | Frame::NullBulk | Frame::NullArray => "nil".into(),
        Frame::Array(items) | Frame::Set(items) | Frame::Push(items) => list(items.iter().collect()),
        Frame::Map(pairs) => list(pairs.iter().flat_map(|(key, value)| [key, value]).collect()),
    }
}

impl PartialEq<&str> for Reply {
    fn eq(&self, text: &&str) -> bool {
        self.text() == *text
    }
}

impl std::fmt::Debug for Reply {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?}", self.text())
    }
}

pub struct Client {
    /// The connection's socket, for bytes that are no request and for its options.
    pub stream: TcpStream,
    connection: Connection<Stream<TcpStream>>,
}

impl Client {
    pub fn connect(port: u16) -> io::Result<Self> {
        Self::open(port, None)
    }

    /// The handshake comes with the first request.
    pub fn connect_tls(port: u16, config: Arc<ClientConfig>) -> io::Result<Self> {
        Self::open(port, Some(config))
    }

    fn open(port: u16, tls: Option<Arc<ClientConfig>>) -> io::Result<Self> {
        let socket = keyfleet_client::connect_tcp((Ipv4Addr::LOCALHOST, port), crate::PATIENCE)?;
        socket.set_read_timeout(Some(crate::PATIENCE))?;
        let stream = Stream::new(socket.try_clone()?, tls, "127.0.0.1")?;
        Ok(Self { stream: socket, connection: Connection::new(stream, Limits::of_size(MAX_REPLY_BYTES)) })
    }

    /// Runs a line as redis-cli would read it.
    #[track_caller]
    pub fn run(&mut self, line: &str) -> Reply {
        self.try_run(line).unwrap_or_else(|error| panic!("{line}: {error}"))
    }

    pub fn try_run(&mut self, line: &str) -> io::Result<Reply> {
        self.send(line)?;
        self.receive()
    }

    #[track_caller]
    pub fn call(&mut self, args: &[impl AsRef<[u8]>]) -> Reply {
        self.send_args(args).and_then(|()| self.receive()).expect("the server answers")
    }

    /// Runs the lines as one pipeline.
    #[track_caller]
    pub fn run_all(&mut self, lines: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<Reply> {
        self.try_call_all(lines.into_iter().map(|line| words(line.as_ref()))).expect("the server answers")
    }

    pub fn try_call_all<W: AsRef<[u8]>>(
        &mut self,
        requests: impl IntoIterator<Item = impl AsRef<[W]>>,
    ) -> io::Result<Vec<Reply>> {
        Ok(self.connection.call_all(requests)?.into_iter().map(Reply::from).collect())
    }

    pub fn send(&mut self, line: &str) -> io::Result<()> {
        self.send_args(&words(line))
    }

    pub fn send_args(&mut self, args: &[impl AsRef<[u8]>]) -> io::Result<()> {
        self.connection.send(args)
    }

    /// Fails with `UnexpectedEof` when the server has closed the connection.
    pub fn receive(&mut self) -> io::Result<Reply> {
        Ok(self.connection.receive()?.into())
    }

    /// Whether a reply begins to arrive within this time. It is not consumed.
    pub fn has_reply_within(&mut self, time: std::time::Duration) -> bool {
        self.stream.set_read_timeout(Some(time)).expect("the socket is open");
        let has_reply =
            self.connection.has_unread() || self.connection.input().fill_buf().is_ok_and(|bytes| !bytes.is_empty());
        self.stream.set_read_timeout(Some(crate::PATIENCE)).expect("the socket is open");
        has_reply
    }

    /// A field of the reply to INFO or CLUSTER INFO; empty if it is absent.
    #[track_caller]
    pub fn field(&mut self, command: &str, name: &str) -> String {
        let text = self.run(command).text();
        text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap_or_default().to_owned()
    }

    #[track_caller]
    pub fn info(&mut self, name: &str) -> String {
        self.field("INFO everything", name)
    }
}

fn words(line: &str) -> Vec<Vec<u8>> {
    Words::new(line.as_bytes()).collect::<Result<_, _>>().expect("the quotes are balanced")
}
