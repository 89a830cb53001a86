//! Finds the node that takes a command, as a client of each kind does, and tries until one has.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use redis::{Cmd, Connection, Value, cmd};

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
    connections: BTreeMap<String, Connection>,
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
    pub fn run(&mut self, commands: &[Cmd]) -> Result<Vec<Value>> {
        let (mut replies, deadline) = (vec![Value::Nil; commands.len()], Instant::now() + PATIENCE);
        let mut pending: Vec<_> = (0..commands.len()).collect();
        while !pending.is_empty() {
            let mut failure = None;
            match self.send(pending.iter().map(|index| &commands[*index])) {
                Err(error) => failure = Some(error),
                Ok(answers) => {
                    for (index, answer) in std::mem::take(&mut pending).into_iter().zip(answers) {
                        match answer.extract_error() {
                            Ok(value) => replies[index] = value,
                            Err(error) => {
                                pending.push(index);
                                match error.redirect_node() {
                                    Some((owner, _)) => self.current = Some(owner.to_owned()),
                                    None => failure = Some(error.into()),
                                }
                            }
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
        Ok(replies)
    }

    /// Whether a replica has the last write. It asks once, since only the node that took the write can tell.
    pub fn is_confirmed(&mut self) -> bool {
        let connection = self.current.as_ref().and_then(|address| self.connections.get_mut(address));
        let copies = connection.map(|connection| cmd("WAIT").arg(1).arg(200).query::<u32>(connection));
        if matches!(copies, Some(Err(_))) {
            self.current.take().and_then(|address| self.connections.remove(&address));
        }
        matches!(copies, Some(Ok(1..)))
    }

    fn send<'a>(&mut self, commands: impl Iterator<Item = &'a Cmd>) -> Result<Vec<Value>> {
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
        let mut pipeline = redis::pipe();
        commands.for_each(|command| _ = pipeline.add_command(command.clone()));
        Ok(pipeline.ignore_errors().query(connection)?)
    }

    fn ask_a_sentinel(&self) -> Result<String> {
        let mut sentinel = connect(&self.start, &self.password)?;
        let (host, port): (String, u16) =
            cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg("mymaster").query(&mut sentinel)?;
        Ok(format!("{host}:{port}"))
    }
}

fn connect(address: &str, password: &str) -> Result<Connection> {
    let (host, port) = address.rsplit_once(':').ok_or_else(|| anyhow!("{address} has no port"))?;
    let mut connection =
        redis::Client::open((host, port.parse::<u16>()?))?.get_connection_with_timeout(CONNECT_TIMEOUT)?;
    connection.set_read_timeout(Some(REPLY_TIMEOUT))?;
    if !password.is_empty() {
        cmd("AUTH").arg(password).exec(&mut connection)?;
    }
    Ok(connection)
}
