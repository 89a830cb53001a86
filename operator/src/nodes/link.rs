//! One connection to one node.

use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, Cmd, FromRedisValue, IntoConnectionInfo, RedisConnectionInfo, RedisError, cmd,
};

use crate::model::{Endpoint, Identity, NodeView, Unreadable};
use crate::passwords::Passwords;

/// The most that one silent node can delay a pass, and likewise each command.
const DEADLINE: Duration = Duration::from_secs(2);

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
    pub async fn open(endpoint: Endpoint, passwords: &Passwords) -> Result<(Self, NodeView), Error> {
        let probe = tokio::time::timeout(DEADLINE, Self::probe(endpoint, passwords));
        probe.await.unwrap_or(Err(Error::Unreachable))
    }

    async fn probe(Endpoint { address, identity }: Endpoint, passwords: &Passwords) -> Result<(Self, NodeView), Error> {
        let target = (address.ip().to_string(), address.port()).into_connection_info()?;
        let target = target.set_redis_settings(RedisConnectionInfo::default().set_skip_set_lib_name());
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(Some(DEADLINE)).set_response_timeout(Some(DEADLINE));
        let mut link = Self(Client::open(target)?.get_multiplexed_async_connection_with_config(&config).await?);

        let knows_password = link.log_in(passwords).await?;
        let bus_secret: Vec<String> = link.ask(cmd("CONFIG").arg("GET").arg("cluster-secret")).await?;
        let has_current_password = knows_password && bus_secret.last() == Some(&passwords.bus_secret);
        // Role first, link second: a node promoted in between then looks unsynced, never the reverse.
        let nodes: String = link.ask(cmd("CLUSTER").arg("NODES")).await?;
        let cluster_info: String = link.ask(cmd("CLUSTER").arg("INFO")).await?;
        let info: String = link.ask(&cmd("INFO")).await?;
        let view = NodeView::parse(address, &info, &cluster_info, &nodes)?;
        let is_ours = match identity {
            Identity::Hostname(name) => view.myself.hostname == Some(name),
            Identity::ProcessId(id) => NodeView::field(&info, "process_id") == Some(&id.to_string()),
        };
        if !is_ours {
            Err(Error::Stranger)
        } else if NodeView::field(&info, "loading") == Some("1") {
            Err(Error::Loading)
        } else {
            Ok((link, NodeView { has_current_password, ..view }))
        }
    }

    /// Tries each password that the node may have, and says whether it has the current one.
    async fn log_in(&mut self, passwords: &Passwords) -> Result<bool, Error> {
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

    pub async fn ask<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T, Error> {
        Ok(command.query_async(&mut self.0).await?)
    }
}
