//! A client that finds its way to a key's primary, in either kind of resource.

use std::thread::sleep;
use std::time::Duration;

use keyfleet_crds::Kind;
use redis::cluster::{ClusterClientBuilder, ClusterConnection};
use redis::{Cmd, Connection, FromRedisValue, RedisResult, cmd};

use crate::writer::connect;

const TIMEOUT: Duration = Duration::from_secs(5);
const ATTEMPTS: u32 = 100;
const RETRY_PAUSE: Duration = Duration::from_millis(20);

pub enum Client {
    Cluster(Box<ClusterConnection>),
    Sentinel { sentinels: [u16; 3], password: String, primary: Option<Box<Connection>> },
}

impl Client {
    /// `port` is that of the resource's first node.
    pub fn new(kind: Kind, port: u16, password: String) -> Self {
        if kind == Kind::RedisSentinel {
            return Self::Sentinel { sentinels: [10, 11, 12].map(|offset| port + offset), password, primary: None };
        }
        let seeds = [0, 1, 10].map(|offset| ("127.0.0.1", port + offset));
        let builder = ClusterClientBuilder::new(seeds).max_retry_wait(200).min_retry_wait(20);
        let builder = if password.is_empty() { builder } else { builder.password(password) };
        Self::Cluster(Box::new(builder.build().unwrap().get_connection().unwrap()))
    }

    pub fn set(&mut self, key: &str, value: u32) -> RedisResult<()> {
        self.run(cmd("SET").arg(key).arg(value))
    }

    pub fn get(&mut self, key: &str) -> RedisResult<Option<u32>> {
        self.run(cmd("GET").arg(key))
    }

    pub fn run<T: FromRedisValue>(&mut self, command: &Cmd) -> RedisResult<T> {
        for _ in 1..ATTEMPTS {
            match self.attempt(command) {
                Err(_) if matches!(self, Self::Sentinel { .. }) => sleep(RETRY_PAUSE),
                outcome => return outcome,
            }
        }
        self.attempt(command)
    }

    fn attempt<T: FromRedisValue>(&mut self, command: &Cmd) -> RedisResult<T> {
        match self {
            Self::Cluster(connection) => command.query(&mut **connection),
            Self::Sentinel { sentinels, password, primary } => {
                let mut connection = match primary.take() {
                    Some(open) => open,
                    None => {
                        sentinels.rotate_left(1);
                        let mut sentinel = connect(sentinels[0], password, TIMEOUT)?;
                        let (_, port): (String, u16) =
                            cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg("mymaster").query(&mut sentinel)?;
                        Box::new(connect(port, password, TIMEOUT)?)
                    }
                };
                command.query(&mut *connection).inspect(|_| *primary = Some(connection))
            }
        }
    }
}
