//! A model of a data node: its role, its place in a stream, and what it tells a sentinel.

use keyfleet_position::{Origin, Position, Term, Tracker};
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
    pub history: String,
    pub previous: (String, u64),
    pub offset: u64,
    pub tracker: Tracker,
    /// A key that every copy had before anything went wrong.
    pub has_old_key: bool,
}

impl Data {
    pub fn write(&mut self) {
        self.offset += 1;
        self.tracker.note_write(self.offset);
    }

    pub fn position(&self) -> Position {
        self.tracker.position(self.offset)
    }

    fn branch(&mut self, term: Term, random: u64) {
        let id = Origin { term, offset: self.offset }.id(&format!("{random:040x}"));
        self.tracker.enter(&id, self.offset);
        self.previous = (std::mem::replace(&mut self.history, id), self.offset);
    }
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
    /// The greatest term that a sentinel has told it of.
    pub heard_term: Term,
    /// How far its clock is ahead.
    pub clock_ms: Millis,
    /// Its syncs do not end.
    pub is_slow_to_sync: bool,
    pub is_aof_incomplete: bool,
}

impl Server {
    pub fn new(now: Millis, role: Role, mut data: Data, run_id: u64) -> Self {
        if data.history.is_empty() {
            data.branch(Term::FIRST, run_id);
        } else if role == Role::Primary {
            data.branch(data.tracker.greatest_term().after_restart(), run_id);
        }
        Self {
            role,
            data,
            priority: 100,
            run_id,
            started_at: now,
            is_link_up: false,
            last_up: None,
            heard_term: Term::FIRST,
            clock_ms: 0,
            is_slow_to_sync: false,
            is_aof_incomplete: false,
        }
    }

    pub fn replicaof(&mut self, host: &str, now: Millis, random: u64) {
        let role = if host == "NO" { Role::Primary } else { Role::ReplicaOf(host_at(host.parse().unwrap())) };
        if role != self.role {
            (self.role, self.is_link_up, self.last_up) = (role, false, None);
            if role == Role::Primary {
                let known = self.data.tracker.greatest_term().max(self.heard_term);
                self.data.branch(known.after_election(0, self.clock_ms + now), random);
            }
        }
    }

    pub fn hear_of_term(&mut self, term: Term, random: u64) {
        self.heard_term = self.heard_term.max(term);
        if self.role == Role::Primary && term > self.data.tracker.greatest_term() {
            self.data.branch(term.after_election(0, self.clock_ms), random);
        }
    }

    pub fn serves_replicas(&self) -> bool {
        self.role == Role::Primary || self.is_link_up
    }

    pub fn info(&self, now: Millis, replicas: impl Iterator<Item = usize>) -> Reply {
        let Data { history, previous, offset, has_old_key, .. } = &self.data;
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
        text += &format!("{}:{}\n", Position::INFO_FIELD, self.data.position());
        text += if self.is_aof_incomplete { "aof_incomplete:1\n" } else { "" };
        text += if *has_old_key { "db0:keys=1\n" } else { "" };
        Reply::Text(text.into())
    }
}
