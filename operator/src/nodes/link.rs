//! One connection to one node.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use keyfleet_client::tls::ClientConfig;
use keyfleet_client::{AsyncConnection, Command, Frame, FromFrame, Limits, Reply};
use keyfleet_planner::model::Unreadable;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::access::Credentials;
use crate::access::accounts::OPERATOR_USER;

/// The most that one silent node can delay a pass, and likewise each command.
pub(super) const DEADLINE: Duration = Duration::from_secs(2);
/// Several times the turns of the runtime that a probe needs.
const DEADLINE_STEPS: u32 = 50;

/// The deadline passes in steps, each of which waits for its turn on the one thread. So an operator that is
/// short of CPU gives a node longer, and does not take it for silent.
pub(super) async fn in_time<T>(work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    let deadline = async {
        for _ in 0..DEADLINE_STEPS {
            tokio::time::sleep(DEADLINE / DEADLINE_STEPS).await;
        }
    };
    tokio::select! {
        biased;
        outcome = work => outcome,
        () = deadline => Err(Error::Unreachable),
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("it cannot be reached")]
    Unreachable,
    #[error("its certificate is refused: {0}")]
    Certificate(&'static str),
    #[error("it is loading its data")]
    Loading,
    #[error("it accepts none of this cluster's passwords")]
    WrongPassword,
    #[error("another server has its address")]
    Stranger,
    #[error("it is still a replica")]
    NotPromoted,
    #[error("it has no command for this step")]
    NoSuchStep,
    #[error("it replied: {0}")]
    Refused(String),
    #[error(transparent)]
    Unreadable(#[from] Unreadable),
}

impl From<keyfleet_client::Error> for Error {
    fn from(_: keyfleet_client::Error) -> Self {
        Self::Unreachable
    }
}

fn check_refusal(reply: &Reply) -> Result<(), Error> {
    let Some(text) = reply.error() else { return Ok(()) };
    match text.split(' ').next() {
        Some("LOADING") => Err(Error::Loading),
        Some("NOAUTH" | "WRONGPASS") => Err(Error::WrongPassword),
        _ => Err(Error::Refused(text)),
    }
}

trait Stream: AsyncRead + AsyncWrite + Unpin + Send + Sync {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync> Stream for T {}

pub(super) struct Link {
    connection: AsyncConnection<Box<dyn Stream>>,
    /// Whether it has logged in with the operator's own account.
    pub is_operator: bool,
}

impl Link {
    /// The caller sets the deadline.
    pub async fn open(address: SocketAddr, tls: Option<Arc<ClientConfig>>) -> Result<Self, Error> {
        let tcp = TcpStream::connect(address).await.map_err(|_| Error::Unreachable)?;
        tcp.set_nodelay(true).map_err(|_| Error::Unreachable)?;
        let Some(config) = tls else { return Ok(Self::over(tcp)) };
        let stream = TlsConnector::from(config).connect(address.ip().into(), tcp).await;
        let failed = |error: std::io::Error| match error.get_ref().and_then(|cause| cause.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(rustls::CertificateError::ExpiredContext { .. })) => {
                Error::Certificate("it has expired")
            }
            Some(rustls::Error::InvalidCertificate(_)) => {
                Error::Certificate("it is not from this resource's authority")
            }
            _ => Error::Unreachable,
        };
        Ok(Self::over(stream.map_err(failed)?))
    }

    fn over(stream: impl Stream + 'static) -> Self {
        Self { connection: AsyncConnection::new(Box::new(stream), Limits::DEFAULT), is_operator: false }
    }

    /// As the operator, or else as the default user of a node that has yet to get that account.
    pub async fn log_in(&mut self, credentials: &Credentials) -> Result<(), Error> {
        let mut attempts = vec![Command::new("AUTH").arg(OPERATOR_USER).arg(credentials.own_password(OPERATOR_USER))];
        for password in [&credentials.password].into_iter().chain(&credentials.earlier) {
            attempts.push(if password.is_empty() { Command::new("PING") } else { Command::new("AUTH").arg(password) });
        }
        for (position, attempt) in attempts.into_iter().enumerate() {
            match self.ask(attempt).await {
                Ok(()) => {
                    self.is_operator = position == 0;
                    return Ok(());
                }
                Err(Error::WrongPassword | Error::Refused(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Err(Error::WrongPassword)
    }

    /// Sends the commands together. The first error is the answer to all.
    pub async fn ask_all<T: FromFrame>(&mut self, commands: &[Command]) -> Result<T, Error> {
        let replies = in_time(async { Ok(self.connection.call_all(commands).await?) }).await?;
        replies.iter().try_for_each(check_refusal)?;
        let all = Frame::Array(replies.iter().map(Reply::frame).collect());
        Ok(T::from_frame(&all).ok_or(Unreadable("a probe"))?)
    }

    pub async fn ask<T: FromFrame>(&mut self, command: Command) -> Result<T, Error> {
        let reply = in_time(async { Ok(self.connection.call(&command).await?) }).await?;
        check_refusal(&reply)?;
        Ok(reply.to().ok_or(Unreadable("a command"))?)
    }
}
