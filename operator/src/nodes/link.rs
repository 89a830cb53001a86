//! One connection to one node.

use std::net::SocketAddr;
use std::time::Duration;

use keyfleet_planner::model::Unreadable;
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, Cmd, FromRedisValue, IntoConnectionInfo, RedisConnectionInfo, RedisError, Value, cmd,
};

use crate::passwords::Passwords;

/// The most that one silent node can delay a pass, and likewise each command.
pub(super) const DEADLINE: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("it cannot be reached")]
    Unreachable,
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

pub(super) struct Link(MultiplexedConnection);

impl Link {
    pub async fn open(address: SocketAddr) -> Result<Self, Error> {
        let target = (address.ip().to_string(), address.port()).into_connection_info()?;
        let target = target.set_redis_settings(RedisConnectionInfo::default().set_skip_set_lib_name());
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(Some(DEADLINE)).set_response_timeout(Some(DEADLINE));
        Ok(Self(Client::open(target)?.get_multiplexed_async_connection_with_config(&config).await?))
    }

    /// Tries each password that the node may have, and says whether it has the current one.
    pub async fn log_in(&mut self, passwords: &Passwords) -> Result<bool, Error> {
        for password in passwords.newest_first() {
            let attempt = match password {
                "" => self.ask::<()>(&cmd("PING")).await,
                _ => self.ask(cmd("AUTH").arg(password)).await,
            };
            match attempt {
                Ok(()) => return Ok(password == passwords.current),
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
        let replies: Vec<Value> = pipeline.ignore_errors().query_async(&mut self.0).await?;
        Ok(redis::from_redis_value(Value::Array(replies).extract_error()?).map_err(|_| Unreadable("a probe"))?)
    }

    pub async fn ask<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T, Error> {
        Ok(command.query_async(&mut self.0).await?)
    }
}
