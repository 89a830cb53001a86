//! A model of a data node: its role, its place in a stream, and what it tells a sentinel.

use keyfleet_sentinel::{Millis, Reply};

use crate::world::{PORT, host_at, ip_of};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Primary,
    ReplicaOf(usize),
    Awaiting,
}

#[derive(Clone, Debug, Default)]
pub struct Data {
    pub history: u64,
    pub previous: (u64, u64),
    pub offset: u64,
    /// A key that every copy had before anything went wrong.
    pub has_old_key: bool,
}

#[derive(Debug)]
pub struct Server {
    pub role: Role,
    pub data: Data,
    pub priority: u64,
    pub run_id: u64,
    pub started_at: Millis,
    pub is_link_up: bool,
    pub last_up: Option<Millis>,
}

impl Server {
    pub fn new(now: Millis, role: Role, data: Data, run_id: u64) -> Self {
        let mut server = Self { role, data, priority: 100, run_id, started_at: now, is_link_up: false, last_up: None };
        if role == Role::Primary || server.data.history == 0 {
            server.branch(run_id);
        }
        server
    }

    fn branch(&mut self, history: u64) {
        (self.data.previous, self.data.history) = ((self.data.history, self.data.offset), history);
    }

    pub fn replicaof(&mut self, host: &str, fresh_history: u64) {
        let role = if host == "NO" { Role::Primary } else { Role::ReplicaOf(host_at(host.parse().unwrap())) };
        if role != self.role {
            (self.role, self.is_link_up, self.last_up) = (role, false, None);
            if role == Role::Primary {
                self.branch(fresh_history);
            }
        }
    }

    pub fn serves_replicas(&self) -> bool {
        self.role == Role::Primary || self.is_link_up
    }

    pub fn info(&self, now: Millis, replicas: impl Iterator<Item = usize>) -> Reply {
        let Data { history, previous, offset, has_old_key } = &self.data;
        let mut text = format!("run_id:{:040x}\nuptime_in_seconds:{}\n", self.run_id, (now - self.started_at) / 1000);
        text += &match self.role {
            Role::Primary => "role:master\n".into(),
            Role::Awaiting => "role:slave\nawaiting_role:1\n".into(),
            Role::ReplicaOf(primary) => format!("role:slave\nmaster_host:{}\nmaster_port:{PORT}\n", ip_of(primary)),
        };
        text += &match (self.is_link_up, self.role) {
            (true, _) => "master_link_status:up\n".into(),
            (_, Role::ReplicaOf(_)) => {
                format!("master_link_down_since_seconds:{}\n", self.last_up.map_or(-1, |at| (now - at) as i64 / 1000))
            }
            _ => String::new(),
        };
        text.extend(
            replicas
                .enumerate()
                .map(|(index, host)| format!("slave{index}:ip={0},port={PORT},addr={0}\n", ip_of(host))),
        );
        text += &format!("slave_priority:{}\nmaster_replid:{history}\nmaster_repl_offset:{offset}\n", self.priority);
        text += &format!("master_replid2:{}\nsecond_repl_offset:{}\n", previous.0, previous.1 + 1);
        text += if *has_old_key { "db0:keys=1\n" } else { "" };
        Reply::Text(text.into())
    }
}
