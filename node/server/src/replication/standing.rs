//! What keeps a node safe under sentinels, each part behind a directive.
//!
//! A node that *awaits its role* neither leads nor follows. It takes no writes and lets no replica
//! sync, and INFO shows `awaiting_role:1`, which our sentinels take as the call for a failover. It
//! starts so under `safe-restart`, and a primary enters the state to hand over at shutdown.

use std::time::{Duration, Instant};

use keyfleet_config::{ClientClass, Config};
use keyfleet_engine::prelude::*;
use keyfleet_engine::{PauseReason, PauseScope, Role};

use super::replicas::{Replica, source_ip};
use super::{DEMOTED, Replication};

const MAX_CALLERS: usize = 64;
/// How long after a demotion a Service or DNS may still send the primary's clients here.
const STALE_ROUTE_MS: i64 = 30_000;
/// How long a handover waits for every replica to catch up, before one is enough.
const STRAGGLER_PATIENCE: Duration = Duration::from_secs(1);
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(4);
/// After the process has stood still, what it reads for this long may be as old as the halt.
pub(super) const THAW_TIME: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Standing {
    #[default]
    Settled,
    /// Writes are paused until the replicas have this offset.
    Resigning {
        offset: u64,
        since: Instant,
    },
    AwaitingRole,
}

/// When a primary last heard from its deployment, for `isolation-timeout`.
pub struct Contact {
    pub has_new_hello: bool,
    pub is_lost: bool,
    heard_at: Instant,
    checked_at: Instant,
    doubted_until: Instant,
}

impl Contact {
    pub fn new(now: Instant) -> Self {
        Self { has_new_hello: false, is_lost: false, heard_at: now, checked_at: now, doubted_until: now }
    }
}

/// `REPLCONF deployment ID`: the caller wants to know that it has not reached a stranger.
pub fn check_deployment(config: &Config, id: &[u8]) -> Outcome {
    let is_ours = id == config.deployment_id.as_bytes();
    is_ours.then_some(()).ok_or(Error::new("STRANGER This node belongs to another deployment"))
}

/// `REPLCONF addressee HOST`: the same for a name whose address may have passed to another of our nodes.
pub fn check_addressee(config: &Config, host: &[u8]) -> Outcome {
    let is_name = |host: &&str| !host.is_empty() && host.parse::<std::net::IpAddr>().is_err();
    match [str::from_utf8(host).ok(), Some(&config.replica_announce_ip)].map(|host| host.filter(is_name)) {
        [Some(wanted), Some(own)] if !wanted.eq_ignore_ascii_case(own) => Err(error!("STRANGER This node is {own}")),
        _ => Ok(()),
    }
}

impl Replication {
    pub fn awaits_role(&self) -> bool {
        self.standing == Standing::AwaitingRole
    }

    /// The role with which the process starts.
    pub fn take_first_role(&mut self, engine: &mut Engine) {
        let config = &engine.config;
        if let Some(primary) = config.replicaof.clone() {
            self.follow(engine, primary);
        } else if config.safe_restart && has_sentinels(config) {
            tracing::info!("Waiting to be given a role, since another node may have newer data");
            self.await_role(engine);
        }
    }

    fn await_role(&mut self, engine: &mut Engine) {
        self.take_effects(engine);
        self.step_down(engine);
        self.standing = Standing::AwaitingRole;
        self.role_changed(engine);
    }

    /// Ends a primary's part, if this is one.
    pub(super) fn step_down(&mut self, engine: &mut Engine) {
        if !engine.conditions.is_replica() {
            engine.fail_blocked(|_, _, _| Some(DEMOTED));
            if engine.config.demotion_closes_clients {
                close_clients(engine);
                engine.conditions.misled_until_ms = engine.clock.now_ms() + STALE_ROUTE_MS;
            }
        }
        engine.conditions.role = Role::Replica { is_link_up: false };
        self.settle(engine);
    }

    /// The node has been given a role.
    pub(super) fn settle(&mut self, engine: &mut Engine) {
        if let Standing::Resigning { .. } = std::mem::take(&mut self.standing) {
            engine.end_pause(PauseReason::Failover);
        }
        self.contact = Contact::new(engine.clock.now());
        self.callers.clear();
    }

    pub(super) fn note_caller(&mut self, engine: &Engine, client: ClientId) {
        let caller = self.replicas.introductions.get(&client).filter(|caller| caller.is_ours);
        if let Some(caller) = caller.filter(|_| self.callers.len() < MAX_CALLERS) {
            let source = source_ip(engine, client);
            self.callers.insert((caller.address.clone().unwrap_or_else(|| source.clone()), caller.port), source);
        }
    }

    /// Begins to step down for a successor of the sentinels' choice. Returns false if there can be none.
    pub fn resign(&mut self, engine: &mut Engine) -> bool {
        let may_resign = self.possible_heirs(engine).any(|replica| !replica.is_aof_incomplete);
        if may_resign {
            tracing::info!("Handing the primary role over through the sentinels");
            self.standing = Standing::Resigning { offset: self.offset(engine), since: engine.clock.now() };
            self.ask_for_acks(engine);
            engine.pauses.start(PauseReason::Failover, PauseScope::Writes, i64::MAX);
        }
        may_resign
    }

    /// Whether [`Self::resign`] would find an heir if a replica finished its AOF.
    pub fn awaits_heir(&self, engine: &Engine) -> bool {
        self.possible_heirs(engine).any(|replica| replica.is_aof_incomplete)
    }

    fn possible_heirs(&self, engine: &Engine) -> impl Iterator<Item = &Replica> + use<'_> {
        let is_watched = has_sentinels(&engine.config) && engine.clients.iter().any(is_sentinel);
        let may_resign = is_watched && !engine.conditions.is_replica() && self.failover.is_none();
        self.replicas
            .all
            .iter()
            .filter(move |replica| may_resign && replica.is_online() && replica.introduction.is_ours)
    }

    /// The replicas leave as soon as one of them leads.
    pub fn is_handing_over(&self) -> bool {
        self.standing != Standing::Settled && !self.replicas.all.is_empty()
    }

    pub(super) fn poll_resignation(&mut self, engine: &mut Engine) {
        let Standing::Resigning { offset, since } = self.standing else { return };
        let online = || self.replicas.all.iter().filter(|replica| replica.is_online());
        let has_all = |replica: &Replica| replica.acked_offset >= offset;
        let has_heir = online().any(|replica| has_all(replica) && !replica.is_aof_incomplete);
        if has_heir && (online().all(has_all) || engine.clock.now() > since + STRAGGLER_PATIENCE) {
            self.await_role(engine);
            // Sentinels ask for INFO as soon as they are back.
            close_clients(engine);
        } else if engine.clock.now() > since + CATCH_UP_TIMEOUT {
            self.settle(engine);
        }
    }

    /// Call it before clients are served, so that a primary that was frozen acknowledges nothing.
    #[inline]
    pub fn check_contact(&mut self, engine: &mut Engine) {
        let (now, contact) = (engine.clock.now(), &mut self.contact);
        let timeout = Duration::from_millis(engine.config.isolation_timeout);
        if timeout.is_zero() || engine.config.cluster_enabled || engine.conditions.is_replica() {
            return *contact = Contact::new(now);
        }
        if now > std::mem::replace(&mut contact.checked_at, now) + timeout {
            contact.doubted_until = now + THAW_TIME;
        }
        let hello = std::mem::take(&mut contact.has_new_hello).then_some(now);
        let acks = self.replicas.all.iter().filter(|replica| replica.is_online()).map(|replica| replica.last_alive);
        let heard = acks.chain(hello).filter(|&at| at >= contact.doubted_until);
        contact.heard_at = heard.fold(contact.heard_at, Instant::max);
        let is_lost = now > contact.heard_at + timeout;
        match (std::mem::replace(&mut contact.is_lost, is_lost), is_lost) {
            (false, true) => tracing::warn!("Refusing writes: no replica and no sentinel has been heard from"),
            (true, false) => tracing::info!("Taking writes again"),
            _ => {}
        }
        engine.conditions.lacks_replicas |= is_lost;
    }
}

/// Only our own sentinels know what `awaiting_role` asks of them, and only they can share the id.
fn has_sentinels(config: &Config) -> bool {
    !config.deployment_id.is_empty() && !config.cluster_enabled
}

pub fn is_sentinel(client: &Client) -> bool {
    client.name.starts_with("sentinel-") && client.name.ends_with("-cmd")
}

fn close_clients(engine: &mut Engine) {
    let is_served = |client: &Client| client.class() != ClientClass::Replica && !client.is_replaying();
    engine.clients.ids_where(is_served).into_iter().for_each(|id| engine.kill(id));
}
