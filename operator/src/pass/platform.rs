//! All that a pass needs of the place where nodes run. A platform decides nothing: it tells what is
//! there, and does what it is told.

use std::collections::BTreeMap;

use keyfleet_crds::Status;
use keyfleet_planner::model::{Group, Observation, Place};
use keyfleet_planner::{Finding, Plan};

use super::{Event, Resource};
use crate::access::{Credentials, Keys, Secrets};
use crate::nodes::Endpoint;
use crate::transfer::Movers;
use crate::transfer::jobs::BackupJobs;

/// Pods or processes, for one resource. A failure that returns a [`Finding`] shows in status, and the
/// pass goes on. One that returns an `Error` ends the pass, which is then tried again.
pub trait Platform: Secrets + Movers + BackupJobs {
    type Error: std::error::Error;

    /// The members that exist, before any of them has been asked.
    async fn find(&self, resource: &Resource<'_>) -> Result<Found, Self::Error>;

    /// The Secret that nodes start from, if it has been written.
    fn nodes_secret(&self) -> Result<Option<Keys>, Finding>;

    /// Writes nothing if the Secret already has these keys.
    async fn write_nodes_secret(&mut self, keys: Keys) -> Result<(), Finding>;

    /// `known` has the addresses that the nodes were last given.
    fn exposure(&self, observation: &Observation, known: Option<&BTreeMap<String, String>>) -> Exposure;

    /// Has the groups run at these sizes, and new members start from the spec and the credentials. It
    /// returns what was not so yet. While the resource is paused it changes nothing.
    async fn provision(
        &mut self,
        resource: &Resource<'_>,
        sizes: &BTreeMap<Group, u32>,
        credentials: &Credentials,
    ) -> Vec<Finding>;

    /// Sends clients to the members that have the roles which they ask for.
    async fn route_clients(&self, plan: &Plan) -> Vec<Finding>;

    /// Stops a member, so that a new one starts in its place.
    async fn replace(&mut self, place: Place) -> Result<(), String>;

    /// Says whether it was done. It may have to wait until the member has stopped.
    async fn discard_volume(&mut self, place: Place) -> Result<bool, Finding>;

    /// Keeps an event for people to find. The pass has logged it.
    async fn record_event(&self, event: Event);

    /// Says whether it was written. It is not if the resource has changed since the pass began.
    async fn write_status(&mut self, status: &Status) -> Result<bool, Self::Error>;
}

/// The platform's half of an observation.
pub struct Found {
    pub observation: Observation,
    pub endpoints: BTreeMap<Place, Endpoint>,
    /// False while the platform may still refuse to start members from the spec.
    pub is_spec_accepted: bool,
}

/// How clients reach the nodes, beyond the addresses that nodes have for each other.
#[derive(Default)]
pub struct Exposure {
    /// The names within the platform, for the certificate.
    pub hostnames: Vec<String>,
    /// Each member's address outside, by its address within.
    pub addresses: BTreeMap<String, String>,
    /// Names a member that should have an address outside, and has none.
    pub unreachable: Option<Finding>,
}
