//! Asks the source which primaries it has, and how far each has written.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use keyfleet_client::{Frame, Reply};
use keyfleet_planner::model::{Slots, field};

use crate::error::{Error, Result};
use crate::link::{Dialer, Link, databases, number};

const MAX_PRIMARIES: usize = 256;

pub struct Primary {
    pub address: String,
    pub slots: Slots,
}

pub struct Source {
    dialer: Dialer,
    /// Those that can be asked for the map, the last one that answered first.
    members: Vec<String>,
    links: BTreeMap<String, Link>,
    pub is_cluster: bool,
}

impl Source {
    pub fn open(dialer: Dialer, address: String) -> Result<Self> {
        let mut source = Self { dialer, members: vec![address.clone()], links: BTreeMap::new(), is_cluster: false };
        let info = source.call(&address, &["INFO"])?.text();
        if ["redis_mode", "server_mode"].iter().any(|name| field(&info, name) == Some("sentinel")) {
            return Err(Error::BadInput(format!("{address} is a sentinel; name the primary that it watches")));
        }
        source.is_cluster = number(&info, "cluster_enabled") == 1;
        Ok(source)
    }

    fn call(&mut self, address: &str, request: &[&str]) -> Result<Reply> {
        let link = match self.links.entry(address.to_owned()) {
            Entry::Occupied(open) => open.into_mut(),
            Entry::Vacant(place) => place.insert(self.dialer.open(address)?),
        };
        link.call(request).inspect_err(|_| drop(self.links.remove(address)))
    }

    /// In the order of their slots.
    pub fn primaries(&mut self) -> Result<Vec<Primary>> {
        if !self.is_cluster {
            return Ok(vec![Primary { address: self.members[0].clone(), slots: Slots::all() }]);
        }
        let asked = self.members[0].clone();
        let map = self.call(&asked, &["CLUSTER", "SLOTS"]).inspect_err(|_| self.members.rotate_left(1))?;
        let address = |node: &Frame<'_>| {
            let [host, Frame::Integer(port), ..] = node.items() else { return None };
            let host = Some(host.text()).filter(|host| !host.is_empty() && host != "?");
            Some(format!("{}:{port}", host.as_deref().or(Some(asked.rsplit_once(':')?.0))?))
        };
        let mut owned: BTreeMap<String, Vec<String>> = BTreeMap::new();
        for range in map.frame().items() {
            let [Frame::Integer(first), Frame::Integer(last), nodes @ ..] = range.items() else { continue };
            let Some(primary) = nodes.first().and_then(address) else { continue };
            owned.entry(primary).or_default().push(format!("{first}-{last}"));
            let unknown: Vec<_> = nodes.iter().filter_map(address).filter(|it| !self.members.contains(it)).collect();
            self.members.extend(unknown);
        }
        let primary = |(address, ranges): (String, Vec<String>)| {
            Some(Primary { address, slots: Slots::parse(ranges.iter().map(String::as_str))? })
        };
        let mut primaries: Vec<_> = owned.into_iter().filter_map(primary).collect();
        primaries.sort_by_key(|primary| primary.slots.bounds().next());
        match Slots::all().without(&Slots::union(primaries.iter().map(|primary| &primary.slots))) {
            _ if primaries.len() > MAX_PRIMARIES => {
                Err(Error::BadInput(format!("the source has more than {MAX_PRIMARIES} primaries")))
            }
            missing if missing.is_empty() => Ok(primaries),
            missing => Err(Error::BadInput(format!("no node of the source serves slots {missing}"))),
        }
    }

    pub fn offset(&mut self, address: &str) -> Result<u64> {
        let info = self.call(address, &["INFO", "replication"])?.text();
        // The map is a moment old, and a replica may lack the last writes.
        if self.is_cluster && field(&info, "role") != Some("master") {
            return Err(Error::BadInput(format!("{address} is no longer a primary")));
        }
        Ok(number(&info, "master_repl_offset"))
    }

    /// Spares the source a snapshot that would be refused.
    pub fn check_one_database(&mut self, address: &str) -> Result<()> {
        let second = databases(&self.call(address, &["INFO", "keyspace"])?.text()).find(|database| *database != 0);
        second.map_or(Ok(()), |database| Err(Error::SecondDatabase(address.to_owned(), database)))
    }
}
