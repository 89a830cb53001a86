//! How the operator asks a mover's pod for its report, or tells it to cut over.
//!
//! ```text
//! operator   "hello 2\n"
//! mover      challenge "\n"          random, and new for each connection
//! operator   verb " " proof "\n"     proof = HMAC-SHA-256 of "2 VERB CHALLENGE" under the password, in hex
//! mover      the report in JSON, then the end
//! ```
//!
//! The link is not encrypted. A proof shows nothing of the password, and fits one verb on one
//! connection, so a request that was recorded is of no use at this mover or at any other.
//!
//! In version 1 the request was the only line, and its proof covered the verb alone. A mover outlives
//! an upgrade of the operator, so the operator still speaks version 1 to one that hangs up on the
//! greeting. This mover never takes it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use keyfleet_mover::Report;
use ring::hmac;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, Take};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use crate::{access, digest};

const GREETING: &str = "hello 2\n";
/// For a whole exchange.
const DEADLINE: Duration = Duration::from_secs(2);
const PAUSE_AFTER_FAILED_ACCEPT: Duration = Duration::from_millis(50);
/// All that either side reads from one connection.
const MAX_INPUT_BYTES: u64 = 8192;
const MAX_CONNECTIONS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verb {
    Report,
    /// End an import once it has all that its source has now.
    CutOver,
}

impl Verb {
    fn word(self) -> &'static str {
        match self {
            Self::Report => "report",
            Self::CutOver => "cut-over",
        }
    }
}

fn proof(password: &[u8], text: &str) -> String {
    digest::hex(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, password), text.as_bytes()).as_ref())
}

fn request(verb: Verb, password: &[u8], challenge: &str) -> String {
    let word = verb.word();
    format!("{word} {}\n", proof(password, &format!("2 {word} {challenge}")))
}

fn version_1_request(verb: Verb, password: &[u8]) -> String {
    let word = verb.word();
    format!("{word} {}\n", proof(password, word))
}

struct Connection(Take<BufReader<TcpStream>>);

impl Connection {
    fn new(stream: TcpStream) -> Self {
        Self(BufReader::new(stream).take(MAX_INPUT_BYTES))
    }

    async fn open(address: SocketAddr) -> io::Result<Self> {
        TcpStream::connect(address).await.map(Self::new)
    }

    async fn send(&mut self, text: &str) -> io::Result<()> {
        self.0.get_mut().write_all(text.as_bytes()).await
    }

    /// With its line ending. It is empty if the other side has hung up.
    async fn read_line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        self.0.read_line(&mut line).await?;
        Ok(line)
    }
}

/// Hands each request that has a good proof to `obey`, and hangs up on any other.
pub async fn serve(listener: TcpListener, password: Vec<u8>, obey: impl Fn(Verb) -> Report + Clone + Send + 'static) {
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = permits.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(PAUSE_AFTER_FAILED_ACCEPT).await;
            continue;
        };
        let exchange = answer(Connection::new(stream), password.clone(), obey.clone());
        tokio::spawn(async move {
            // The operator asks again in its next pass, so a failure needs no handling here.
            let _ = timeout(DEADLINE, exchange).await;
            drop(permit);
        });
    }
}

async fn answer(mut connection: Connection, password: Vec<u8>, obey: impl Fn(Verb) -> Report) -> io::Result<()> {
    if connection.read_line().await? != GREETING {
        return Err(io::ErrorKind::InvalidData.into());
    }
    let challenge = access::generate();
    connection.send(&format!("{challenge}\n")).await?;
    let line = connection.read_line().await?;
    // A challenge gets one try, so the time that this comparison takes helps no later guess.
    let verb = [Verb::Report, Verb::CutOver].into_iter().find(|verb| line == request(*verb, &password, &challenge));
    let report = obey(verb.ok_or(io::ErrorKind::PermissionDenied)?);
    connection.send(&serde_json::to_string(&report)?).await
}

/// None if the mover gives no report in time.
pub async fn ask(address: SocketAddr, password: &[u8], verb: Verb) -> Option<Report> {
    let exchange = async {
        let mut connection = Connection::open(address).await?;
        connection.send(GREETING).await?;
        let challenge = connection.read_line().await?;
        if challenge.is_empty() {
            connection = Connection::open(address).await?;
            connection.send(&version_1_request(verb, password)).await?;
        } else {
            connection.send(&request(verb, password, challenge.trim_end())).await?;
        }
        io::Result::Ok(serde_json::from_str(&connection.read_line().await?)?)
    };
    timeout(DEADLINE, exchange).await.ok()?.ok()
}

#[cfg(test)]
mod tests;
