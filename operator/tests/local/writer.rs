//! A client that keeps writing through a fault, and notes the writes that a replica has confirmed.
//! Replication is asynchronous, so only those are promised to outlive a crash.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::time::Duration;

use redis::{Connection, RedisResult};

pub fn connect(port: u16, password: &str, timeout: Duration) -> RedisResult<Connection> {
    let mut connection = redis::Client::open(("127.0.0.1", port))?.get_connection_with_timeout(timeout)?;
    connection.set_read_timeout(Some(timeout))?;
    if !password.is_empty() {
        redis::cmd("AUTH").arg(password).exec(&mut connection)?;
    }
    Ok(connection)
}

pub struct ConfirmedWriter {
    pub ports: Vec<u16>,
    pub password: String,
    pub connections: BTreeMap<u16, Connection>,
}

impl ConfirmedWriter {
    /// Offers the write to each node in turn, and says whether one took it and a replica has it.
    pub fn set(&mut self, key: &str, value: u32) -> bool {
        self.ports.clone().into_iter().any(|port| match self.set_at(port, key, value) {
            Ok(copies) => copies > 0,
            Err(error) => {
                self.connections.retain(|each, _| *each != port || error.code().is_some());
                false
            }
        })
    }

    fn set_at(&mut self, port: u16, key: &str, value: u32) -> RedisResult<u32> {
        let connection = match self.connections.entry(port) {
            Entry::Occupied(open) => open.into_mut(),
            Entry::Vacant(vacant) => vacant.insert(connect(port, &self.password, Duration::from_millis(500))?),
        };
        redis::cmd("SET").arg(key).arg(value).exec(connection)?;
        redis::cmd("WAIT").arg(1).arg(200).query(connection)
    }
}
