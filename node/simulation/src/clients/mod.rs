//! The load. Each client is plain blocking code in a process of its own.
//!
//! | Module | Job |
//! |---|---|
//! | `keys` | The keys that writers share, and the commands for them |
//! | `router` | Finding a key's primary, as a client library would |
//! | `writer` | Writes, each recorded in the history |
//! | `leases` | Keys whose short TTL is renewed all along, and SCAN on every node |
//! | `ballast` | Megabytes of data, for the cases in which memory is short |

pub mod ballast;
mod keys;
pub mod leases;
mod router;
pub mod writer;

use std::net::SocketAddr;
use std::time::Duration;

use keyfleet_client::{Command, Connection, Limits, Reply};
use keyfleet_planner::model::Place;
use keyfleet_platform::{Platform, Socket};
pub use keys::{Key, Keys, Tag};
pub use router::Router;

use crate::stage::Stage;
use crate::world::{self, Time};

/// One connection to one node.
pub struct Client {
    connection: Connection<Box<dyn Socket>>,
    platform: Platform,
}

#[derive(Default)]
pub struct Answers {
    pub replies: Vec<Reply>,
    /// When each came. One that precedes a WAIT comes well before the last.
    pub times: Vec<Time>,
}

impl Client {
    /// `timeout` is for connecting, and then for each read and write.
    pub fn connect(platform: &Platform, address: SocketAddr, timeout: Duration) -> Option<Self> {
        let socket = platform.network.connect(address, None, timeout).ok()?;
        socket.set_timeouts(timeout, timeout).ok()?;
        Some(Self { connection: Connection::new(socket, Limits::DEFAULT), platform: platform.clone() })
    }

    pub fn connect_to(stage: &Stage, platform: &Platform, place: Place, timeout: Duration) -> Option<Self> {
        let ip = stage.kubernetes.borrow().host(place).ip();
        Self::connect(platform, SocketAddr::new(ip, stage.settings.known_as(place).port), timeout)
    }

    pub fn platform(&self) -> &Platform {
        &self.platform
    }

    pub fn set_timeout(&self, timeout: Duration) {
        _ = self.connection.stream().set_timeouts(timeout, timeout);
    }

    /// The words are separated by spaces. `None` if no reply came.
    pub fn call(&mut self, words: &str) -> Option<Reply> {
        self.connection.call(&words.split(' ').collect::<Vec<_>>()).ok()
    }

    pub fn call_all(&mut self, commands: &[Command]) -> Option<Vec<Reply>> {
        Some(self.pipeline(commands).replies).filter(|replies| replies.len() == commands.len())
    }

    /// Sends the commands together, and returns the replies that came before the connection broke or fell silent.
    pub fn pipeline(&mut self, commands: &[Command]) -> Answers {
        let mut bytes = Vec::new();
        for command in commands {
            keyfleet_resp::encode_request(&mut bytes, command.words());
        }
        let mut answers = Answers::default();
        if self.connection.send_encoded(&bytes).is_ok() {
            for reply in std::iter::from_fn(|| self.connection.receive().ok()).take(commands.len()) {
                answers.replies.push(reply);
                answers.times.push(world::now());
            }
        }
        answers
    }
}
