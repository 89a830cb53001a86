//! A server or another sentinel, as this sentinel knows it.

use std::net::IpAddr;

use crate::Millis;
use crate::address::Address;
use crate::election::Vote;
use crate::link::{Ask, Link};
use crate::output::Outbox;
use crate::report::Report;

#[derive(Debug)]
pub(crate) struct Instance {
    pub address: Address,
    /// A sentinel's id, or a server's run id once it has been seen.
    pub id: String,
    pub commands: Link,
    /// The subscription to a server's hello channel.
    pub hellos: Link,
    pub pulse: Pulse,
    pub down_since: Option<Millis>,
    pub next_hello_at: Millis,
    pub next_lookup_at: Millis,
    pub server: Server,
    pub peer: Peer,
}

/// How it answers PING.
#[derive(Debug, Default)]
pub(crate) struct Pulse {
    pub next_ping_at: Millis,
    /// Since when a good answer has been due.
    pub awaited_since: Option<Millis>,
    pub good_at: Millis,
    pub answered_at: Millis,
    pub has_been_alive: bool,
    /// Its port is closed, or someone else answers there.
    pub is_refusing: bool,
    pub was_told_to_kill_script: bool,
}

/// What is known only of servers.
#[derive(Debug, Default)]
pub(crate) struct Server {
    pub report: Option<Report>,
    /// `None` when INFO is due at once.
    pub info_asked_at: Option<Millis>,
    /// Since when it has reported the same role, and the same primary.
    pub role_since: Millis,
    pub upstream_since: Millis,
    /// When it last stopped being down.
    pub recovered_at: Millis,
    /// It is the primary, has a new run id, and has not answered PONG since.
    pub rebooted_at: Option<Millis>,
    /// It was replaced as the primary, and has not been seen to follow since.
    pub is_deposed: bool,
    pub repointing: Option<Repointing>,
}

/// A replica's way to the new primary during a failover.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Repointing {
    Sent(Millis),
    Syncing,
    Done,
}

/// What is known only of sentinels.
#[derive(Debug, Default)]
pub(crate) struct Peer {
    pub hello_at: Option<Millis>,
    pub next_question_at: Millis,
    /// When it last said that the primary is down, unless it has taken that back.
    pub says_down_at: Option<Millis>,
    pub vote: Option<Vote>,
}

impl Instance {
    pub fn new(now: Millis, address: Address, id: &str) -> Self {
        Self {
            address,
            id: id.to_owned(),
            commands: Link::default(),
            hellos: Link::default(),
            pulse: Pulse { awaited_since: Some(now), good_at: now, answered_at: now, ..Pulse::default() },
            down_since: None,
            next_hello_at: 0,
            next_lookup_at: 0,
            server: Server { role_since: now, upstream_since: now, ..Server::default() },
            peer: Peer::default(),
        }
    }

    pub fn is_down(&self) -> bool {
        self.down_since.is_some()
    }

    /// Whether a good answer to PING has been due for longer than `limit_ms`.
    pub fn is_overdue(&self, now: Millis, limit_ms: Millis) -> bool {
        self.pulse.awaited_since.is_some_and(|since| now > since + limit_ms)
    }

    pub fn is_reachable(&self) -> bool {
        self.commands.is_up() && self.pulse.has_been_alive && !self.is_down()
    }

    pub fn report(&self) -> Option<&Report> {
        self.server.report.as_ref()
    }

    /// Its last INFO no longer holds, so a new one is asked for.
    pub fn forget_report(&mut self, now: Millis) {
        (self.server.report, self.server.info_asked_at) = (None, None);
        (self.server.role_since, self.server.upstream_since) = (now, now);
        self.commands.disregard(Ask::Info);
    }

    pub fn disconnect(&mut self, out: &mut Outbox) {
        self.commands.close(out);
        self.hellos.close(out);
    }

    /// Takes a new address for its name, unless it answers at the old one.
    pub fn relocate(&mut self, ip: Option<IpAddr>, out: &mut Outbox) {
        let is_fine = self.commands.is_up() && !self.is_down();
        if ip.is_some() && ip != self.address.ip && !is_fine && self.address.is_named() {
            self.address.ip = ip;
            self.disconnect(out);
            (self.commands.retry_at, self.hellos.retry_at) = (0, 0);
        }
    }

    /// Whether it says that it replicates from `primary`.
    pub fn follows(&self, primary: &Self) -> bool {
        let Some((report, upstream)) = self.report().and_then(|report| Some((report, report.upstream.as_ref()?)))
        else {
            return false;
        };
        // A name that this sentinel has not looked up is judged by where it leads.
        let is_alias = upstream.is_named()
            && upstream.port == primary.address.port
            && !primary.address.is_named()
            && report.is_link_up
            && primary.report().is_some_and(|theirs| theirs.history == report.history);
        upstream.is_same(&primary.address) || is_alias
    }
}
