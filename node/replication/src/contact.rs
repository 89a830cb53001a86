//! `isolation-timeout`: a primary that hears from no replica and no sentinel stops taking writes.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use keyfleet_config::Config;

use crate::{LinkId, Replication};

/// After the process has stood still, what it reads for this long may be as old as the halt.
pub const THAW_TIME: Duration = Duration::from_secs(2);

/// When a partition heals, what a peer sent before it gave up on this node arrives late, and then the link's end.
/// So what is heard counts for good only if its link stays open for this long.
const CONFIRMATION_TIME: Duration = Duration::from_millis(200);

/// When a primary last heard from its deployment.
pub struct Contact {
    /// The links of the hellos since the last check.
    new_hellos: Vec<LinkId>,
    is_lost: bool,
    heard_at: Instant,
    unconfirmed: BTreeMap<LinkId, Instant>,
    checked_at: Instant,
    doubted_until: Instant,
}

impl Contact {
    pub fn new(now: Instant) -> Self {
        Self {
            new_hellos: Vec::new(),
            is_lost: false,
            heard_at: now,
            unconfirmed: BTreeMap::new(),
            checked_at: now,
            doubted_until: now,
        }
    }

    pub fn is_lost(&self) -> bool {
        self.is_lost
    }

    /// The time of the last word that was not late news from a peer which had already left.
    pub fn heard_at(&self) -> Instant {
        self.heard_at
    }
}

impl Replication {
    /// A sentinel has published its hello. It has a config epoch unless it is malformed.
    pub fn handle_hello(&mut self, link: LinkId, config_epoch: Option<u64>) {
        if !self.contact.new_hellos.contains(&link) {
            self.contact.new_hellos.push(link);
        }
        if let Some(epoch) = config_epoch {
            self.lease.hear_hello(epoch);
        }
    }

    /// Returns whether contact is lost. Call it before clients are served, so that a primary that was frozen
    /// acknowledges nothing.
    #[inline]
    pub fn check_contact(&mut self, config: &Config, now: Instant, is_open: impl Fn(LinkId) -> bool) -> bool {
        let contact = &mut self.contact;
        let timeout = Duration::from_millis(config.isolation_timeout);
        if timeout.is_zero() || config.cluster_enabled || !self.role.is_primary() {
            *contact = Contact::new(now);
            return false;
        }
        if now > std::mem::replace(&mut contact.checked_at, now) + timeout {
            contact.doubted_until = now + THAW_TIME;
        }
        let hellos = contact.new_hellos.drain(..).map(|link| (link, now));
        // Taking a snapshot's bytes is no word from a replica.
        let acks = self.replicas.online().filter(|replica| replica.has_acked);
        let acks = acks.map(|replica| (replica.link, replica.last_alive));
        for (link, at) in acks.chain(hellos).filter(|(_, at)| *at > contact.heard_at && *at >= contact.doubted_until) {
            contact.unconfirmed.entry(link).or_insert(at);
        }
        contact.unconfirmed.retain(|link, _| is_open(*link));
        for (_, at) in contact.unconfirmed.extract_if(.., |_, at| now >= *at + CONFIRMATION_TIME) {
            contact.heard_at = contact.heard_at.max(at);
        }
        // What is not confirmed yet keeps contact, but does not regain it.
        let is_lost = now > contact.heard_at + timeout && (contact.is_lost || contact.unconfirmed.is_empty());
        match (std::mem::replace(&mut contact.is_lost, is_lost), is_lost) {
            (false, true) => tracing::warn!("Refusing writes: no replica and no sentinel has been heard from"),
            (true, false) => tracing::info!("Taking writes again"),
            _ => {}
        }
        is_lost
    }
}
