//! The processes of a local cluster: what its StatefulSets would do.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io;
use std::net::{Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::time::Duration;

use keyfleet_crds::{MAX_REPLICAS, RedisClusterStatus};

use super::Error;
use super::folder::Folder;
use super::manifest::Manifest;
use super::process::Process;
use crate::model::{Endpoint, Identity, Member, Observation, Place, Shard, State};
use crate::status::recorded_slots;

const PORTS_PER_SHARD: u32 = MAX_REPLICAS + 1;
const BUS_PORT_OFFSET: u32 = 10_000;
const EXIT_POLL: Duration = Duration::from_millis(20);

pub(super) struct Fleet {
    name: String,
    folder: PathBuf,
    program: PathBuf,
    first_port: u16,
    /// Without `storage` a node's folder stands for an emptyDir, which a new pod finds empty.
    has_storage: bool,
    sizes: Vec<u32>,
    processes: BTreeMap<Place, Process>,
}

impl Fleet {
    pub fn new(manifest: &Manifest, folder: &Folder, program: PathBuf, first_port: u16) -> Result<Self, Error> {
        let spec = &manifest.spec;
        // The last run may have had more replicas, and its primaries may be among them.
        let replicas = folder.last_spec()?.map_or(spec.replicas, |old| old.replicas.max(spec.replicas));
        let fleet = Self {
            name: manifest.name.clone(),
            folder: folder.path().to_owned(),
            program,
            first_port,
            has_storage: spec.storage.is_some(),
            sizes: vec![replicas + 1; spec.shards as usize],
            processes: BTreeMap::new(),
        };
        let last = fleet.port(Place { shard: spec.shards - 1, index: MAX_REPLICAS }) + BUS_PORT_OFFSET;
        u16::try_from(last).map_err(|_| Error::Port(last, io::Error::other("the highest is 65535")))?;
        for port in fleet.places().flat_map(|place| [0, BUS_PORT_OFFSET].map(|offset| fleet.port(place) + offset)) {
            TcpListener::bind((Ipv4Addr::LOCALHOST, port as u16)).map_err(|error| Error::Port(port, error))?;
        }
        Ok(fleet)
    }

    pub fn first_port(&self) -> u16 {
        self.first_port
    }

    fn port(&self, place: Place) -> u32 {
        u32::from(self.first_port) + place.shard * PORTS_PER_SHARD + place.index
    }

    fn places(&self) -> impl Iterator<Item = Place> {
        (0..).zip(&self.sizes).flat_map(|(shard, &size)| (0..size).map(move |index| Place { shard, index }))
    }

    pub fn resize(&mut self, sizes: &[u32]) {
        self.sizes = sizes.to_vec();
        let surplus = self.processes.iter_mut().filter(|(place, _)| place.index >= sizes[place.shard as usize]);
        surplus.for_each(|(_, process)| process.stop());
    }

    pub fn replace(&mut self, place: Place) {
        self.processes.get_mut(&place).into_iter().for_each(Process::stop);
    }

    /// Starts whatever should run and does not.
    pub fn supervise(&mut self, revision: &str) -> Result<(), Error> {
        self.processes.retain(|_, process| process.poll() || !process.is_leaving());
        for place in self.places().collect::<Vec<_>>() {
            let port = self.port(place) as u16;
            let process = match self.processes.entry(place) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(vacant) => {
                    let process = Process::new(self.folder.join(place.name(&self.name)), port, revision);
                    if !self.has_storage {
                        process.wipe()?;
                    }
                    vacant.insert(process)
                }
            };
            if !process.is_leaving() {
                process.keep_running(&self.program)?;
            }
        }
        Ok(())
    }

    /// The platform's half of an observation.
    pub fn find(&self, revision: &str, status: &RedisClusterStatus) -> (Observation, BTreeMap<Place, Endpoint>) {
        let shard = |(shard, &size)| Shard { size, members: Vec::new(), recorded_slots: recorded_slots(status, shard) };
        let mut shards: Vec<_> = (0..).zip(&self.sizes).map(shard).collect();
        let mut endpoints = BTreeMap::new();
        for (&place, process) in &self.processes {
            let address = (Ipv4Addr::LOCALHOST, process.port).into();
            endpoints.extend(process.id().map(|id| (place, Endpoint { address, identity: Identity::ProcessId(id) })));
            shards[place.shard as usize].members.push(Member {
                state: if process.id().is_some() { State::Silent(String::new()) } else { State::Stopped },
                ready: process.id().is_some(),
                leaving: process.is_leaving(),
                outdated: process.revision != revision,
                trouble: process.trouble(),
                ..Member::absent(&self.name, place)
            });
        }
        (Observation { shards, can_roll: true }, endpoints)
    }

    pub fn table(&self, status: &RedisClusterStatus) -> String {
        let width = self.name.len() + 6;
        let mut table = format!("  {:width$}  ROLE     PORT   PID      SLOTS\n", "NODE");
        for (place, process) in &self.processes {
            let (name, shard) = (place.name(&self.name), &status.shards[place.shard as usize]);
            let (role, slots) =
                if shard.primary.as_ref() == Some(&name) { ("primary", &*shard.slots) } else { ("replica", "") };
            let row =
                format!("  {name:width$}  {role}  {:<5}  {:<7}  {slots}", process.port, process.id().unwrap_or(0));
            table += row.trim_end();
            table.push('\n');
        }
        table
    }

    /// Replicas go first, so that no primary hands over to a node that is about to stop.
    pub async fn stop_all(&mut self, status: &RedisClusterStatus) {
        let leads = |place: &Place| status.shards.iter().any(|shard| shard.primary == Some(place.name(&self.name)));
        let (primaries, replicas): (Vec<_>, Vec<_>) = self.processes.iter_mut().partition(|(place, _)| leads(place));
        for mut group in [replicas, primaries] {
            group.iter_mut().for_each(|(_, process)| process.stop());
            while group.iter_mut().any(|(_, process)| process.poll()) {
                tokio::time::sleep(EXIT_POLL).await;
            }
        }
    }
}
