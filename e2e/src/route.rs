//! Finds the node that takes a command, as a client of each kind does, and tries until one has.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::net::TcpStream;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use keyfleet_client::{Command, Connection, FromFrame, Limits, Reply, connect_tcp};

/// A deleted pod's address refuses nothing: it is silent.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(250);
const REPLY_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(10);
const PATIENCE: Duration = Duration::from_secs(90);

pub struct Route {
    /// A Service, of nodes or of sentinels.
    start: String,
    asks_sentinels: bool,
    password: String,
    /// Where the last command was taken, or sent on to.
    current: Option<String>,
    connections: BTreeMap<String, Connection<TcpStream>>,
}

impl Route {
    pub fn new(host: &str, password: &str) -> Self {
        let sentinels = host.strip_prefix("sentinel://");
        Self {
            start: sentinels.map_or(format!("{host}:6379"), |host| format!("{host}:26379")),
            asks_sentinels: sentinels.is_some(),
            password: password.to_owned(),
            current: None,
            connections: BTreeMap::new(),
        }
    }

    /// The replies to commands whose order does not matter.
    pub fn run(&mut self, commands: &[Command]) -> Result<Vec<Reply>> {
        let deadline = Instant::now() + PATIENCE;
        let mut replies = BTreeMap::new();
        let mut pending: Vec<_> = (0..commands.len()).collect();
        while !pending.is_empty() {
            let mut failure = None;
            match self.send(pending.iter().map(|index| &commands[*index])) {
                Err(error) => failure = Some(error),
                Ok(answers) => {
                    for (index, answer) in std::mem::take(&mut pending).into_iter().zip(answers) {
                        let Some(error) = answer.error() else {
                            replies.insert(index, answer);
                            continue;
                        };
                        pending.push(index);
                        match error.split(' ').collect::<Vec<_>>()[..] {
                            ["MOVED" | "ASK", _, owner] => self.current = Some(owner.to_owned()),
                            _ => failure = Some(anyhow!(error)),
                        }
                    }
                }
            }
            if Instant::now() > deadline {
                bail!("no node took the command: {failure:?}");
            } else if failure.is_some() {
                self.current.take().and_then(|address| self.connections.remove(&address));
                sleep(RETRY_PAUSE);
            }
        }
        Ok(replies.into_values().collect())
    }

    /// Whether a replica has the last write. It asks once, since only the node that took the write can tell.
    pub fn is_confirmed(&mut self) -> bool {
        let connection = self.current.as_ref().and_then(|address| self.connections.get_mut(address));
        let copies = connection.map(|connection| ask::<u32>(connection, &["WAIT", "1", "200"]));
        if matches!(copies, Some(Err(_))) {
            self.current.take().and_then(|address| self.connections.remove(&address));
        }
        matches!(copies, Some(Ok(1..)))
    }

    fn send<'a>(&mut self, commands: impl Iterator<Item = &'a Command>) -> Result<Vec<Reply>> {
        let address = match &self.current {
            Some(address) => address.clone(),
            None if self.asks_sentinels => self.ask_a_sentinel()?,
            None => self.start.clone(),
        };
        self.current = Some(address.clone());
        let connection = match self.connections.entry(address) {
            Entry::Occupied(open) => open.into_mut(),
            Entry::Vacant(vacant) => {
                let connection = connect(vacant.key(), &self.password)?;
                vacant.insert(connection)
            }
        };
        Ok(connection.call_all(commands.map(Command::words))?)
    }

    fn ask_a_sentinel(&self) -> Result<String> {
        let mut sentinel = connect(&self.start, &self.password)?;
        let (host, port): (String, u16) = ask(&mut sentinel, &["SENTINEL", "GET-MASTER-ADDR-BY-NAME", "mymaster"])?;
        Ok(format!("{host}:{port}"))
    }
}

fn connect(address: &str, password: &str) -> Result<Connection<TcpStream>> {
    let (host, port) = address.rsplit_once(':').ok_or_else(|| anyhow!("{address} has no port"))?;
    let socket = connect_tcp((host, port.parse::<u16>()?), CONNECT_TIMEOUT)?;
    socket.set_read_timeout(Some(REPLY_TIMEOUT))?;
    let mut connection = Connection::new(socket, Limits::DEFAULT);
    if !password.is_empty() {
        ask::<()>(&mut connection, &["AUTH", password])?;
    }
    Ok(connection)
}

fn ask<T: FromFrame>(connection: &mut Connection<TcpStream>, request: &[&str]) -> Result<T> {
    let reply = connection.call(request)?;
    reply.to().ok_or_else(|| anyhow!("the reply to {} was {reply:?}", request[0]))
}
