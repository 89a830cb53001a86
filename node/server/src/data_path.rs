//! The parts that keep the data, and how each learns what the others know.

use keyfleet_config::Endpoint;
use keyfleet_disk::Disk;
use keyfleet_engine::Engine;
use keyfleet_log::Offsets;
use keyfleet_replication::{ClusterState, SyncRefusal};

use crate::cluster::{DataState, Member};
use crate::replication::Replicator;

pub struct DataPath<'a> {
    pub disk: &'a mut Disk,
    pub replicator: &'a mut Replicator,
    /// Present in a cluster.
    pub member: Option<&'a mut Member>,
}

impl DataPath<'_> {
    /// Lends `work` the member, if this is a cluster, and then brings replication in line with it.
    pub fn with_member<T>(
        &mut self,
        engine: &mut Engine,
        work: impl FnOnce(&mut Engine, &mut Member) -> T,
    ) -> Option<T> {
        let member = self.member.as_deref_mut()?;
        member.data = DataState {
            offset: engine.log().offsets().replicas,
            position: self.replicator.position(engine),
            is_aof_incomplete: self.disk.aof().is_incomplete(engine.config()),
            link_to_primary: self.replicator.protocol.link_to_primary().and_then(|link| engine.clients().find(link.0)),
        };
        let outcome = work(engine, member);
        steer_replication(member, engine, self.replicator);
        Some(outcome)
    }

    /// The cluster's work of every turn. `has_events` says that its bus has some.
    pub fn poll_cluster(&mut self, engine: &mut Engine, has_events: bool) {
        let Some(member) = self.member.as_deref_mut() else { return };
        let protocol = &self.replicator.protocol;
        engine.set_replica_count(protocol.replica_links().count());
        member.moves.handle_replica_count(protocol.fed_replica_count());

        let aof = self.disk.aof();
        let log = engine.log();
        let unless_off = |offsets: Option<Offsets>| {
            if engine.config().appendonly { offsets.map(|offsets| offsets.aof) } else { Some(u64::MAX) }
        };
        let storage = &mut member.moves.storage;
        storage.durable_offset = unless_off(aof.durable(log));
        storage.acknowledged_offset = unless_off(aof.promised(engine.config(), log).filter(|_| aof.is_complete()));
        storage.behind_bytes =
            (protocol.pinned_bytes(log) + aof.unwritten_bytes(log)) as usize + engine.memory().buffers.replicas;

        let is_sync_wanted = self.with_member(engine, |engine, member| {
            member.turn(engine, has_events);
            std::mem::take(&mut member.moves.storage.is_sync_wanted)
        });
        if is_sync_wanted == Some(true) {
            self.disk.aof_mut().start_sync(engine, self.replicator);
        }
    }

    /// Asks for a replica to take over. Returns false if none can.
    pub fn hand_over(&mut self, engine: &mut Engine) -> bool {
        self.with_member(engine, |engine, member| member.hand_over(engine))
            .unwrap_or_else(|| self.replicator.resign(engine))
    }

    /// Whether a handover that this primary began may still succeed.
    pub fn is_handing_over(&self) -> bool {
        match &self.member {
            Some(member) => member.cluster.writes_paused(),
            None => self.replicator.protocol.is_resigning(),
        }
    }

    /// Whether a replica could take over if it finished its AOF.
    pub fn awaits_heir(&self, engine: &Engine) -> bool {
        match &self.member {
            Some(member) => member.cluster.awaits_heir(),
            None => self.replicator.awaits_successor(engine),
        }
    }
}

fn steer_replication(Member { cluster, .. }: &Member, engine: &mut Engine, replicator: &mut Replicator) {
    let topology = cluster.topology();
    let is_unjoined = topology.node_count() == 1 && topology.myself.slots.is_empty();
    let primary = topology.my_primary();
    let address = primary.and_then(|primary| {
        Some(Endpoint {
            host: primary.address.ip?.to_string(),
            port: primary.address.client_port(engine.config().tls_replication),
        })
    });
    // PSYNC does not say who answers, so only the bus can tell the primary from a wiped successor.
    let is_verified = !engine.config().safe_restart || primary.is_some_and(|primary| cluster.is_connected(primary.id));
    let state = ClusterState {
        epoch: topology.myself.is_voter().then_some(topology.myself.config_epoch),
        sync_refusal: if cluster.is_recovering() {
            Some(SyncRefusal::Recovering)
        } else {
            is_unjoined.then_some(SyncRefusal::Unjoined)
        },
        is_handing_over: cluster.writes_paused(),
        has_foreign_data: cluster.has_foreign_data(),
        is_primary_unverified: address.is_none() || !is_verified,
    };
    let followed =
        (!topology.myself.is_primary()).then(|| address.unwrap_or_else(|| Endpoint { host: "?".into(), port: 0 }));
    replicator.update(engine, |protocol, turn| protocol.handle_cluster(turn, state, followed));
}
