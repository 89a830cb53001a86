//! Clients that wait for keys. When such a key changes, each waiter's command is simply run again,
//! in the order in which they came; one that still finds nothing keeps its place.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use foldhash::HashMap;
use keyfleet_store::ValueType;

use crate::client::{ClientId, Suspension};
use crate::data::Wait;
use crate::table::Command;
use crate::{Engine, Error, Host, args};

pub struct Blocked {
    pub command: &'static Command,
    pub db: usize,
    pub wait: Wait,
    args: Vec<Vec<u8>>,
    /// Its place in every key's queue.
    ticket: u64,
}

#[derive(Default)]
pub struct Blocking {
    /// For each key, the waiters by database and ticket.
    queues: HashMap<Vec<u8>, BTreeMap<(usize, u64), ClientId>>,
    deadlines: BTreeSet<(i64, ClientId)>,
    ready: VecDeque<(usize, Vec<u8>)>,
    last_ticket: u64,
}

impl Blocking {
    pub fn key_count(&self) -> usize {
        self.queues.len()
    }

    pub fn deadline_count(&self) -> usize {
        self.deadlines.len()
    }

    pub(crate) fn next_deadline_ms(&self) -> Option<i64> {
        self.deadlines.first().map(|&(at_ms, _)| at_ms)
    }

    #[inline]
    pub(crate) fn has_ready_keys(&self) -> bool {
        !self.ready.is_empty()
    }

    pub(crate) fn key_changed(&mut self, db: usize, key: &[u8]) {
        let is_repeat = self.ready.back().is_some_and(|last| last.0 == db && last.1 == key);
        if !is_repeat && self.next_waiter(db, key, 0).is_some() {
            self.ready.push_back((db, key.to_vec()));
        }
    }

    pub(crate) fn database_changed(&mut self, db: usize) {
        for key in self.queues.keys().cloned().collect::<Vec<_>>() {
            self.key_changed(db, &key);
        }
    }

    fn next_waiter(&self, db: usize, key: &[u8], after_ticket: u64) -> Option<(u64, ClientId)> {
        let (&(_, ticket), &id) = self.queues.get(key)?.range((db, after_ticket + 1)..=(db, u64::MAX)).next()?;
        Some((ticket, id))
    }

    pub(crate) fn remove(&mut self, id: ClientId, blocked: &Blocked) {
        for key in &blocked.wait.keys {
            if let Some(queue) = self.queues.get_mut(key) {
                queue.remove(&(blocked.db, blocked.ticket));
                if queue.is_empty() {
                    self.queues.remove(key);
                }
            }
        }
        if let Some(at_ms) = blocked.wait.deadline_ms {
            self.deadlines.remove(&(at_ms, id));
        }
    }
}

pub(crate) fn block(
    engine: &mut Engine,
    id: ClientId,
    command: &'static Command,
    args: args::Args<'_>,
    mut wait: Wait,
) {
    let Engine { blocking, clients, .. } = engine;
    blocking.last_ticket += 1;
    let (db, ticket) = (clients[id].db, blocking.last_ticket);
    for key in &wait.keys {
        blocking.queues.entry(key.clone()).or_default().insert((db, ticket), id);
    }
    blocking.deadlines.extend(wait.deadline_ms.map(|at_ms| (at_ms, id)));
    let args = wait.retry_as.take().unwrap_or_else(|| args::to_owned(args));
    clients[id].suspension = Some(Suspension::Keys(Box::new(Blocked { command, db, wait, args, ticket })));
    engine.refresh_interest();
}

/// Runs the commands of those who wait for keys that have changed, and any that those release.
pub(crate) fn serve_ready_keys(engine: &mut Engine, host: &mut dyn Host) {
    while let Some((db, key)) = engine.blocking.ready.pop_front() {
        let mut after_ticket = 0;
        while let Some((ticket, id)) = engine.blocking.next_waiter(db, &key, after_ticket) {
            after_ticket = ticket;
            let Some(Suspension::Keys(blocked)) = &engine.clients[id].suspension else { continue };
            let entry = engine.data.keyspace.database(db).get(engine.data.keyspace.key(&key));
            // A key that has expired since it changed wakes nobody, and is left for its next reader.
            let has_wanted_type = entry
                .filter(|entry| entry.expires_at_ms().is_none_or(|at_ms| at_ms >= engine.clock.now_ms()))
                .and_then(|entry| entry.object())
                .is_some_and(|object| object.type_name() == blocked.wait.type_name);
            let is_leaving = engine.clients[id].flags.intersects(crate::client::ClientFlags::CLOSING);
            if (has_wanted_type || blocked.wait.wakes_on_removal) && !is_leaving {
                let (command, args) = (blocked.command, blocked.args.clone());
                if crate::dispatch::retry(engine, host, id, command, &args::borrowed(&args)) {
                    engine.resume(id);
                }
            }
        }
    }
}

/// Ends a wait for keys as a timeout does, or with an error. Returns false if there was none.
pub(crate) fn interrupt(engine: &mut Engine, id: ClientId, error: Option<&Error>) -> bool {
    let Some(client) = engine.clients.get_mut(id) else { return false };
    let Some(Suspension::Keys(blocked)) = &client.suspension else { return false };
    engine.stats.record_call(blocked.command, 0, false, &engine.config);
    engine.stats.commands[blocked.command.id].rejected += u64::from(error.is_some());
    match error {
        Some(error) => {
            engine.stats.record_error(error);
            client.replies.error(error.text());
        }
        None => client.replies.null_array(),
    }
    engine.resume(id);
    true
}

pub(crate) fn time_out(engine: &mut Engine) {
    let now_ms = engine.clock.now_ms();
    while let Some(&(_, id)) = engine.blocking.deadlines.first().filter(|(at_ms, _)| *at_ms < now_ms) {
        interrupt(engine, id, None);
    }
}
