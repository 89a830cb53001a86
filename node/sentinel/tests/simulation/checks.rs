//! What must hold always, and what must hold once the faults have ended.

use std::collections::BTreeMap;

use keyfleet_sentinel::{Event, Millis, Severity};

use crate::server::Role;
use crate::watcher::NAME;
use crate::world::{World, host_at};

#[derive(Default)]
pub struct Ledger {
    /// The time, the sentinel's host, and what it announced.
    pub events: Vec<(Millis, usize, Event)>,
    /// The epoch in which each sentinel last stood for election. SENTINEL FAILOVER is no election.
    candidacies: BTreeMap<usize, u64>,
    pub is_forcing: Option<usize>,
    leaders: BTreeMap<u64, usize>,
    violation: Option<String>,
}

impl Ledger {
    pub fn record(&mut self, now: Millis, host: usize, id: &str, event: Event) {
        match (event.name, event.text.split_once(' ')) {
            ("+vote-for-leader", Some((leader, epoch))) if leader == id => {
                self.candidacies.insert(host, epoch.parse().unwrap());
                self.is_forcing.take_if(|forcer| *forcer == host).inspect(|_| _ = self.candidacies.remove(&host));
            }
            ("+elected-leader", _) => {
                if let Some(&epoch) = self.candidacies.get(&host)
                    && let Some(other) = self.leaders.insert(epoch, host)
                {
                    self.violation = Some(format!("epoch {epoch} has two leaders, {other} and {host}"));
                }
            }
            _ => {}
        }
        self.events.push((now, host, event));
    }

    /// Adds a line to what a replay prints.
    pub fn note(&mut self, now: Millis, host: usize, text: String) {
        self.events.push((now, host, Event { severity: Severity::Debug, name: "#", text }));
    }

    pub fn count(&self, name: &str) -> usize {
        self.events.iter().filter(|(.., event)| event.name == name).count()
    }
}

impl World {
    pub fn role(&self, host: usize) -> Option<Role> {
        self.hosts[host].server.as_ref().map(|server| server.role)
    }

    pub fn named_by(&self, sentinel: usize) -> Option<usize> {
        let (host, _) = self.hosts[sentinel].watcher.as_ref()?.sentinel.primary_address(NAME.as_bytes())?;
        Some(host_at(host.parse().unwrap()))
    }

    /// The one primary, if all running servers follow it and all running sentinels name it.
    pub fn converged(&self) -> Result<usize, String> {
        let roles: Vec<_> = (0..self.server_count).map(|host| self.role(host)).collect();
        let named: Vec<_> = self.sentinels().filter_map(|host| self.named_by(host)).collect();
        let is_quiet =
            |host: usize| self.hosts[host].watcher.as_ref().is_none_or(|own| own.field(self.now, "flags") == "master");
        let fits = |host: usize| roles[host].is_none_or(|role| role == Role::ReplicaOf(named[0])) || host == named[0];
        let is_settled = named.first().is_some_and(|&host| roles[host] == Some(Role::Primary))
            && (0..self.server_count).all(fits)
            && named.iter().all(|&host| host == named[0])
            && self.sentinels().all(is_quiet);
        is_settled.then(|| named[0]).ok_or_else(|| format!("the roles are {roles:?}, and the sentinels name {named:?}"))
    }

    /// Runs until there is one primary and it has stayed so for a while.
    pub fn try_converge(&mut self, patience_ms: Millis) -> Result<usize, String> {
        const STEADY_MS: Millis = 3000;
        let (deadline, mut since) = (self.now + patience_ms, self.now);
        loop {
            self.run_for(100);
            self.ledger.violation.clone().map_or(Ok(()), Err)?;
            match self.converged() {
                Ok(primary) if self.now >= since + STEADY_MS => return Ok(primary),
                Ok(_) => {}
                Err(problem) if self.now > deadline => return Err(problem),
                Err(_) => since = self.now,
            }
        }
    }

    pub fn has_old_key(&self, index: usize) -> bool {
        let host = &self.hosts[index];
        host.server.as_ref().map_or(&host.stored.1, |server| &server.data).has_old_key
    }
}
