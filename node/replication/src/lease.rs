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

use keyfleet_config::Config;
use keyfleet_position::Term;

use crate::contact::THAW_TIME;
use crate::replicas::{Replica, Replicas, SyncState};
use crate::{LinkId, Permit, Replication, Turn};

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
    replicas: Vec<LinkId>,
    hello_epoch: u64,
}

struct Doubt {
    /// When the last stall ended.
    since: Instant,
    /// The replicas of the grant all have the stream up to here.
    confirmed_offset: u64,
    /// The offset after the last request for their acknowledgements.
    asked_offset: u64,
    last_hello: Option<Instant>,
}

impl Lease {
    pub fn hear_hello(&mut self, config_epoch: u64) {
        self.hello_epoch = self.hello_epoch.max(config_epoch);
        self.has_new_hello = true;
    }
}

impl Grant {
    /// The least of a value over its replicas. `None` if it had none, or one has gone.
    fn least<T: Ord>(&self, replicas: &Replicas, value: impl Fn(&Replica) -> T) -> Option<T> {
        let find = |link: &LinkId| replicas.iter().find(|replica| replica.link == *link);
        self.replicas.iter().map(|link| find(link).map(&value)).min().flatten()
    }
}

impl Replication {
    /// Call it in every turn, just before replies are sent, and with the true time.
    ///
    /// In a cluster, `may_be_replaced` says whether this primary has yet to hear from the others that it still leads.
    pub fn check_lease(&mut self, turn: &mut Turn<'_>, may_be_replaced: impl FnOnce() -> bool) -> Permit {
        let config = turn.config;
        let is_wanted = if config.cluster_enabled { config.safe_restart } else { config.isolation_timeout > 0 };
        if !is_wanted {
            self.lease = Lease::default();
            return Permit::Always;
        }
        let now = turn.now;
        let has_hello = std::mem::take(&mut self.lease.has_new_hello);
        self.notice_stall(config, now);
        let (Some(grant), Some(doubt)) = (&self.lease.grant, &mut self.lease.doubt) else {
            return self.renew_lease(config, now);
        };
        if let Some(offset) = grant.least(&self.replicas, |replica| replica.acked.offset) {
            doubt.confirmed_offset = offset;
        }
        if has_hello {
            doubt.last_hello = Some(now);
        }
        let Doubt { since, confirmed_offset, last_hello, .. } = *doubt;
        let is_replaced = !self.role.is_primary() || self.history.greatest_term() != grant.term;
        let is_confirmed = if config.cluster_enabled {
            !may_be_replaced()
        } else {
            // A failover that the stall set off has had time to show: it takes a replica away, and raises the epoch.
            let settled_at = since + THAW_TIME;
            let is_settled = |at: Option<Instant>| at.is_some_and(|at| at >= settled_at);
            let has_word = is_settled(grant.least(&self.replicas, |replica| replica.last_alive))
                || is_settled(last_hello) && self.lease.hello_epoch == grant.hello_epoch;
            has_word && self.contact.heard_at() >= settled_at
        };
        if is_confirmed && !is_replaced {
            self.renew_lease(config, now)
        } else if is_replaced || now >= since + MAX_DOUBT {
            self.renew_lease(config, now);
            Permit::Revoked { confirmed_offset }
        } else {
            self.ask_for_confirmation(turn);
            Permit::UpTo { confirmed_offset }
        }
    }

    fn notice_stall(&mut self, config: &Config, now: Instant) {
        let Some(grant) = &mut self.lease.grant else { return };
        let lapsed_at = std::mem::replace(&mut grant.until, now + lease_time(config));
        // With no replica at hand, only a long silence lets sentinels turn to one that was not connected.
        let is_harmless = !config.cluster_enabled
            && self.lease.doubt.is_none()
            && grant.replicas.is_empty()
            && now < lapsed_at + Duration::from_millis(config.isolation_timeout);
        if now > lapsed_at && !is_harmless {
            let doubt = Doubt { since: now, confirmed_offset: 0, asked_offset: 0, last_hello: None };
            self.lease.doubt.get_or_insert(doubt).since = now;
        }
    }

    fn renew_lease(&mut self, config: &Config, now: Instant) -> Permit {
        self.lease.doubt = None;
        let mut replicas = self.lease.grant.take().map(|grant| grant.replicas).unwrap_or_default();
        if !self.role.is_primary() {
            return Permit::Always;
        }
        let is_following = |replica: &&Replica| replica.state == SyncState::Streaming && !replica.is_legacy;
        replicas.clear();
        replicas.extend(self.replicas.iter().filter(is_following).map(|replica| replica.link));
        let until = now + lease_time(config);
        let term = self.history.greatest_term();
        self.lease.grant = Some(Grant { term, until, replicas, hello_epoch: self.lease.hello_epoch });
        Permit::Until(until)
    }

    /// Unasked, replicas acknowledge only once a second. During a pause the offset must stand still.
    fn ask_for_confirmation(&mut self, turn: &mut Turn<'_>) {
        let has_moved = self.lease.doubt.as_ref().is_some_and(|doubt| doubt.asked_offset != turn.offset());
        if has_moved && !turn.is_paused {
            self.ask_for_acks(turn);
            if let Some(doubt) = &mut self.lease.doubt {
                doubt.asked_offset = turn.offset();
            }
        }
    }
}

fn lease_time(config: &Config) -> Duration {
    Duration::from_secs(1) / config.hz.clamp(1, 500) + STALL
}
