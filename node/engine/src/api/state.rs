//! The config, the time, the conditions and the clients.

use keyfleet_config::Config;
use keyfleet_log::Log;
use keyfleet_resp::Replies;

use crate::acl::Access;
use crate::client::{Client, ClientId};
use crate::stats::Stats;
use crate::table::Table;
use crate::{Channel, Clients, Clock, Conditions, Engine, Outcome, PauseReason};

/// Who has sent a request.
#[derive(Clone, Copy)]
pub struct Asker<'a> {
    pub config: &'a Config,
    pub client: &'a Client,
    /// `None` for the node's own links, which are no user.
    pub user_name: Option<&'a [u8]>,
}

impl Engine {
    #[inline]
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Changes directives, and then all that the engine derives from them.
    pub fn edit_config<T>(&mut self, edit: impl FnOnce(&mut Config) -> T) -> T {
        let old = self.config.clone();
        let outcome = edit(&mut self.config);
        self.config_changed(&old);
        outcome
    }

    #[inline]
    pub fn clock(&self) -> &Clock {
        &self.clock
    }

    #[inline]
    pub fn clock_mut(&mut self) -> &mut Clock {
        &mut self.clock
    }

    #[inline]
    pub fn conditions(&self) -> &Conditions {
        &self.conditions
    }

    #[inline]
    pub fn conditions_mut(&mut self) -> &mut Conditions {
        &mut self.conditions
    }

    #[inline]
    pub fn clients(&self) -> &Clients {
        &self.clients
    }

    #[inline]
    pub fn clients_mut(&mut self) -> &mut Clients {
        &mut self.clients
    }

    /// What replication works on, all at once.
    #[inline]
    pub fn config_log_and_clients(&mut self) -> (&Config, &mut Log, &mut Clients) {
        (&self.config, &mut self.data.effects.log, &mut self.clients)
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    /// `rename-command`. Call it before any client connects.
    pub fn rename_command(&mut self, old: &[u8], new: &[u8]) -> Result<(), &'static str> {
        self.table.rename(old, new)
    }

    pub fn access(&self) -> &Access {
        &self.access
    }

    pub fn asker(&self, id: ClientId) -> Asker<'_> {
        let client = &self.clients[id];
        Asker { config: &self.config, client, user_name: self.access.user(client.user).map(|user| &user.name[..]) }
    }

    pub fn stats(&self) -> &Stats {
        &self.stats
    }

    /// For CLUSTER SLOT-STATS, which counts each effect once for each replica.
    pub fn set_replica_count(&mut self, count: usize) {
        self.stats.slots.replica_count = count as u64;
    }

    /// Drops the statistics and the shard channels of the slots that are served here no more.
    pub fn keep_only_served(&mut self, is_served: impl Fn(u16) -> bool, slot_of: impl Fn(&[u8]) -> u16) {
        self.stats.slots.usage.retain(|slot, _| is_served(*slot));
        self.pubsub
            .close_shard_channels(&mut self.clients, self.clock.now_ms(), |channel| !is_served(slot_of(channel)));
    }

    /// Writes to a client outside its own command. Nothing happens if it has gone or is going.
    pub fn send(&mut self, id: ClientId, write: impl FnOnce(&mut Replies)) {
        self.clients.send(id, self.clock.now_ms(), write);
    }

    /// Gives a suspended client the reply that the host owed it.
    pub fn answer(&mut self, id: ClientId, write: impl FnOnce(&mut Replies)) {
        self.send(id, write);
        self.resume(id);
    }

    /// Delivers a message to this node's subscribers alone.
    pub fn deliver(&mut self, kind: Channel, channel: &[u8], message: &[u8]) {
        self.pubsub.publish(&mut self.clients, self.clock.now_ms(), kind, channel, message);
    }

    /// Whether writes are paused, for whatever reason.
    #[inline]
    pub fn is_paused(&self) -> bool {
        self.pauses.scope().is_some()
    }

    pub fn is_paused_for(&self, reason: PauseReason) -> bool {
        self.pauses.has(reason)
    }

    /// Fails with BUSY while a script that runs too long is letting other clients in.
    pub fn refuse_if_busy(&self) -> Outcome {
        self.scripts.refuse_if_busy()
    }

    pub fn is_busy(&self) -> bool {
        self.scripts.is_busy()
    }
}
