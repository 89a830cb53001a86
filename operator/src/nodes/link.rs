//! One connection to one node.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use keyfleet_client::tls::ClientConfig;
use keyfleet_client::{AsyncConnection, Command, Limits, Reply};
use keyfleet_control::{DEADLINE, Error, Link as _};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::access::Credentials;
use crate::access::accounts::OPERATOR_USER;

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
}

impl keyfleet_control::Link for Link {
    async fn exchange(&mut self, commands: &[Command]) -> Result<Vec<Reply>, Error> {
        in_time(async { Ok(self.connection.call_all(commands).await?) }).await
    }

    async fn sleep(&mut self, duration: Duration) {
        tokio::time::sleep(duration).await;
    }

    fn now(&self) -> Instant {
        Instant::now()
    }
}
