//! One connection to one node.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use keyfleet_planner::model::Unreadable;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Cmd, FromRedisValue, RedisConnectionInfo, RedisError, Value, cmd};
use rustls::ClientConfig;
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

impl From<RedisError> for Error {
    fn from(error: RedisError) -> Self {
        match error.code() {
            None => Self::Unreachable,
            Some("LOADING") => Self::Loading,
            Some("NOAUTH" | "WRONGPASS") => Self::WrongPassword,
            Some(code) => Self::Refused(format!("{code} {}", error.detail().unwrap_or_default())),
        }
    }
}

pub(super) struct Link {
    connection: MultiplexedConnection,
    /// Whether it has logged in with the operator's own account.
    pub is_operator: bool,
    _driver: Driver,
}

/// Left alone, the connection's task would wait for a silent node for ever.
struct Driver(tokio::task::AbortHandle);

impl Drop for Driver {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Link {
    /// The caller sets the deadline.
    pub async fn open(address: SocketAddr, tls: Option<Arc<ClientConfig>>) -> Result<Self, Error> {
        let tcp = TcpStream::connect(address).await.map_err(|_| Error::Unreachable)?;
        tcp.set_nodelay(true).map_err(|_| Error::Unreachable)?;
        let Some(config) = tls else { return Self::over(tcp).await };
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
        Self::over(stream.map_err(failed)?).await
    }

    async fn over(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Result<Self, Error> {
        let settings = RedisConnectionInfo::default().set_skip_set_lib_name();
        let config = AsyncConnectionConfig::new().set_response_timeout(None);
        let (connection, driver) = MultiplexedConnection::new_with_config(&settings, stream, config).await?;
        let driver = tokio::spawn(driver).abort_handle();
        Ok(Self { connection, is_operator: false, _driver: Driver(driver) })
    }

    /// As the operator, or else as the default user of a node that has yet to get that account.
    pub async fn log_in(&mut self, credentials: &Credentials) -> Result<(), Error> {
        let mut attempts = vec![cmd("AUTH").arg(OPERATOR_USER).arg(credentials.own_password(OPERATOR_USER)).clone()];
        for password in [&credentials.password].into_iter().chain(&credentials.earlier) {
            attempts.push(if password.is_empty() { cmd("PING") } else { cmd("AUTH").arg(password).clone() });
        }
        for (position, attempt) in attempts.iter().enumerate() {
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
    pub async fn ask_all<T: FromRedisValue>(&mut self, commands: impl IntoIterator<Item = Cmd>) -> Result<T, Error> {
        let mut pipeline = redis::pipe();
        commands.into_iter().for_each(|command| _ = pipeline.add_command(command));
        let replies: Vec<Value> =
            in_time(async { Ok(pipeline.ignore_errors().query_async(&mut self.connection).await?) }).await?;
        Ok(redis::from_redis_value(Value::Array(replies).extract_error()?).map_err(|_| Unreadable("a probe"))?)
    }

    pub async fn ask<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T, Error> {
        in_time(async { Ok(command.query_async(&mut self.connection).await?) }).await
    }
}
