//! A node's role, and every change of it.
//!
//! ```text
//!                  REPLICAOF, the cluster, FAILOVER
//!       Primary  ------------------------------------>  Replica
//!        |  ^    <------------------------------------     ^
//!        |  |      REPLICAOF NO ONE, the cluster           |
//! resign |  | REPLICAOF NO ONE                             | REPLICAOF
//!        v  |                                              |
//!    Awaiting a role  -------------------------------------'
//! ```

use std::collections::BTreeMap;

use keyfleet_config::{Config, Endpoint};
use keyfleet_position::{ReplicationPoint, Term};

use crate::contact::Contact;
use crate::handover::Purpose;
use crate::upstream::Upstream;
use crate::{Action, ClusterState, Refusal, Replication, Turn};

pub enum Role {
    Primary,
    /// It neither leads nor follows. It takes no writes and lets no replica sync, and INFO shows
    /// `awaiting_role:1`, which our sentinels take as the call for a failover. A node starts so under
    /// `safe-restart`, and a primary ends so when it resigns.
    Awaiting {
        /// The replicas that it has turned away, by their announced address, and where they came from.
        callers: BTreeMap<(String, u16), String>,
    },
    Replica(Box<Upstream>),
}

/// Only our own sentinels know what `awaiting_role` asks of them, and only they can share the id.
pub(crate) fn has_sentinels(config: &Config) -> bool {
    !config.deployment_id.is_empty() && !config.cluster_enabled
}

impl Role {
    #[inline]
    pub fn is_primary(&self) -> bool {
        matches!(self, Self::Primary)
    }

    pub fn is_awaiting(&self) -> bool {
        matches!(self, Self::Awaiting { .. })
    }

    pub fn upstream(&self) -> Option<&Upstream> {
        if let Self::Replica(upstream) = self { Some(upstream) } else { None }
    }

    pub(crate) fn upstream_mut(&mut self) -> Option<&mut Upstream> {
        if let Self::Replica(upstream) = self { Some(upstream) } else { None }
    }
}

impl Replication {
    #[inline]
    pub fn role(&self) -> &Role {
        &self.role
    }

    /// Takes the role with which the process starts.
    pub fn take_first_role(&mut self, turn: &mut Turn<'_>) {
        if let Some(primary) = turn.config.replicaof.clone() {
            self.follow(turn, primary);
        } else if turn.config.safe_restart && has_sentinels(turn.config) {
            tracing::info!("Waiting to be given a role, since another node may have newer data");
            self.await_role(turn);
        }
    }

    /// Goes on from where the data that was loaded at start stands, or is only known to be past.
    pub fn resume_history(&mut self, turn: &mut Turn<'_>, point: Option<ReplicationPoint>, is_exact: bool) {
        let has_point = point.is_some();
        self.history.clear(turn.log);
        if let Some(point) = point {
            self.stream_db = point.db;
            self.history.join(turn.log, point, turn.config.repl_backlog_size);
            if !is_exact {
                self.history.add_uncounted_writes(turn.log);
            }
        }
        // Writes after the files were saved are lost, and their offsets will be used again.
        if self.role.is_primary() && self.cluster.epoch.is_some() {
            self.history.begin_term(turn.offset(), self.next_term(turn));
        } else if self.role.is_primary() && has_point {
            self.history.begin_term(turn.offset(), self.history.greatest_term().after_restart());
        }
        self.history.ignore_changes(turn.changes);
        turn.log.set_leading(self.role.is_primary());
    }

    /// REPLICAOF. `None` stands for NO ONE.
    pub fn handle_replicaof(&mut self, turn: &mut Turn<'_>, primary: Option<Endpoint>) {
        match primary {
            Some(primary) => self.follow(turn, primary),
            None => self.promote(turn),
        }
    }

    /// Whether a user may change the role now.
    pub fn check_replicaof(&self, config: &Config) -> Result<(), Refusal> {
        if config.cluster_enabled {
            Err("ERR REPLICAOF not allowed in cluster mode.")
        } else if self.handovers.has(Purpose::Failover) {
            Err("ERR REPLICAOF not allowed while failing over.")
        } else {
            Ok(())
        }
    }

    /// Follows the cluster protocol's view. `primary` is whom this node should follow, if anyone.
    pub fn handle_cluster(&mut self, turn: &mut Turn<'_>, cluster: ClusterState, primary: Option<Endpoint>) {
        self.cluster = cluster;
        self.follow_cluster_handover(turn);
        let Some(primary) = primary else { return self.promote(turn) };
        if self.role.upstream().is_none_or(|upstream| upstream.primary != primary) {
            self.follow(turn, primary);
        }
        // The cluster protocol forgets this at a restart, so it is saved with the data's position.
        self.history.is_foreign |= cluster.has_foreign_data && self.link_to_primary().is_none();
    }

    /// A sentinel that has chosen this node has seen `term` on another, whose writes are not to be kept.
    pub fn handle_term(&mut self, turn: &mut Turn<'_>, term: Term) {
        self.told_term = self.told_term.max(term);
        if self.role.is_primary() && term > self.history.greatest_term() {
            tracing::info!("Beginning a new term, since another server has led in a later one");
            self.note_own_writes(turn);
            self.begin_term(turn);
        }
    }

    /// The data stays until a full sync replaces it.
    pub(crate) fn follow(&mut self, turn: &mut Turn<'_>, primary: Endpoint) {
        tracing::info!("Connecting to PRIMARY {primary}");
        self.change_role(turn, Role::Replica(Box::new(Upstream::new(primary, turn.now))));
    }

    /// Its former peers can resume from it without a full sync.
    pub(crate) fn promote(&mut self, turn: &mut Turn<'_>) {
        if self.role.is_primary() {
            return;
        }
        tracing::info!("PRIMARY MODE enabled");
        self.counters.promotions += u64::from(self.role.upstream().is_some());
        self.change_role(turn, Role::Primary);
        self.begin_term(turn);
        self.last_had_replicas = turn.now;
    }

    pub(crate) fn await_role(&mut self, turn: &mut Turn<'_>) {
        self.change_role(turn, Role::Awaiting { callers: BTreeMap::new() });
    }

    fn change_role(&mut self, turn: &mut Turn<'_>, role: Role) {
        self.note_own_writes(turn);
        match std::mem::replace(&mut self.role, role) {
            Role::Primary => self.actions.push_back(Action::Demoted),
            Role::Awaiting { .. } => {}
            Role::Replica(upstream) => {
                if let Some(link) = upstream.link() {
                    turn.links.close(link);
                }
                self.actions.push_back(Action::CancelConnect);
            }
        }
        self.handovers.end(Purpose::Resignation);
        self.contact = Contact::new(turn.now);
        self.history.ignore_changes(turn.changes);
        turn.log.set_leading(self.role.is_primary());
        self.actions.push_back(Action::RoleChanged);
    }

    fn begin_term(&mut self, turn: &mut Turn<'_>) {
        self.history.begin_term(turn.offset(), self.next_term(turn));
        // They learn the new id by coming back.
        self.replicas.disconnect_all(turn.links);
    }

    /// The term in which this node leads, if it is chosen now.
    fn next_term(&self, turn: &Turn<'_>) -> Term {
        let known = self.history.greatest_term().max(self.told_term);
        known.after_election(self.cluster.epoch.unwrap_or(0), turn.now_ms.max(0) as u64)
    }
}
