//! Whether a primary may still acknowledge writes, after it has stood still.
//!
//! A primary that was frozen, or ran a long script, may have been replaced meanwhile. It does not know
//! how long a silence its peers allow, so it holds a short *lease*, which each turn renews just before
//! its replies leave. The reply to a write is sent only while one of these holds:
//!
//! 1. The lease has not run out, so the node has been answering its peers all along.
//! 2. Every replica from before the stall has the write, so whichever is promoted has it.
//! 3. The node has learned since the stall that it still leads, which renews the lease.
//!
//! If it learns that it was replaced, or learns nothing for too long, the clients that wait are closed.
//! That tells them the truth: the write may or may not last.
//!
//! It is on with `safe-restart` in a cluster, and with `isolation-timeout` elsewhere.

use std::time::{Duration, Instant};

use keyfleet_engine::Engine;
use keyfleet_engine::client::ClientId;
use keyfleet_position::Term;
use keyfleet_sentinel::Hello;

use super::Replication;
use super::replicas::{Replica, Replicas, Stage};
use super::standing::THAW_TIME;
use crate::cluster::Member;
use crate::net::Permit;

/// A lease lasts this much longer than the loop may sleep. No sentinel of the operator's allows a shorter silence.
const STALL: Duration = Duration::from_millis(100);
/// Sentinels have told a deposed primary whom to follow by then.
const MAX_DOUBT: Duration = Duration::from_secs(15);

#[derive(Default)]
pub struct Lease {
    /// Absent while the node does not lead, or needs no lease.
    grant: Option<Grant>,
    doubt: Option<Doubt>,
    /// The greatest config epoch in any sentinel's hello. Each failover raises it.
    hello_epoch: u64,
    has_new_hello: bool,
}

/// How things stood when the node last knew that it leads.
struct Grant {
    term: Term,
    until: Instant,
    replicas: Vec<ClientId>,
    hello_epoch: u64,
}

struct Doubt {
    /// When the last stall ended.
    since: Instant,
    /// The replicas of the grant all have the stream up to here.
    confirmed_offset: u64,
    /// The offset after the last request for their acknowledgements.
    asked_offset: u64,
}

impl Lease {
    pub fn hear_hello(&mut self, message: &[u8]) {
        if let Some(hello) = Hello::parse(message) {
            self.hello_epoch = self.hello_epoch.max(hello.config_epoch);
            self.has_new_hello = true;
        }
    }
}

impl Grant {
    /// The least of a value over its replicas. `None` if it had none, or one has gone.
    fn least<T: Ord>(&self, replicas: &Replicas, value: impl Fn(&Replica) -> T) -> Option<T> {
        let find = |client: &ClientId| replicas.all.iter().find(|replica| replica.client == *client);
        self.replicas.iter().map(|client| find(client).map(&value)).min().flatten()
    }
}

impl Replication {
    /// Call it in every turn, just before replies are sent.
    pub fn check_lease(&mut self, engine: &mut Engine, member: Option<&Member>) -> Permit {
        let is_wanted = if member.is_some() { engine.config.safe_restart } else { engine.config.isolation_timeout > 0 };
        if !is_wanted {
            self.lease = Lease::default();
            return Permit::Always;
        }
        // The engine's clock is that of the turn's start.
        let now = engine.clock.present();
        let has_hello = std::mem::take(&mut self.lease.has_new_hello);
        self.notice_stall(engine, now, member.is_some());
        let (Some(grant), Some(doubt)) = (&self.lease.grant, &mut self.lease.doubt) else {
            return self.renew_lease(engine, now);
        };
        if let Some(offset) = grant.least(&self.replicas, |replica| replica.acked_offset) {
            doubt.confirmed_offset = offset;
        }
        let Doubt { since, confirmed_offset, .. } = *doubt;
        let is_replaced = !self.leads() || self.history.greatest_term() != grant.term;
        let is_confirmed = match member {
            Some(member) => !member.may_be_replaced(now),
            // A failover that the stall set off has had time to show: it takes a replica away, and raises the epoch.
            None => {
                let settled_at = since + THAW_TIME;
                grant.least(&self.replicas, |replica| replica.last_alive).is_some_and(|at| at >= settled_at)
                    || has_hello && now >= settled_at && self.lease.hello_epoch == grant.hello_epoch
            }
        };
        if is_confirmed && !is_replaced {
            self.renew_lease(engine, now)
        } else if is_replaced || now >= since + MAX_DOUBT {
            self.renew_lease(engine, now);
            Permit::Revoked { confirmed_offset }
        } else {
            self.ask_for_confirmation(engine);
            Permit::UpTo { confirmed_offset }
        }
    }

    fn notice_stall(&mut self, engine: &Engine, now: Instant, is_in_cluster: bool) {
        let Some(grant) = &mut self.lease.grant else { return };
        let lapsed_at = std::mem::replace(&mut grant.until, now + lease_time(engine));
        // With no replica at hand, only a long silence lets sentinels turn to one that was not connected.
        let is_harmless = !is_in_cluster
            && self.lease.doubt.is_none()
            && grant.replicas.is_empty()
            && now < lapsed_at + Duration::from_millis(engine.config.isolation_timeout);
        if now > lapsed_at && !is_harmless {
            self.lease.doubt.get_or_insert(Doubt { since: now, confirmed_offset: 0, asked_offset: 0 }).since = now;
        }
    }

    fn renew_lease(&mut self, engine: &Engine, now: Instant) -> Permit {
        self.lease.doubt = None;
        let mut replicas = self.lease.grant.take().map(|grant| grant.replicas).unwrap_or_default();
        if !self.leads() {
            return Permit::Always;
        }
        let is_following = |replica: &&Replica| replica.stage == Stage::Online && !replica.is_legacy;
        replicas.clear();
        replicas.extend(self.replicas.all.iter().filter(is_following).map(|replica| replica.client));
        let until = now + lease_time(engine);
        let term = self.history.greatest_term();
        self.lease.grant = Some(Grant { term, until, replicas, hello_epoch: self.lease.hello_epoch });
        Permit::Until(until)
    }

    /// Unasked, replicas acknowledge only once a second. During a pause the offset must stand still.
    fn ask_for_confirmation(&mut self, engine: &mut Engine) {
        let has_moved = self.lease.doubt.as_ref().is_some_and(|doubt| doubt.asked_offset != self.offset(engine));
        if has_moved && engine.pauses.scope().is_none() {
            self.ask_for_acks(engine);
            let offset = self.offset(engine);
            if let Some(doubt) = &mut self.lease.doubt {
                doubt.asked_offset = offset;
            }
        }
    }
}

fn lease_time(engine: &Engine) -> Duration {
    Duration::from_secs(1) / engine.config.hz.clamp(1, 500) + STALL
}
