//! `isolation-timeout`: a primary that hears from no replica and no sentinel stops taking writes.

use std::time::{Duration, Instant};

use keyfleet_config::Config;

use crate::Replication;

/// After the process has stood still, what it reads for this long may be as old as the halt.
pub const THAW_TIME: Duration = Duration::from_secs(2);

/// When a primary last heard from its deployment.
pub struct Contact {
    has_new_hello: bool,
    is_lost: bool,
    heard_at: Instant,
    checked_at: Instant,
    doubted_until: Instant,
}

impl Contact {
    pub fn new(now: Instant) -> Self {
        Self { has_new_hello: false, is_lost: false, heard_at: now, checked_at: now, doubted_until: now }
    }

    pub fn is_lost(&self) -> bool {
        self.is_lost
    }
}

impl Replication {
    /// A sentinel has published its hello. It has a config epoch unless it is malformed.
    pub fn handle_hello(&mut self, config_epoch: Option<u64>) {
        self.contact.has_new_hello = true;
        if let Some(epoch) = config_epoch {
            self.lease.hear_hello(epoch);
        }
    }

    /// Returns whether contact is lost. Call it before clients are served, so that a primary that was frozen
    /// acknowledges nothing.
    #[inline]
    pub fn check_contact(&mut self, config: &Config, now: Instant) -> bool {
        let contact = &mut self.contact;
        let timeout = Duration::from_millis(config.isolation_timeout);
        if timeout.is_zero() || config.cluster_enabled || !self.role.is_primary() {
            *contact = Contact::new(now);
            return false;
        }
        if now > std::mem::replace(&mut contact.checked_at, now) + timeout {
            contact.doubted_until = now + THAW_TIME;
        }
        let hello = std::mem::take(&mut contact.has_new_hello).then_some(now);
        let acks = self.replicas.online().map(|replica| replica.last_alive);
        let heard = acks.chain(hello).filter(|&at| at >= contact.doubted_until);
        contact.heard_at = heard.fold(contact.heard_at, Instant::max);
        let is_lost = now > contact.heard_at + timeout;
        match (std::mem::replace(&mut contact.is_lost, is_lost), is_lost) {
            (false, true) => tracing::warn!("Refusing writes: no replica and no sentinel has been heard from"),
            (true, false) => tracing::info!("Taking writes again"),
            _ => {}
        }
        is_lost
    }
}
