//! The engine's parts, and how they start, stop and keep time together.

use std::sync::Arc;
use std::time::Duration;

use keyfleet_config::Config;
use keyfleet_platform::{Process, Threads};
use keyfleet_store::{Keyspace, SlotFunction};

use crate::acl::Access;
use crate::blocking::{self, Blocked, Blocking};
use crate::client::{ClientFlags, ClientId, Peer, Suspension};
use crate::data::{Caller, Dataset, Db, Expiry, Memory, Reaper, eviction, expiry};
use crate::pause::{PauseReason, PauseScope, Pauses};
use crate::pubsub::PubSub;
use crate::scripts::{Scripts, debugging};
use crate::stats::Stats;
use crate::table::{Spec, Table};
use crate::tracking::Tracking;
use crate::watches::Watches;
use crate::{Clients, Clock, Conditions, Error, Modules};

/// What the host brings to a new engine.
pub struct Setup {
    pub config: Config,
    /// Rows for the table, beside the engine's own.
    pub commands: Vec<Spec>,
    pub modules: Modules,
    /// Set in a cluster.
    pub slot_of: Option<SlotFunction>,
    pub clock: Arc<dyn keyfleet_platform::Clock>,
    /// For freeing large values.
    pub threads: Threads,
    /// For randomness, and for the memory in use.
    pub process: Arc<dyn Process>,
}

/// The data is in `data`, and the state of clients in the fields from `clients` to `pauses`.
pub struct Engine {
    pub(crate) config: Config,
    pub(crate) conditions: Conditions,
    pub(crate) clock: Clock,
    pub(crate) table: Table,
    pub(crate) data: Dataset,
    pub(crate) clients: Clients,
    pub(crate) access: Access,
    pub(crate) blocking: Blocking,
    pub(crate) watches: Watches,
    pub(crate) pubsub: PubSub,
    pub(crate) tracking: Tracking,
    pub(crate) pauses: Pauses,
    pub(crate) scripts: Scripts,
    pub(crate) stats: Stats,
    pub(crate) memory: Memory,
    pub(crate) process: Arc<dyn Process>,
    /// How many transactions and scripts the running command is inside.
    pub(crate) nesting: usize,
    pub(crate) running_client: Option<ClientId>,
    /// Empty. It stands in for a client's own while a command has those.
    pub(crate) spare_replies: Option<Box<keyfleet_resp::Replies>>,
    /// FLUSHALL has run. See [`Self::take_flushers`].
    pub(crate) flushers: Option<Vec<ClientId>>,
}

impl Engine {
    pub fn new(Setup { config, commands, modules, slot_of, clock, threads, process }: Setup) -> Self {
        let table = Table::new(modules.commands, commands, config.is_sentinel);
        let database_count = if slot_of.is_some() { 1 } else { config.databases };
        let mut engine = Self {
            conditions: Conditions::default(),
            clock: Clock::new(clock),
            data: Dataset::new(
                Keyspace::new(database_count, slot_of),
                modules.value_types,
                Reaper::new(threads),
                process.random_u64(),
            ),
            clients: Clients::default(),
            access: Access::new(&table),
            tracking: Tracking::default(),
            running_client: None,
            spare_replies: None,
            blocking: Blocking::default(),
            watches: Watches::default(),
            pubsub: PubSub::default(),
            pauses: Pauses::default(),
            scripts: Scripts::default(),
            stats: Stats::new(table.all().len()),
            memory: Memory::new(process.clone()),
            process,
            nesting: 0,
            flushers: None,
            table,
            config,
        };
        engine.config_changed(&Config::default());
        engine
    }

    /// Brings what is derived from the config up to date.
    pub(crate) fn config_changed(&mut self, old: &Config) {
        self.data.configure(&self.config);
        self.clients.output_limits = self.config.output_limits();
        // A lower limit takes effect without waiting for a command.
        self.memory.is_evicting |= self.config.maxmemory != old.maxmemory;
        if self.config.requirepass != old.requirepass {
            self.access.set_default_password(&self.config.requirepass);
        }
    }

    /// What INFO and HELLO call this kind of node.
    pub fn mode(&self) -> &'static str {
        match (self.config.is_sentinel, self.config.cluster_enabled) {
            (true, _) => "sentinel",
            (_, true) => "cluster",
            _ => "standalone",
        }
    }

    pub fn connect(&mut self, peer: Peer, flags: ClientFlags) -> ClientId {
        self.connections().connect(peer, flags)
    }

    pub fn disconnect(&mut self, id: ClientId) {
        self.resume(id);
        self.reset_client(id);
        self.clients.remove(id);
    }

    /// Closes a client. The one that is running gets its reply first.
    pub fn kill(&mut self, id: ClientId) {
        if self.running_client == Some(id) {
            self.clients[id].flags.insert(ClientFlags::CLOSE_AFTER_REPLY);
        } else {
            self.clients.close(id);
        }
    }

    /// Ends all that a client has begun: its transaction, watches and subscriptions.
    pub(crate) fn reset_client(&mut self, id: ClientId) {
        let client = &mut self.clients[id];
        client.transaction = None;
        self.watches.clear(client);
        self.pubsub.unsubscribe_all(client);
        self.tracking.stop(client);
        self.stats.monitors.retain(|&monitor| monitor != id);
        self.refresh_interest();
    }

    #[inline]
    pub(crate) fn needs_login(&self, id: ClientId) -> bool {
        self.access.needs_login(&self.clients[id])
    }

    /// Whether the running command may make its client wait.
    #[inline]
    pub fn can_suspend(&self, id: ClientId) -> bool {
        self.nesting == 0 && !self.clients[id].is_replaying()
    }

    /// Holds a client's further requests until [`Self::resume`]. The host then owes it a reply.
    pub fn suspend(&mut self, id: ClientId) {
        self.clients[id].suspension = Some(Suspension::Host { interruption: None });
    }

    pub fn resume(&mut self, id: ClientId) {
        if let Some(Suspension::Keys(blocked)) = self.clients.get(id).and_then(|client| client.suspension.as_ref()) {
            self.blocking.remove(id, blocked);
            self.refresh_interest();
        }
        self.clients.resume(id);
    }

    /// Ends with an error the wait of each blocked client for which `verdict` gives one.
    pub fn fail_blocked(&mut self, mut verdict: impl FnMut(&Self, ClientId, &Blocked) -> Option<Error>) {
        if self.blocking.key_count() == 0 {
            return;
        }
        let failures = self.clients.iter().filter_map(|client| match &client.suspension {
            Some(Suspension::Keys(blocked)) => Some((client.id, verdict(self, client.id, blocked)?)),
            _ => None,
        });
        for (id, error) in failures.collect::<Vec<_>>() {
            blocking::interrupt(self, id, Some(&error));
        }
    }

    /// How many keys have a waiter whom their removal would wake.
    pub(crate) fn keys_awaited_until_removed(&self) -> usize {
        let keys = self.clients.iter().filter_map(|client| match &client.suspension {
            Some(Suspension::Keys(blocked)) if blocked.wait.wakes_on_removal => Some(&blocked.wait.keys),
            _ => None,
        });
        keys.flatten().collect::<std::collections::HashSet<_>>().len()
    }

    /// CONFIG RESETSTAT.
    pub fn reset_stats(&mut self) {
        self.stats.reset();
        self.scripts.cache.evicted = 0;
        self.access.log.totals = [0; 4];
        self.data.counters = Default::default();
        self.data.reaper.reset_freed();
        self.clients.closed_for_output = 0;
        self.memory.peak_bytes = 0;
        self.memory.time_over_limit = Duration::ZERO;
        self.memory.overflow_count = 0;
        self.memory.throttle.wait_count = 0;
    }

    /// Starts or ends a pause of writes that has no deadline of its own.
    pub fn hold_writes(&mut self, reason: PauseReason, is_held: bool) {
        match (self.pauses.has(reason), is_held) {
            (false, true) => self.pauses.start(reason, PauseScope::Writes, i64::MAX),
            (true, false) => self.end_pause(reason),
            _ => {}
        }
    }

    pub fn end_pause(&mut self, reason: PauseReason) {
        self.pauses.end_where(|paused, _| paused == reason).into_iter().for_each(|id| self.clients.resume(id));
    }

    /// Holds clients' writes back, or lets them go on. Unlike a pause, it lets a primary's stream through.
    pub fn hold_client_writes(&mut self, is_held: bool) {
        if std::mem::replace(&mut self.conditions.holds_client_writes, is_held) && !is_held {
            self.resume_waiting();
        }
    }

    /// Has the clients whose next command was postponed try again, in the order in which they came.
    pub(crate) fn resume_waiting(&mut self) {
        std::mem::take(&mut self.pauses.waiting).into_iter().for_each(|id| self.clients.resume(id));
    }

    /// Changes to keys are reported only while someone could care.
    pub(crate) fn refresh_interest(&mut self) {
        let interested = self.watches.key_count() + self.blocking.key_count() + self.tracking.client_count();
        self.data.signals.set_client_interest(interested > 0);
    }

    /// A client's database, for its running command.
    #[inline]
    pub fn db(&mut self, id: ClientId) -> Db<'_> {
        let client = &self.clients[id];
        let ignores_expiry = client.is_replaying() || self.clients.import_source == Some(id);
        let caller = Caller {
            expiry: if ignores_expiry { Expiry::Ignore } else { self.expiry_mode() },
            can_block: self.can_suspend(id),
            touches_keys: !client.flags.contains(ClientFlags::NO_TOUCH),
            is_trusted: client.is_replaying(),
        };
        Db::new(&mut self.data, &self.config, client.db, self.clock.now_ms(), caller)
    }

    /// A database, for changes that no client asked for. End them with [`Self::finish_changes`].
    pub fn own_db(&mut self, index: usize) -> Db<'_> {
        let caller = Caller { expiry: self.expiry_mode(), can_block: false, touches_keys: false, is_trusted: false };
        Db::new(&mut self.data, &self.config, index, self.clock.now_ms(), caller)
    }

    /// Tells all who care of the changes made outside a command.
    pub fn finish_changes(&mut self) {
        crate::data::signals::deliver(self);
        self.data.effects.end_unit(false, self.clock.now_ms());
    }

    /// Ends the waits and pauses whose time has come. Call it every turn.
    pub fn run_timers(&mut self, host: &mut dyn crate::Host) {
        blocking::time_out(self);
        let now_ms = self.clock.now_ms();
        self.pauses.end_where(|_, until_ms| until_ms < now_ms).into_iter().for_each(|id| self.clients.resume(id));
        if self.memory.is_evicting || self.data.is_behind_on_expiry {
            eviction::make_room(self);
            expiry::remove_expired(self);
        }
        if self.scripts.debugging.is_active() {
            debugging::poll(self, host);
        }
        blocking::serve_ready_keys(self, host);
        self.data.free_garbage();
        self.count_held_bytes();
    }

    /// How long the host may wait before [`Self::run_timers`] has work.
    pub fn time_to_next_timer(&self) -> Option<Duration> {
        if self.memory.is_evicting || self.blocking.has_ready_keys() {
            return Some(Duration::ZERO);
        }
        let is_polling = self.data.is_behind_on_expiry || self.memory.throttle.has_waiters;
        let catch_up = is_polling.then(|| self.clock.now_ms());
        let next_ms =
            [self.blocking.next_deadline_ms(), self.pauses.next_end_ms(), catch_up].into_iter().flatten().min()?;
        Some(Duration::from_millis(next_ms.saturating_sub(self.clock.now_ms()).max(0) as u64 + 1))
    }

    /// Call it every turn, just before writing to clients.
    pub fn end_turn(&mut self) {
        self.log_mut().trim();
        if self.tracking.client_count() > 0 {
            let max_keys = self.config.tracking_table_max_keys;
            self.tracking.end_turn(&mut self.clients, self.clock.now_ms(), max_keys, &mut self.data.rng);
        }
    }

    /// The periodic work. Call it `hz` times a second.
    pub fn run_cron(&mut self) {
        expiry::remove_expired(self);
        self.compact();
        self.memory.peak_bytes = self.memory.peak_bytes.max(self.memory.used_bytes());
    }
}
