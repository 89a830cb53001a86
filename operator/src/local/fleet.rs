//! The processes of a local resource: what its StatefulSets would do.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;
use std::{fs, io};

use keyfleet_crds::{MAX_REPLICAS, MAX_SHARDS, Status};
use keyfleet_planner::model::{Group, KnownAs, Member, Observation, Place, State};

use super::Error;
use super::folder::{CONFIG_FILE, Folder};
use super::manifest::Manifest;
use super::process::{Launch, Process};
use crate::access::{AUTH_CONFIG_KEY, BUS_SECRET_KEY, SENTINEL_AUTH_CONFIG_KEY, certificates};
use crate::nodes::{Endpoint, Identity};
use crate::pass::Resource;
use crate::topology::Site;
use crate::{digest, node_config};

const PORTS_PER_GROUP: u32 = MAX_REPLICAS + 1;
const BUS_PORT_OFFSET: u32 = 10_000;
const EXIT_POLL: Duration = Duration::from_millis(20);

pub(super) struct Fleet {
    /// What new processes start from. While the resource is paused, edits do not get here.
    template: Rc<Manifest>,
    folder: PathBuf,
    program: PathBuf,
    first_port: u16,
    sizes: BTreeMap<Group, u32>,
    processes: BTreeMap<Place, Process>,
}

impl Fleet {
    pub fn new(manifest: &Rc<Manifest>, folder: &Folder, program: PathBuf, first_port: u16) -> Result<Self, Error> {
        let fleet = Self {
            template: manifest.clone(),
            folder: folder.path().to_owned(),
            program,
            first_port,
            sizes: manifest.topology().shape(),
            processes: BTreeMap::new(),
        };
        fleet.check_range(manifest)?;
        for port in fleet.places().flat_map(|place| [0, BUS_PORT_OFFSET].map(|offset| fleet.port(place) + offset)) {
            TcpListener::bind((Ipv4Addr::LOCALHOST, port as u16)).map_err(|error| Error::Port(port, error))?;
        }
        Ok(fleet)
    }

    pub fn check_range(&self, manifest: &Manifest) -> Result<(), Error> {
        let ports = manifest.topology().shape().into_keys().map(|group| self.port(group.at(MAX_REPLICAS)));
        let last = ports.max().unwrap_or(0) + BUS_PORT_OFFSET;
        u16::try_from(last).map(drop).map_err(|_| Error::Port(last, io::Error::other("the highest is 65535")))
    }

    pub fn first_port(&self) -> u16 {
        self.first_port
    }

    fn port(&self, place: Place) -> u32 {
        // A resource with sentinels has no second shard.
        let block = if let Group::Shard(number) = place.group { number } else { 1 };
        u32::from(self.first_port) + block * PORTS_PER_GROUP + place.index
    }

    fn known_as(&self, place: Place) -> KnownAs {
        KnownAs { host: Ipv4Addr::LOCALHOST.to_string(), port: self.port(place) as u16 }
    }

    fn places(&self) -> impl Iterator<Item = Place> {
        self.sizes.iter().flat_map(|(group, &size)| (0..size).map(|index| group.at(index)))
    }

    /// Without `storage` a node's folder stands for an emptyDir, which a new pod finds empty.
    fn is_stored(&self, place: Place) -> bool {
        self.template.spec.common().storage.is_some() && place.group != Group::Sentinels
    }

    /// Whether [`Self::update`] would change nothing that processes are started from.
    pub fn has(&self, manifest: &Manifest, sizes: &BTreeMap<Group, u32>) -> bool {
        self.sizes == *sizes
            && self.template.config == manifest.config
            && self.template.revision() == manifest.revision()
    }

    /// Stops the processes beyond `sizes`. The others run on as they were started.
    pub fn update(&mut self, template: Rc<Manifest>, sizes: &BTreeMap<Group, u32>) {
        for (place, process) in &mut self.processes {
            if sizes.get(&place.group).is_none_or(|size| place.index >= *size) {
                process.stop();
            }
        }
        self.template = template;
        self.sizes.clone_from(sizes);
    }

    pub fn replace(&mut self, place: Place) {
        if let Some(process) = self.processes.get_mut(&place) {
            process.stop();
        }
    }

    pub fn runs(&self, place: Place) -> bool {
        self.processes.contains_key(&place)
    }

    pub fn wipe(&self, place: Place) -> Result<(), Error> {
        let dir = self.folder.join(place.name(&self.template.name));
        match fs::remove_dir_all(&dir) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(Error::file(&dir, error)),
            _ => Ok(()),
        }
    }

    /// Starts whatever should run and does not.
    pub fn supervise(&mut self) -> Result<(), Error> {
        self.processes.retain(|_, process| process.poll() || !process.is_leaving());
        for place in self.places().filter(|place| !self.runs(*place)).collect::<Vec<_>>() {
            if !self.is_stored(place) {
                self.wipe(place)?;
            }
            let process = Process::new(self.folder.join(place.name(&self.template.name)), self.launch(place));
            self.processes.insert(place, process);
        }
        let mut staying = self.processes.values_mut().filter(|process| !process.is_leaving());
        staying.try_for_each(|process| process.keep_running(&self.program))
    }

    fn launch(&self, place: Place) -> Launch {
        let manifest = &self.template;
        let path = |name| self.folder.join(name).to_string_lossy().into_owned();
        let site = Site {
            ip: Ipv4Addr::LOCALHOST.to_string(),
            hostname: None,
            link_secret_file: path(BUS_SECRET_KEY),
            deployment: digest::of(&path("").into()),
            servers: self.places().filter(|it| it.group == Group::Shard(0)).map(|it| self.known_as(it)).collect(),
        };
        let mut arguments = manifest.topology().arguments(place.group, &site);
        // The path is read as a pattern, in which a class of one character stands for that character.
        let plain = |c: char| if "*?[".contains(c) { format!("[{c}]") } else { c.to_string() };
        let include = |name| ["--include".to_owned(), path(name).chars().map(plain).collect()];
        if place.group == Group::Sentinels {
            arguments.extend(include(SENTINEL_AUTH_CONFIG_KEY));
        } else {
            arguments.extend(manifest.config.arguments.iter().cloned());
            arguments.extend([CONFIG_FILE, AUTH_CONFIG_KEY].into_iter().flat_map(include));
        }
        arguments.extend(certificates::arguments(manifest.spec.common(), &path("."), self.port(place) as u16));
        let memory_limit = node_config::memory_limit(manifest.spec.common());
        Launch { port: self.port(place) as u16, revision: manifest.revision(), arguments, memory_limit }
    }

    /// The places whose folders stand for volumes, which outlive their processes and the run.
    fn volumes(&self) -> Result<BTreeSet<Place>, Error> {
        let entries = fs::read_dir(&self.folder).map_err(|error| Error::file(&self.folder, error))?.flatten();
        let places = entries.filter_map(|entry| Place::from_name(&self.template.name, entry.file_name().to_str()?));
        let is_possible = |place: &Place| place.group < Group::Shard(MAX_SHARDS) && place.index <= MAX_REPLICAS;
        Ok(places.filter(|place| self.is_stored(*place) && is_possible(place)).collect())
    }

    /// The platform's half of an observation.
    pub fn find(&self, resource: &Resource, revision: &str) -> Result<(Observation, BTreeMap<Place, Endpoint>), Error> {
        let topology = resource.topology;
        let volumes = self.volumes()?;
        let mut observation = Observation { can_roll: self.template.revision() == revision, ..Observation::default() };
        for group in topology.shape().keys().chain(self.sizes.keys()) {
            observation.team_mut(*group).size = self.sizes.get(group).copied().unwrap_or(0);
        }
        let mut endpoints = BTreeMap::new();
        for &place in self.processes.keys().chain(&volumes).collect::<BTreeSet<_>>() {
            let has_volume = volumes.contains(&place);
            let known_as = self.known_as(place);
            let mut member =
                Member { has_volume, known_as, may_hold_data: true, ..Member::absent(&self.template.name, place) };
            if let Some(process) = self.processes.get(&place) {
                let Launch { port, memory_limit, .. } = process.launch;
                member.leaving = process.is_leaving();
                member.trouble = process.trouble();
                member.outdated = process.launch.revision != revision;
                if let Some(id) = process.id() {
                    member.state = State::Silent(String::new());
                    member.ready = true;
                    let endpoint = Endpoint {
                        address: (Ipv4Addr::LOCALHOST, port).into(),
                        identity: Identity::ProcessId(id),
                        mode: topology.mode(place.group),
                        directives: resource.directives(memory_limit, member.outdated),
                    };
                    endpoints.insert(place, endpoint);
                }
            }
            observation.team_mut(place.group).members.push(member);
        }
        Ok((observation, endpoints))
    }

    pub fn table(&self, status: &Status) -> String {
        let width = self.processes.keys().map(|place| place.name(&self.template.name).len()).max().unwrap_or(0);
        let mut table = format!("  {:width$}  ROLE      PORT   PID      SLOTS\n", "NODE");
        for (place, process) in &self.processes {
            let name = place.name(&self.template.name);
            let (role, slots) = match status.shards.iter().find(|shard| shard.primary.as_ref() == Some(&name)) {
                Some(shard) => ("primary", &*shard.slots),
                None if place.group == Group::Sentinels => ("sentinel", ""),
                None => ("replica", ""),
            };
            let (port, id) = (process.launch.port, process.id().unwrap_or(0));
            let row = format!("  {name:width$}  {role:8}  {port:<5}  {id:<7}  {slots}");
            table += row.trim_end();
            table.push('\n');
        }
        table
    }

    /// Replicas go first, so that no primary hands over to a node that is about to stop.
    pub async fn stop_all(&mut self, status: &Status) {
        let leads =
            |place: &Place| status.shards.iter().any(|shard| shard.primary == Some(place.name(&self.template.name)));
        let (primaries, replicas): (Vec<_>, Vec<_>) = self.processes.iter_mut().partition(|(place, _)| leads(place));
        for mut group in [replicas, primaries] {
            group.iter_mut().for_each(|(_, process)| process.stop());
            while group.iter_mut().any(|(_, process)| process.poll()) {
                tokio::time::sleep(EXIT_POLL).await;
            }
        }
    }
}
