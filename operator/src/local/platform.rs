//! This machine as the platform of a resource. Unlike on Kubernetes, one value serves all passes of a run.

use std::collections::BTreeMap;
use std::rc::Rc;

use keyfleet_crds::Status;
use keyfleet_planner::model::{Group, Observation, Place};
use keyfleet_planner::{Finding, Plan, Reason};

use super::Error;
use super::fleet::Fleet;
use super::folder::Folder;
use super::manifest::Manifest;
use super::movers::Running;
use crate::access::{Credentials, Keys, STATE_KEY};
use crate::pass::{Event, Exposure, Found, Platform, Resource};
use crate::transfer::jobs::Job;

pub(super) struct Processes {
    /// The last version of the file that was accepted.
    pub manifest: Rc<Manifest>,
    pub status: Status,
    pub folder: Folder,
    pub fleet: Fleet,
    pub movers: Running,
    /// Oldest first.
    pub backups: Vec<Job>,
    /// The folder has a file for each key. They cannot all be replaced at once, so this copy counts.
    nodes_secret: Option<Keys>,
}

impl Processes {
    pub fn new(manifest: Rc<Manifest>, folder: Folder, fleet: Fleet) -> Result<Self, Error> {
        let nodes_secret = Some(folder.read_keys("")?).filter(|keys| keys.contains_key(STATE_KEY));
        let status = Status::default();
        Ok(Self { manifest, status, folder, fleet, movers: Running::new(), backups: Vec::new(), nodes_secret })
    }
}

impl Platform for Processes {
    type Error = Error;

    async fn find(&self, resource: &Resource<'_>) -> Result<Found, Error> {
        let (observation, endpoints) = self.fleet.find(resource, &self.manifest.revision())?;
        Ok(Found { observation, endpoints, is_spec_accepted: true })
    }

    fn nodes_secret(&self) -> Result<Option<Keys>, Finding> {
        Ok(self.nodes_secret.clone())
    }

    async fn write_nodes_secret(&mut self, keys: Keys) -> Result<(), Finding> {
        self.folder.write_keys("", &keys)?;
        self.nodes_secret = Some(keys);
        Ok(())
    }

    /// Clients use the loopback address, as the nodes do.
    fn exposure(&self, _: &Observation, _: Option<&BTreeMap<String, String>>) -> Exposure {
        Exposure::default()
    }

    async fn provision(
        &mut self,
        resource: &Resource<'_>,
        sizes: &BTreeMap<Group, u32>,
        _: &Credentials,
    ) -> Vec<Finding> {
        let is_current = self.fleet.has(&self.manifest, sizes);
        if !resource.common().paused {
            if let Err(error) = self.folder.write_directives(&self.manifest) {
                return vec![error.into()];
            }
            self.fleet.update(self.manifest.clone(), sizes);
        }
        if is_current { Vec::new() } else { vec![Reason::Settling.because("the processes are behind the spec")] }
    }

    /// There are no Services, so clients ask the nodes who leads.
    async fn route_clients(&self, _: &Plan) -> Vec<Finding> {
        Vec::new()
    }

    async fn replace(&mut self, place: Place) -> Result<(), String> {
        self.fleet.replace(place);
        Ok(())
    }

    async fn discard_volume(&mut self, place: Place) -> Result<bool, Finding> {
        if self.fleet.runs(place) {
            return Ok(false);
        }
        self.fleet.wipe(place)?;
        Ok(true)
    }

    /// The log is the only record.
    async fn record_event(&self, _: Event) {}

    async fn write_status(&mut self, status: &Status) -> Result<bool, Error> {
        self.folder.write_status(status)?;
        self.status = status.clone();
        Ok(true)
    }
}
