//! What the server reads from the protocol.

use super::Cluster;
use crate::health::Outage;
use crate::links::Link;
use crate::output::Revision;
use crate::report::{self, Audience};
use crate::route::{self, Query, Route};
use crate::{Node, NodeId, Settings, Topology, detector, nodes_file};

impl Cluster {
    #[inline]
    pub fn route(&self, query: Query) -> Route<'_> {
        route::route(query, self.health.outage(), &self.topology, &self.settings)
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Why this node serves no keys, if it does not.
    pub fn outage(&self) -> Option<Outage> {
        self.health.outage()
    }

    /// While true, no replica may sync from this node: its data may be the older.
    pub fn is_recovering(&self) -> bool {
        self.leadership.recovery.is_some()
    }

    /// Whether this node's data belongs to a shard that it has left.
    pub fn has_foreign_data(&self) -> bool {
        self.leadership.freshness.is_foreign()
    }

    /// While true, nothing may advance the replication offset: no write, expiry or ping.
    pub fn writes_paused(&self) -> bool {
        self.leadership.handover.is_paused()
    }

    /// The newest version of the view. It changes whenever the topology does.
    pub fn revision(&self) -> Revision {
        self.output.latest()
    }

    pub fn saved_revision(&self) -> Revision {
        self.output.saved()
    }

    /// Whether this node's own role, slots and votes would survive a crash.
    pub fn has_saved_itself(&self) -> bool {
        self.output.has_kept_promises()
    }

    pub fn links(&self) -> impl Iterator<Item = &Link> {
        self.links.iter()
    }

    /// Whether `id` has answered on the link that is open to it now.
    pub fn is_connected(&self, id: NodeId) -> bool {
        self.links.is_connected(id)
    }

    pub fn failure_reports(&self, node: &Node) -> usize {
        detector::count_reports(self.now, node, &self.topology, &self.settings)
    }

    /// A line of CLUSTER NODES, with the port for a TLS client or a plain one.
    pub fn describe(&self, node: &Node, tls: bool) -> String {
        let connected = self.links.is_connected(node.id);
        report::node_line(node, &self.topology, connected, Audience::Client { tls })
    }

    pub fn nodes_text(&self, tls: bool) -> String {
        let members = self.topology.nodes().map(|node| self.describe(node, tls));
        let pending = self.membership.handshakes().map(|(id, at)| report::handshake_line(id, at));
        members.chain(pending).map(|line| line + "\n").collect()
    }

    pub fn info_text(&self) -> String {
        let handshakes = self.membership.handshakes().count();
        report::info(&self.topology, self.outage().is_none(), handshakes, &self.traffic)
    }

    pub fn nodes_file(&self) -> String {
        nodes_file::write(&self.topology, |id| self.links.is_connected(id))
    }

    pub fn reset_statistics(&mut self) {
        self.traffic = Default::default();
    }
}
