//! A blocking client that shows replies exactly as they came.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::sync::Arc;

use keyfleet_resp::words::Words;
use keyfleet_resp::{DoubleText, Frame, FrameError, encode_request};
use rustls::{ClientConfig, ClientConnection};

/// One reply. It compares equal to its [`Reply::text`].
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
    pub stream: TcpStream,
    tls: Option<Box<ClientConnection>>,
    received: Vec<u8>,
    used: usize,
}

impl Client {
    pub fn connect(port: u16) -> io::Result<Self> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(crate::PATIENCE))?;
        Ok(Self { stream, tls: None, received: Vec::new(), used: 0 })
    }

    /// The handshake comes with the first request.
    pub fn connect_tls(port: u16, config: Arc<ClientConfig>) -> io::Result<Self> {
        let session = ClientConnection::new(config, Ipv4Addr::LOCALHOST.into()).map_err(io::Error::other)?;
        Ok(Self { tls: Some(session.into()), ..Self::connect(port)? })
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        let Some(session) = &mut self.tls else { return self.stream.write_all(bytes) };
        let mut stream = rustls::Stream::new(&mut **session, &mut self.stream);
        stream.write_all(bytes).and_then(|()| stream.flush())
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
        let mut bytes = Vec::new();
        let count = lines.into_iter().map(|line| encode_request(&mut bytes, &words(line.as_ref()))).count();
        self.write(&bytes).expect("the server reads");
        (0..count).map(|_| self.receive().expect("the server answers")).collect()
    }

    pub fn send(&mut self, line: &str) -> io::Result<()> {
        self.send_args(&words(line))
    }

    pub fn send_args(&mut self, args: &[impl AsRef<[u8]>]) -> io::Result<()> {
        let mut bytes = Vec::new();
        encode_request(&mut bytes, args);
        self.write(&bytes)
    }

    /// Fails with `UnexpectedEof` when the server has closed the connection.
    pub fn receive(&mut self) -> io::Result<Reply> {
        loop {
            match Frame::parse(&self.received[self.used..]) {
                Ok((_, len)) => {
                    self.used += len;
                    return Ok(Reply(self.received[self.used - len..self.used].to_vec()));
                }
                Err(FrameError::Incomplete) => self.read_more()?,
                Err(error) => return Err(io::Error::other(error)),
            }
        }
    }

    /// Whether a reply begins to arrive within this time. It is not consumed.
    pub fn has_reply_within(&mut self, time: std::time::Duration) -> bool {
        self.stream.set_read_timeout(Some(time)).expect("the socket is open");
        let has_reply = self.used < self.received.len() || self.read_more().is_ok();
        self.stream.set_read_timeout(Some(crate::PATIENCE)).expect("the socket is open");
        has_reply
    }

    fn read_more(&mut self) -> io::Result<()> {
        self.received.drain(..std::mem::take(&mut self.used));
        let mut buffer = vec![0; self.received.len().max(16 * 1024)];
        let read = match &mut self.tls {
            Some(session) => rustls::Stream::new(&mut **session, &mut self.stream).read(&mut buffer),
            None => self.stream.read(&mut buffer),
        };
        match read? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            count => self.received.extend_from_slice(&buffer[..count]),
        }
        Ok(())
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
